"""Fitted scenes, weighed by likelihood and by whether they could physically be."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array, euler_angles, rotation_matrix, wrap

from .fit import Point, Problem
from .triangle import Triangle, solutions

AMBIGUITY_MARGIN = 9.0
"""Solutions within this many nats of the best are declared. The truth trails by more once in 10⁵."""
IMPOSSIBLE = 7.0
"""The nats, or 3.7 standard deviations, by which a scene may break the room or face the wrong way."""
_JUST_OUTSIDE = 0.1
"""Up to this fraction of its range, a device outside the room is judged by its covariance and left there."""


class Hypothesis(NamedTuple):
    point: Point
    choice: tuple[int, ...]
    covariance: Array
    penalty: float
    """The nats by which the chosen candidates trail their links' best."""
    behind: float
    outside: float
    """The nats against it for a device behind an array, and outside the room."""
    confined: bool = False
    """Whether the room's walls hold it away from the best fit."""

    @property
    def cost(self) -> float:
        return self.penalty + self.point.misfit / 2 + self.behind + self.outside

    @property
    def possible(self) -> bool:
        return max(self.behind, self.outside) <= IMPOSSIBLE


def weigh(problem: Problem, point: Point, choice: tuple[int, ...]) -> Hypothesis:
    """The hypothesis for a fitted point, moved into the room if it is far outside but poorly determined."""
    covariance = problem.covariance(point)
    penalty = sum(link.penalties[index] for link, index in zip(problem.links, choice, strict=True))
    hypothesis = Hypothesis(point, choice, covariance, penalty, _behind(problem, point, covariance), 0.0)
    excess = problem.outside(point.scene)
    if not excess.any():
        return hypothesis
    count = problem.ris + 3
    positions, excess = point.scene[:count].reshape(-1, 3), excess[:count].reshape(-1, 3)
    ranges = np.linalg.norm(positions - problem.bs_positions[0], axis=1, keepdims=True) + 1e-9
    allowed = np.linalg.norm(positions - excess - problem.bs_positions[0], axis=1, keepdims=True) + 1e-9
    # The data is nearly linear in the inverse range, so a distant solution's spread overstates its reach.
    deviations = (
        abs(excess) * np.maximum(ranges / allowed, 1) / np.sqrt(covariance.diagonal()[:count].reshape(-1, 3) + 1e-100)
    )
    hypothesis = hypothesis._replace(outside=deviations.max() ** 2 / 2)
    if (abs(excess) <= _JUST_OUTSIDE * allowed).all() or hypothesis.outside > 3 * IMPOSSIBLE:
        return hypothesis
    selected = problem.select(choice)
    stiffness = 100 / float(allowed[abs(excess).max(1).argmax(), 0])
    held = problem.descend(problem.at(_towards_room(problem, point.scene), selected), selected, stiffness)
    strain = float(((stiffness * problem.outside(held.scene)) ** 2).sum())
    covariance = problem.covariance(held)
    if held.misfit - point.misfit + strain > 2 * IMPOSSIBLE:
        return hypothesis._replace(outside=(held.misfit - point.misfit + strain) / 2)
    return Hypothesis(held, choice, covariance, penalty, _behind(problem, held, covariance), strain / 2, True)


def _behind(problem: Problem, point: Point, covariance: Array) -> float:
    if point.facing.min() >= 0:
        return 0.0
    heard = np.array([[link.direct_found] + [link.reflected_found] * 3 for link in problem.links])
    at_bs, at_ris = np.minimum(point.facing * heard, 0).reshape(-1, 2, 2).min((0, 2))
    # The variance of a direction, roughly: the devices' shift over their distance, and the RIS's own turn.
    variances, ris = covariance.diagonal(), problem.ris
    devices, shift = point.scene[: ris + 3].reshape(-1, 3), variances[: ris + 3].max()
    from_bs = np.linalg.norm(devices - problem.bs_positions[:, None], axis=2).min()
    from_ris = np.linalg.norm(devices[:-1] - devices[-1], axis=1).min()
    spreads = shift / (from_bs**2 + 1e-12), shift / (from_ris**2 + 1e-12) + variances[ris + 3 : ris + 6].sum()
    return float((np.array([at_bs, at_ris]) ** 2 / (2 * np.minimum(spreads, 0.01) + 1e-12)).max())


