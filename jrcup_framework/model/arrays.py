"""What all arrays share, and the array whose elements lie anywhere.

A *direction* at an array is two numbers. A flat array lies in its local y-z plane and hears only its front, and the
numbers are the y and z cosines. Any other array hears all around, and they are the azimuth and the elevation in rad.
"""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, UnsupportedSetupError
from .fields import Array, ComparedByContent, array_field, checked_array, digest
from .geometry import across_ray, unit_vector

_NO_EXTENT = 1e-3
"""In wavelengths: elements that are spread less than this along an axis show no direction along it."""
NO_PERIOD = 1e3
"""Stands for the period of a direction that does not repeat. No cosine or elevation comes near it."""


class AntennaArray:
    """The directions of an array. A subclass gives `positions` (size, 3), in wavelengths and in the device's axes."""

    __slots__ = ()
    positions: Array
    is_flat = True

    def vectors(self, directions: Any) -> Array:
        """The local unit vectors (..., 3) of `directions` (..., 2)."""
        if self.is_flat:
            return unit_vector(directions)
        azimuth, elevation = np.moveaxis(np.asarray(directions, float), -1, 0)
        level = np.cos(elevation)
        return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)

    def directions(self, vectors: Array) -> Array:
        """The directions (..., 2) of local unit `vectors` (..., 3)."""
        if self.is_flat:
            return vectors[..., 1:]
        x, y, z = np.moveaxis(vectors, -1, 0)
        return np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1)

    def direction_slopes(self, vectors: Array) -> Array:
        """(..., 2, 3) the derivatives of `directions` as the unit `vectors` (..., 3) move over the sphere."""
        if self.is_flat:
            return np.broadcast_to(np.eye(3)[1:], (*vectors.shape[:-1], 2, 3))
        frame, level = self.frame(self.directions(vectors)), np.hypot(vectors[..., :1], vectors[..., 1:2])
        return np.stack([frame.real / np.maximum(level, 1e-12), frame.imag], -2)

    def facing(self, vectors: Array) -> Array:
        """(...) above 0 for the local unit `vectors` (..., 3) that a BS or a UE hears. One antenna has no back."""
        return vectors[..., 0] if self.is_flat and len(self.positions) > 1 else np.ones(vectors.shape[:-1])

    def frame(self, directions: Array) -> Array:
        """(..., 3) `e₁ + j e₂`: two local unit vectors across each ray, which are y and z for a ray along x."""
        if self.is_flat:
            in_plane = across_ray(np.array([1, 1j]), directions)[1]
            return np.concatenate([-directions @ np.array([[1], [1j]]), in_plane], -1)
        azimuth, elevation = np.moveaxis(directions, -1, 0)
        sine, cosine, rise = np.sin(azimuth), np.cos(azimuth), 1j * np.sin(elevation)
        return np.stack([-sine - rise * cosine, cosine - rise * sine, 1j * np.cos(elevation)], -1)

    def twist(self, directions: Array) -> Array:
        """(..., 2) how fast the `frame` turns backwards about the ray, as each of its two numbers changes."""
        first, second = np.moveaxis(directions, -1, 0)
        if self.is_flat:
            return np.stack([-second, first], -1) / (1 + unit_vector(directions)[..., :1])
        return np.stack([-np.sin(second), 0 * first], -1)

    def across(self, directions: Array) -> tuple[Array, Array]:
        """(..., size) each element's distance along the ray, and its complex place in the `frame`, in wavelengths."""
        if self.is_flat:
            return across_ray(self.offsets, directions)
        return self.vectors(directions) @ self.positions.T, self.frame(directions) @ self.positions.T

    @property
    def offsets(self) -> Array:
        """(size,) each element's place `y + jz` from the centre, in wavelengths."""
        return self.positions[:, 1] + 1j * self.positions[:, 2]


def _needs_a_grid(_: object) -> Any:
    raise UnsupportedSetupError(
        "a component needs an array's shape and spacing, but its elements are given by their positions; "
        "use auto, with beams such as random-unstructured"
    )


