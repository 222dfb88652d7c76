"""Fitted scenes, weighed by likelihood and by whether they could physically be."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, angle_between, euler_axes, rotation_matrix, wrap
from ...model.layout import LinkScene, Seen
from ...model.links import link_entries
from ...model.parameters import Parameters
from ...model.routes import Route
from ...model.setup import Setup
from ...model.triangle import Triangle
from ..algebra import energy
from ..chance import AMBIGUITY_MARGIN, LENIENT_ALARM, noise_ceiling
from ..information import trace_of
from .problem import InRoom, SceneProblem, beyond_room, in_room, ranges_of
from .solutions import in_usual_ranges
from .solving import SceneFit, linearised, solve

IMPOSSIBLE = 7.0
"""The nats, or 3.7 standard deviations, by which a scene may break the room or face the wrong way."""
_JUST_OUTSIDE = 0.1
"""Up to this fraction of its range, a device outside the room is judged by its covariance and left there."""
_WALL_GIVE = 0.01
"""The fraction of its range by which a device that is held in the room may stand outside, as one deviation."""
_WIDEST_DIRECTION = 0.1
"""In rad: a direction that is known worse than this is no excuse for facing the wrong way."""
_TIE_BREAK = 1e-3
"""Nats for each e-fold of a scene's size, so that of two exact solutions the more compact comes first."""


class Hypothesis(NamedTuple):
    """One scene that was fitted to some paths on some routes, with what speaks against it."""

    problem: SceneProblem
    """The paths that it explains."""
    fit: SceneFit
    """The scene, with its residual and its Jacobian."""
    covariance: Array
    """The covariance of the scene's vector."""
    behind: float
    """The nats against it for a device behind an array."""
    outside: float = 0.0
    """The nats against it for a device outside the room."""
    confined: bool = False
    """Whether the room's walls hold it away from the best fit."""
    penalty: float = 0.0
    """Further nats against it. Echoes that it explains take some off."""
    findings: Any = None
    """What the echoes have shown, as `Findings`, if they were given sources."""
    with_lone_rays: "Hypothesis | None" = None
    """The same scene with the echoes that nothing else confirms. They do not move it, but may check it."""

    @property
    def scene(self) -> Parameters:
        """The fitted parameters."""
        return self.fit.scene

    @property
    def cost(self) -> float:
        """All nats against it, by which hypotheses are ranked."""
        return self.fit.cost + self.penalty + self.behind + self.outside

    @property
    def possible(self) -> bool:
        """Whether its devices may be in front of the arrays and in the room, within their uncertainty."""
        return max(self.behind, self.outside) <= IMPOSSIBLE

    @property
    def inconsistent(self) -> bool:
        """Whether the scene misses the paths and the priors by more than their errors explain."""
        jacobian = self.fit.jacobian
        redundancy = int(jacobian.any(1).sum()) - jacobian.shape[1]
        return self.fit.misfit / 2 > noise_ceiling(max(redundancy, 1) / 2, 1)


def weigh(problem: SceneProblem, found: SceneFit, penalty: float = 0.0) -> Hypothesis:
    """The hypothesis for a fitted scene, moved into the room if it is far outside but poorly determined."""
    covariance, scene = found.covariance(), found.scene
    hypothesis = Hypothesis(problem, found, covariance, behind_nats(problem, found, covariance), penalty=penalty)
    positions, excess = scene.vector[problem.devices], beyond_room(problem.setup, scene)[problem.devices]
    if not excess.any():
        return hypothesis
    allowed = ranges_of(problem.setup, scene, positions - excess)
    hypothesis = hypothesis._replace(outside=outside_nats(problem.setup, scene, covariance))
    if (abs(excess) <= _JUST_OUTSIDE * allowed).all() or hypothesis.outside > 3 * IMPOSSIBLE:
        return hypothesis
    walls = InRoom(problem.setup, 1 / (_WALL_GIVE * float(allowed[abs(excess).max(1).argmax(), 0])))
    strained = solve([*problem.factors, walls], _towards_room(problem, scene))
    if strained.misfit - found.misfit > 2 * IMPOSSIBLE:
        return hypothesis._replace(outside=(strained.misfit - found.misfit) / 2)
    held = linearised(problem.factors, strained.scene)._replace(converged=strained.converged)
    covariance, strain = held.covariance(), (strained.misfit - held.misfit) / 2
    return Hypothesis(problem, held, covariance, behind_nats(problem, held, covariance), strain, True, penalty)


def outside_nats(setup: Setup, scene: Parameters, covariance: Array) -> float:
    """The nats by which the device that is furthest outside the room, in its stds, is unlikely to be inside."""
    devices = in_room(setup, scene)
    positions, excess = scene.vector[devices], beyond_room(setup, scene)[devices]
    ranges, allowed = ranges_of(setup, scene, positions), ranges_of(setup, scene, positions - excess)
    # The data is nearly linear in the inverse range, so a distant solution's spread overstates its reach.
    deviations = abs(excess) * np.maximum(ranges / allowed, 1) / np.sqrt(covariance.diagonal()[devices] + 1e-100)
    return float(deviations.max() ** 2 / 2)


