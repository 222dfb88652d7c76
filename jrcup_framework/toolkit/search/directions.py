"""The axes of a direction, at the BS, at the UE or at a RIS."""

import math
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np

from ...model.arrays import NO_PERIOD
from ...model.atoms import Aperture, PlanarArray
from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY
from ..signal.ends import Elements
from .axes import Axis, even_ticks, in_single_precision

_TURN_OF_A_LOBE = 2 * math.pi / math.sqrt(12)
"""In rad: the angle by which the normalised response of a long array turns over one main lobe."""
_MAX_SPEED = 30
"""Of the usual speed: in a null the response flips at once, and needs no more points than this gives."""
_SLOW = 0.4
"""Of the usual speed of a response: the most at which its curve may fold."""
_BEAMS_AT_ONCE, _LARGEST_TABLE = 16, 2**22


class DirectionAxis(Axis):
    """A plane wave's response through an aperture of any layout. The point is a direction, or at a RIS the sum `ϑ`.

    Args:
        radius: How far the cosines reach: 1 at a BS or a UE, and 2 for the sum at a RIS.
        periods: What the direction is known modulo. Only one period is searched, and localizers add the copies.
        pattern: Gives each element's amplitude, where the elements differ.
    """

    def __init__(self, aperture: Aperture, radius: float, periods: Array, per_lobe: float, pattern: Any = None) -> None:
        self.aperture, self._elements = aperture, Elements(aperture.array, pattern)
        self._radius, self.periods, self.per_lobe = radius, periods, per_lobe
        self.lobes = aperture.array.beamwidths * aperture.array.extends

    def response(self, points: Array) -> Array:
        return (self.aperture.array.steering(points) * self._elements.gains(points)) @ self.aperture.weights.T

    @property
    def _reaches(self) -> Array:
        if not self.aperture.array.is_flat:
            return np.array([math.pi, math.pi / 2])
        return np.minimum(self._radius, self.periods / 2)

    @cached_property
    def ticks(self) -> list[Array]:
        return list(map(even_ticks, self._reaches, self.lobes / self.per_lobe))

    @cached_property
    def is_visible(self) -> Array:
        if not self.aperture.array.is_flat:
            return super().is_visible
        return super().is_visible & (np.hypot(*self.grid.T) <= self._radius + self.lobes.max() / self.per_lobe)

    def principal(self, points: Array) -> Array:
        """The points within one period, and within the horizon, beyond which cosines are no direction.

        A grating copy out there fits a plane wave as well as the real direction does, but not a curved or squinted one.
        """
        points = wrap(points, self.periods)
        if not self.aperture.array.is_flat:
            return points
        is_beyond = np.linalg.norm(points, axis=-1, keepdims=True) > self._radius
        points = np.where(is_beyond, wrap(points, self.aperture.array.periods), points)
        return points / np.maximum(np.linalg.norm(points, axis=-1, keepdims=True) / self._radius, 1)