@attrs.frozen(eq=False, repr=False)
class ElementArray(ComparedByContent, AntennaArray):
    """An array of elements at any `positions` (size, 3), in wavelengths from the device's position and in its axes.

    It is flat if all elements have the same x. A direction is then the y and z cosines, as for a grid. Otherwise the
    array hears all around, and a direction is the azimuth and the elevation in rad. `vectors` and `directions`
    convert to local unit vectors and back.
    """

    positions: Array = array_field(("N", 3))
    """(size, 3) each element's place in wavelengths."""

    def __attrs_post_init__(self) -> None:
        if self.is_flat:
            object.__setattr__(self, "positions", checked_array(self.positions * [0, 1, 1], "positions", None))
        spreads = np.linalg.svd(self.positions - self.positions.mean(0), compute_uv=False) / math.sqrt(self.size)
        if self.size > 1 and spreads[0] < _NO_EXTENT:
            raise InputError("positions puts all elements in one place; check the unit")
        if self.size > 1 and spreads[1] < _NO_EXTENT and self.extends.all():
            raise InputError("positions puts the elements on a line, which must then lie along the local y or z axis")

    @cached_property
    def is_flat(self) -> bool:  # type: ignore[override]
        """Whether all elements lie in one plane that faces +x."""
        return bool(self.positions[:, 0].std() < _NO_EXTENT)

    @property
    def size(self) -> int:
        """The number of elements."""
        return len(self.positions)

    @property
    def label(self) -> str:
        """The array's size in words, for messages."""
        return f"{self.size} elements"

    @cached_property
    def radius(self) -> float:
        """The distance from the centre to the furthest element, in wavelengths."""
        return float(np.linalg.norm(self.positions, axis=1).max())

    @cached_property
    def extends(self) -> Array:
        """(2,) whether the response depends on each number of a direction."""
        return self.positions[:, 1:].std(0) >= _NO_EXTENT if self.is_flat else np.ones(2, bool)

    @cached_property
    def periods(self) -> Array:
        """(2,) what a direction is known modulo. Grating lobes are not counted here, as a search finds them."""
        return np.array([NO_PERIOD if self.is_flat else math.tau, NO_PERIOD])

    @cached_property
    def beamwidths(self) -> Array:
        """(2,) the width of the main lobe in each number of a direction, at its narrowest.

        An even line of length L has the width 1 / L, and its elements have the std L / √12.
        """
        spread = np.cov(self.positions.T, bias=True).reshape(3, 3)
        variances = spread.diagonal()[1:]
        if not self.is_flat:
            variances = np.array([np.linalg.eigvalsh(moments)[-1] for moments in (spread[:2, :2], spread)])
        return 1 / np.sqrt(np.maximum(12 * variances, 1))

    @property
    def centre_slopes(self) -> Array:
        """(2,) zeros, as the phases count from the centre."""
        return np.zeros(2)

    def steering(self, directions: Any) -> Array:
        """`exp(+j 2π r · t)` (..., size), for `directions` (..., 2) towards the source."""
        return np.exp(2j * np.pi * self.across(np.asarray(directions, float))[0])

    def derivatives(self, directions: Any) -> Array:
        """(..., 3, size): `steering`, then its derivatives by the two numbers of the direction."""
        directions = np.asarray(directions, float)
        slopes = np.broadcast_to(self.positions.T[1:], (*directions.shape, self.size))
        if not self.is_flat:
            across = self.across(directions)[1]
            slopes = np.stack([across.real * np.cos(directions[..., 1:]), across.imag], -2)
        value = self.steering(directions)[..., None, :]
        return np.concatenate([value, 2j * np.pi * slopes * value], -2)

    shape = spacing = spacings = phase_slopes = property(_needs_a_grid)

    @cached_property
    def _key(self) -> bytes:
        return digest(self.positions)

    def __repr__(self) -> str:
        return f"ElementArray({self.label})"
