"""The polar dictionary of a surveyed RIS, over the direction and the distance of a near UE."""

import math
from itertools import product

import numpy as np
import scipy.fft

from ...model.atoms import Aperture
from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix, wrap
from ...model.setup import Setup
from ...model.spherical_waves import SphericalWaves
from ...model.waves import Accuracy, Waves
from ..algebra import unit
from .axes import Axis, DirectionAxis

_PHASE_STEP = 2.0
"""In rad at the RIS's corner: between two rings, and between two sectors of a ring."""
_PADDING, _GUESSES = 2, 4


class PolarAxis(Axis):
    """A spherical wave's gain in each transmission. The point is `ϑ`, and then 1 / the UE's distance in m.

    The rings are even in the inverse distance, as in Cui and Dai (IEEE Trans. Commun., 2022). They reach in to the
    Fresnel distance `0.62 √(D³ / λ)` of an aperture D.

    Args:
        setup: With this RIS alone, whose surveyed pose gives the wave on its way to the BS.
    """

    def __init__(self, aperture: Aperture, setup: Setup, bs_index: int) -> None:
        self._array, self._plane = aperture.array, DirectionAxis(aperture, 2)
        self._waves = Waves(setup, SphericalWaves().apply(Factors.of(setup), {}, setup), Accuracy(1.0, 1.0))
        rotation = rotation_matrix(setup.parameters["ris_orientations"][0])
        to_bs = (setup.bs_positions[bs_index] - setup.parameters["ris_positions"][0]) @ rotation
        self._departure = unit(to_bs)[1:]
        self._weights = aperture.weights * self._wave(self._departure[None], 1 / np.linalg.norm([to_bs], axis=1))
        wavelength, radius = SPEED_OF_LIGHT / setup.carrier, self._array.radius
        self.lobes = np.array([*self._plane.lobes, 1 / (radius**2 * wavelength)])
        nearest = 0.62 * wavelength * (2 * radius) ** 1.5
        # At the inverse distance κ the phase at the corner is π κ radius² λ.
        self._ring_step = self.lobes[-1] * _PHASE_STEP / math.pi
        self._ring_count = math.ceil(1 / (nearest * self._ring_step)) + 1

    def _wave(self, cosines: Array, curvatures: Array) -> Array:
        return self._waves.response(self._array, cosines, curvatures)[0, :, 0]

    def response(self, points: Array) -> Array:
        arrivals = wrap(points[:, :2] - self._departure, 1 / self._array.spacings)
        return self._wave(arrivals, points[:, 2]) @ self._weights.T

    def first_guesses(self, columns: Array) -> tuple[Array, Array]:
        """Within a sector of a ring the waves are curved alike, so one FFT searches its directions."""
        shape, guesses = np.array(self._array.shape), []
        sizes = np.where(shape > 1, _PADDING * shape, 1)
        steps, elements = 1 / (self._array.spacings * sizes), (self._weights.conj().T @ columns).T
        for ring in range(self._ring_count):
            count = max(ring, 1)
            middles = (2 * np.arange(count) + 1) / count - 1
            sectors = np.array(list(product(*[middles if size > 1 else [0.0] for size in shape])))
            curvatures = np.full(len(sectors), ring * self._ring_step)
            bends = self._wave(sectors, curvatures) / self._array.steering(sectors)
            flattened = (elements * bends.conj()[:, None]).reshape(len(sectors), -1, *shape)
            power = (abs(scipy.fft.fft2(flattened, sizes)) ** 2).sum(1).reshape(len(sectors), -1)
            bins = np.transpose(np.unravel_index(np.argsort(-power)[:, :_GUESSES].ravel(), sizes))
            guesses.append(np.column_stack([wrap(bins, sizes) * steps + self._departure, curvatures.repeat(_GUESSES)]))
        points = np.unique(np.vstack(guesses), axis=0)
        return points[np.argsort(-self.power(points, columns))[:_GUESSES]], np.append(steps, self._ring_step)
