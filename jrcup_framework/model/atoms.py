"""The three factors of a path's signal: over RF chains, over transmissions and over subcarriers."""

from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..errors import InputError
from .arrays import AntennaArray, ElementArray
from .fields import (
    Array,
    ComparedByContent,
    array_field,
    checked_array,
    converted_field,
    counts_field,
    digest,
    number_field,
)
from .geometry import SPEED_OF_LIGHT

_LARGEST_GAP = 20.0
"""In wavelengths, from an element to its nearest neighbour. Even a sparse array has far less."""


def _spacing(value: Any, name: str) -> float | tuple[float, float]:
    along_y, along_z = np.broadcast_to(checked_array(value, name, (2,) if np.ndim(value) else ()), 2).tolist()
    if isinstance(value, bool) or min(along_y, along_z) <= 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return along_y if along_y == along_z else (along_y, along_z)


@attrs.frozen
class PlanarArray(AntennaArray):
    """A uniform array in its local y-z plane, facing +x. Element `(iy, iz)` has index `iy * Nz + iz`."""

    shape: tuple[int, int] = counts_field()
    """The elements along y and z."""
    spacing: Any = converted_field(_spacing, attrs.NOTHING)
    """The step between two elements in wavelengths: one number, or a pair if it differs between y and z."""

    @cached_property
    def size(self) -> int:
        """The number of elements."""
        return self.shape[0] * self.shape[1]

    @property
    def label(self) -> str:
        """The array's size in words, for messages."""
        return str(self.shape)

    @cached_property
    def spacings(self) -> Array:
        """(2,) the step between two elements along y and z, in wavelengths."""
        return np.full(2, self.spacing, float)

    @cached_property
    def phase_slopes(self) -> Array:
        """(2, size) each element's phase in rad per unit of the y and the z cosine."""
        return 2 * np.pi * self.spacings[:, None] * np.indices(self.shape).reshape(2, -1)

    @cached_property
    def centre_slopes(self) -> Array:
        """(2,) the `phase_slopes` of the array's centre."""
        return self.phase_slopes.mean(1)

    @cached_property
    def centred_rows(self) -> Array:
        """(4, size) what turns a plane wave about the centre into itself, and its slopes by cosines and curvature."""
        return np.vstack(
            [np.ones(self.size), 1j * (self.phase_slopes - self.centre_slopes[:, None]), np.zeros(self.size)]
        )

    @cached_property
    def positions(self) -> Array:  # type: ignore[override]
        """(size, 3) each element's place from the centre, in wavelengths."""
        return np.pad((self.phase_slopes.T - self.centre_slopes) / (2 * np.pi), [(0, 0), (1, 0)])

    @cached_property
    def radius(self) -> float:
        """The distance from the centre to a corner, in wavelengths."""
        return float(abs(self.offsets).max())

    @cached_property
    def extends(self) -> Array:
        """(2,) whether the response depends on the y and on the z cosine."""
        return np.array(self.shape) > 1

    @cached_property
    def periods(self) -> Array:
        """(2,) what the two cosines are known modulo."""
        return 1 / self.spacings

    @cached_property
    def beamwidths(self) -> Array:
        """(2,) the width of the main lobe in the y and the z cosine."""
        return 1 / (self.spacings * self.shape)

    @cached_property
    def _ramp(self) -> Array:
        return 2j * np.pi * self.spacings[:, None] * np.arange(max(self.shape))

    def steering(self, cosines: Any) -> Array:
        """`exp(+j 2π d (iy t_y + iz t_z))` (..., size), for cosines (..., 2) towards the source."""
        axes = np.exp(np.asarray(cosines)[..., None] * self._ramp)
        elements = axes[..., 0, : self.shape[0], None] * axes[..., 1, None, : self.shape[1]]
        return elements.reshape(*axes.shape[:-2], self.size)

    def derivatives(self, cosines: Any) -> Array:
        """(..., 3, size): `steering`, then its derivatives by the y and the z cosine."""
        return self.steering(cosines)[..., None, :] * np.vstack([np.ones(self.size), 1j * self.phase_slopes])


