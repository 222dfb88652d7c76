"""Fitted scenes, weighed by likelihood and by whether they could physically be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, angle_between, euler_angles, euler_axes, rotation_matrix, wrap
from ...model.headings import heading_fields
from ...model.layout import Facing, LinkScene
from ...model.parameters import Parameters
from ...model.scene import Solution
from ...model.triangle import Triangle
from ..algebra import energy
from ..chance import AMBIGUITY_MARGIN, noise_ceiling
from ..information import Measured, trace_of
from .geometry_fit import GeometryFit, Point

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
    """One scene that was fitted to a choice of candidates, with what speaks against it."""

    point: Point
    """The scene, with its residual and its Jacobian."""
    measured: Measured
    """The candidates that it was fitted to."""
    covariance: Array
    """The covariance of the scene's vector."""
    penalty: float
    """The nats by which the measured paths trail those that fit the samples best."""
    behind: float
    """The nats against it for a device behind an array."""
    outside: float
    """The nats against it for a device outside the room."""
    confined: bool = False
    """Whether the room's walls hold it away from the best fit."""

    @property
    def cost(self) -> float:
        """All nats against it, by which hypotheses are ranked."""
        return self.penalty + self.point.misfit / 2 + self.behind + self.outside

    @property
    def possible(self) -> bool:
        """Whether its devices may be in front of the arrays and in the room, within their uncertainty."""
        return max(self.behind, self.outside) <= IMPOSSIBLE


def weigh(problem: GeometryFit, point: Point, measured: Measured, penalty: float) -> Hypothesis:
    """The hypothesis for a fitted point, moved into the room if it is far outside but poorly determined."""
    covariance = problem.covariance(point)
    hypothesis = Hypothesis(point, measured, covariance, penalty, _behind(problem, point, covariance), 0.0)
    positions, excess = point.scene.vector[problem.devices], problem.outside(point.scene)[problem.devices]
    if not excess.any():
        return hypothesis
    ranges = np.linalg.norm(positions - problem.bs_positions[0], axis=1, keepdims=True) + 1e-9
    allowed = np.linalg.norm(positions - excess - problem.bs_positions[0], axis=1, keepdims=True) + 1e-9
    # The data is nearly linear in the inverse range, so a distant solution's spread overstates its reach.
    deviations = (
        abs(excess) * np.maximum(ranges / allowed, 1) / np.sqrt(covariance.diagonal()[problem.devices] + 1e-100)
    )
    hypothesis = hypothesis._replace(outside=deviations.max() ** 2 / 2)
    if (abs(excess) <= _JUST_OUTSIDE * allowed).all() or hypothesis.outside > 3 * IMPOSSIBLE:
        return hypothesis
    stiffness = 1 / (_WALL_GIVE * float(allowed[abs(excess).max(1).argmax(), 0]))
    held = problem.descend(problem.at(_towards_room(problem, point.scene), measured), measured, stiffness)
    strain = float(((stiffness * problem.outside(held.scene)) ** 2).sum())
    covariance = problem.covariance(held)
    if held.misfit - point.misfit + strain > 2 * IMPOSSIBLE:
        return hypothesis._replace(outside=(held.misfit - point.misfit + strain) / 2)
    return Hypothesis(held, measured, covariance, penalty, _behind(problem, held, covariance), strain / 2, True)


def _behind(problem: GeometryFit, point: Point, covariance: Array) -> float:
    if point.facing.min() >= 0:
        return 0.0
    heard = np.empty(point.facing.shape, bool)
    heard[:, Facing.UE_AT_BS] = [link.direct_found for link in problem.links]
    heard[:, Facing.REFLECTED] = [[link.reflected_found] for link in problem.links]
    at_bs, at_ris = (np.minimum(point.facing * heard, 0)[:, side].min() for side in (Facing.AT_BS, Facing.AT_RIS))
    # The variance of a direction, roughly: the devices' shift over their distance, and the RIS's own turn.
    scene, variances = point.scene, covariance.diagonal()
    shift, turn = variances[problem.devices].max(), scene.part("ris_orientations", variances).sum()
    heading = variances[problem.headings].sum()
    from_bs = np.linalg.norm(scene.vector[problem.devices] - problem.bs_positions[:, None], axis=2).min()
    from_ris = np.linalg.norm(scene["ue_positions"] - scene["ris_positions"][:, None], axis=2).min()
    spreads = np.array([shift / (from_bs**2 + 1e-12), shift / (from_ris**2 + 1e-12) + turn]) + heading
    spreads = np.minimum(spreads, _WIDEST_DIRECTION**2)
    return float((np.array([at_bs, at_ris]) ** 2 / (2 * spreads + 1e-12)).max())


