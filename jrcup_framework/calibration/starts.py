"""Where the captures' paths and UEs roughly are, before anything is calibrated."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import EstimationError, InputError
from ..model.capture import Capture
from ..model.corrections import SHARED_NAMES, Corrections
from ..model.effect import Factors
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT, rotation_matrix
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.setup import Setup
from ..toolkit.algebra import energy, unit
from ..toolkit.chance import AMBIGUITY_MARGIN, SURE_NATS
from ..toolkit.geometry.evidence import Evidence
from ..toolkit.geometry.geometry_fit import GeometryFit
from ..toolkit.geometry.hypotheses import Hypothesis
from ..toolkit.geometry.observability import unobservable
from ..toolkit.geometry.scene_search import scene_hypotheses
from ..toolkit.objections import too_few_measurements
from ..toolkit.released.free_gains import free_gain_paths
from ..toolkit.released.paths import PathKind
from ..toolkit.released.rough_paths import link_paths
from ..toolkit.search.delays import delay_spectrum
from ..toolkit.search.phase_reference import phase_reference
from ..toolkit.search.two_path_search import global_maxima
from .hardware import Hardware
from .observations import LinkState, Visit, pinned

_MAX_ECHOES = 4
_CLUTTER = 0.01
"""Of the strongest static path's energy: further static paths with more pull it aside by more than they are worth."""
_INCOHERENT, _COHERENT = 0.7, 0.9
"""A path's match with its response, for phase errors of about 50° and of 25°."""
_LIKELY_DELAY = 1 / SPEED_OF_LIGHT
"""What cables and cells add: about a metre."""
_TOGETHER, _GROUPS, _JUDGES = 5, 3, 12
"""So many groups of so many captures propose poses, and so many captures judge them."""
_MAX_POSES = 6
"""So many poses that fit alike are followed."""
_SAME_POSE = 0.05
"""In rad, and as a share of the RIS's range."""


class Rough(NamedTuple):
    """One capture without the oscillators' phases, and its links."""

    name: str
    capture: Capture
    links: list[LinkState]
    evidence: list[Evidence]


def spread(count: int, most: int) -> list[int]:
    """Up to `most` of `count` indices, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def rough_chains(captures: Sequence[Capture]) -> Array | None:
    """(B, N) the chains' gains from surveyed direct paths, if without them no direction would be found."""
    setup = captures[0].setup
    placed = [own for own in captures if _are_told(own.setup, "ue_positions")]
    if not placed or setup.chain_count == 1:
        return None
    gains = np.ones(setup.combiners.shape[::2], complex)
    for bs in range(setup.bs_count):
        seen, expected = [], []
        for capture in (placed[index] for index in spread(len(placed), _JUDGES)):
            link, own = capture.link(bs), capture.setup
            rows = (link.samples * link.pilots.conj()[..., None]).swapaxes(0, 1)
            spectrum = delay_spectrum(link.band, rows, 2)
            seen.append(np.linalg.svd(spectrum[energy(spectrum).sum(1).argmax()], full_matrices=False)[2][0])
            cosines = LinkMap(own, [(bs, 0)]).geometry(own.parameters).parameters[0, Channel.DIRECT_COSINES]
            expected.append(unit(link.bs.response(cosines)))
        matches = np.conj(expected) * seen
        found = np.exp(1j * np.angle(np.linalg.svd(matches)[2][0]))
        if np.median(abs(matches.sum(1))) < _INCOHERENT and np.median(abs(matches @ found.conj())) > _COHERENT:
            gains[bs] = found
    return gains if (gains != 1).any() else None


def is_cluttered(captures: Sequence[Capture], hardware: Hardware) -> bool:
    """Whether most have several static paths, while the RIS's path alone could place a UE."""
    setup = captures[0].setup
    # Only a RIS that cannot show the height is taken to be told it.
    heights = None if min(setup.ris_array.shape) > 1 else np.tile([np.nan, np.nan, 0], (setup.ue_count, 1))
    told = pinned(setup, setup.parameters, ues=False)
    told.update(known_ue_positions=heights, known_ue_position_std=0.0)
    later = attrs.evolve(setup, **told)
    used = setup.pilots != 0
    regular = (used == used.any(2, keepdims=True) * used.any(1, keepdims=True)).all()
    if not regular or unobservable(later, np.broadcast_to([False, True], (setup.bs_count, setup.ue_count, 2))):
        return False
    votes = []
    for index in spread(len(captures), _JUDGES):
        try:
            best = free_gain_paths(hardware.corrected(captures[index]).link(), None, _MAX_ECHOES).fits[0]
        except EstimationError:
            continue
        static = np.sort(best.strengths[best.paths.kinds == PathKind.STATIC])
        votes.append(static[:-1].sum() > _CLUTTER * static[-1])
    return 2 * sum(votes) > len(votes)


