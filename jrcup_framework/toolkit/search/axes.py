"""The factors of a path's signal, each as a function of a few parameters and with a grid to search them on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.atoms import Band
from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.setup import Setup
from ..algebra import TINY, energy, unit
from ..signal.delays import delay_peaks, delay_spectrum
from ..signal.peaks import Peak
from .climb import peaks_from

_STEP = 1e-6
"""In main lobes: the step of a forward difference."""
_AT_ONCE = 2**18
"""The most scores that are held at a time. More would not fit in the cache."""
_LEAST_SHARE = 0.2
"""Of the best score. A peak below it is a sidelobe, whatever the margin."""
_GUESSES, _COMPETITIVE = 8, 0.6
"""So many maxima of the grid are followed to a finer one, if they reach this share of the best."""


class Starts(NamedTuple):
    """The n maxima of a grid, best first."""

    scores: Array
    rows: Array
    """(n,) the row of the samples that each one belongs to."""
    points: Array
    """(n, d)"""

    def best(self, count: int, least: float = 0.0) -> "Starts":
        """Up to `count` of those that score at least `least`."""
        order = np.argsort(-self.scores, kind="stable")[:count]
        order = order[self.scores[order] >= least]
        return Starts(self.scores[order], self.rows[order], self.points[order])

    @classmethod
    def joined(cls, parts: Sequence["Starts"]) -> "Starts":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Axis(ABC):
    """One factor `a` of a path's signal, with m entries, as a function of a *point* of d parameters.

    A point's *score* for samples `v` is `|aᴴ v|² / |a|²`: the energy that a path there would explain.
    """

    lobes: Array
    """(d,) the width of the main lobe in each parameter, or 0 for one that the link cannot measure."""
    periods: Array
    """(d,) what each parameter is known modulo."""
    per_lobe: float = 3
    """The points of its grid in each main lobe."""

    @abstractmethod
    def response(self, points: Array) -> Array:
        """(n, m) the factor for points (n, d)."""

    def slopes(self, points: Array) -> Array:
        """(n, 1 + d, m) the factor, and then its derivative by each parameter."""
        steps = _STEP * np.where(self.lobes > 0, self.lobes, 1)
        nudged = points[:, None] + np.vstack([np.zeros(len(steps)), np.diag(steps)])
        rows = self.response(nudged.reshape(nudged.shape[0] * nudged.shape[1], -1)).reshape(*nudged.shape[:2], -1)
        rows[:, 1:] = (rows[:, 1:] - rows[:, :1]) / steps[:, None]
        return rows

    def held_at(self, point: Array) -> "FixedAxis":
        """The factor at one point (d,), as an axis without parameters."""
        return FixedAxis(self.response(point[None])[0])

    def weighted(self, factor: Array) -> "Axis":
        """This axis with its response multiplied by a `factor` (m,), as that of other axes which are held."""
        return _WeightedAxis(self, factor)

    @cached_property
    def ticks(self) -> list[Array]:
        """For each parameter, the values that the grid takes. By default they span one period."""
        return [
            even_ticks(period / 2, lobe / self.per_lobe) for period, lobe in zip(self.periods, self.lobes, strict=True)
        ]

    @cached_property
    def grid(self) -> Array:
        """(n, d) all combinations of the `ticks`."""
        if not self.ticks:
            return np.zeros((1, 0))
        return np.stack(np.meshgrid(*self.ticks, indexing="ij"), -1).reshape(-1, len(self.ticks))

    @cached_property
    def is_visible(self) -> Array:
        """(n,) marks the points of the grid that are searched. Its rim is there only to be their neighbours."""
        inside = np.zeros([len(ticks) for ticks in self.ticks], bool)
        inside[tuple(slice(1, -1) if len(ticks) > 1 else slice(None) for ticks in self.ticks)] = True
        return inside.ravel()

    @cached_property
    def table(self) -> Array:
        """(n, m) the factor on the grid, at any scale and in single precision, which is enough to find a peak."""
        return in_single_precision(self.response(self.grid) * self.is_visible[:, None])

    @property
    def grid_share(self) -> float:
        """The least share of its score that a peak keeps at the nearest point of the grid."""
        return (1 - (math.pi / self.per_lobe) ** 2 / 12) ** int(np.count_nonzero(self.lobes))

    def steps(self, points: Array) -> Array:
        """(n, d) the grid's steps around these points."""
        return np.tile(np.where(self.lobes > 0, self.lobes / self.per_lobe, 1), (len(points), 1))

    def twins(self, points: Array) -> tuple[Array, Array]:
        """Where there may be further peaks so near these that the grid shows them as one: their rows, and places."""
        return np.zeros(0, int), points[:0]

    def scan(self, rows: Array, weights: Array | None = None, masked: Array | None = None) -> Array:
        """(c, n) the scores `|aᴴ row|² / (Σ weight |a|² − |aᴴ masked|²)` of `rows` (c, m) on the grid.

        `weights` (c, m) are the inverse noise in each entry, and `masked` (m,) is what has been taken out of the rows.
        """
        norms = self._energies(weights)
        if masked is not None:
            norms = norms - np.float32(1 - 1e-5) * self._power(masked[None])
        scores = self._power(rows)
        scores *= self.is_visible / (norms + (np.float32(1e-10) * norms.max() + np.float32(1e-30)))
        return scores

    def _power(self, rows: Array) -> Array:
        return abs(rows.astype(np.complex64).conj() @ self.table.T) ** 2

    def _energies(self, weights: Array | None) -> Array:
        return energy(self.table)[None] if weights is None else weights.astype(np.float32) @ self._squared_table

    @cached_property
    def _squared_table(self) -> Array:
        return abs(self.table.T) ** 2

    def maxima(self, scores: Array, least: float) -> Starts:
        """The local maxima of `scores` (c, n) on the grid that are above `least`."""
        rows, cells = np.nonzero(scores > least)
        high = scores[rows, cells]
        is_peak = (scores[rows[:, None], cells[:, None] + self._neighbours] <= high[:, None]).all(1)
        return Starts(high[is_peak].astype(float), rows[is_peak], self.grid[cells[is_peak]])

    @cached_property
    def _neighbours(self) -> Array:
        offsets = np.zeros(1, int)
        for ticks in self.ticks:
            offsets = (offsets[:, None] * len(ticks) + ([-1, 0, 1] if len(ticks) > 1 else [0])).ravel()
        return offsets

    def starts(
        self, rows: Array, weights: Array | None, masked: Array | None, share: float, margin: float = 0.0
    ) -> Starts:
        """The maxima of `scan` that reach this `share` of the best score, less a `margin`."""
        found, top, size = [], 0.0, max(_AT_ONCE // len(self.grid), 1)
        for first in range(0, len(rows), size):
            part = slice(first, first + size)
            scores = self.scan(rows[part], None if weights is None else weights[part], masked)
            top = max(top, float(scores.max()))
            maxima = self.maxima(scores, least_score(top, share, margin))
            found.append(maxima._replace(rows=maxima.rows + first))
        starts = Starts.joined(found)
        return starts.best(len(starts.rows), least_score(top, share, margin))

    def peaks(
        self, vector: Array, margin: float = 0.0, limit: int = 1, masked: Array | None = None, loss: float = 0.0
    ) -> list[Peak]:
        """The search over this axis alone: up to `limit` maxima of `|aᴴ v|² / (|a|² − loss |mᴴ a|²)`, best first.

        They lie within `margin` of the best. `masked` is a unit vector `m` along which the fraction `loss` of the
        information is missing.
        """
        total, loss = float(energy(vector)), 0.0 if masked is None else float(min(loss, 1 - 1e-9))
        if not total > 0 or len(vector) == 1:
            return [Peak(total, (0.0,) * len(self.lobes))]
        mask = masked * math.sqrt(loss) if masked is not None and loss > 0.02 else None
        starts = self.starts(vector[None] / math.sqrt(total), None, mask, self.grid_share, margin / total)
        if not len(starts.rows):
            return [Peak(0.0, (0.0,) * len(self.lobes))]
        signatures, kept = self.slopes, math.sqrt(1 - loss)
        if masked is not None and loss > 0:
            # With the masked part of the factor shrunk and that of the vector stretched, the score is the usual one.
            vector = vector + (1 / kept - 1) * np.vdot(masked, vector) * masked
            signatures = partial(_shrunk, self.slopes, masked, 1 - kept)
        points = starts.points[: 2 * limit]
        found = peaks_from(self, signatures, vector[None], np.zeros(len(points), int), points, margin, limit)
        return [Peak(score, tuple(point)) for score, point in found[0]]

    def highest_peak(self, points: Array, column: Array) -> Array:
        """(d,) the highest of the peaks of `power` for one `column` (m, 1) that these `points` (n, d) lead to."""
        samples = 1e4 * unit(column.T)
        return np.array(peaks_from(self, self.slopes, samples, np.zeros(len(points), int), points, 0, 1)[0][0][1])

    def power(self, points: Array, columns: Array) -> Array:
        """(n,) the scores of these points, summed over the `columns` (m, c)."""
        responses = self.response(points)
        return energy(responses.conj() @ columns) / (energy(responses) + TINY)

    def first_guesses(self, columns: Array) -> Array:
        """(n, d) the highest maxima of `power` on the grid."""
        rows = in_single_precision(columns.T)
        if len(rows) == 1:
            starts = self.starts(rows, None, None, _COMPETITIVE)
        else:
            scores = self.scan(rows).sum(0, keepdims=True)
            starts = self.maxima(scores, _COMPETITIVE * scores.max())
        return starts.best(_GUESSES).points if len(starts.rows) else np.zeros((1, len(self.lobes)))

    def best_on_grid(self, columns: Array, oversampling: int) -> Array:
        """(d,) the point of most `power` on an even grid with `oversampling` points in each main lobe."""
        points, powers = self.zoomed(self.first_guesses(columns), columns, oversampling)
        return points[powers.argmax()]

    def zoomed(self, points: Array, columns: Array, oversampling: int) -> tuple[Array, Array]:
        """The maxima (n, d) of that grid which are nearest to the `points` (n, d), and their `power` (n,).

        The grid is never formed. Each point climbs to its highest neighbour, and its steps are then halved.
        """
        finest = np.where(self.lobes > 0, self.lobes / oversampling, 1)
        neighbours = np.array(list(product(*[(0, -1, 1) if lobe else (0,) for lobe in self.lobes]))) * finest
        points, stride = np.rint(points / finest) * finest, 2 ** max(int(math.log2(oversampling / 6)), 0)
        while True:
            around = points[:, None] + stride * neighbours
            powers = self.power(around.reshape(-1, len(finest)), columns).reshape(len(points), -1)
            has_risen = powers.max(1) > powers[:, 0] * (1 + 1e-12)
            points = around[np.arange(len(points)), powers.argmax(1) * has_risen]
            if not has_risen.any():
                if stride == 1:
                    return points, powers[:, 0]
                stride //= 2


def _shrunk(slopes: Callable[[Array], Array], direction: Array, share: float, points: Array) -> Array:
    rows = slopes(points)
    return rows - (share * (rows @ direction.conj()))[..., None] * direction


def least_score(top: float, share: float, margin: float) -> float:
    """What a point of a grid must score to be followed, where the best scores `top`."""
    return max(share * top - margin, _LEAST_SHARE * share * top)


def even_ticks(reach: float, step: float) -> Array:
    """From −`reach` to `reach`, and one step beyond each end. Without a step there is only 0."""
    if not step:
        return np.zeros(1)
    count = max(math.ceil(reach / step), 1)
    return np.arange(-count - 1, count + 2) * (reach / count)


def in_single_precision(values: Array) -> Array:
    """Scaled to sizes up to 1. That is enough to find peaks, and halves the time."""
    return (values / (abs(values).max() + TINY)).astype(np.complex64)


class FixedAxis(Axis):
    """A factor without parameters, such as that of one antenna, or of a direction that is held."""

    lobes = periods = np.zeros(0)

    def __init__(self, factor: Array) -> None:
        self._factor = factor + 0j

    def response(self, points: Array) -> Array:
        return np.tile(self._factor, (len(points), 1))

    def slopes(self, points: Array) -> Array:
        return self.response(points)[:, None]


class _WeightedAxis(Axis):
    def __init__(self, axis: Axis, factor: Array) -> None:
        self._axis, self._factor = axis, factor
        self.lobes, self.periods, self.per_lobe = axis.lobes, axis.periods, axis.per_lobe

    def response(self, points: Array) -> Array:
        return self._axis.response(points) * self._factor

    def slopes(self, points: Array) -> Array:
        return self._axis.slopes(points) * self._factor

    def starts(
        self, rows: Array, weights: Array | None, masked: Array | None, share: float, margin: float = 0.0
    ) -> Starts:
        weights = np.broadcast_to(abs(self._factor) ** 2 * (1 if weights is None else weights), rows.shape)
        return self._axis.starts(rows * self._factor.conj(), weights, masked, share, margin)


class DelayAxis(Axis):
    """`exp(−j 2π k Δf τ)` over the subcarriers. The point is the delay τ in s."""

    def __init__(self, band: Band) -> None:
        self._band, self.lobes, self.periods = band, np.array([band.resolution]), np.array([band.delay_period])

    def response(self, points: Array) -> Array:
        return self._band.response(points[:, 0])

    def first_guesses(self, columns: Array) -> Array:
        """By an FFT, as there may be thousands of subcarriers."""
        power = energy(delay_spectrum(self._band, columns, 4)) + TINY
        peaks = delay_peaks(self._band, power, (1 - _COMPETITIVE) * power.max(), _GUESSES)
        return np.array([peak.place for peak in peaks])


class DopplerAxis(Axis):
    """`exp(j 2π f t)` over the transmissions. The point is the shift f, up to half their rate."""

    per_lobe = 2

    def __init__(self, setup: Setup) -> None:
        self._times = setup.burst_times
        self.lobes, self.periods = np.array([setup.doppler_resolution]), np.array([1 / setup.interval])

    def response(self, points: Array) -> Array:
        """(n, G) the phases over the burst, for shifts (n, 1)."""
        return doppler_phases(points[:, 0], self._times)
