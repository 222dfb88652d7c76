"""Every scene that could explain the links' candidates: starts, each fitted and weighed."""

import math

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel, LinkScene
from ...model.parameters import Parameters
from ...model.triangle import closed_form_scenes
from ..chance import AMBIGUITY_MARGIN
from .geometry_fit import GeometryFit
from .hypotheses import Hypothesis, inconsistent, weigh, with_link
from .multistart import multistart_scenes
from .seeds import Placer, ris_poses

_MAX_STARTS = 12
_FAR_BEHIND = -0.4
"""A cosine so far behind an array that no fit brings the device to its front."""
_NEAR_MISS = 200
"""A closed form that only just misses ignores the weights, so a fit may lower its misfit this many times."""
_SAME_POSE = 0.01
"""In rad, and as a share of the RIS's range: starts so near each other end in the same place."""
_SAME_UE = 0.1
"""As a share of the RIS's range: a UE that is placed anew so near, with the same candidates, would only fall back."""
_WORSE_START = 40
"""For each link, the score of `Placer` by which a start may trail the best once a consistent scene is found."""


def scene_hypotheses(problem: GeometryFit) -> list[Hypothesis]:
    """The scenes that fit the links, from all starts. They are not yet ranked, and some may be impossible."""
    if not problem.has_closed_form:
        return [_polish(problem, scene) for scene in multistart_scenes(problem)]
    return _of_one_link(problem) if len(problem.links) == 1 else _of_several_links(problem)


def _of_one_link(problem: GeometryFit) -> list[Hypothesis]:
    """Every closed-form solution of every candidate that could still compete."""
    (link,) = problem.links
    found: list[Hypothesis] = []
    best, exact = (
        math.inf,
        not (problem.redundancy or problem.start.has_priors or problem.size > Channel.TWO_PATHS.stop),
    )
    for index, (vector, penalty) in enumerate(zip(link.vectors, link.penalties, strict=True)):
        if penalty > best + AMBIGUITY_MARGIN:
            break
        measured, scenes = problem.select([index]), closed_form_scenes(problem.setup, link.bs, link.ue, vector)
        points = [
            problem.at(problem.turned(with_link(problem, problem.start, own), measured), measured) for own in scenes
        ]
        for point in sorted(points, key=lambda point: point.misfit):
            if point.facing.min() < _FAR_BEHIND or (exact and point.misfit > _NEAR_MISS * (best + AMBIGUITY_MARGIN)):
                continue
            found.append(weigh(problem, problem.descend(point, measured), measured, penalty))
            if found[-1].possible:
                best = min(best, found[-1].cost)
    return found


def _of_several_links(problem: GeometryFit) -> list[Hypothesis]:
    placer, pose = Placer(problem), problem.map.columns[0, LinkScene.POSE]
    if not (poses := list(ris_poses(problem))):
        return []
    scores, starts = placer.scenes(np.array(poses))
    found: list[Hypothesis] = []
    visited: list[Array] = []
    for start in np.argsort(scores, kind="stable"):
        score, scene = scores[start], problem.scene(starts[start])
        reach = math.dist(scene["ris_positions"][0], problem.bs_positions[0])
        offsets = (scene.offset(other)[pose] / np.repeat([reach, 1], 3) for other in visited)
        if problem.redundancy > 0 and any(abs(offset).max() < _SAME_POSE for offset in offsets):
            continue
        settled = [option.cost for option in found if option.possible and not inconsistent(problem, option)]
        if len(found) == _MAX_STARTS or (settled and score > scores.min() + _WORSE_START * len(problem.links)):
            break
        give_up = min(settled, default=math.inf) + 3 * AMBIGUITY_MARGIN
        hypothesis = _polish(problem, scene, give_up)
        # With the RIS now in place, a UE may prefer another of its aliases.
        if any(len(link.penalties) > 1 for link in problem.links) or inconsistent(problem, hypothesis):
            (placed,) = placer.scenes(hypothesis.point.scene.vector[None, pose])[1]
            anew = problem.at(problem.scene(placed), hypothesis.measured)
            moved = abs(anew.scene["ue_positions"] - hypothesis.point.scene["ue_positions"]).max()
            if moved > _SAME_UE * reach or problem.best_candidates(anew) != problem.best_candidates(hypothesis.point):
                hypothesis = min(hypothesis, _polish(problem, anew.scene, give_up), key=lambda option: option.cost)
        found.append(hypothesis)
        visited += [scene.vector, hypothesis.point.scene.vector]
    return found


def _polish(problem: GeometryFit, scene: Parameters, give_up: float = math.inf) -> Hypothesis:
    """Alternates between fitting the scene and choosing each link's candidate."""
    measured = problem.select([0] * len(problem.links))
    point = problem.at(problem.turned(scene, measured) if problem.has_closed_form else scene, measured)
    choice = problem.best_candidates(point)
    for remaining in reversed(range(3)):
        measured = problem.select(choice)
        point = problem.descend(problem.at(point.scene, measured), measured, give_up=give_up)
        preferred = problem.best_candidates(point)
        if preferred == choice or not remaining:
            break
        choice = preferred
    penalty = sum(link.penalties[index] for link, index in zip(problem.links, choice, strict=True))
    return weigh(problem, point, measured, penalty)