AnyArray: TypeAlias = PlanarArray | ElementArray


def element_array(positions: Array, carrier: float, name: str) -> ElementArray:
    """From `positions` (N, 3) in m and a `carrier` in Hz. Errors call them by this `name`."""
    try:
        array = ElementArray(positions * carrier / SPEED_OF_LIGHT)
    except InputError as error:
        raise InputError(str(error).replace("positions", name, 1)) from None
    gaps = np.linalg.norm(array.positions[1:] - array.positions[0], axis=1)
    if gaps.size and gaps.min() > _LARGEST_GAP:
        raise InputError(f"{name} puts elements {gaps.min():.3g} wavelengths apart; give their places in m")
    return array


def layout_field(default: Any = attrs.NOTHING) -> Any:
    return attrs.field(default=default, validator=attrs.validators.instance_of((PlanarArray, ElementArray)))


@attrs.frozen(eq=False)
class Aperture(ComparedByContent):
    """An array seen through linear weights: `Wᴴ` at the BS, the profiles at the RIS."""

    array: AnyArray
    """The layout of the elements."""
    weights: Array = array_field(("outputs", "elements"), dtype=complex)
    """(outputs, elements) the complex weights."""

    def response(self, cosines: Any) -> Array:
        """`weights @ a(cosines)` (..., outputs), for cosines (..., 2)."""
        return self.array.steering(cosines) @ self.weights.T

    def derivatives(self, cosines: Any) -> Array:
        """(..., 3, outputs): the response, then its derivatives by the y and the z cosine."""
        if isinstance(self.array, ElementArray):
            return self.array.derivatives(cosines) @ self.weights.T
        steering = self.array.steering(cosines)
        stacked = steering.reshape(-1, self.array.size) @ self._stacked_weights
        return stacked.reshape(*steering.shape[:-1], 3, len(self.weights))

    @cached_property
    def _stacked_weights(self) -> Array:
        along_y, along_z = 1j * self.array.phase_slopes
        return np.concatenate([self.weights, self.weights * along_y, self.weights * along_z]).T

    @cached_property
    def _key(self) -> tuple[AnyArray, bytes]:
        return self.array, digest(self.weights)


@attrs.frozen(eq=False)
class Band(ComparedByContent):
    """One UE's pilots (G, K) on subcarriers `spacing` Hz apart. Zeros mark unused subcarriers."""

    pilots: Array = array_field(("G", "K"), dtype=complex)
    """(G, K) the pilot symbols."""
    spacing: float = number_field(above=0)
    """The step between two subcarriers, in Hz."""

    def response(self, delay: Any) -> Array:
        """`exp(−j 2π k Δf τ)` (..., K), for delays (...) in s."""
        return np.exp(np.asarray(delay)[..., None] * self._slopes[1])

    def derivatives(self, delay: Any) -> Array:
        """(..., 2, K): the response, then its derivative by the delay."""
        return self.response(delay)[..., None, :] * self._slopes

    @cached_property
    def _slopes(self) -> Array:
        index = np.arange(self.pilots.shape[1])
        return np.array([np.ones(len(index)), -2j * np.pi * self.spacing * index])

    @cached_property
    def used(self) -> Array:
        """Indices of the subcarriers that carry a pilot in some transmission."""
        return np.flatnonzero(self.pilots.any(0))

    @cached_property
    def delay_period(self) -> float:
        """Delays are known modulo this time in s: `1/Δf`, or less when the pilots form a comb."""
        return 1 / (self.spacing * max(int(np.gcd.reduce(np.diff(self.used))), 1))

    @cached_property
    def resolution(self) -> float:
        """The width in s of the main lobe in delay."""
        return 1 / (self.spacing * (self.used[-1] - self.used[0] + 1))

    @cached_property
    def _key(self) -> tuple[float, bytes]:
        return self.spacing, digest(self.pilots)
