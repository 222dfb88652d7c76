"""What speaks against the best of several weighed scenes, and the fix that follows."""

from collections.abc import Sequence

import numpy as np

from ...model.fields import Array
from ...model.fix import Fix
from ...model.layout import LinkScene
from ...model.reasons import Doubt
from ...model.scene import Solution
from ..chance import AMBIGUITY_MARGIN, MARGIN
from .geometry_fit import GeometryFit
from .hypotheses import Hypothesis, as_solution, in_usual_ranges, inconsistent, ranked, with_link
from .scene_search import scene_hypotheses
from .verdict import verdict

_MAX_BEND = 0.15
"""The second-order error, over the first-order one, up to which a covariance describes the error."""
_FAR_FROM_SOLUTION = 0.1
"""As a share of the UE's range: an error that no covariance should stand in for."""
_CHECK = "check the priors and the set-up"
_CURE_BLINDNESS = "add a BS, or give the RIS's yaw or the clock bias"


def conclude(problem: GeometryFit, hypotheses: Sequence[Hypothesis]) -> Fix:
    """The best possible scene, its alternatives, and whether its covariance can be trusted."""
    kept = ranked(problem, hypotheses)
    if not kept:
        # A link's own doubt is the likelier cause, so it comes first.
        doubts = dict.fromkeys(link.doubt for link in problem.links)
        return verdict(None, doubts=[*doubts, _why_none(problem, hypotheses)])
    best, *others = (as_solution(problem, hypothesis.point.scene, hypothesis.covariance) for hypothesis in kept)
    return verdict(best, others + _overlooked_solutions(problem, kept[0]), [_doubt_about(problem, kept[0])])


def assess_scene(problem: GeometryFit, own: Array) -> Fix:
    """The fix for one link's `LinkScene` (10,) that another method found. The position stays that method's own.

    Its error is that of the nearest exact solution plus its offset δ from there, so its covariance is `C + δδᵀ`.
    """
    (link,), scene = problem.links, with_link(problem, problem.start, own)
    exact = ranked(problem, scene_hypotheses(problem)) if link.complete else []
    if not exact:
        doubt = link.missing or link.doubt or f"no possible scene gives the measured angles and delays; {_CHECK}"
        return verdict(Solution.from_vector(in_usual_ranges(scene)[: LinkScene.SIZE]), [], [doubt])
    offsets = [scene.offset(option.point.scene.vector) for option in exact]
    index = int(np.argmin([np.linalg.norm(offset) for offset in offsets]))
    nearest, offset = exact.pop(index), offsets[index]
    doubt, ue_range = _doubt_about(problem, nearest), np.linalg.norm(scene["ue_positions"] - problem.bs_positions)
    if not doubt and np.linalg.norm(scene.part("ue_positions", offset)) > _FAR_FROM_SOLUTION * ue_range:
        doubt = "the search ended far from any solution; widen its ranges or refine its grid"
    alternatives = [as_solution(problem, option.point.scene, option.covariance) for option in exact]
    alternatives += _overlooked_solutions(problem, nearest)
    return verdict(as_solution(problem, scene, nearest.covariance + np.outer(offset, offset)), alternatives, [doubt])


def _overlooked_solutions(problem: GeometryFit, best: Hypothesis) -> list[Solution]:
    """The scenes of aliases that the estimator did not give. Where there are several links, they check each other."""
    if len(problem.links) > 1 or (link := problem.links[0].overlooked) is None:
        return []
    other = GeometryFit(problem.setup, [link])
    rivals = [rival for rival in ranked(other, scene_hypotheses(other)) if rival.cost < best.cost + AMBIGUITY_MARGIN]
    return [as_solution(other, rival.point.scene, rival.covariance) for rival in rivals]


def _why_none(problem: GeometryFit, hypotheses: Sequence[Hypothesis]) -> str:
    if not hypotheses:
        return f"no placement of the UE and the RIS gives the measured angles and delays; {_CHECK}"
    best = min(hypotheses, key=lambda option: (option.behind, option.penalty + option.point.misfit / 2))
    if best.behind > best.outside:
        return "every solution puts a device behind the RIS or a BS; check the BS's orientation and the RIS's tilt"
    ue, ris = (best.point.scene[name][0].round(2).tolist() for name in ("ue_positions", "ris_positions"))
    return f"no solution lies in the room; the best has the UE at {ue} m and the RIS at {ris} m, so check room_m"


def _doubt_about(problem: GeometryFit, best: Hypothesis) -> str:
    """Why the hypothesis's covariance cannot be trusted; empty if it can."""
    for link in problem.links:
        if link.doubt:
            return (
                link.doubt
                if len({(own.bs, own.ue) for own in problem.links}) == 1
                else f"BS {link.bs}, UE {link.ue}: {link.doubt}"
            )
    if inconsistent(problem, best):
        return f"no scene gives the measured angles and delays within their noise; {_CHECK}"
    if best.penalty > MARGIN:
        return f"the paths that fit the data best give no possible scene, and this one fits much worse; {_CHECK}"
    if best.confined:
        return f"the geometry is nearly blind here: only the room's walls hold the position in place; {_CURE_BLINDNESS}"
    if _bend(problem, best) > _MAX_BEND:
        return (
            "the geometry is blind here, or nearly so at this noise level, so the stated uncertainty is rough; "
            + _CURE_BLINDNESS
        )
    return "" if best.point.converged else Doubt.NOT_CONVERGED


def _bend(problem: GeometryFit, best: Hypothesis) -> float:
    """Steps one standard deviation along the least known coordinate, and measures what linearity missed."""
    point, covariance = best.point, best.covariance
    variances, coordinates = covariance.diagonal(), problem.devices.ravel()
    if np.isinf(variances[~problem.headings]).any():
        return np.inf
    worst = coordinates[variances[coordinates].argmax()]
    if not variances[worst]:
        return 0.0
    step = covariance[worst, point.scene.free] / np.sqrt(variances[worst])
    missed = problem.at(point.scene.moved(step), best.measured).residual - point.residual + point.jacobian @ step
    return float(abs(step @ (missed @ point.jacobian)))
