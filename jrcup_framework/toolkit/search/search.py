"""The search for a path at one delay: over its directions at both ends and at a RIS, and over its Doppler shift.

A transmitter's beams, a RIS and motion each change the path's gain in each transmission, so none of them can be found
alone. The path's *signature* `s[g] = Π factors[g] · receiver[g]` is matched to the samples `m[g]`, as `|sᴴm|² / |s|²`:
first on the axes' grids, and then by Gauss-Newton steps from the highest points.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY, energy, times_matrix, unit
from .axes import Axis, Starts, in_single_precision, least_score
from .climb import peaks_from
from .directions import DirectionAxis

_SPARE_STARTS = 3
"""So many more starts than twice the wanted peaks are followed, as the best may lie between the grid's points."""
_DEEP_NOTCH = 3.0
"""In amplitude: the noise from one direction over that from the others."""
_ROWS_AT_ONCE = 2**12
_OTHER_LOBE = 0.7
"""In main lobes: a point of the grid that is so far from a higher one may belong to another peak."""


class Match(NamedTuple):
    """One peak of a search."""

    nats: float
    """The energy that the path explains, in units of the noise."""
    gain: complex
    """Its complex amplitude."""
    points: list[Array]
    """Its point on each axis, with the receiver's last."""


class PathAxes:
    """The axes of one kind of path in one noise. An axis that is not to be searched is `held_at` a point.

    Args:
        over_time: The axes whose factors are (G,). The last should have the largest grid.
        receiver: The axis whose factor is (r,), or (G r,) for a combiner that sweeps.
        amplitudes: (G,) what else multiplies the path in each transmission.
        whitening: (1 or G, r, r): rows of samples times this have unit white noise.
        static: (G,) a unit pattern that has been taken out of the samples, or None.
    """

    def __init__(
        self,
        over_time: Sequence[Axis],
        receiver: Axis,
        amplitudes: Array,
        whitening: Array,
        static: Array | None = None,
    ) -> None:
        self._axes, self._amplitudes = [*over_time, receiver], amplitudes
        self._whitening, self._static = whitening, static
        ends = list(accumulate(len(axis.lobes) for axis in self._axes))
        self._columns = list(map(slice, [0, *ends], ends))
        self.periods = np.concatenate([axis.periods for axis in self._axes])

    def search(
        self, matrices: Array, margin: float = 0.0, limit: int = 1, *, in_notch: bool = False
    ) -> list[list[Match]]:
        """For each of the `matrices` (c, G, r): up to `limit` peaks within `margin` nats of its best, best first.

        A path may lie `in_notch`: arrive with an active RIS's noise, where whitening makes its peak too narrow for the
        grid. The peaks in white noise are then further starts.
        """
        samples = self._whitened(self._without_static(matrices.mT).mT)
        starts = [self._starts(matrix, margin, 2 * limit + _SPARE_STARTS) for matrix in samples]
        if in_notch and len(self._axes[-1].lobes) and np.linalg.cond(self._whitening[0]) > _DEEP_NOTCH:
            white = np.eye(matrices.shape[2])[None] * np.linalg.svd(self._whitening[0], compute_uv=False)[-1]
            plain = PathAxes(self._axes[:-1], self._axes[-1], self._amplitudes, white, self._static)
            starts = [
                np.vstack(
                    [
                        grid,
                        plain._starts(plain._whitened(self._without_static(matrix.T).T), 0, _SPARE_STARTS + 2),
                        np.concatenate(best.points),
                    ]
                )
                for grid, matrix, (best,) in zip(starts, matrices, plain.search(matrices), strict=True)
            ]
        rows, samples = np.repeat(np.arange(len(starts)), list(map(len, starts))), samples.reshape(len(samples), -1)
        peaks = peaks_from(self, self._signatures, samples, rows, np.concatenate(starts), margin, limit)
        rows, points = (
            np.repeat(np.arange(len(peaks)), list(map(len, peaks))),
            [p for of_row in peaks for _, p in of_row],
        )
        found = self.matches(matrices[rows], np.reshape(points, (len(rows), len(self.periods))))
        return [
            [match for match, its_row in zip(found, rows, strict=True) if its_row == row] for row in range(len(peaks))
        ]

    def matches(self, matrices: Array, points: Array) -> list[Match]:
        """What each of the `matrices` (n, G, r) holds of a path at its own of the `points` (n, d)."""
        parts = [points[:, columns] for columns in self._columns]
        parts = [
            axis.principal(part) if isinstance(axis, DirectionAxis) else part
            for axis, part in zip(self._axes, parts, strict=True)
        ]
        signatures = self._product(
            [axis.response(part)[:, None] for axis, part in zip(self._axes, parts, strict=True)]
        )[:, 0]
        matched = np.vecdot(signatures, self._whitened(matrices).reshape(len(matrices), -1))
        gains = matched / (energy(signatures) + TINY)
        return [
            Match(float((gain * value.conjugate()).real), complex(gain), [part[index] for part in parts])
            for index, (gain, value) in enumerate(zip(gains, matched, strict=True))
        ]

    def gains(self, matrix: Array, match: Match) -> Array:
        """(G,) what a `matrix` (G, r) holds of a match's direction at the receiver, in units of the noise."""
        response = self._axes[-1].response(match.points[-1][None]).reshape(-1, matrix.shape[1])
        return self._without_static(np.vecdot(unit(self._whitened(response)), self._whitened(matrix)))

    def steps(self, points: Array) -> Array:
        """(n, d) the grids' steps around these points."""
        return np.hstack(
            [axis.steps(points[:, columns]) for axis, columns in zip(self._axes, self._columns, strict=True)]
        )

    def twins(self, points: Array) -> tuple[Array, Array]:
        """As `Axis.twins`, along one axis at a time."""
        owners, found = [], []
        for axis, columns in zip(self._axes, self._columns, strict=True):
            rows, places = axis.twins(points[:, columns])
            owners.append(rows)
            found.append(points[rows])
            found[-1][:, columns] = places
        return np.concatenate(owners), np.concatenate(found)

    def _without_static(self, rows: Array) -> Array:
        """For `rows` (..., G)."""
        return rows if self._static is None else rows - (rows @ self._static)[..., None] * self._static

    def _whitened(self, rows: Array) -> Array:
        """For `rows` (..., G or 1, r)."""
        if len(self._whitening) == 1:
            return times_matrix(rows, self._whitening[0].astype(rows.dtype))
        return (rows[..., None, :] @ self._whitening.astype(rows.dtype))[..., 0, :]

    def _signatures(self, points: Array) -> Array:
        return self._product(
            [axis.slopes(points[:, columns]) for axis, columns in zip(self._axes, self._columns, strict=True)]
        )

    def _product(self, factors: Sequence[Array]) -> Array:
        """(n, 1 + d, G r) by the product rule, from each axis's factor and its derivatives (n, 1 + own d, m)."""
        *over_time, received = factors
        count, rank = len(received), self._whitening.shape[1]
        gains = np.broadcast_to(self._amplitudes, (count, 1, len(self._amplitudes)))
        for factor in over_time:
            gains = np.concatenate([gains * factor[:, :1], gains[:, :1] * factor[:, 1:]], 1)
        gains = self._without_static(gains)[..., None]
        received = self._whitened(received.reshape(*received.shape[:2], -1, rank))
        rows = np.concatenate([gains * received[:, :1], gains[:, :1] * received[:, 1:]], 1)
        return rows.reshape(*rows.shape[:2], -1)

    @cached_property
    def _receiver_table(self) -> tuple[Array, Array]:
        """The whitened responses (n, 1 or G, r) on the receiver's grid, conjugated, and their energies."""
        table = self._axes[-1].table
        scale = np.float32(1 / abs(self._whitening).max())
        table = self._whitened(table.reshape(len(table), -1, self._whitening.shape[1])) * scale
        return table.conj(), energy(table) + np.float32(1e-20)

    def _starts(self, matrix: Array, margin: float, limit: int) -> Array:
        """(n, d) up to `limit` distinct high points of the grids, for a whitened `matrix` (G, r)."""
        (*over_time, receiver), (table, sizes) = self._axes, self._receiver_table
        scale = float(abs(matrix).max()) + TINY
        margin, matrix = margin / scale / scale, (matrix / scale).astype(np.complex64)
        beams = table[:, 0] @ matrix.T if table.shape[1] == 1 else np.einsum("ngr,gr->ng", table, matrix)
        amplitudes = in_single_precision(self._amplitudes)
        searched = [axis for axis in over_time if len(axis.lobes)]
        for axis in (axis for axis in over_time if not len(axis.lobes)):
            amplitudes = amplitudes * axis.table[0]
        if searched:
            points = self._joint_starts(beams, sizes, amplitudes, searched, margin, 1 / scale / scale, limit)
        else:
            scores = abs(beams @ amplitudes.conj()) ** 2 / (sizes * abs(amplitudes) ** 2).sum(1)
            least = least_score(scores.max(), receiver.grid_share, margin)
            points = receiver.maxima(scores[None], least).best(limit).points
        return points if len(points) else np.zeros((1, len(self.periods)))

    def _joint_starts(
        self,
        beams: Array,
        sizes: Array,
        amplitudes: Array,
        searched: Sequence[Axis],
        margin: float,
        noise: float,
        limit: int,
    ) -> Array:
        """From the samples matched to each direction at the receiver (n, G), with the `noise` in one entry."""
        receiver, (*outer, last) = self._axes[-1], searched
        # Several outputs show the direction at the receiver without the other axes, by the power alone.
        power = (abs(beams) ** 2 / sizes).sum(1)
        power = np.maximum(power - power[receiver.is_visible].min(), 0) + receiver.is_visible * np.float32(1e-20)
        chance = margin + 3 * noise * math.sqrt(len(amplitudes))
        share = receiver.grid_share if sizes.shape[1] == 1 else receiver.grid_share / 2
        arrivals = receiver.maxima(power[None], least_score(power.max(), share, chance)).best(limit).points
        cells = [int(abs(receiver.grid - point).sum(1).argmin()) for point in arrivals]
        rows, weights = beams[cells] * amplitudes.conj(), sizes[cells] * abs(amplitudes) ** 2
        grids = [axis.grid[axis.is_visible] for axis in outer]
        tables = [axis.table[axis.is_visible] for axis in outer]
        shape, share = (len(rows), *map(len, grids)), math.prod(axis.grid_share for axis in (*searched, receiver))
        masked = None if outer or self._static is None else self._static * np.exp(-1j * np.angle(amplitudes))
        found = []
        for first in range(0, math.prod(shape), _ROWS_AT_ONCE):
            arrival, *others = np.unravel_index(np.arange(first, min(first + _ROWS_AT_ONCE, math.prod(shape))), shape)
            factor = math.prod(table[index] for table, index in zip(tables, others, strict=True))
            starts = _scanned(
                last, rows[arrival] * np.conj(factor), weights[arrival] * np.abs(factor) ** 2, masked, share, margin
            )
            parts = [grid[index[starts.rows]] for grid, index in zip(grids, others, strict=True)]
            found.append(starts._replace(points=np.hstack([*parts, starts.points, arrivals[arrival[starts.rows]]])))
        starts = Starts.joined(found)
        starts = starts.best(len(starts.rows), least_score(starts.scores.max(initial=0), share, margin))
        if not outer:
            # The aliases at one arrival must not crowd out another, whose peak the grid may have only grazed.
            firsts = np.unique(starts.points[:, self._columns[-1]], axis=0, return_index=True)[1]
            return starts.points[np.union1d(firsts, np.arange(min(limit, len(starts.points))))]
        # Each is a maximum only along the last axis.
        widths = _OTHER_LOBE * np.concatenate([np.where(axis.lobes > 0, axis.lobes, 1) for axis in self._axes])
        kept, left = list[int](), starts.points
        while len(left) and len(kept) < limit:
            kept.append(left[0])
            left = left[(abs(wrap(left - left[0], self.periods)) > widths).any(1)]
        return np.reshape(kept, (-1, len(self.periods)))


def _scanned(axis: Axis, rows: Array, weights: Array, masked: Array | None, share: float, margin: float) -> Starts:
    """`axis.starts`. Weights that are about even over the transmissions share norms that are worked out once."""
    means = weights.mean(1, keepdims=True) + np.float32(1e-30)
    if (abs(weights - means) < 0.05 * means).all():
        return axis.starts(rows / np.sqrt(means), None, masked, share, margin)
    masked = None if masked is None else masked * np.sqrt((weights / means).min(0))
    return axis.starts(rows / np.sqrt(means), weights / means, masked, share, margin)
