"""From weighed hypotheses to a fix with an honest status."""

from collections.abc import Sequence

import numpy as np

import jrcup_framework as jf

from ..shared.diagnosis import noise_ceiling
from ..shared.likelihood import MARGIN
from .fit import Problem
from .hypotheses import AMBIGUITY_MARGIN, Hypothesis, as_solution, ranked, single_link_hypotheses

_MAX_BEND = 0.15
"""The second-order error, over the first-order one, up to which a covariance describes the error."""


def conclude(problem: Problem, hypotheses: Sequence[Hypothesis]) -> jf.Fix:
    kept = ranked(problem, hypotheses)
    if not kept:
        return jf.Fix.failed(_why_none(problem, hypotheses))
    solutions = [as_solution(problem, hypothesis.point.scene, hypothesis.covariance) for hypothesis in kept]
    return graded(solutions[0], solutions[1:] + overlooked_solutions(problem, kept[0]), doubt_about(problem, kept[0]))


def overlooked_solutions(problem: Problem, best: Hypothesis) -> list[jf.Solution]:
    """The scenes of aliases that the estimator did not give. Where there are several links, they check each other."""
    if len(problem.links) > 1 or (link := problem.links[0].overlooked) is None:
        return []
    other = Problem(problem.setup, [link])
    rivals = [
        rival for rival in ranked(other, single_link_hypotheses(other)) if rival.cost < best.cost + AMBIGUITY_MARGIN
    ]
    return [as_solution(other, rival.point.scene, rival.covariance) for rival in rivals]


def graded(solution: jf.Solution, alternatives: Sequence[jf.Solution], doubt: str) -> jf.Fix:
    if doubt:
        return jf.Fix(jf.Status.UNRELIABLE, solution, doubt, alternatives)
    if alternatives:
        reason = f"{len(alternatives) + 1} solutions fit about equally well"
        return jf.Fix(jf.Status.AMBIGUOUS, solution, reason, alternatives)
    return jf.Fix(jf.Status.OK, solution)


def _why_none(problem: Problem, hypotheses: Sequence[Hypothesis]) -> str:
    doubts = "".join(f"; also, {doubt}" for doubt in dict.fromkeys(link.doubt for link in problem.links) if doubt)
    if not hypotheses:
        return f"no placement of the UE and the RIS gives the measured angles and delays{doubts}"
    best = min(hypotheses, key=lambda option: (option.behind, option.penalty + option.point.misfit / 2))
    if best.behind > best.outside:
        return f"every solution puts a device behind the RIS or a BS{doubts}"
    ue, ris = (best.point.scene[first : first + 3].round(2).tolist() for first in (0, problem.ris))
    return f"no solution lies in the room; the best has the UE at {ue} m and the RIS at {ris} m{doubts}"


def inconsistent(problem: Problem, hypothesis: Hypothesis) -> bool:
    """Whether the scene misses the channel parameters by more than their noise explains."""
    return hypothesis.point.misfit / 2 > noise_ceiling(max(problem.redundancy, 1) / 2, 1)


def doubt_about(problem: Problem, best: Hypothesis) -> str:
    """Why the hypothesis's covariance cannot be trusted; empty if it can."""
    for link in problem.links:
        if link.doubt:
            return link.doubt if len(problem.links) == 1 else f"BS {link.bs}, UE {link.ue}: {link.doubt}"
    if inconsistent(problem, best):
        return "no scene gives the measured angles and delays within their noise; check the priors and the set-up"
    if best.penalty > MARGIN:
        return "the paths that fit the data best give no possible scene, and this one fits much worse"
    if best.confined:
        return "the geometry is nearly blind here: only the room's walls hold the position in place"
    if _bend(problem, best) > _MAX_BEND:
        return "the geometry is blind here, or nearly so at this noise level, so the stated uncertainty is rough"
    return ""


def _bend(problem: Problem, best: Hypothesis) -> float:
    """Steps one standard deviation along the least known coordinate, and measures what linearity missed."""
    point, covariance = best.point, best.covariance
    variances = covariance.diagonal()
    if np.isinf(variances).any():
        return np.inf
    worst = variances[: problem.ris + 3].argmax()
    step = covariance[worst] / np.sqrt(variances[worst])
    moved = problem.at(point.scene + step, problem.select(best.choice))
    missed = moved.residual - point.residual + point.jacobian @ step[problem.free]
    return float(abs(step[problem.free] @ (missed @ point.jacobian)))