def behind_nats(problem: SceneProblem, found: SceneFit, covariance: Array) -> float:
    """Of the straight rays. An echo that seems to come from behind is left unexplained."""
    routes, scene, variances = problem.paths.routes, found.scene, covariance.diagonal()
    is_straight = [not (route.arriving or route.inbound) for route in routes]
    if (facing := found.detail[0].facing[is_straight]).min(initial=0) >= 0:
        return 0.0
    # The variance of a direction, roughly: the devices' shift over their distance, and the arrays' own turns.
    distances = energy(problem.paths.routes_in(scene).sightlines(scene))[is_straight]
    turns = variances[problem.headings].sum() + scene.part("ris_orientations", variances).sum() * np.array(
        [0, 1, 1, 0.0]
    ).clip(1e-300)
    spreads = np.minimum(variances[problem.positions].max() / (distances + 1e-12) + turns, _WIDEST_DIRECTION**2)
    return float((np.minimum(facing, 0) ** 2 / (2 * spreads + 1e-12)).max())


def _towards_room(problem: SceneProblem, scene: Parameters) -> Parameters:
    """For one link's two paths, the nearest triangle of the same delay difference that fits the room best."""
    routes = problem.paths.routes
    if routes != [Route(*routes[0][:2]), Route(*routes[0][:2], 0)] or not problem.paths.measured[:, Seen.AT_BS].all():
        return scene
    bs, values = scene["bs_positions"][routes[0].bs], scene.vector[link_entries(scene, routes[0].ue)]
    ue, ris = values[LinkScene.UE], values[LinkScene.RIS]
    ue_range, ris_range = math.dist(ue, bs), math.dist(ris, bs)
    excess, delay = ris_range + math.dist(ue, ris) - ue_range, values[LinkScene.BIAS] + ue_range / SPEED_OF_LIGHT
    triangle = Triangle(bs, (ue - bs) / ue_range, (ris - bs) / ris_range, excess, delay)
    factors = sorted(np.geomspace(1e-3, 10, 93), key=lambda factor: abs(math.log(factor)))
    options = [triangle.scene(triangle.beta_at(ue_range * factor), values[LinkScene.ORIENTATION]) for factor in factors]
    scenes = [with_link(problem, option, scene) for option in options if option is not None]
    return min(scenes, key=lambda option: abs(beyond_room(problem.setup, option)).max(), default=scene)


def with_link(problem: SceneProblem, values: Array, scene: Parameters | None = None) -> Parameters:
    """The scene, or else the problem's start, with the first link's `LinkScene` (10,) put in."""
    vector = (problem.start if scene is None else scene).vector.copy()
    vector[link_entries(problem.start, problem.links[0].pair[1])] = values
    return problem.scene(vector)


def ranked(hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    """The distinct possible hypotheses within `AMBIGUITY_MARGIN` of the best, which comes first."""

    def order(hypothesis: Hypothesis) -> float:
        problem, scene = hypothesis.problem, hypothesis.scene
        return hypothesis.cost + _TIE_BREAK * math.log1p(
            ranges_of(problem.setup, scene, scene.vector[problem.devices]).sum()
        )

    return distinct(sorted((option for option in hypotheses if option.possible), key=order), AMBIGUITY_MARGIN)


def distinct(hypotheses: Sequence[Hypothesis], margin: float) -> list[Hypothesis]:
    """Of hypotheses in order of merit, those within `margin` nats of the first that are no copy of an earlier one."""
    kept: list[Hypothesis] = []
    for hypothesis in hypotheses:
        if kept and hypothesis.cost > kept[0].cost + margin:
            break
        if not any(_covers(other, hypothesis) for other in kept):
            kept.append(hypothesis)
    return kept


def _covers(kept: Hypothesis, other: Hypothesis) -> bool:
    """Whether the devices of another scene are within one std.

    If it rests on other echoes, within what chance gives.
    """
    scene, problem = kept.scene, kept.problem
    size, offset = int((~problem.is_feature).sum()), np.zeros(len(scene.free))
    offset[:size] = wrap(in_usual_ranges(other.scene)[:size] - in_usual_ranges(scene)[:size], scene.period[:size])
    follows = (
        problem.headings | problem.is_feature | (np.isinf(kept.covariance.diagonal()) & (scene.period == math.tau))
    )
    follows[:size] |= ~other.scene.free[:size]
    miss = kept.fit.jacobian @ (offset * ~follows)[scene.free]
    if (followers := kept.fit.jacobian[:, follows[scene.free]]).size:
        miss -= followers @ np.linalg.lstsq(followers, miss)[0]
    count = max(int((scene.free & ~follows).sum()), 1)
    is_alike = problem.paths.routes == other.problem.paths.routes
    if energy(miss) > (1 if is_alike else 2 * noise_ceiling(count / 2, 1, LENIENT_ALARM)):
        return False
    if "ue_orientations" not in scene:
        return True
    # Euler angles may differ widely for one orientation. So the UEs' are compared as rotations, where they are known.
    entries, held = scene.index("ue_orientations"), scene["ue_orientations"]
    angles = angle_between(rotation_matrix(other.scene["ue_orientations"]), rotation_matrix(held))
    variances = trace_of(euler_axes(held), kept.covariance[entries[..., None], entries[:, None]])
    return bool((angles**2 <= 2 * IMPOSSIBLE * variances + 1e-20).all())
