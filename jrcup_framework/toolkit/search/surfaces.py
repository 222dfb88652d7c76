"""The axes of a RIS whose gains depend on more than the sum `ϑ`: where the UE is near, or the elements are coupled."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import scipy.fft

from ...model.arrays import NO_PERIOD
from ...model.atoms import AnyArray, Aperture, PlanarArray
from ...model.coupling import CoupledSurface
from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix, wrap
from ...model.setup import Setup
from ...model.spherical_waves import SphericalWaves
from ...model.waves import Accuracy, Waves
from ..algebra import TINY, energy, unit
from .axes import Axis, Starts, in_single_precision, least_score
from .directions import DirectionAxis

_NEAREST = 1.0
"""In m: how near the RIS the UE and the BS are looked for."""
_FOCUS_STEP, _MAX_FOCUSES = 1.5, 3000
"""In rad at the RIS's edge: half of it loses a tenth of the peak along an axis."""
_RING_STEP = 2.0
"""In rad at the RIS's corner: between two rings of a polar grid, and between two sectors of a ring."""
_PADDING, _AT_ONCE = 2, 128
"""The bins of an FFT in each main lobe, and the wavefronts that are transformed at once."""
_LARGEST_TABLE = 2**23
"""Of a coupled RIS's gains over both directions. A RIS with more has its elements far apart, and is hardly coupled."""


def _deepest_focus(setup: Setup) -> float:
    """The phase in rad by which a UE and a BS at `_NEAREST` bend the wave at the RIS's edge."""
    offsets = setup.ris_array.offsets
    return 2 * math.pi * max(offsets.real.max(), offsets.imag.max()) ** 2 * SPEED_OF_LIGHT / setup.carrier / _NEAREST


def can_defocus(setup: Setup) -> bool:
    """Whether the first RIS is so large that a search for plane waves may miss a near UE."""
    return isinstance(setup.ris_array, PlanarArray) and _deepest_focus(setup) > _FOCUS_STEP


class _CurvedAxis(Axis):
    """Its point is `ϑ` and then a curvature. Waves that are curved alike are searched by one FFT."""

    per_lobe = _PADDING
    _array: AnyArray
    _weights: Array

    @abstractmethod
    def _wavefronts(self) -> Iterator[tuple[Array, Array]]:
        """Points (n, d) that the FFT's directions are added to, and their waves over a plane one (n, N_R)."""

    def starts(
        self, rows: Array, weights: Array | None, masked: Array | None, share: float, margin: float = 0.0
    ) -> Starts:
        shape, found = np.array(self._array.shape), []
        sizes = np.where(shape > 1, _PADDING * shape, 1)
        for row, elements in enumerate(rows.astype(np.complex64) @ in_single_precision(self._weights).conj()):
            for points, bends in self._wavefronts():
                flattened = (elements * bends.conj()).astype(np.complex64).reshape(-1, *shape)
                power = abs(scipy.fft.fft2(flattened, sizes)).reshape(len(points), -1)
                bins = np.transpose(np.unravel_index(power.argmax(1), sizes))
                points = points + np.pad(
                    wrap(bins / sizes, 1) / self._array.spacings, [(0, 0), (0, points.shape[1] - 2)]
                )
                found.append(Starts(power.max(1).astype(float) ** 2, np.full(len(points), row), points))
        starts = Starts.joined(found).best(_AT_ONCE)
        # The FFTs leave out the responses' norms.
        responses = self.response(starts.points)
        norms = energy(responses) if weights is None else np.vecdot(weights[starts.rows], abs(responses) ** 2)
        scores = abs(np.vecdot(responses, rows[starts.rows])) ** 2 / (norms + TINY)
        return starts._replace(scores=scores).best(len(scores), least_score(scores.max(), share, margin))