def rough_paths(name: str, capture: Capture, hardware: Hardware) -> Rough:
    """Raises `EstimationError` if no link hears the RIS."""
    corrected, samples, links, evidence = hardware.corrected(capture), capture.samples.copy(), [], []
    setup, is_placed = corrected.setup, _is_placed(capture.setup)
    for pair in np.ndindex(setup.bs_count, setup.ue_count):
        if not (link := corrected.link(*pair)).samples.any():
            continue
        best = None if hardware.without_static or too_few_measurements(setup) else global_maxima(link)[0]
        if not hardware.without_static and (reference := phase_reference(link, best)):
            link, best = reference.link, next(iter(reference.candidates), None)
            samples[pair] *= np.exp(-1j * reference.phases)[:, None, None]
        echoes = 0 if hardware.without_static or (best and not best.doubt) else _MAX_ECHOES
        free = free_gain_paths(link, None if best is None else best.vector, echoes)
        term, (own,), _ = link_paths(link, [], free, Factors.of(setup), not is_placed, not hardware.without_static)
        if term.heard.any() or is_placed:
            whitening = term.model.noise.whitening[:1] / term.model.samples.scale
            vector = own.vectors[0, Channel.TWO_PATHS]
            links.append(
                LinkState(
                    link.bs_index,
                    link.ue_index,
                    term.direct,
                    term.reflected[0] or is_placed,
                    term.echoes,
                    vector,
                    whitening,
                )
            )
            evidence.append(own)
    if not any(link.reflected for link in links):
        raise EstimationError("the RIS's path does not stand out from the noise")
    return Rough(
        name, capture if (samples == capture.samples).all() else Capture(capture.setup, samples), links, evidence
    )


def _are_told(setup: Setup, *names: str) -> bool:
    """Whether every entry of these parameters is known or has a prior."""
    return all(np.isfinite(setup.parameters.part(name, setup.parameters.std)).all() for name in names)


def _is_placed(setup: Setup) -> bool:
    return _are_told(setup, "ue_positions", "ris_positions", "ris_orientations")


def _with_delay(setup: Setup, mean: float, std: float, **changes: object) -> Setup:
    only = np.tile(np.arange(8) == Channel.REFLECTED_DELAY, (setup.bs_count, 1))
    return attrs.evolve(setup, **changes, corrections=Corrections(offsets=mean * only, offset_stds=std * only))  # type: ignore[arg-type]


def _hypotheses(setup: Setup, evidence: Sequence[Evidence]) -> list[Hypothesis]:
    links = [link for link in evidence if link.measurements]
    return sorted(scene_hypotheses(GeometryFit(setup, links)), key=lambda option: option.cost) if links else []


def _merged(group: Sequence[Rough]) -> tuple[Setup, list[Evidence]]:
    """As if the UEs of all had sent in one capture."""
    setups, evidence, count = [rough.capture.setup for rough in group], [], 0
    for rough, setup in zip(group, setups, strict=True):
        evidence += [link._replace(ue=count + link.ue) for link in rough.evidence]
        count += setup.ue_count
    told = {}
    for name, value, std in [
        ("ue_positions", "known_ue_positions", "known_ue_position_std"),
        ("clock_biases", "known_clock_biases", "known_clock_bias_std"),
    ]:
        stds = np.concatenate([setup.parameters.part(name, setup.parameters.std) for setup in setups])
        told[value] = np.where(np.isinf(stds), np.nan, np.concatenate([setup.parameters[name] for setup in setups]))
        told[std] = np.where(np.isinf(stds), 0, stds)
    return attrs.evolve(setups[0], pilots=setups[0].pilots[[0] * count], **told), evidence  # type: ignore[arg-type]


