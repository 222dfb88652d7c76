"""One scene from any number of links."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import (
    Evidence,
    GeometryFit,
    conclude,
    gather_evidence,
    inconsistent,
    ranked,
    scene_hypotheses,
    too_many_lobes,
    unobservable,
    usable_links,
)

_MAX_SUSPECTS = 4
"""Of links that disagree, the worst few are each tried as the one to blame."""


@attrs.frozen
class Joint(jf.Localizer):
    """Any number of BSs and UEs, each link weighted by its information, with priors and any RIS orientation.

    Starts from closed-form solutions, so that for one link it equals `closed-form`. A link that is blocked,
    in doubt or at odds with the others is left out if the rest suffice, and `reason` names it.
    """

    handles_several_links: ClassVar[bool] = True

    def objection(self, setup: jf.Setup) -> str | None:
        return too_many_lobes(setup) or unobservable(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        setup = capture.setup
        links = [gather_evidence(capture, estimate) for estimate in estimates if estimate.candidates]
        if len(estimates) == 1:
            return _solve(setup, links)[0] if links[0].complete else jf.Fix.failed(links[0].missing)
        notes = [_note(e.bs_index, e.ue_index, e.reason) for e in estimates if not e.candidates]
        notes += [_note(link.bs, link.ue, link.missing) for link in links if not link.complete]
        links = usable_links(links)
        if not any(link.complete for link in links):
            return jf.Fix.failed("; ".join(["no link has both of its paths", *notes]))
        fix, left_out = _solve_robustly(setup, links)
        trusted = usable_links([link for link in links if not link.doubt])
        if fix.solution is None and len(trusted) < len(links) and any(link.complete for link in trusted):
            # Better to lose the UEs that only doubtful links reach than to lose them all.
            fix, left_out = _solve_robustly(setup, trusted)
            left_out += _doubts(links)
            links = trusted
        notes += left_out
        lost = sorted(set(range(setup.ue_count)) - {link.ue for link in links})
        if lost and fix.solution is not None:
            notes.insert(0, f"no position for UE {', '.join(map(str, lost))}")
            fix = attrs.evolve(fix, status=jf.Status.UNRELIABLE)
        return attrs.evolve(fix, reason="; ".join(filter(None, [fix.reason, *notes])))


def _note(bs: int, ue: int, what: str) -> str:
    return f"BS {bs}, UE {ue}: {what}"


def _doubts(links: Sequence[Evidence]) -> list[str]:
    return [_note(link.bs, link.ue, f"left out, as {link.doubt}") for link in links if link.doubt]


def _solve_robustly(setup: jf.Setup, links: list[Evidence]) -> tuple[jf.Fix, list[str]]:
    """The fix, and notes on the links that it leaves out."""

    def without(dropped: Sequence[Evidence]) -> tuple[jf.Fix, int] | None:
        rest = usable_links([link for link in links if not any(link is other for other in dropped)])
        if {link.ue for link in rest} != {link.ue for link in links} or not any(link.complete for link in rest):
            return None
        fix, _ = _solve(setup, rest)
        return (fix, GeometryFit(setup, rest).redundancy) if fix.status in (jf.Status.OK, jf.Status.AMBIGUOUS) else None

    doubted = [link for link in links if link.doubt]
    if doubted and (result := without(doubted)):
        return result[0], _doubts(links)
    fix, suspects = _solve(setup, links)
    # A link can be blamed only if the others still check each other, and no other link could be instead.
    cleared = [(link, result[0]) for link in suspects if (result := without([link])) and result[1] > 0]
    if len(cleared) == 1:
        link, fix = cleared[0]
        return fix, [_note(link.bs, link.ue, "left out, as it disagrees with the other links")]
    return fix, []


def _solve(setup: jf.Setup, links: Sequence[Evidence]) -> tuple[jf.Fix, list[Evidence]]:
    """The fix and, if the links disagree, those that it fits worst."""
    problem = GeometryFit(setup, links)
    if problem.redundancy < 0:
        heard = np.zeros((setup.bs_count, setup.ue_count, 2), bool)
        heard[problem.map.bss, problem.map.ues] = [(link.direct_found, link.reflected_found) for link in links]
        return jf.Fix.failed(unobservable(setup, heard) or "there are fewer measurements than unknowns"), []
    hypotheses = scene_hypotheses(problem)
    if len(links) == 1:
        return conclude(problem, hypotheses), []
    best, misfits = next(iter(ranked(problem, hypotheses)), None), np.zeros(len(links))
    if best is not None:
        if not inconsistent(problem, best):
            return conclude(problem, hypotheses), []
        misfits = (best.point.residual[: best.measured.vectors.size].reshape(len(links), -1) ** 2).sum(1)
    return conclude(problem, hypotheses), [links[index] for index in np.argsort(-misfits)[:_MAX_SUSPECTS]]
