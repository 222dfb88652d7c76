"""Where the captures' paths roughly are, before anything is calibrated."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import EstimationError
from ..interfaces import ChannelEstimator, Refiner
from ..model.capture import Capture, Link
from ..model.estimates import ChannelEstimate
from ..model.fields import Array
from ..model.geometry import wrap
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.path import NO_RIS, Path
from ..model.setup import Setup
from ..registry import create
from ..toolkit.algebra import energy, unit
from ..toolkit.chance import SURE_NATS
from ..toolkit.objections import has_element_patterns
from ..toolkit.scene.evidence import Evidence, evidence_of
from ..toolkit.scene.observability import unobservable
from ..toolkit.select.candidates import rays_of
from ..toolkit.signal.delays import delay_peaks, delay_spectrum
from ..toolkit.signal.effect_traits import factors_under, labelled
from ..toolkit.signal.samples import whitened
from .hardware import Hardware
from .observations import LinkState, has_bs_chains, pinned, unknown_chains, with_misfit, without_tolerances

FIRST_MISFIT = 0.1
"""What nominal cell states miss of a real RIS's path, roughly. Only the very first fits assume it."""
_FIRST_EFFECTS = ("spherical-waves", "beam-squint", {"name": "frequency-offset", "std_deg": 180})
"""What a strong direct path may show, and what would then hide the RIS's path under swept beams."""
JUDGES = 12
"""So many captures are enough to decide what holds for all of them."""
_MAX_ECHOES = 4
_CLUTTER = 0.01
"""Of the strongest static path's energy: further static paths with more pull it aside by more than they are worth."""
_INCOHERENT, _COHERENT = 0.7, 0.9
"""A path's match with its response, for phase errors of about 50° and of 25°."""


class Rough(NamedTuple):
    """One capture without the oscillators' phases, and its links."""

    name: str
    capture: Capture
    links: list[LinkState]
    evidence: list[Evidence]


class _Found(NamedTuple):
    link: LinkState
    evidence: Evidence
    phases: Array
    """(G,) the oscillators' phase in each transmission."""


def spread(count: int, most: int) -> list[int]:
    """Up to `most` of `count` indices, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def rough_chains(captures: Sequence[Capture]) -> Array | None:
    """(B, N) the chains' gains from surveyed direct paths, if without them no direction would be found."""
    setup = captures[0].setup
    placed = [capture for capture in captures if are_told(capture.setup, "ue_positions")]
    if not (placed and has_bs_chains(setup) and _has_static_part(setup)):
        return None
    gains = np.ones(setup.combiners.shape[::2], complex)
    for bs in range(setup.bs_count):
        seen, expected = [], []
        for capture in (placed[index] for index in spread(len(placed), JUDGES)):
            link, told = capture.link(bs), capture.setup
            rows = (link.samples * link.pilots.conj()[..., None]).swapaxes(0, 1)
            spectrum = delay_spectrum(link.band, rows, 2)
            seen.append(np.linalg.svd(spectrum[energy(spectrum).sum(1).argmax()], full_matrices=False)[2][0])
            cosines = LinkMap(told, [(bs, 0)]).geometry(told.parameters).parameters[0, Channel.DIRECT_COSINES]
            expected.append(unit(link.bs.response(cosines)))
        matches = np.conj(expected) * seen
        found = np.exp(1j * np.angle(np.linalg.svd(matches)[2][0]))
        if np.median(abs(matches.sum(1))) < _INCOHERENT and np.median(abs(matches @ found.conj())) > _COHERENT:
            gains[bs] = found
    return gains if (gains != 1).any() else None


def is_cluttered(captures: Sequence[Capture], hardware: Hardware) -> bool:
    """Whether most have several static paths, while the RIS's path alone could place a UE."""
    setup = captures[0].setup
    if not _has_static_part(setup):
        return False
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
    for index in spread(len(captures), JUDGES):
        link = hardware.corrected(captures[index]).link()
        with suppress(EstimationError):
            found = create(ChannelEstimator, "omp", max_paths=_MAX_ECHOES).estimate(link)
            static = np.sort([abs(path.gain) ** 2 for path in found.paths if path.ris == NO_RIS] or [0])
            votes.append(static[:-1].sum() > _CLUTTER * static[-1])
    return 2 * sum(votes) > len(votes)