class PlanarAxis(DirectionAxis):
    """The same for a regular grid of like elements, whose response is a product over y and z.

    Its ticks are spread evenly along the curve that the normalised response follows. Between close beams that curve
    moves many times faster than the beamwidth suggests, and even ticks would step over peaks there. Where it slows down
    it may turn back, which gives a peak a close twin.
    """

    def __init__(self, aperture: Aperture, radius: float, periods: Array, per_lobe: float) -> None:
        super().__init__(aperture, radius, periods, per_lobe)
        array = aperture.array
        self._weights = in_single_precision(aperture.weights)
        beams = aperture.weights.reshape(-1, *array.shape) / (abs(aperture.weights).max() + TINY)
        lines = beams.transpose(0, 2, 1).reshape(-1, array.shape[0]), beams.reshape(-1, array.shape[1])
        curves = [
            _along_the_curve(rows.conj().T @ rows, spacing, reach, _TURN_OF_A_LOBE / per_lobe)
            for rows, spacing, reach in zip(lines, array.spacings, self._reaches, strict=True)
        ]
        self.ticks, self._folds = [ticks for ticks, _ in curves], [folds for _, folds in curves]
        self._steps = [np.gradient(ticks) if len(ticks) > 1 else np.ones(1) for ticks in self.ticks]
        self._along_y, self._along_z = (
            np.exp(2j * np.pi * spacing * np.outer(ticks, np.arange(count))).astype(np.complex64)
            for ticks, spacing, count in zip(self.ticks, array.spacings, array.shape, strict=True)
        )

    def response(self, points: Array) -> Array:
        return self.aperture.response(points)

    def slopes(self, points: Array) -> Array:
        return self.aperture.derivatives(points)

    def steps(self, points: Array) -> Array:
        return np.transpose(list(map(np.interp, points.T, self.ticks, self._steps)))

    def twins(self, points: Array) -> tuple[Array, Array]:
        """The peaks' mirror images in the folds that are near."""
        owners: list[Any] = []
        found: list[Any] = []
        for owner, point in enumerate(points if any(self._folds) else ()):
            along_y, along_z = (
                [here, *(2 * fold - here for fold in folds if abs(fold - here) < 1.5 * step)]
                for here, folds, step in zip(point, self._folds, self.steps(point[None])[0], strict=True)
            )
            found += list(product(along_y, along_z))[1:]
            owners += [owner] * (len(found) - len(owners))
        return np.array(owners, int), np.reshape(found, (-1, 2))

    def on_grid(self, elements: Array) -> Array:
        """(c, n) `elements @ steering` on the grid, for weights (c, elements) in single precision."""
        shape = self.aperture.array.shape
        over_z = elements.reshape(-1, shape[1]) @ self._along_z.T
        return (self._along_y @ over_z.reshape(len(elements), shape[0], -1)).reshape(len(elements), -1)

    @cached_property
    def table(self) -> Array:
        return (self.on_grid(self._weights) * self.is_visible).T

    def _power(self, rows: Array) -> Array:
        size = np.abs(self.on_grid(rows.astype(np.complex64).conj() @ self._weights))
        return np.square(size, out=size)

    def _energies(self, weights: Array | None) -> Array:
        if weights is None:
            return self._even_energies
        is_small = len(self.grid) * len(self._weights) <= _LARGEST_TABLE
        return super()._energies(weights) if is_small else self._streamed(weights.astype(np.float32))

    @cached_property
    def _even_energies(self) -> Array:
        return self._streamed(np.ones((1, len(self._weights)), np.float32))

    def _streamed(self, weights: Array) -> Array:
        """A few beams at a time, as the table of a large RIS would take hundreds of MB."""
        parts = (slice(first, first + _BEAMS_AT_ONCE) for first in range(0, len(self._weights), _BEAMS_AT_ONCE))
        return np.asarray(sum(weights[:, part] @ abs(self.on_grid(self._weights[part])) ** 2 for part in parts))


def _along_the_curve(gram: Array, spacing: float, reach: float, turn: float) -> tuple[Array, list[float]]:
    """Cosines between which the normalised response turns by about `turn` rad, and those at which it folds.

    `gram` is that of the weights along one line of elements.
    """
    if len(gram) == 1:
        return np.zeros(1), []
    usual_speed = _TURN_OF_A_LOBE * spacing * len(gram)
    fine = np.linspace(-reach, reach, int(2 * reach * usual_speed * 32) + 16)
    speed = _speed(gram, spacing, fine) / usual_speed
    pace = np.hypot(np.minimum(speed, _MAX_SPEED), 0.6) * usual_speed
    length = np.concatenate([[0], np.cumsum(pace[1:] + pace[:-1])]) * (fine[1] - fine[0]) / 2
    ticks = np.interp(np.linspace(0, length[-1], int(length[-1] / turn) + 3), length, fine)
    folds = fine[1:-1][speed[1:-1] < np.minimum(np.minimum(speed[:-2], speed[2:]), _SLOW)]
    return np.concatenate([[2 * ticks[0] - ticks[1]], ticks, [2 * ticks[-1] - ticks[-2]]]), folds.tolist()


def _speed(gram: Array, spacing: float, cosines: Array) -> Array:
    """The angle by which the normalised response turns for a unit of the cosine."""
    slopes = 2j * np.pi * spacing * np.arange(len(gram))
    steering = np.vander(np.exp(cosines * slopes[1]), len(gram), increasing=True)
    moving, weighted = steering * slopes, steering @ gram.T
    norm = np.maximum(np.vecdot(steering, weighted).real, 1e-13 * gram.trace().real + TINY)
    squared = np.vecdot(moving, moving @ gram.T).real / norm - abs(np.vecdot(moving, weighted) / norm) ** 2
    return np.sqrt(np.maximum(squared, 0))


@lru_cache(maxsize=32)
def direction_scan(
    aperture: Aperture, radius: float, per_lobe: float = 4, *, periodic: bool = True, pattern: Any = None
) -> DirectionAxis:
    """The axis of an aperture's directions, whose `peaks` searches them. The captures of one set-up share it.

    Args:
        radius: 1 for the cosines at a BS or a UE, and 2 for their sum at a RIS.
        per_lobe: The points of its grid in each main lobe.
        periodic: Whether grating copies count as one direction.
        pattern: Gives each element's amplitude, where the elements differ.
    """
    array = aperture.array
    periods = array.periods if periodic or not array.is_flat else np.full(2, NO_PERIOD)
    if isinstance(array, PlanarArray) and pattern is None:
        return PlanarAxis(aperture, radius, periods, per_lobe)
    return DirectionAxis(aperture, radius, periods, per_lobe, pattern)
