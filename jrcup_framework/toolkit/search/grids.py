"""Grids of directions for any array, and the distinct peaks among scores on them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.atoms import AnyArray, Aperture
from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY
from ..signal.ends import Elements

KEPT_SHARE = 0.5
"""Between the points of a grid, a peak may fall to this share of its score."""
_AT_ONCE = 2**17
"""The most numbers that are held at a time. More would not fit in the cache."""


def direction_grid(array: AnyArray, reach: tuple[float, float], radius: float, steps_a_lobe: int) -> Array:
    """(n, 2) directions: all around an array that is not flat, and else within `reach` on each axis and `radius`."""
    steps = array.beamwidths / steps_a_lobe

    def spread(edge: float, step: float) -> Array:
        count = max(math.ceil(2 * edge / step), 1)
        return edge * (2 * np.arange(count) + 1 - count) / count

    if not array.is_flat:
        rings = spread(math.pi / 2, steps[1])
        return np.array([(own, ring) for ring in rings for own in spread(math.pi, steps[0] / math.cos(ring))])
    axes = map(spread, np.minimum(radius, reach) * array.extends, steps)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    return grid[np.hypot(*grid.T) <= radius + steps[array.extends].max(initial=0) / 2]


def in_single_precision(values: Array) -> Array:
    """Scaled to sizes up to 1. That is enough to find peaks, and halves the time."""
    return (values / (abs(values).max() + TINY)).astype(np.complex64)


class Axis(NamedTuple):
    """The `directions` (n, 2) that are tried at one array, and its `responses` (n, outputs) there, at any scale."""

    directions: Array
    responses: Array

    @classmethod
    def at(cls, elements: Elements, aperture: Aperture, directions: Array) -> "Axis":
        return cls(directions, in_single_precision(elements.plane(directions) @ aperture.weights.T))


@lru_cache(maxsize=16)
def axis_on_grid(elements: Elements, aperture: Aperture, reach: tuple[float, float], radius: float, steps: int) -> Axis:
    """On the `direction_grid`. The captures of one set-up share it."""
    return Axis.at(elements, aperture, direction_grid(elements.array, reach, radius, steps))


def high_scores(rows: Array, weights: Array, turns: Array, columns: Array) -> tuple[Array, Array]:
    """The scores `|Σ_g row · conj(turn · column)|² / Σ_g weight · |column|²` that are near the best.

    `rows` and their `weights` are (a, G), `turns` (b, G) and `columns` (c, G). Returns the flat indices in (a, b, c),
    and the scores there.
    """
    conjugate, powers = np.ascontiguousarray(columns.conj().T), np.ascontiguousarray(abs(columns.T) ** 2)
    floor = np.float32(1e-3 * weights.mean(0) @ powers.mean(1) + 1e-30)
    step, cells, values, top = max(_AT_ONCE // (len(turns) * max(conjugate.shape)), 1), [], [], 0.0
    for start in range(0, len(rows), step):
        turned = rows[start : start + step, None] * turns.conj()
        scores = np.abs(turned.reshape(-1, len(conjugate)) @ conjugate).reshape(*turned.shape[:2], -1)
        scores *= scores
        scores /= (weights[start : start + step] @ powers + floor)[:, None]
        top = max(top, float(scores.max()))
        high = np.flatnonzero(scores >= KEPT_SHARE * top)
        cells.append(start * scores[0].size + high)
        values.append(scores.ravel()[high])
    is_high = (scores := np.concatenate(values)) >= KEPT_SHARE * top
    return np.concatenate(cells)[is_high], scores[is_high]


def distinct_peaks(scores: Array, places: Array, widths: Array, periods: Array, limit: int) -> list[int]:
    """The best of the `scores` (n,), then the best whose place (n, d) is outside its `widths`, and so on."""
    kept, left = list[int](), np.arange(len(scores))
    while len(left) and len(kept) < limit:
        kept.append(int(left[scores[left].argmax()]))
        left = left[(abs(wrap(places[left] - places[kept[-1]], periods)) > widths).any(1)]
    return kept
