"""Restores the shapes of arrays whose singleton axes were dropped or added when they were saved."""

import math
from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.fields import Array, checked_array, shape_text
from . import iq

Layout = Mapping[str, int | None]
"""Axis names with their lengths, or None where the array itself decides."""


def _lengths(found: list[int], layout: Layout) -> list[int] | None:
    """The layout's lengths if those of `found` fill it. Free axes are 1 from the left, as needed."""
    free = [name for name, length in layout.items() if length is None]
    spare = len(free) + sum(length not in (None, 1) for length in layout.values()) - len(found)
    if not 0 <= spare <= len(free):
        return None
    rest, lengths = iter(found), []
    for name, length in layout.items():
        lengths.append(1 if length == 1 or name in free[:spare] else next(rest))
        if length not in (None, lengths[-1]):
            return None
    return lengths


def fitted(shape: tuple[int, ...], *layouts: Layout) -> tuple[int, ...] | None:
    """The lengths of the first of the layouts that an array of this shape fits."""
    if not math.prod(shape):
        return None
    for layout in layouts:
        # As it stands first, with the trailing singleton axes that MATLAB drops: 1s among the lengths can mislead.
        whole = shape + (1,) * (len(layout) - len(shape) if len(shape) > 3 else 0)
        if len(whole) == len(layout) and all(n in (None, m) for m, n in zip(whole, layout.values(), strict=True)):
            return whole
    for layout in layouts:
        if (lengths := _lengths([length for length in shape if length != 1], layout)) is not None:
            return tuple(lengths)
    return None


def restored(value: Any, name: str, *layouts: Layout, dtype: type = float, finite: bool = True) -> Array:
    """`value` in the first of the layouts that it fits. Failing that, a complex one may end in an axis of I and Q."""
    array = checked_array(value, name, np.shape(value), dtype, finite=finite)
    if (lengths := fitted(array.shape, *layouts)) is not None:
        return array.reshape(lengths)
    found = [length for length in array.shape if length != 1]
    paired = dtype is complex and iq.may_be_pairs(value)
    if paired:
        joined = iq.from_pairs(value)
        if (lengths := fitted(joined.shape, *layouts)) is not None:
            return joined.reshape(lengths)
    shown = ({axis: n for axis, n in layout.items() if n != 1 and (axis, n) != ("U", None)} for layout in layouts)
    wanted = " or ".join(
        dict.fromkeys(
            shape_text(tuple(f"{axis}={n}" if axis.isupper() and n else n or axis for axis, n in axes.items()))
            for axes in shown
        )
    )
    swapped = len(found) < 6 and any(
        _lengths(list(order), layout) for order in permutations(found) for layout in layouts
    )
    remedy = "its axes look swapped; reorder them" if swapped and array.size else "make it agree with the other fields"
    if paired:
        remedy = "it fits no better with its last axis as I and Q, so check the lengths and order of the others"
    elif dtype is complex and not np.iscomplexobj(value) and 2 in array.shape:
        remedy = "if one axis holds I and Q, put it last, after all of these, or give I + jQ"
    raise InputError(f"{name} has shape {array.shape}, but must be {wanted}; {remedy}")


class Fields:
    """A file's variables, handed out in their proper shapes. An empty array counts as absent."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = {name: value for name, value in values.items() if np.size(value)}

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def as_saved(self, name: str) -> Any:
        return self._values[name]

    def flag(self, name: str) -> bool:
        """False if it is absent."""
        if (value := self.number(name) if name in self else 0) not in (0, 1):
            raise InputError(f"{name} must be true or false, not {value:g}")
        return bool(value)

    def with_defaults(self, **values: Any) -> "Fields":
        return Fields(values | self._values)

    def shape(self, name: str) -> tuple[int, ...]:
        """As it was saved."""
        return np.shape(self._values.get(name, ()))

    def saved(self, name: str) -> Array:
        """With the axes and the type that it was saved with."""
        if name not in self._values:
            raise InputError(f"{name} is missing; save it with the other variables")
        return np.asarray(self._values[name])

    def array(self, name: str, *layouts: Layout, dtype: type = float, finite: bool = True) -> Array:
        return restored(self.saved(name), name, *layouts, dtype=dtype, finite=finite)

    def number(self, name: str, *, finite: bool = True) -> float:
        return float(self.array(name, {}, finite=finite))

    def vector(self, name: str, length: int, *, finite: bool = True) -> Array:
        return self.array(name, {"values": length}, finite=finite)

    def stds(self, name: str, layout: Layout) -> Array:
        """One number, or shaped as the value, or as one of its rows. NaN, as for an unknown value, counts as 0."""
        stds = self.array(name, {}, layout, dict(list(layout.items())[1:]), finite=False)
        return np.where(np.isnan(stds), 0, stds)
