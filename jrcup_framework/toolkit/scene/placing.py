"""From the paths of all links to a scene. A link that is blocked, doubted or at odds is left out if it can be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.capture import Capture
from ...model.estimates import LinkEstimate
from ...model.fields import Array
from ...model.fix import Fix, Status
from ...model.reasons import missing_paths
from ...model.setup import Setup
from .checking import link_evidence
from .conclusion import conclude
from .evidence import Evidence, usable_links
from .geometry_fit import GeometryFit
from .hypotheses import Hypothesis, inconsistent, ranked
from .observability import unobservable
from .scene_search import scene_hypotheses
from .verdict import amended, verdict

_MAX_SUSPECTS = 4
"""Of links that disagree, the worst few are each tried as the one to blame."""
_NO_RIS_PATH = "no link has a RIS's path; check that the RIS was on, and that the profiles belong to this capture"
Pair = tuple[int, int]


class Placement(NamedTuple):
    """A fix, with the scenes that it was chosen from, and what is said of the links that it lacks."""

    fix: Fix
    problem: GeometryFit | None = None
    hypotheses: Sequence[Hypothesis] = ()
    notes: Sequence[str] = ()


def place(capture: Capture, estimates: Sequence[LinkEstimate], *, may_curve: bool = False) -> Placement:
    """The scenes that the links' paths allow. Use `finished` on its fix.

    With `may_curve`, a scene that only the waves' curvature determines gets starts that are spread over what is open.
    """
    setup, reasons = capture.setup, {(e.bs_index, e.ue_index): e.reason for e in estimates if not e.candidates}
    links = [own for e in estimates if e.candidates for own in link_evidence(capture, e)]
    heard = heard_paths(setup, links)
    reasons |= {pair: missing_paths(heard[pair].tolist()) for pair in sorted(_pairs(links)) if not heard[pair].all()}
    notes = [link_note(setup, pair, reason) for pair, reason in reasons.items()]
    if not (usable := _usable(setup, links, may_curve)):
        cure = unobservable(setup, heard, curved=may_curve) if heard.any() else None
        doubts = [link.doubt for link in links if link.measurements]
        return Placement(
            verdict(None, doubts=dict.fromkeys([*notes, cure or "", *doubts, *[_NO_RIS_PATH] * (not notes)]))
        )
    found = _robustly(setup, usable, may_curve)
    trusted = (
        _usable(setup, [link for link in usable if not link.doubt], may_curve) if found.fix.solution is None else []
    )
    if trusted and len(trusted) < len(usable):
        # Better to lose the UEs that only doubtful links reach than to lose them all.
        found = _robustly(setup, trusted, may_curve)
        notes += _doubted(setup, usable)
    return found._replace(notes=[*notes, *found.notes])


def finished(fix: Fix, notes: Sequence[str]) -> Fix:
    """With the `notes` on its links, and in doubt if a device has no position."""
    lost = []
    for device, positions in (("UE", fix.ue_positions), ("RIS", fix.ris_positions)) if fix.solution else ():
        if numbers := np.flatnonzero(np.isnan(positions).any(1)).tolist():
            lost.append(f"no position for {device} {', '.join(map(str, numbers))}")
    return amended(fix, lost, notes)


def link_note(setup: Setup, pair: Pair, what: str) -> str:
    return what if setup.bs_count * setup.ue_count == 1 else f"BS {pair[0]}, UE {pair[1]}: {what}"


def _pairs(links: Sequence[Evidence]) -> set[Pair]:
    return {(link.bs, link.ue) for link in links}


def heard_paths(setup: Setup, links: Sequence[Evidence]) -> Array:
    """(B, U, 1 + R) whether each link has its direct path, and each RIS's."""
    heard = np.zeros((setup.bs_count, setup.ue_count, 1 + setup.ris_count), bool)
    for link in links:
        heard[link.bs, link.ue, 0] |= link.direct_found
        heard[link.bs, link.ue, 1 + link.ris] = link.reflected_found
    return heard


def _usable(setup: Setup, links: Sequence[Evidence], may_curve: bool) -> list[Evidence]:
    """The links of as many UEs as the paths determine, dropped from the least heard on. Empty if there are none."""
    heard = heard_paths(setup, links)
    curved = may_curve or any(link.has_range for link in links)
    if heard.all() and not setup.ris_is_surveyed:
        # The localizer has not objected to this.
        return list(links)
    has_triangle = any(link.complete for link in links)
    for ue in np.argsort(heard.sum((0, 2)), kind="stable"):
        # Only a RIS is large enough for its wavefront to give a range.
        all_hear_a_ris = (heard[..., 1:].any((0, 2)) == heard.any((0, 2))).all()
        if heard[..., 1:].any() and not unobservable(setup, heard, curved=bool(curved and all_hear_a_ris)):
            return [link for link in links if link.measurements and heard[link.bs, link.ue].any()]
        heard[:, ue] = False
    # The places may still follow where the RIS's orientation does not.
    links = usable_links(links) if has_triangle and not setup.other_riss else []
    return links if links and GeometryFit(setup, links).redundancy >= 0 else []


def _doubted(setup: Setup, links: Sequence[Evidence]) -> list[str]:
    return list(
        {link_note(setup, (link.bs, link.ue), f"left out, as {link.doubt}"): None for link in links if link.doubt}
    )


def _robustly(setup: Setup, links: list[Evidence], may_curve: bool) -> Placement:
    def without(dropped: set[Pair]) -> Placement | None:
        rest = _usable(setup, [link for link in links if (link.bs, link.ue) not in dropped], may_curve)
        if {link.ue for link in rest} != {link.ue for link in links}:
            return None
        found = _solved(setup, rest)
        return found if found.fix.status in (Status.OK, Status.AMBIGUOUS) else None

    doubted = _pairs([link for link in links if link.doubt])
    if doubted and (found := without(doubted)):
        return found._replace(notes=_doubted(setup, links))
    found = _solved(setup, links)
    # A link can be blamed only if the others still check each other, and no other link could be instead.
    others = ((pair, without({pair})) for pair in _suspects(found))
    cleared = [(pair, own) for pair, own in others if own and own.problem and own.problem.redundancy > 0]
    if len(cleared) != 1:
        return found
    pair, found = cleared[0]
    return found._replace(notes=[link_note(setup, pair, "left out, as it disagrees with the other links")])


def _solved(setup: Setup, links: Sequence[Evidence]) -> Placement:
    hypotheses = scene_hypotheses(problem := GeometryFit(setup, links))
    return Placement(conclude(problem, hypotheses), problem, hypotheses)


def _suspects(found: Placement) -> list[Pair]:
    """If the links disagree, those that the best scene fits worst."""
    assert found.problem is not None
    links = found.problem.links
    if len(_pairs(links)) == 1:
        return []
    best, misfits = next(iter(ranked(found.problem, found.hypotheses)), None), np.zeros(len(links))
    if best is not None:
        if not inconsistent(found.problem, best):
            return []
        misfits = (best.point.residual[: best.measured.vectors.size].reshape(len(links), -1) ** 2).sum(1)
    return list({(links[index].bs, links[index].ue): None for index in np.argsort(-misfits)})[:_MAX_SUSPECTS]
