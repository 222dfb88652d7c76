"""The global search over one direction, with the peaks refined between grid points."""

import math
from functools import lru_cache

import numpy as np

from ...model.atoms import Aperture
from ...model.fields import Array
from ..algebra import energy
from .peaks import GRID_LOSS, Peak, best_peaks, vertex

_GRID_STEPS = (0.3, 0.45)
"""The least and most by which the response turns between grid points, in rad. Small arrays can afford the least."""
_MAX_SPEED = 30
"""Of the usual speed: in a null the response flips at once, and needs no more points than this gives."""
_MAX_TWINNED = 16
"""So many of the best peaks are tried for twins. Along an axis that the weights hardly show, there are hundreds."""
_SLOW = 0.4
"""Of the usual speed of a response: the most at which its curve may fold."""


def _axis_grid(gram: Array, spacing: float, reach: float) -> tuple[Array, list[float]]:
    """Cosines evenly spread along the curve that the normalised response follows, and those where it folds.

    Between close beams that curve moves many times faster than the beamwidth suggests, and an even grid
    would step over peaks there. Where it slows down it may turn back, which gives a peak a close twin.
    """
    count = len(gram)
    if count == 1:
        # Nothing depends on this cosine. The scan leaves out a grid's ends.
        return np.array([-1.0, 0.0, 1.0]), []
    usual_speed = 2 * np.pi * spacing * max(count, 2) / np.sqrt(12)
    step = float(np.clip(2 * reach * usual_speed / 80, *_GRID_STEPS))
    edge = reach + 3 * step / usual_speed
    fine = np.linspace(-edge, edge, int(2 * edge * usual_speed * 48) + 16)
    speed = _speed(gram, spacing, fine) / usual_speed
    pace = np.hypot(np.minimum(speed, _MAX_SPEED), 0.8) * usual_speed
    length = np.concatenate([[0], np.cumsum(pace[1:] + pace[:-1])]) * (fine[1] - fine[0]) / 2
    folds = fine[1:-1][speed[1:-1] < np.minimum(np.minimum(speed[:-2], speed[2:]), _SLOW)]
    return np.interp(np.linspace(0, length[-1], int(length[-1] / step) + 5), length, fine), folds.tolist()


def _speed(gram: Array, spacing: float, cosines: Array) -> Array:
    """The angle by which the normalised response turns for a unit of the cosine."""
    slopes = 2j * np.pi * spacing * np.arange(len(gram))
    steering = np.exp(cosines[:, None] * slopes)
    moving, weighted = steering * slopes, steering @ gram.T
    norm = np.maximum(np.vecdot(steering, weighted).real, 1e-13 * gram.trace().real)
    squared = np.vecdot(moving, moving @ gram.T).real / norm - abs(np.vecdot(moving, weighted) / norm) ** 2
    return np.sqrt(np.maximum(squared, 0))


