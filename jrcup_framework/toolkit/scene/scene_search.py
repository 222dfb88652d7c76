"""Every scene that could explain the links' first arrivals: starts, each fitted and weighed."""

import math

import numpy as np

from ...model.headings import turned
from ...model.layout import Channel, Seen
from ...model.path import NO_RIS
from ...model.triangle import closed_form_scenes
from ..chance import AMBIGUITY_MARGIN, MARGIN
from .hypotheses import Hypothesis, weigh, with_link
from .multistart import multistart_scenes
from .problem import SceneProblem
from .solving import linearised, solve

_FAR_BEHIND = -0.4
"""A cosine so far behind an array that no fit brings the device to its front."""
_NEAR_MISS = 200
"""A closed form that only just misses ignores the weights, so a fit may lower its misfit this many times."""
_SLIGHT_PRIOR = 0.1
"""In m or rad: the closed form takes a BS's pose and a RIS's tilt as they are told, if they are known so well."""


def scene_hypotheses(problem: SceneProblem) -> list[Hypothesis]:
    """The scenes that fit the links, from all starts. They are not yet ranked, and some may be impossible."""
    if has_closed_form(problem):
        return _in_closed_form(problem)
    found: list[Hypothesis] = []
    for scene in multistart_scenes(problem):
        give_up = min((option.cost for option in found if option.possible), default=math.inf) + 3 * MARGIN
        found.append(weigh(problem, solve(problem.factors, scene, give_up=give_up)))
    return found


def has_closed_form(problem: SceneProblem) -> bool:
    """Whether this is the paper's problem: one link that measures both paths in full, from a BS of known pose."""
    setup, scene, routes = problem.setup, problem.start, problem.paths.routes
    if len(problem.links) > 1 or [route.ris for route in routes] != [NO_RIS, 0] or setup.face_sides != (1,):
        return False
    stds = np.concatenate([scene.part(name, scene.std).ravel() for name in ("bs_positions", "bs_orientations")])
    is_told = max(stds.max(), scene.part("ris_orientations", scene.std)[0, :2].max()) < _SLIGHT_PRIOR
    in_full = problem.paths.measured[:, Seen.PLANE].sum() == Channel.TWO_PATHS.stop
    return bool(is_told and in_full and not setup.constraints)


def _in_closed_form(problem: SceneProblem) -> list[Hypothesis]:
    """Every solution of every candidate that could still compete."""
    (link,), setup, found, best = problem.links, problem.setup, list[Hypothesis](), math.inf
    is_exact = not (problem.redundancy or problem.start.has_priors or len(link.entries) > Channel.TWO_PATHS.stop)
    size = Channel.WITH_UE_SIZE if link.measured[:, Seen.UE_COSINES].all() else Channel.TWO_PATHS.stop
    for index, penalty in enumerate(link.penalties):
        if penalty > best + AMBIGUITY_MARGIN:
            break
        alone = problem if len(link.penalties) == 1 else problem.with_links([link.only([index])])
        scenes = [
            with_link(alone, values) for values in closed_form_scenes(setup, *link.pair, link.channel(index)[:size])
        ]
        if "ue_orientations" in problem.start:
            scenes = [turned(setup, scene, link.routes, link.by_path(index), np.isinf(scene.std)) for scene in scenes]
        for start in sorted((linearised(alone.factors, scene) for scene in scenes), key=lambda start: start.misfit):
            if start.detail[0].facing.min() < _FAR_BEHIND or (
                is_exact and start.misfit > _NEAR_MISS * (best + AMBIGUITY_MARGIN)
            ):
                continue
            found.append(weigh(alone, start if start.misfit < 1e-4 else solve(alone.factors, start.scene)))
            if found[-1].possible:
                best = min(best, found[-1].cost)
    return found