def _towards_room(problem: Problem, scene: Array) -> Array:
    """For one link, the nearest triangle of the same delay difference that fits the room best."""
    if len(problem.links) > 1 or len(scene) > 10:
        return scene
    bs, ue, ris = problem.bs_positions[0], scene[:3], scene[3:6]
    ue_range, ris_range = math.dist(ue, bs), math.dist(ris, bs)
    excess = ris_range + math.dist(ue, ris) - ue_range
    delay = scene[9] + ue_range / SPEED_OF_LIGHT
    triangle = Triangle(bs, (ue - bs) / ue_range, (ris - bs) / ris_range, excess, delay)
    factors = sorted(np.geomspace(1e-3, 10, 93), key=lambda factor: abs(math.log(factor)))
    scenes = [triangle.scene(triangle.beta_at(ue_range * factor), tuple(scene[6:9])) for factor in factors]
    valid = [problem.with_priors(option) for option in scenes if option is not None]
    return min(valid, key=lambda option: abs(problem.outside(option)).max(), default=scene)


def single_link_hypotheses(problem: Problem) -> list[Hypothesis]:
    """Every closed-form solution of every candidate that could still compete, polished and weighed."""
    (link,) = problem.links
    found: list[Hypothesis] = []
    best = math.inf
    for index, (vector, penalty) in enumerate(zip(link.vectors, link.penalties, strict=True)):
        if penalty > best + AMBIGUITY_MARGIN:
            break
        selected = problem.select([index])
        scenes = solutions(problem.setup, link.bs, link.ue, vector)
        points = [problem.at(problem.with_priors(_embedded(problem, scene)), selected) for scene in scenes]
        if len(vector) == 10 and points:
            # A coupled candidate was fitted at one solution, and says little about the other.
            points = [min(points, key=lambda point: abs(point.implied[0, 8:] - vector[8:]).max())]
        for point in sorted(points, key=lambda point: point.misfit):
            if point.facing.min() < -0.4 or (not problem.redundancy and point.misfit > 200 * (best + AMBIGUITY_MARGIN)):
                continue
            found.append(weigh(problem, problem.descend(point, selected), (index,)))
            if found[-1].possible:
                best = min(best, found[-1].cost)
    return found


def _embedded(problem: Problem, single: Array) -> Array:
    """One link's scene (10,) in the layout of all UEs."""
    if problem.setup.ue_count == 1:
        return single
    scene = np.zeros(len(problem.free))
    scene[problem.located] = single
    return scene


def ranked(problem: Problem, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    """The distinct possible hypotheses within `AMBIGUITY_MARGIN` of the best, which comes first."""

    def order(hypothesis: Hypothesis) -> float:
        # Of two exact solutions the more compact comes first.
        positions = hypothesis.point.scene[: problem.ris + 3].reshape(-1, 3)
        return hypothesis.cost + 1e-3 * math.log1p(abs(positions - problem.bs_positions[0]).sum())

    kept: list[Hypothesis] = []
    for hypothesis in sorted((option for option in hypotheses if option.possible), key=order):
        if kept and hypothesis.cost > kept[0].cost + AMBIGUITY_MARGIN:
            break
        if not any(same(problem, hypothesis.point, other.point) for other in kept):
            kept.append(hypothesis)
    return kept


def same(problem: Problem, first: Point, second: Point) -> bool:
    """Whether two points are within one standard deviation of each other."""
    offset = second.jacobian @ problem.difference(first.scene, second.scene)[problem.free]
    return bool(offset @ offset < 1)


def as_solution(problem: Problem, scene: Array, covariance: Array) -> jf.Solution:
    """With the angles in their usual ranges, the biases within half a period of zero, and NaN for lost UEs."""
    scene, ris = scene.copy(), problem.ris
    angles = slice(ris + 3, ris + 6)
    if problem.free[angles].all() and abs(wrap(scene[ris + 4], math.tau)) > math.pi / 2:
        scene[angles] = euler_angles(rotation_matrix(scene[angles]))
    scene = problem.with_priors(problem.difference(scene, np.zeros(len(scene))))
    if not problem.located.all():
        scene[~problem.located] = np.nan
        covariance = np.where(np.outer(problem.located, problem.located), covariance, np.nan)
    return jf.Solution.from_vector(scene, covariance=covariance)