def _towards_room(problem: GeometryFit, scene: Parameters) -> Parameters:
    """For one link, the nearest triangle of the same delay difference that fits the room best."""
    if len(problem.links) > 1 or not problem.has_closed_form:
        return scene
    bs, own = problem.bs_positions[0], scene.vector[problem.map.columns[0]]
    ue, ris = own[LinkScene.UE], own[LinkScene.RIS]
    ue_range, ris_range = math.dist(ue, bs), math.dist(ris, bs)
    excess, delay = ris_range + math.dist(ue, ris) - ue_range, own[LinkScene.BIAS] + ue_range / SPEED_OF_LIGHT
    triangle = Triangle(bs, (ue - bs) / ue_range, (ris - bs) / ris_range, excess, delay)
    factors = sorted(np.geomspace(1e-3, 10, 93), key=lambda factor: abs(math.log(factor)))
    options = [triangle.scene(triangle.beta_at(ue_range * factor), own[LinkScene.ORIENTATION]) for factor in factors]
    scenes = [with_link(problem, scene, option) for option in options if option is not None]
    return min(scenes, key=lambda option: abs(problem.outside(option)).max(), default=scene)


def with_link(problem: GeometryFit, scene: Parameters, own: Array, link: int = 0) -> Parameters:
    """The scene with one link's `LinkScene` (10,) put in."""
    vector = scene.vector.copy()
    vector[problem.map.columns[link]] = own
    return problem.scene(vector)


def inconsistent(problem: GeometryFit, hypothesis: Hypothesis) -> bool:
    """Whether the scene misses the channel parameters and the priors by more than their errors explain."""
    jacobian = hypothesis.point.jacobian
    redundancy = int(jacobian.any(1).sum()) - jacobian.shape[1]
    return hypothesis.point.misfit / 2 > noise_ceiling(max(redundancy, 1) / 2, 1)


def ranked(problem: GeometryFit, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    """The distinct possible hypotheses within `AMBIGUITY_MARGIN` of the best, which comes first."""

    def order(hypothesis: Hypothesis) -> float:
        positions = hypothesis.point.scene.vector[problem.devices]
        return hypothesis.cost + _TIE_BREAK * math.log1p(abs(positions - problem.bs_positions[0]).sum())

    return distinct(sorted((option for option in hypotheses if option.possible), key=order), AMBIGUITY_MARGIN)


def distinct(hypotheses: Sequence[Hypothesis], margin: float) -> list[Hypothesis]:
    """Of hypotheses in order of merit, those within `margin` nats of the first that are no copy of an earlier one."""
    kept: list[Hypothesis] = []
    for hypothesis in hypotheses:
        if kept and hypothesis.cost > kept[0].cost + margin:
            break
        if not any(_same(hypothesis, other) for other in kept):
            kept.append(hypothesis)
    return kept


def _same(first: Hypothesis, second: Hypothesis) -> bool:
    """Whether two scenes are within one standard deviation of each other."""
    scene, jacobian = second.point.scene, second.point.jacobian
    offset = first.point.scene.offset(scene.vector)
    if "ue_orientations" not in scene:
        return bool(energy(jacobian @ offset[scene.free]) < 1)
    # Euler angles may differ widely for one orientation. So the UEs' are compared as rotations, where they are known.
    headings, (turned, held) = scene.index("ue_orientations"), (own.point.scene for own in (first, second))
    offset[headings], by_headings = 0, jacobian[:, np.isin(np.flatnonzero(scene.free), headings)]
    miss = jacobian @ offset[scene.free]
    miss -= by_headings @ np.linalg.lstsq(by_headings, miss)[0]
    angles = angle_between(rotation_matrix(turned["ue_orientations"]), rotation_matrix(held["ue_orientations"]))
    variances = trace_of(euler_axes(held["ue_orientations"]), second.covariance[headings[..., None], headings[:, None]])
    return bool(energy(miss) < 1 and (angles**2 <= 2 * IMPOSSIBLE * variances).all())


def in_usual_ranges(scene: Parameters) -> Array:
    """The vector with the angles in their usual ranges, and the biases within half a period of zero."""
    vector = scene.vector.copy()
    for angles in np.vstack([scene.index(name) for name in ("ris_orientations", "ue_orientations") if name in scene]):
        if np.isinf(scene.std[angles]).all() and abs(wrap(vector[angles][1], math.tau)) > math.pi / 2:
            vector[angles] = euler_angles(rotation_matrix(vector[angles]))
    # What the receiver was told keeps its own turn or wrap.
    return scene.mean + scene.at(vector).offset(scene.mean)


def as_solution(problem: GeometryFit, scene: Parameters, covariance: Array) -> Solution:
    """With NaN for the devices that no path reached."""
    vector, size = in_usual_ranges(scene), len(problem.setup.priors)
    lost = ~problem.located & np.isinf(scene.std)
    if lost.any():
        vector[lost] = np.nan
        covariance = np.where(lost | lost[:, None], np.nan, covariance)
    fields = {"covariance": covariance[:size, :size], **heading_fields(scene.at(vector), covariance)}
    return Solution.from_vector(vector[:size], ris_count=problem.setup.ris_count, **fields)
