"""The patterns of antennas and cells: how an effect states one, and a measured table as such an effect."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from .effect import Effect, Factors, checked_device
from .fields import Array, array_field, converted_field
from .setup import Setup

_DEGREE = 3
"""Cubic splines miss a smooth pattern that is sampled every 5° by about a millionth, and straight lines by 10⁻³."""
_ROUNDING = 1e-6
"""In rad: that of angles in single precision."""
_CLEARLY = 1.1
_AHEAD = np.eye(3)[:1]


class Pattern(NamedTuple):
    """The product of some patterns of one array. A RIS's elements run from `first` to `end` among those of all."""

    parts: tuple[Callable[[Array], Array], ...]
    first: int | None = None
    end: int | None = None

    def __call__(self, vectors: Array) -> Array:
        """(..., 1 or elements) the amplitudes for waves along the local unit `vectors` (..., 3)."""
        product = np.ones((*vectors.shape[:-1], 1))
        for checked in (_checked(part, vectors) for part in self.parts):
            product = product * (checked[..., self.first : self.end] if checked.shape[-1] > 1 else checked)
        return product


def pattern_of(factors: Factors, device: str, elements: slice = slice(None)) -> Pattern:
    """All that the factors hold for a "bs", a "ris" or a "ue"."""
    return Pattern(
        tuple(pattern for name, pattern in factors.patterns if name == device), elements.start, elements.stop
    )


def differing_pattern(factors: Factors, device: str, elements: slice = slice(None)) -> Pattern | None:
    """`pattern_of` without the patterns that all elements share, which only scale a path. None if no other is left."""
    if not factors.patterns:
        return None
    whole = pattern_of(factors, device, elements)
    parts = tuple(part for part in whole.parts if _checked(part, _AHEAD).shape[-1] > 1)
    return whole._replace(parts=parts) if parts else None


def _checked(gains: Callable[[Array], Array], vectors: Array) -> Array:
    """A pattern is always called with rows (n, 3)."""
    found = np.asarray(gains(rows := vectors.reshape(-1, 3)))
    if found.shape[:1] != rows.shape[:1] or found.ndim > 2 or not np.isfinite(found).all():
        raise InputError(
            f"a pattern must give finite amplitudes (n,) or (n, elements) for n vectors, not {found!r:.60}"
        )
    return found.reshape(*vectors.shape[:-1], found.shape[1] if found.ndim == 2 else 1)


def check_patterns(factors: Factors, setup: Setup) -> None:
    sizes = {"bs": setup.bs_array.size, "ris": len(factors.elements), "ue": setup.ue_array.size}
    for device, gains in factors.patterns:
        if (count := _checked(gains, _AHEAD).shape[-1]) not in (1, sizes[device]):
            raise InputError(f"{device}_pattern is for {count} elements, but there are {sizes[device]}; give 1 or all")


def table_doubts(setup: Setup) -> Iterator[str]:
    """Tables that cannot be what they say. Such a table moves a fix, and may leave no trace in the samples."""
    arrays = {"bs": setup.bs_array, "ris": setup.ris_array, "ue": setup.ue_array}
    for effect in (effect for effect in setup.effects if isinstance(effect, PatternTable)):
        values, array, key = effect.table.real, arrays[effect.device], f"{effect.device}_pattern"
        if not effect.table.imag.any() and values.min() < min(-3, -1.5 * values.max()):
            yield f"{key} is real and reaches {values.min():.3g}, which looks like dB; give amplitudes, 10^(dB / 20)"
        elif len(values) == array.size > 1 and _holds_places(effect, array.positions):
            yield (
                f"{key} already holds the phase of each element's place, as when all elements share one origin; "
                "divide that phase out, since the table comes on top of it"
            )


def _holds_places(effect: "PatternTable", positions: Array) -> bool:
    """Whether the elements agree better on how they change from one direction to the next without that phase."""
    steps = np.linspace(0.2, 0.8, 7)
    azimuths, elevations = np.meshgrid(*(np.quantile(grid, steps) for grid in (effect.azimuths, effect.elevations)))
    vectors = np.stack([np.cos(azimuths), np.sin(azimuths), np.tan(elevations)], -1) * np.cos(elevations)[..., None]
    amplitudes = effect._amplitudes(vectors := vectors.reshape(-1, 3))
    places = np.exp(2j * np.pi * vectors @ (positions - positions.mean(0)).T)
    readings = np.array([amplitudes, amplitudes * places, amplitudes / places])
    as_given, *without = abs((readings[:, 1:] * readings[:, :-1].conj()).sum(-1)).sum(1)
    return bool(max(without) > _CLEARLY * as_given)


