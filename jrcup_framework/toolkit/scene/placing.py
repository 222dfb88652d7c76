"""From the paths of all links to a scene. A link that is blocked, doubted or at odds is left out if it can be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fix import Fix, Status
from ...model.setup import Setup
from ..algebra import energy
from .conclusion import conclude
from .evidence import Evidence, heard_paths
from .hypotheses import Hypothesis, ranked
from .observability import left_open, undetermined, unobservable
from .problem import SceneProblem
from .scene_search import scene_hypotheses
from .verdict import link_note, verdict

_TOO_FEW = "the paths that were found place no UE"
_MAX_SUSPECTS = 4
"""Of links that disagree, the worst few are each tried as the one to blame."""


class Placement(NamedTuple):
    """A fix, with the scenes that it was chosen from, and what is said of the links that it lacks."""

    fix: Fix
    """From the first arrivals alone."""
    problem: SceneProblem | None = None
    """The links that were used, or None if they place no UE."""
    hypotheses: Sequence[Hypothesis] = ()
    """Every scene that was fitted to them."""
    notes: Sequence[str] = ()
    """On the links that were left out."""


def place(setup: Setup, links: Sequence[Evidence], *, may_curve: bool = False, blames: bool = True) -> Placement:
    """The scenes that the links' first arrivals allow, as lines of sight.

    Args:
        may_curve: Whether a scene that only the waves' curvature determines gets starts, spread over what is open.
        blames: Whether to leave out one link that disagrees with all others.
    """
    links = [link.first_arrivals for link in links if not link.hops.all()]
    if not (usable := _usable(setup, links, may_curve)):
        heard = heard_paths(setup, links)
        # Only a RIS is large enough for its wavefront to give a range.
        cure = unobservable(setup, heard, curved=may_curve and bool(heard[..., 1:].any())) if heard.any() else None
        return Placement(verdict(None, doubts=dict.fromkeys([cure or _TOO_FEW, *(link.doubt for link in links)])))
    trusted = (
        _usable(setup, [link for link in usable if not link.doubt], may_curve)
        if any(link.doubt for link in usable)
        else []
    )
    notes = [link_note(setup, link.pair, f"left out, as {link.doubt}") for link in usable if link.doubt]
    if _ues(trusted) == _ues(usable) and _is_trusted(found := _solved(setup, trusted)):
        return found._replace(notes=notes)
    found = _solved(setup, usable)
    if found.fix.solution is None and trusted:
        # Better to lose the UEs that only doubtful links reach than to lose them all.
        return _solved(setup, trusted)._replace(notes=notes)
    return _without_the_odd_link(setup, found, may_curve) if blames else found


def _ues(links: Sequence[Evidence]) -> set[int]:
    return {link.pair[1] for link in links}


def _is_trusted(found: Placement) -> bool:
    return found.fix.status in (Status.OK, Status.AMBIGUOUS)


def _usable(setup: Setup, links: Sequence[Evidence], may_curve: bool) -> list[Evidence]:
    """The links of the UEs that the paths determine."""
    while links:
        routes, measured = (
            [route for link in links for route in link.routes],
            np.concatenate([link.measured for link in links]),
        )
        lost = {ue for name, ue in left_open(setup, routes, measured) if name == "ue_positions"}
        if lost and may_curve:
            heard = heard_paths(setup, links)
            # Only a RIS is large enough for its wavefront to give a range.
            lost = {ue for ue in lost if not heard[:, ue, 1:].any()} or set(undetermined(setup, heard, curved=True))
        if not lost:
            break
        links = [link for link in links if link.pair[1] not in lost]
    return list(links)


def _solved(setup: Setup, links: Sequence[Evidence]) -> Placement:
    hypotheses = scene_hypotheses(problem := SceneProblem(setup, links))
    return Placement(conclude(problem, hypotheses), problem, hypotheses)


def _without_the_odd_link(setup: Setup, found: Placement, may_curve: bool) -> Placement:
    """A link can be blamed only if the others still check each other, and no other link could be instead."""
    assert found.problem is not None
    links, best = found.problem.links, next(iter(ranked(found.hypotheses)), None)
    if len(links) == 1 or (best is not None and not best.inconsistent):
        return found
    ends = np.cumsum([link.roots.shape[1] for link in links])
    misfits = (
        np.zeros(len(links))
        if best is None
        else np.array([energy(part) for part in np.split(best.fit.residual, ends)[:-1]])
    )
    cleared = []
    for suspect in (links[index] for index in np.argsort(-misfits)[:_MAX_SUSPECTS]):
        rest = _usable(setup, [link for link in links if link is not suspect], may_curve)
        if (
            _ues(rest) == _ues(links)
            and SceneProblem(setup, rest).redundancy > 0
            and _is_trusted(other := _solved(setup, rest))
        ):
            cleared.append(
                other._replace(notes=[link_note(setup, suspect.pair, "left out, as it disagrees with the other links")])
            )
    return cleared[0] if len(cleared) == 1 else found
