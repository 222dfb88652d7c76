"""What a stage did with the candidates that it was given."""

from collections.abc import Sequence

import numpy as np

from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.setup import Setup
from ..select.candidates import found_entries, periods_and_lobes

_UNMOVED = 0.1
"""In standard deviations."""


def lobes_between(setup: Setup, ue: int, first: Array, second: Array) -> Array:
    """(..., 8) how far channel parameters are apart, in main lobes; 0 in those that the set-up cannot measure."""
    offsets = wrap(first[..., Channel.TWO_PATHS] - second[..., Channel.TWO_PATHS], setup.periods[ue])
    return abs(offsets) / setup.main_lobes[ue] * setup.measurable


def replaces(setup: Setup, ue: int, given: Sequence[ChannelEstimate], found: Sequence[ChannelEstimate]) -> bool:
    """Whether the best found lies over a main lobe from all that was given, and so comes from a new search."""
    if not found or any(found[0] is candidate for candidate in given):
        return False
    best = found[0]
    periods, lobes = periods_and_lobes(setup, ue, best)
    shown = found_entries(best) & np.pad(setup.measurable, (0, Channel.WITH_UE_SIZE))[best.entries[1]]

    def is_near(candidate: ChannelEstimate) -> bool:
        table = np.full((max(setup.ris_count, candidate.entries[0].max() + 1), Channel.WITH_UE_SIZE), np.nan)
        table[candidate.entries] = candidate.vector
        return bool((abs(wrap(table[best.entries] - best.vector, periods)) < lobes)[shown].all())

    return not any(map(is_near, given))


def has_stale_information(setup: Setup, ue: int, candidate: ChannelEstimate) -> bool:
    """Whether a candidate was moved, but kept the `information` that was stated for its old place."""
    if candidate.stated is None or candidate.information is None:
        return False
    vector, (_, origin) = candidate.vector, candidate.stated
    if np.array_equal(vector, origin):
        return False
    offset = wrap(vector - origin, periods_and_lobes(setup, ue, candidate)[0])
    return bool(offset @ candidate.information @ offset > _UNMOVED**2)
