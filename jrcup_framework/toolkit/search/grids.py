"""Grids of directions for any array, and the distinct peaks among scores on them."""

import math
from functools import lru_cache

import numpy as np

from ...model.atoms import AnyArray
from ...model.fields import Array
from ...model.geometry import wrap


@lru_cache(maxsize=32)
def direction_grid(array: AnyArray, radius: float, steps_a_lobe: int) -> Array:
    """(n, 2) directions: all around an array that is not flat, and else one period of those within `radius`."""
    steps = array.beamwidths / steps_a_lobe

    def spread(reach: float, step: float) -> Array:
        count = max(math.ceil(2 * reach / step), 1)
        return reach * (2 * np.arange(count) + 1 - count) / count

    if not array.is_flat:
        rings = spread(math.pi / 2, steps[1])
        return np.array([(own, ring) for ring in rings for own in spread(math.pi, steps[0] / math.cos(ring))])
    axes = map(spread, np.minimum(radius, array.periods / 2) * array.extends, steps)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    return grid[np.hypot(*grid.T) <= radius + steps[array.extends].max(initial=0) / 2]


def distinct_peaks(scores: Array, places: Array, widths: Array, periods: Array, limit: int) -> list[int]:
    """The best of the `scores` (n,), then the best whose place (n, d) is outside its `widths`, and so on."""
    kept, left = list[int](), np.arange(len(scores))
    while len(left) and len(kept) < limit:
        kept.append(int(left[scores[left].argmax()]))
        left = left[(abs(wrap(places[left] - places[kept[-1]], periods)) > widths).any(1)]
    return kept