class _Splines:
    """Through a table (elements, A, E), over azimuth and elevation. It is called as a pattern."""

    def __init__(self, table: Array, azimuths: Array, elevations: Array) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline

        values = np.ascontiguousarray(np.moveaxis(table, 0, -1)).view(float)
        knots, degrees, bounds = [], [], []
        for axis, given in enumerate((azimuths, elevations)):
            angles, values = np.sort(given), values.take(np.argsort(given), axis)
            if len(angles) == 1:
                angles, values = angles + np.array([0, 1]), values.repeat(2, axis)
            elif not axis and 2 * np.pi - np.ptp(angles) < 1.5 * np.diff(angles).max():
                # A grid that goes all around is continued past its seam.
                count = int(np.sum(angles < angles[0] + 2 * np.pi - _ROUNDING))
                turns, rows = np.divmod(np.arange(-2 * _DEGREE, count + 2 * _DEGREE + 1), count)
                angles, values = angles[rows] + 2 * np.pi * turns, values[rows]
            spline = make_interp_spline(angles, values, min(_DEGREE, len(angles) - 1), axis=axis)
            values = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
            degrees.append(spline.k)
            bounds.append(angles[[0, -1]])
        self._splines = NdBSpline(tuple(knots), np.ascontiguousarray(values), tuple(degrees))
        self._low, self._high = np.transpose(bounds)

    def __call__(self, vectors: Array) -> Array:
        (x, y, z), middle = vectors.T, (self._low[0] + self._high[0]) / 2
        azimuths = middle + np.angle((x + 1j * y) * np.exp(-1j * middle))
        angles = np.column_stack([azimuths, np.arctan2(z, np.hypot(x, y))]).clip(self._low, self._high)
        return np.ascontiguousarray(self._splines(angles)).view(complex)


@attrs.frozen(eq=False, repr=False)
class PatternTable(Effect):
    """Each element's measured complex amplitude for a wave from each direction, on top of the phase of its place.

    `table` is (1 or elements, A, E), on a grid of A azimuths and E elevations in the axes of the `device`, which is
    "bs", "ris" or "ue". The azimuth runs from +x towards +y, and the elevation from the x-y plane. Cubic splines
    join the points. Beyond the grid, the amplitude is that of its edge.
    """

    device: str = converted_field(checked_device, attrs.NOTHING)
    """The device whose elements have the pattern: "bs", "ris" or "ue"."""
    table: Array = array_field(("elements", "A", "E"), dtype=complex, stacked=True)
    """(1 or elements, A, E) the complex amplitudes."""
    azimuths: Array = array_field(("A",), key="azimuth_deg")
    """(A,) the grid's azimuths in rad, rising."""
    elevations: Array = array_field(("E",), key="elevation_deg")
    """(E,) the grid's elevations in rad, rising."""
    _amplitudes: _Splines = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        if self.table.shape[1:] != (grid := (len(self.azimuths), len(self.elevations))):
            swapped = "; its axes look swapped" * (self.table.shape[:0:-1] == grid)
            raise InputError(f"table has shape {self.table.shape}, but azimuths and elevations ask for {grid}{swapped}")
        for name, angles in (("azimuths", self.azimuths), ("elevations", self.elevations)):
            if len(np.unique(angles)) < len(angles):
                raise InputError(f"{name} holds an angle twice; give each once")
        if np.ptp(self.azimuths) > 2 * np.pi + _ROUNDING:
            raise InputError("azimuths spans more than a full turn; check the unit")
        if abs(self.elevations).max() > np.pi / 2 + _ROUNDING:
            raise InputError("elevations passes a right angle; count it from the x-y plane, and not from the zenith")
        if not self.table.any():
            raise InputError("table holds only zeros; give the amplitudes that were measured")
        object.__setattr__(self, "_amplitudes", _Splines(self.table, self.azimuths, self.elevations))

    def apply(self, factors: Factors, values: Mapping[str, Array], setup: Setup) -> Factors:
        """The factors with this pattern on the device's elements."""
        return factors.with_pattern(self.device, self._amplitudes)

    def __repr__(self) -> str:
        return f"PatternTable({self.device!r}, {self.table.shape})"