def rough_paths(name: str, capture: Capture, hardware: Hardware) -> Rough:
    """Raises `EstimationError` if no link hears the RIS."""
    setup, samples, links, evidence = capture.setup, capture.samples.copy(), [], []
    for pair in np.ndindex(setup.bs_count, setup.ue_count):
        if samples[pair].any() and (found := _first_link(capture, pair, hardware)):
            samples[pair] *= np.exp(-1j * found.phases)[:, None, None]
            links.append(found.link)
            evidence.append(found.evidence)
    if not any(link.reflected for link in links):
        raise EstimationError("the RIS's path does not stand out from the noise")
    return Rough(name, capture if (samples == capture.samples).all() else Capture(setup, samples), links, evidence)


def _has_static_part(setup: Setup) -> bool:
    """Whether the antennas are the paper's, with which a path that avoids the RIS is the same in all transmissions."""
    return not (setup.other_antennas or has_element_patterns(setup))


def _first_link(capture: Capture, pair: tuple[int, int], hardware: Hardware) -> _Found | None:
    """By the stages of `auto`, with the chains unknown and with what the nominal response misses taken as noise.

    Those allowances would swallow a room's echoes. So the nominal hardware stands where it explains such a room.
    """
    setup = capture.setup
    link = hardware.corrected(capture, without_tolerances(setup)).link(*pair)
    if hardware.without_static:
        candidates = _as_surveyed(link) if is_placed(setup) and _has_static_part(setup) else []
    else:
        candidates = _paths(link) if _has_late_echoes(link) else []
    # Without the static part, nothing is left to measure the oscillators or an echo against.
    options: dict[str, Any] = {"max_echoes": 0, "try_effects": []} if hardware.without_static else {}
    if not candidates or candidates[0].doubt:
        effects = without_tolerances(setup) + (unknown_chains(),) * has_bs_chains(setup)
        link = hardware.corrected(capture, effects, corrections=with_misfit(setup, FIRST_MISFIT)).link(*pair)
        candidates = _paths(link, **{"max_echoes": _MAX_ECHOES} | options)
    if not candidates or not (best := candidates[0]).paths:
        return None
    # A faint echo may stand in for the very errors that are to be learnt.
    rays = rays_of(best.replace(paths=[path for path in best.paths if path.nats > SURE_NATS]))
    drift = factors_under(labelled(best.effects, ()), {}, link.setup).transmissions[pair]
    state = LinkState(*pair, rays, rays.channels(setup)[0, Channel.TWO_PATHS])
    evidence = evidence_of(setup, pair, candidates)
    return None if evidence is None else _Found(state, evidence.first_arrivals, np.angle(drift))


def _as_surveyed(link: Link) -> Sequence[ChannelEstimate]:
    """For samples without their static part: the RIS's path at the loudest delay, and from where the survey has it.

    A real RIS may follow its nominal profiles so little that a search would take a sidelobe in delay, or nothing.
    """
    setup, rows = link.setup, whitened(link).matched
    channel = LinkMap(setup, [(link.bs_index, link.ue_index)]).geometry(setup.parameters).parameters[0]
    power = energy(delay_spectrum(link.band, rows.reshape(len(rows), -1), 4))
    path = Path(
        delay=delay_peaks(link.band, power, 0, 1)[0].place[0],
        bs_cosines=channel[Channel.REFLECTED_COSINES] if setup.antennas.at_bs.any() else None,
        ris_cosines=channel[Channel.RIS_COSINES],
        line_of_sight=True,
    )
    return [ChannelEstimate(paths=[path], information=np.diag(setup.measurable / setup.main_lobes[link.ue_index] ** 2))]


def _paths(link: Link, **options: Any) -> Sequence[ChannelEstimate]:
    refiner = create(Refiner, "model-choice", leave_out=False, **{"try_effects": _FIRST_EFFECTS} | options)
    try:
        return refiner.refine(link, create(ChannelEstimator, "matched-search").estimate(link))
    except EstimationError:
        return []


def _has_late_echoes(link: Link) -> bool:
    """Whether a path arrives well apart from the lines of sight, as no fault of a chain or a cell makes one seem to."""
    with suppress(EstimationError):
        found = create(ChannelEstimator, "nomp", max_paths=_MAX_ECHOES).estimate(link)
        echoes, straight = (
            [path.delay for path in paths] for paths in (found.other_paths, found.straight_paths.values())
        )
        lags = abs(wrap(np.subtract.outer(echoes, straight), link.band.delay_period))
        return bool((lags > link.band.resolution).all(1).any())
    return False


def are_told(setup: Setup, *names: str) -> bool:
    """Whether every entry of these parameters is known or has a prior."""
    return all(np.isfinite(setup.parameters.part(name, setup.parameters.std)).all() for name in names)


def is_placed(setup: Setup) -> bool:
    return are_told(setup, "ue_positions", "ris_positions", "ris_orientations")