class FocusAxis(_CurvedAxis):
    """A near UE at a RIS of any pose. The point is `ϑ`, and the phases `a y² + b z² + c y z` at the edges in rad."""

    def __init__(self, aperture: Aperture, setup: Setup) -> None:
        self._array, self._weights = aperture.array, aperture.weights
        array, y, z = self._array, self._array.offsets.real, self._array.offsets.imag
        bends = np.array([bend / (bend.max() + TINY) for bend in (y**2, z**2, y * z)])
        self._bends = bends - bends.mean(1, keepdims=True)
        self.lobes = np.append(array.beamwidths * array.extends, _PADDING * _FOCUS_STEP * self._bends.any(1))
        self.periods = np.append(array.periods, np.full(3, NO_PERIOD))
        steps = [range(int(_deepest_focus(setup) / _FOCUS_STEP) + 2 if count > 2 else 1) for count in array.shape]
        # A wavefront's curvature is positive in every direction, which bounds the cross term.
        grid = [(a, b, c) for a, b in product(*steps) for c in range(-math.isqrt(a * b), math.isqrt(a * b) + 1)]
        self._focuses = _FOCUS_STEP * np.array(sorted(grid, key=lambda focus: sum(map(abs, focus)))[:_MAX_FOCUSES])

    def response(self, points: Array) -> Array:
        return (self._array.steering(points[:, :2]) * np.exp(-1j * points[:, 2:] @ self._bends)) @ self._weights.T

    def _wavefronts(self) -> Iterator[tuple[Array, Array]]:
        for focuses in np.array_split(self._focuses, len(self._focuses) // _AT_ONCE + 1):
            yield np.pad(focuses, [(0, 0), (2, 0)]), np.exp(-1j * (focuses @ self._bends).astype(np.float32))


class PolarAxis(_CurvedAxis):
    """A spherical wave at a surveyed RIS. The point is `ϑ`, and then 1 / the UE's distance in m.

    The rings are even in the inverse distance, as in Cui and Dai (IEEE Trans. Commun., 2022). They reach in to the
    Fresnel distance `0.62 √(D³ / λ)` of an aperture D.

    Args:
        setup: With this RIS alone, whose surveyed pose gives the wave on its way to the BS.
    """

    def __init__(self, aperture: Aperture, setup: Setup, bs_index: int) -> None:
        self._array = array = aperture.array
        self._waves = Waves(setup, SphericalWaves().apply(Factors.of(setup), {}, setup), Accuracy(1.0, 1.0))
        rotation = rotation_matrix(setup.parameters["ris_orientations"][0])
        to_bs = (setup.bs_positions[bs_index] - setup.parameters["ris_positions"][0]) @ rotation
        self._departure = unit(to_bs)[1:]
        self._weights = aperture.weights * self._wave(self._departure[None], 1 / np.linalg.norm([to_bs], axis=1))
        wavelength = SPEED_OF_LIGHT / setup.carrier
        self.lobes = np.append(array.beamwidths * array.extends, 1 / (array.radius**2 * wavelength))
        self.periods = np.append(array.periods, NO_PERIOD)
        nearest = 0.62 * wavelength * (2 * array.radius) ** 1.5
        # At the inverse distance κ the phase at the corner is π κ radius² λ.
        self._ring_step = self.lobes[-1] * _RING_STEP / math.pi
        self._ring_count = math.ceil(1 / (nearest * self._ring_step)) + 1

    def _wave(self, cosines: Array, curvatures: Array) -> Array:
        return self._waves.response(self._array, cosines, curvatures)[0, :, 0]

    def response(self, points: Array) -> Array:
        return self._wave(wrap(points[:, :2] - self._departure, self._array.periods), points[:, 2]) @ self._weights.T

    def _wavefronts(self) -> Iterator[tuple[Array, Array]]:
        for ring in range(self._ring_count):
            middles = (2 * np.arange(max(ring, 1)) + 1) / max(ring, 1) - 1
            sectors = np.array(list(product(*[middles if extends else [0.0] for extends in self._array.extends])))
            curvatures = np.full(len(sectors), ring * self._ring_step)
            points = np.column_stack([np.tile(self._departure, (len(sectors), 1)), curvatures])
            yield points, self._wave(sectors, curvatures) / self._array.steering(sectors)


class CoupledAxis(Axis):
    """`a(φ_D)ᵀ Γ̃_g a(φ_A)` of a coupled RIS. The point is the cosines towards the BS, and then those of the UE."""

    def __init__(self, surface: CoupledSurface) -> None:
        self._surface, self._array = surface, (array := surface.ris.array)
        self._directions = DirectionAxis(surface.ris, 1.0, array.periods, self.per_lobe)
        # Coupling turns the response far faster than the beamwidth of so small an array suggests.
        self._directions.lobes = np.minimum(self._directions.lobes, 0.3)
        self.lobes, self.periods = np.tile(self._directions.lobes, 2), np.tile(array.periods, 2)

    @property
    def is_affordable(self) -> bool:
        """Whether its grid is small enough to search."""
        return len(self._directions.grid) ** 2 * len(self._surface.ris.weights) <= _LARGEST_TABLE

    @cached_property
    def ticks(self) -> list[Array]:
        return self._directions.ticks * 2

    @cached_property
    def is_visible(self) -> Array:
        return np.outer(self._directions.is_visible, self._directions.is_visible).ravel()

    def response(self, points: Array) -> Array:
        leaving, incident = (self._array.steering(cosines) for cosines in np.split(points, 2, 1))
        return np.vecdot(incident.conj(), leaving @ self._surface.reflections).T

    def slopes(self, points: Array) -> Array:
        leaving, incident = (
            self._array.derivatives(cosines).astype(np.complex64) for cosines in np.split(points, 2, 1)
        )
        reflected = leaving.reshape(-1, self._array.size) @ self._reflections
        gains = reflected.reshape(len(reflected), *leaving.shape) @ incident.mT
        return np.concatenate([gains[..., 0], gains[..., 0, 1:]], -1).transpose(1, 2, 0).astype(complex)

    @cached_property
    def _reflections(self) -> Array:
        return self._surface.reflections.astype(np.complex64)

    def twins(self, points: Array) -> tuple[Array, Array]:
        """Coupling hardly tells the two ends apart, so they may change places along either axis or both."""
        swaps = [[2, 1, 0, 3], [0, 3, 2, 1], [2, 3, 0, 1]]
        return np.repeat(np.arange(len(points)), len(swaps)), points[:, swaps].reshape(-1, 4)

    @cached_property
    def table(self) -> Array:
        is_visible = self._directions.is_visible
        waves = self._array.steering(self._directions.grid[is_visible])
        gains = in_single_precision(waves @ self._surface.reflections) @ waves.T.astype(np.complex64)
        table = np.zeros((len(self.is_visible), len(gains)), np.complex64)
        table[self.is_visible] = gains.reshape(len(gains), -1).T
        return table


@lru_cache(maxsize=1)
def coupled_axis(surface: CoupledSurface) -> CoupledAxis:
    """The searches of one coupled RIS share its table."""
    return CoupledAxis(surface)
