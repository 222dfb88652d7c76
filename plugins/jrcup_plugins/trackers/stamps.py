"""Whether a recording's times can be trusted to say how far a UE has moved."""

from collections.abc import Sequence

import numpy as np

from jrcup_framework.model import Array
from jrcup_framework.toolkit import Step

from .association import JUMP

_CROWDED, _MANY = 0.1, 0.25
"""Stamps come in batches if this share of the mean interval is more than so many of the intervals."""
_ERRATIC, _RECENT = 3, 24
"""So many contradictions among so many captures show that the motion does not follow the times."""
NOTE = "time_s does not match the motion, as when stamps come in batches or in another unit, so it is not relied on"


def slack_of(intervals: Sequence[float] | Array, steps: Sequence[Step]) -> float:
    """A variance in m² to add to each step: 0 for good stamps, and else so much that each capture stands alone."""
    intervals = np.asarray(intervals)
    is_batched = (intervals < _CROWDED * intervals.mean()).sum() > max(_MANY * len(intervals), 1)
    # A run of them has one cause, such as a RIS that was moved.
    marks = np.array([False, *(step.contradicts and step.trusted for step in steps[-_RECENT:])])
    jumps = sum(step.contradicts and step.is_measured for step in steps[-_RECENT:])
    return JUMP**2 if is_batched or max(jumps, (marks[1:] & ~marks[:-1]).sum()) >= _ERRATIC else 0.0
