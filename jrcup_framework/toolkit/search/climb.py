"""From the points of a grid to the peaks between them, by Gauss-Newton steps for all points at once."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY
from ..signal.peaks import SLACK

_ITERATIONS = 12
_SAME_PEAK, _SHORT_STEP = 0.05, 0.15
"""In steps of the grid."""
_MAX_TWINNED = 16
"""So many of the best peaks are tried for twins. Along an axis that the weights hardly show, there are hundreds."""

Signatures = Callable[[Array], Array]
"""Gives a path's signal in white noise and its derivatives (n, 1 + d, m), for points (n, d)."""


class Lattice(Protocol):
    """What a climb must know of the grid that it starts from. See `Axis`."""

    periods: Array

    def steps(self, points: Array) -> Array: ...
    def twins(self, points: Array) -> tuple[Array, Array]: ...


def peaks_from(
    grid: Lattice, signatures: Signatures, samples: Array, rows: Array, points: Array, margin: float, limit: int
) -> list[list[tuple[float, list[float]]]]:
    """For each row of `samples` (c, m): the scores and points of up to `limit` distinct peaks, best first.

    Each of the `points` (n, d) climbs in its own of the `rows` (n,). Peaks that trail by over `margin` are left out.
    """
    steps = grid.steps(points)
    scores, points = _climbed(signatures, samples, rows, points, steps, margin)
    highest = np.argsort(-scores)[:_MAX_TWINNED]
    owners, twins = grid.twins(points[highest])
    if len(owners := highest[owners]):
        twin_scores, twins = _climbed(signatures, samples, rows[owners], twins, steps[owners], margin)
        scores, points = np.append(scores, twin_scores), np.vstack([points, twins])
        rows, steps = np.append(rows, rows[owners]), np.vstack([steps, steps[owners]])
    kept: list[list[int]] = [[] for _ in samples]
    for index in np.argsort(-scores, kind="stable").tolist():
        better = kept[rows[index]]
        if better and (len(better) == limit or scores[index] < scores[better[0]] * (1 - SLACK) - margin):
            continue
        if (
            not better
            or (abs(wrap(points[better] - points[index], grid.periods)) > _SAME_PEAK * steps[index]).any(1).all()
        ):
            better.append(index)
    return [[(float(scores[index]), points[index].tolist()) for index in row] for row in kept]


def _climbed(
    signatures: Signatures, samples: Array, rows: Array, points: Array, reach: Array, margin: float
) -> tuple[Array, Array]:
    """The scores `|aᴴ v|² / |a|²` (n,) and the points (n, d) at the peaks. No step is longer than `reach` (n, d).

    A point stops early once it cannot come within `margin` of the best in its row.
    """
    points, best, scores = points.copy(), points.copy(), np.full(len(points), -1.0)
    active, identity = np.arange(len(points)), np.eye(points.shape[1])
    tops = np.zeros(len(samples))
    for iteration in range(_ITERATIONS):
        here, scale = points[active], reach[active]
        slopes = signatures(here)
        conjugate = slopes.conj()
        gram, matched = conjugate @ slopes.mT, (conjugate @ samples[rows[active], :, None])[..., 0]
        size, cross = gram[:, :1, 0].real + TINY, gram[:, 1:, 0]
        gain = matched[:, :1] / size
        strength = abs(gain) ** 2
        score = (strength * size)[:, 0]
        # The gain is eliminated, and the steps count in those of the grid.
        ascent = (gain.conj() * (matched[:, 1:] - cross * gain)).real * scale
        curvature = (gram[:, 1:, 1:] - cross[..., None] * (cross.conj() / size)[:, None]).real
        curvature *= (strength * scale)[..., None] * scale[:, None]
        # The small ridge keeps the step finite where the response folds back on itself.
        curvature += (1e-6 * score + 1e-100)[:, None, None] * identity
        step = np.linalg.solve(curvature, ascent[..., None])[..., 0]
        promised, length = np.vecdot(step, ascent), abs(step).max(1, initial=0)
        is_higher = score >= scores[active]
        # The last step is taken on trust. Along a flat ridge it may be long though it promises little, and go astray.
        is_done = is_higher & (length < _SHORT_STEP) & (promised < 5e-4 * score + 0.05)
        moved = here + step * (scale / np.maximum(length, 1)[:, None])
        if is_done.all():
            best[active], scores[active] = moved, score + promised
            break
        best[active[is_higher]] = np.where(is_done[:, None], moved, here)[is_higher]
        scores[active[is_higher]] = (score + is_done * promised)[is_higher]
        points[active] = np.where(is_higher[:, None], moved, (here + best[active]) / 2)
        np.maximum.at(tops, rows[active], score)
        is_hopeless = is_higher & (score + 3 * promised < tops[rows[active]] * (1 - SLACK) - margin) & (iteration > 0)
        is_flat = is_higher & (promised < np.minimum(0.05, 1e-4 * score))
        if not len(active := active[~(is_done | is_hopeless | is_flat)]):
            break
    return scores, best
