"""What a stage did with the candidates that it was given."""

from collections.abc import Sequence

import numpy as np

from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.setup import Setup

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
    best, heard = found[0].vector, np.full(8, found[0].reflected_found)
    heard[Channel.DIRECT] = found[0].direct_found
    return not any((lobes_between(setup, ue, best, candidate.vector) * heard).max() < 1 for candidate in given)


def has_stale_information(setup: Setup, ue: int, candidate: ChannelEstimate) -> bool:
    """Whether a candidate was moved, but kept the `information` that was stated for its old place."""
    if (origin := candidate.information_at) is None or candidate.information is None:
        return False
    offset = candidate.vector - origin
    offset[Channel.TWO_PATHS] = wrap(offset[Channel.TWO_PATHS], setup.periods[ue])
    return bool(offset @ candidate.information @ offset > _UNMOVED**2)