class DirectionScan:
    """Matches a vector against an aperture's normalised response in every direction within `radius`.

    Only one period is searched where the spacing makes grating lobes; localizers add the exact copies.
    """

    def __init__(self, aperture: Aperture, radius: float) -> None:
        array = aperture.array
        self._aperture, self._weights = aperture, aperture.weights / abs(aperture.weights).max()
        self._shape = array.shape
        beams = self._weights.reshape(-1, *array.shape)
        reaches = np.minimum(radius, 0.5 / array.spacings)
        by_axis = [beams.transpose(0, 2, 1).reshape(-1, array.shape[0]), beams.reshape(-1, array.shape[1])]
        (y, folds_y), (z, folds_z) = map(
            _axis_grid, [rows.conj().T @ rows for rows in by_axis], array.spacings, reaches
        )
        self._folds, self._periods = (folds_y, folds_z), (1 / array.spacings).tolist()
        self._axis_lists = y.tolist(), z.tolist()
        phase_y, phase_z = 2j * np.pi * array.spacings
        # Single precision is enough to find the peaks, which are then refined in double.
        self._along_y = np.exp(phase_y * y[:, None] * np.arange(array.shape[0])).astype(np.complex64)
        self._along_z = np.exp(phase_z * np.arange(array.shape[1])[:, None] * z).astype(np.complex64)
        self._norms = sum((self._power(beam) for beam in beams), np.zeros(1, np.float32))
        self._floor = 1e-10 * self._norms.max()
        visible = np.hypot(y[:, None], z) <= radius + max(np.diff(y).max(), np.diff(z).max())
        visible[[0, -1]] = visible[:, [0, -1]] = False
        self._visible = visible.ravel().astype(np.float32)
        self._scale = self._visible / (self._norms + self._floor)
        self._patch = (np.arange(-1, 2)[:, None] * len(z) + np.arange(-1, 2)).ravel()

    def _power(self, elements: Array) -> Array:
        size = np.abs(self._along_y @ (elements.astype(np.complex64).reshape(self._shape) @ self._along_z)).ravel()
        return np.square(size, out=size)

    def peaks(
        self, vector: Array, margin: float = 0.0, limit: int = 1, masked: Array | None = None, loss: float = 0.0
    ) -> list[Peak]:
        """Up to `limit` maxima of `|bᴴ v|² / (|b|² − loss |mᴴ b|²)` within `margin` of the best.

        `masked` is a unit vector `m` along which the fraction `loss` of the information is missing.
        """
        loss, total = float(min(loss, 1 - 1e-9)), float(energy(vector))
        if not total > 0 or len(vector) == 1:
            return [Peak(total, (0.0, 0.0))]
        score = self._power(vector.conj() / math.sqrt(total) @ self._weights)
        if masked is not None and loss > 0.02:
            score *= self._visible
            score /= self._norms - min(loss, 1 - 1e-5) * self._power(masked.conj() @ self._weights) + self._floor
        else:
            score *= self._scale
        top = float(score.max())
        high = np.nonzero(score > max(top * (1 - GRID_LOSS) - margin / total, 0.2 * top))[0]
        patches = score[high[:, None] + self._patch]
        maxima = patches.argmax(1) == len(self._patch) // 2
        if not maxima.any():
            return [Peak(0.0, (0.0, 0.0))]
        y, z = self._axis_lists
        starts = []
        for index, patch in zip(high[maxima].tolist(), patches[maxima].tolist(), strict=True):
            row, column = divmod(index, len(z))
            low_low, low_y, low_high, low_z, here, high_z, high_low, high_y, high_high = patch
            (step_y, rise_y), (step_z, rise_z) = vertex(low_y, here, high_y), vertex(low_z, here, high_z)
            # Parabolas along the axes underrate a peak on a slanted ridge, hence the allowances.
            highest = here * 1.01 + 2 * (rise_y + rise_z) + abs(low_low + high_high - low_high - high_low) / 4
            if highest >= top - margin / total:
                reach_y, reach_z = (y[row + 1] - y[row - 1]) / 2, (z[column + 1] - z[column - 1]) / 2
                starts.append((-highest, y[row] + step_y * reach_y, z[column] + step_z * reach_z, reach_y, reach_z))
        searches = [_PeakSearch(*start[1:]) for start in sorted(starts)[: 2 * limit]]
        probes = np.array([vector, vector if masked is None else masked]).T
        self._refine(searches, probes, loss)
        twins = [twin for search in searches[:_MAX_TWINNED] for twin in search.twins(*self._folds)]
        self._refine(twins, probes, loss)
        distinct: list[_PeakSearch] = []
        for search in sorted(searches + twins, key=lambda search: search.peak, reverse=True):
            if not any(search.meets(other, *self._periods) for other in distinct):
                distinct.append(search)
        return best_peaks([search.peak for search in distinct], margin, limit)

    def _refine(self, moving: "list[_PeakSearch]", probes: Array, loss: float) -> None:
        for _ in range(12):
            if not moving:
                break
            rows = self._aperture.derivatives([(search.y, search.z) for search in moving])
            conjugate = rows.conj()
            terms = zip(moving, (conjugate @ rows.mT).tolist(), (conjugate @ probes).tolist(), strict=True)
            moving = [search for search, gram, matched in terms if search.advance(gram, matched, loss)]


