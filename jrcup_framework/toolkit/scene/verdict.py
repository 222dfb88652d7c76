"""From findings to a status and a reason. No other code sets a status."""

from collections.abc import Iterable, Sequence

import attrs

from ...model.fix import Fix, Status
from ...model.scene import Solution
from ...model.setup import Setup

_TO_CHOOSE = "to choose, give more of what you know, or add a BS"


def verdict(
    solution: Solution | None,
    alternatives: Sequence[Solution] = (),
    doubts: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> Fix:
    """The fix for what was found.

    Args:
        solution: The best scene, or None if there is none. The `doubts` then say why.
        alternatives: The others that fit about as well.
        doubts: Each reason why the solution's stated uncertainty cannot be trusted. Empty ones are passed over.
        notes: What the user should know, but what does not change the status.
    """
    doubts = [str(doubt) for doubt in doubts if doubt]
    if solution is None:
        status = Status.FAILED
    elif doubts:
        status = Status.UNRELIABLE
    elif alternatives:
        status, doubts = Status.AMBIGUOUS, [f"{len(alternatives) + 1} solutions fit about equally well; {_TO_CHOOSE}"]
    else:
        status = Status.OK
    return Fix(status, solution, "; ".join(filter(None, [*doubts, *notes])), alternatives)


def amended(fix: Fix, doubts: Sequence[str] = (), notes: Sequence[str] = ()) -> Fix:
    """The fix after further findings. The new doubts come first in its reason, and the new notes last."""
    if not any([*doubts, *notes]):
        return fix
    status = verdict(fix.solution, fix.alternatives, doubts).status if any(doubts) else fix.status
    return attrs.evolve(fix, status=status, reason="; ".join(filter(None, [*doubts, fix.reason, *notes])))


def link_note(setup: Setup, pair: tuple[int, int], what: str) -> str:
    """A finding on one link, which is named if there are several."""
    return what if setup.bs_count * setup.ue_count == 1 else f"BS {pair[0]}, UE {pair[1]}: {what}"