def rough_poses(roughs: Sequence[Rough], *, with_delay: bool) -> list[dict[str, Array]]:
    """The shared parameters by name, for each pose that the rough paths allow. The best comes first."""
    setup = _with_delay(roughs[0].capture.setup, 0, 0)
    if _are_told(setup, *SHARED_NAMES):
        return [{name: setup.parameters[name] for name in SHARED_NAMES}]
    chosen, poses = spread(len(roughs), _TOGETHER * _GROUPS), list[dict[str, Array]]()
    groups = [
        [roughs[index] for index in chosen[first :: -(-len(chosen) // _TOGETHER)]]
        for first in range(-(-len(chosen) // _TOGETHER))
    ]
    reason = None
    for group, std in product(groups, [0, _LIKELY_DELAY][: 1 + with_delay]):
        merged, evidence = _merged(group)
        heard = np.zeros((merged.bs_count, merged.ue_count, 2), bool)
        for link in evidence:
            heard[link.bs, link.ue] = link.direct_found, link.reflected_found
        if reason := unobservable(merged, heard):
            continue
        found = _hypotheses(_with_delay(merged, 0, std), evidence)
        scenes = [option.point.scene for option in found if option.cost < found[0].cost + AMBIGUITY_MARGIN]
        poses += [{name: scene[name] for name in SHARED_NAMES} for scene in scenes[:_MAX_POSES]]
    if not poses:
        if reason:
            raise InputError(
                f"the captures cannot determine the RIS's pose; survey some places, or {reason.partition('; ')[2]}"
            )
        raise InputError("no pose of the RIS fits the captures; check them with jrcup check")
    judges = [roughs[index] for index in spread(len(roughs), _JUDGES)]
    costs = [sum(min(_placed(rough, pose)[0], SURE_NATS) for rough in judges) for pose in poses]
    return list(
        _distinct([poses[index] for index in np.argsort(costs) if costs[index] < min(costs) + AMBIGUITY_MARGIN])
    )


def same_pose(first: dict[str, Array], second: dict[str, Array]) -> bool:
    reach = np.linalg.norm(first["ris_positions"] - first["bs_positions"][0])
    turned = abs(rotation_matrix(first["ris_orientations"]) - rotation_matrix(second["ris_orientations"])).max()
    return bool(max(np.linalg.norm(first["ris_positions"] - second["ris_positions"]) / reach, turned) < _SAME_POSE)


def _distinct(poses: Sequence[dict[str, Array]]) -> Iterator[dict[str, Array]]:
    kept: list[dict[str, Array]] = []
    for pose in poses:
        if len(kept) < _MAX_POSES and not any(same_pose(pose, other) for other in kept):
            kept.append(pose)
            yield pose


def _placed(rough: Rough, pose: dict[str, Array]) -> tuple[float, Hypothesis | None]:
    setup, delay = rough.capture.setup, pose["channel_offsets"][0, Channel.REFLECTED_DELAY]
    std = 0 if np.isinf(setup.parameters.std[setup.parameters.index("ris_positions")]).any() else _LIKELY_DELAY
    found = _hypotheses(_with_delay(setup, delay, std, **pinned(setup, pose, ues=False)), rough.evidence)
    return (found[0].cost, found[0]) if found else (np.inf, None)


def visit_of(rough: Rough, pose: dict[str, Array]) -> Visit:
    """With a surveyed UE and RIS, the directions start where the geometry puts them, whatever the RIS's response."""
    setup, links = rough.capture.setup, rough.links
    if _is_placed(setup):
        scene = setup.parameters.replace(pose)
        implied = (
            LinkMap(setup, [(link.bs, link.ue) for link in links]).geometry(scene).parameters[:, Channel.TWO_PATHS]
        )
        biases = np.zeros(setup.ue_count)
        for link, own in zip(links, implied, strict=True):
            delay = Channel.DIRECT_DELAY if link.direct else Channel.REFLECTED_DELAY
            biases[link.ue], own[Channel.DELAYS] = link.channel[delay] - own[delay], link.channel[Channel.DELAYS]
        values, channels = dict(scene.replace({"clock_biases": biases})), list(implied)
    elif (best := _placed(rough, pose)[1]) is not None:
        chosen = iter(best.measured.vectors[:, Channel.TWO_PATHS])
        values = dict(best.point.scene)
        channels = [
            next(chosen) if own.measurements else link.channel for link, own in zip(links, rough.evidence, strict=True)
        ]
    else:
        raise EstimationError("no place of the UE fits it")
    values = {name: values[name] for name in ("ue_positions", "clock_biases")} | pose
    return Visit(
        rough.name,
        rough.capture,
        values,
        [link._replace(channel=own) for link, own in zip(links, channels, strict=True)],
    )
