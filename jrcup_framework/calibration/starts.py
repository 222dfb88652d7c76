"""Where the RIS and the captures' UEs roughly are, from their first paths."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import attrs
import numpy as np

from ..errors import EstimationError, InputError
from ..model.corrections import SHARED_NAMES, Corrections
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT, rotation_matrix
from ..model.headings import turned
from ..model.layout import Channel
from ..model.links import LinkMap
from ..model.setup import Setup
from ..toolkit.chance import AMBIGUITY_MARGIN, SURE_NATS
from ..toolkit.scene.evidence import Evidence, heard_paths
from ..toolkit.scene.hypotheses import Hypothesis
from ..toolkit.scene.observability import unobservable
from ..toolkit.scene.problem import SceneProblem
from ..toolkit.scene.scene_search import scene_hypotheses
from .first_paths import JUDGES, Rough, are_told, is_placed, spread
from .observations import Visit, pinned

_LIKELY_DELAY = 1 / SPEED_OF_LIGHT
"""What cables and cells add: about a metre."""
_TOGETHER, _GROUPS = 5, 3
"""So many groups of so many captures propose poses."""
_MAX_POSES = 6
"""So many poses that fit alike are followed."""
_OF_UES = {
    "ue_positions": ("known_ue_positions", "known_ue_position_std"),
    "clock_biases": ("known_clock_biases", "known_clock_bias_std"),
    "ue_orientations": ("known_ue_orientations", "known_ue_orientation_std"),
}
"""Each capture's own parameters, and the fields of a set-up that tell them."""
_SAME_POSE = 0.05
"""In rad, and as a share of the RIS's range."""


def _with_delay(setup: Setup, mean: float, std: float, **changes: object) -> Setup:
    only = np.tile(np.arange(8) == Channel.REFLECTED_DELAY, (setup.bs_count, 1))
    return attrs.evolve(setup, **changes, corrections=Corrections(offsets=mean * only, offset_stds=std * only))  # type: ignore[arg-type]


def _hypotheses(setup: Setup, evidence: Sequence[Evidence]) -> list[Hypothesis]:
    return sorted(scene_hypotheses(SceneProblem(setup, evidence)), key=lambda option: option.cost)


def _merged(group: Sequence[Rough]) -> tuple[Setup, list[Evidence]]:
    """As if the UEs of all had sent in one capture."""
    setups, evidence, count = [rough.capture.setup for rough in group], [], 0
    for rough, setup in zip(group, setups, strict=True):
        evidence += [
            attrs.evolve(link, routes=tuple(route._replace(ue=count + route.ue) for route in link.routes))
            for link in rough.evidence
        ]
        count += setup.ue_count
    first, each = setups[0], [0] * count
    told: dict[str, Any] = {"pilots": first.pilots[each], "known_ue_orientations": None, "known_ue_orientation_std": 0}
    if first.downlink:
        told["combiners"] = first.combiners[each]
    elif first.precoders is not None:
        told["precoders"] = first.precoders[each]
    for name, (value, std) in _OF_UES.items():
        if name not in first.parameters:
            continue
        stds = np.concatenate([setup.parameters.part(name, setup.parameters.std) for setup in setups])
        told[value] = np.where(np.isinf(stds), np.nan, np.concatenate([setup.parameters[name] for setup in setups]))
        told[std] = np.where(np.isinf(stds), 0, stds)
    return attrs.evolve(first, **told), evidence


def rough_poses(roughs: Sequence[Rough], *, with_delay: bool) -> list[dict[str, Array]]:
    """The shared parameters by name, for each pose that the rough paths allow. The best comes first."""
    setup = _with_delay(roughs[0].capture.setup, 0, 0)
    if are_told(setup, *SHARED_NAMES):
        return [{name: setup.parameters[name] for name in SHARED_NAMES}]
    chosen, poses = spread(len(roughs), _TOGETHER * _GROUPS), list[dict[str, Array]]()
    groups = [
        [roughs[index] for index in chosen[first :: -(-len(chosen) // _TOGETHER)]]
        for first in range(-(-len(chosen) // _TOGETHER))
    ]
    reason = None
    for group, std in product(groups, [0, _LIKELY_DELAY][: 1 + with_delay]):
        merged, evidence = _merged(group)
        if reason := unobservable(merged, heard_paths(merged, evidence)):
            continue
        found = _hypotheses(_with_delay(merged, 0, std), evidence)
        scenes = [option.scene for option in found if option.cost < found[0].cost + AMBIGUITY_MARGIN]
        poses += [{name: scene[name] for name in SHARED_NAMES} for scene in scenes[:_MAX_POSES]]
    if not poses:
        if reason:
            raise InputError(
                f"the captures cannot determine the RIS's pose; survey some places, or {reason.partition('; ')[2]}"
            )
        raise InputError("no pose of the RIS fits the captures; check them with jrcup check")
    judges = [roughs[index] for index in spread(len(roughs), JUDGES)]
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
    if is_placed(setup):
        scene = setup.parameters.replace(pose)
        implied = (
            LinkMap(setup, [(link.bs, link.ue) for link in links]).geometry(scene).parameters[:, Channel.TWO_PATHS]
        )
        biases = np.zeros(setup.ue_count)
        for link, channel in zip(links, implied, strict=True):
            delay = Channel.DIRECT_DELAY if link.direct else Channel.REFLECTED_DELAY
            biases[link.ue], channel[Channel.DELAYS] = (
                link.channel[delay] - channel[delay],
                link.channel[Channel.DELAYS],
            )
        scene, channels = scene.replace({"clock_biases": biases}), list(implied)
        routes, seen = (
            [route for link in rough.evidence for route in link.routes],
            [link.by_path() for link in rough.evidence],
        )
        values = dict(turned(setup, scene, routes, np.concatenate(seen), np.isinf(scene.std)))
    elif (best := _placed(rough, pose)[1]) is not None:
        chosen = zip(best.problem.links, best.fit.detail[1], strict=True)
        values, channels = dict(best.scene), [link.channel(choice)[Channel.TWO_PATHS] for link, choice in chosen]
    else:
        raise EstimationError("no place of the UE fits it")
    values = {name: values[name] for name in _OF_UES if name in values} | pose
    return Visit(
        rough.name,
        rough.capture,
        values,
        [link._replace(channel=own) for link, own in zip(links, channels, strict=True)],
    )