class _PeakSearch:
    """Gauss-Newton from a grid point to its peak. Plain numbers: for 2 × 2 systems they beat arrays."""

    def __init__(self, y: float, z: float, reach_y: float, reach_z: float) -> None:
        self.y, self.z, self._reach = y, z, (reach_y, reach_z)
        self.peak = Peak(-1.0, (y, z))

    def twins(self, folds_y: list[float], folds_z: list[float]) -> "list[_PeakSearch]":
        """Starts at the peak's mirror images in folds so near that the grid cannot tell the two apart."""
        ys, zs = (
            [here] + [2 * fold - here for fold in folds if abs(fold - here) < 1.5 * reach]
            for here, folds, reach in zip((self.y, self.z), (folds_y, folds_z), self._reach, strict=True)
        )
        return [_PeakSearch(y, z, *self._reach) for y in ys for z in zs][1:]

    def meets(self, other: "_PeakSearch", period_y: float, period_z: float) -> bool:
        return (
            abs(math.remainder(self.y - other.y, period_y)) < 0.02 * self._reach[0]
            and abs(math.remainder(self.z - other.z, period_z)) < 0.02 * self._reach[1]
        )

    def advance(self, gram: list[list[complex]], matched: list[list[complex]], loss: float) -> bool:
        """Takes the products of the response and its derivatives; returns whether to go on."""
        (value, mask), (value_y, mask_y), (value_z, mask_z) = matched
        norm = gram[0][0].real - loss * abs(mask) ** 2 + 1e-300
        score = abs(value) ** 2 / norm
        if score < self.peak.score:
            self.y, self.z = (self.y + self.peak.place[0]) / 2, (self.z + self.peak.place[1]) / 2
            return True
        cross_y, cross_z = (
            gram[1][0] - loss * mask_y * mask.conjugate(),
            gram[2][0] - loss * mask_z * mask.conjugate(),
        )
        gain = value / norm
        slope_y, slope_z = (
            (gain.conjugate() * (v - c * gain)).real for v, c in ((value_y, cross_y), (value_z, cross_z))
        )
        # The small extra curvature keeps the step finite where the response folds back on itself.
        strength, floor = abs(gain) ** 2, 1e-6 * score + 1e-100
        yy = (
            strength * abs(gram[1][1].real - loss * abs(mask_y) ** 2 - abs(cross_y) ** 2 / norm)
            + floor / self._reach[0] ** 2
        )
        zz = (
            strength * abs(gram[2][2].real - loss * abs(mask_z) ** 2 - abs(cross_z) ** 2 / norm)
            + floor / self._reach[1] ** 2
        )
        yz = strength * (gram[1][2] - loss * mask_y * mask_z.conjugate() - cross_y * cross_z.conjugate() / norm).real
        determinant = max(yy * zz - yz**2, 1e-12 * yy * zz)
        step_y, step_z = ((zz * slope_y - yz * slope_z) / determinant, (yy * slope_z - yz * slope_y) / determinant)
        shrink = max(abs(step_y) / self._reach[0], abs(step_z) / self._reach[1], 1.0)
        promised = slope_y * step_y + slope_z * step_z
        self.peak = Peak(score, (self.y, self.z))
        self.y, self.z = self.y + step_y / shrink, self.z + step_z / shrink
        if shrink == 1 and promised < 5e-4 * score + 0.05:
            self.peak = Peak(score + promised, (self.y, self.z))
            return False
        return True


@lru_cache(maxsize=32)
def direction_scan(aperture: Aperture, radius: float) -> DirectionScan:
    """A `DirectionScan` of an aperture. `radius` is 1 for the cosines at a BS, and 2 for their sum at a RIS."""
    return DirectionScan(aperture, radius)
