"""Validated attrs fields for records and for the options of components."""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int | str, ...]
"""Axis lengths; a letter stands for any length."""

MAX_VALUES = 2**28
"""The most numbers in any one array: 4 GiB of complex doubles."""


def checked_array(
    value: Any, name: str, shape: Shape | None, dtype: type = float, *, stacked: bool = False, finite: bool = True
) -> Array:
    """A read-only copy of `value`, of any shape for None. With `stacked`, a missing first axis is added."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array with rows of equal length") from None
    if given.dtype.kind not in "fiubc":
        raise InputError(f"{name} must hold numbers, not {value!r:.60}")
    if given.dtype.kind == "c" and dtype is not complex:
        if given.imag.any():
            raise InputError(f"{name} must be real, but is complex")
        given = given.real
    shape = given.shape if shape is None else shape
    array: Array = np.array(given[None] if stacked and given.ndim == len(shape) - 1 else given, dtype, order="C")
    if array.shape != shape and (
        array.ndim != len(shape)
        or any(n == 0 or (isinstance(want, int) and n != want) for n, want in zip(array.shape, shape, strict=True))
    ):
        wanted = f"{shape_text(shape[1:])} or {shape_text(shape)}" if stacked else shape_text(shape)
        raise InputError(f"{name} must have shape {wanted}, not {shape_text(given.shape)}")
    if finite and not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(given))[0])
        raise InputError(f"{name} holds NaN or infinity{f' at index {where}' if where else ''}; give finite numbers")
    array.flags.writeable = False
    return array


_NO_ERROR = checked_array(0.0, "", ())


def as_tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    """A converter for a field that holds several items."""
    return tuple(items)


def shape_text(shape: Shape) -> str:
    return f"({', '.join(map(str, shape))})" if shape else "scalar"


def digest(*arrays: Array) -> bytes:
    """Identifies arrays by content, so that equal set-ups share what is prepared for them."""
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(repr(array.shape).encode())
        hasher.update(np.ascontiguousarray(array).data)
    return hasher.digest()


class ComparedByContent:
    """Equal when their `_key`s are, so that `functools.lru_cache` can hold what is prepared for them."""

    __slots__ = ()
    _key: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def converted_field(convert: Callable[[Any, str], Any], default: Any, key: str | None = None) -> Any:
    """A field that passes through `convert(value, name)`. Where None is the default, `[]` means it too."""

    def converter(value: Any, field: Any) -> Any:
        absent = value is None or (isinstance(value, list | tuple) and not value)
        return None if absent and default is None else convert(value, field.name)

    metadata = {"key": key} if key else {}
    return attrs.field(default=default, converter=attrs.Converter(converter, takes_field=True), metadata=metadata)


def array_field(
    shape: Shape,
    default: Any = attrs.NOTHING,
    *,
    dtype: type = float,
    stacked: bool = False,
    finite: bool = True,
    key: str | None = None,
) -> Any:
    """An attrs field for a read-only array. `key` is the field's name in files, which ends in its unit."""
    return converted_field(
        lambda value, name: checked_array(value, name, shape, dtype, stacked=stacked, finite=finite), default, key
    )


def number_field(
    default: Any = attrs.NOTHING,
    *,
    above: float | None = None,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    whole: bool = False,
    finite: bool = True,
    key: str | None = None,
) -> Any:
    """An attrs field for a float within limits, or an int with `whole`. `key` is its name in files, with its unit."""

    def convert(value: Any, name: str) -> float:
        if isinstance(value, bool):
            raise InputError(f"{name} must be a number, not {value}")
        number = float(value if isinstance(value, int | float) else checked_array(value, name, (), finite=False))
        if math.isnan(number) or (finite and math.isinf(number)):
            raise InputError(f"{name} must be a finite number, not {number}")
        if whole and number != round(number):
            raise InputError(f"{name} must be a whole number, not {number}")
        if above is not None and number <= above:
            raise InputError(f"{name} must be above {above:g}, not {number:g}")
        if not at_least <= number <= at_most:
            limit = f"at least {at_least:g}" if number < at_least else f"at most {at_most:g}"
            raise InputError(f"{name} must be {limit}, not {number:g}")
        return int(value) if whole else number

    return converted_field(convert, default, key)


def std_field(*, key: str | None = None) -> Any:
    """Standard deviations in an array of any shape, 0 by default."""

    def convert(value: Any, name: str) -> Array:
        if isinstance(value, float) and value == 0:
            return _NO_ERROR
        stds = checked_array(value, name, None)
        if (stds < 0).any():
            raise InputError(f"{name} must not be negative")
        return stds

    return converted_field(convert, 0.0, key)


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def flag_field(default: bool) -> Any:
    """An attrs field for True or False, which refuses anything that merely looks like them."""
    return converted_field(checked_flag, default)


def checked_counts(value: Any, name: str) -> tuple[int, int]:
    first, second = checked_array(value, name, (2,)).tolist()
    if min(first, second) < 1 or first % 1 or second % 1:
        raise InputError(f"{name} must be two positive whole numbers, not ({first:g}, {second:g})")
    return int(first), int(second)


def counts_field(default: Any = attrs.NOTHING) -> Any:
    """An attrs field for two positive whole numbers, such as the elements along y and z."""
    return converted_field(checked_counts, default)


def box_field(default: Any = None, *, key: str | None = None) -> Any:
    """An attrs field for a box (2, 3) in m: its low corner, then its high corner."""

    def convert(value: Any, name: str) -> Array:
        box = checked_array(value, name, (2, 3))
        if (box[0] > box[1]).any():
            raise InputError(f"{name} must be the low corner, then the high corner, not {box.tolist()}")
        return box

    return converted_field(convert, default, key)


def _hertz_field(default: Any, key: str, least: float, slips: str, example: str) -> Any:
    def convert(value: Any, name: str) -> float:
        frequency = float(checked_array(value, name, ()))
        if frequency < least:
            raise InputError(f"{name} is {frequency:g}, which looks like {slips}; give it in Hz, such as {example}")
        return frequency

    return converted_field(convert, default, key)


def carrier_field(default: Any = attrs.NOTHING) -> Any:
    return _hertz_field(default, "carrier_hz", 1e6, "GHz or MHz", "28e9")


def subcarrier_spacing_field(default: Any = attrs.NOTHING) -> Any:
    return _hertz_field(default, "subcarrier_spacing_hz", 1e3, "kHz or MHz", "120e3")


def per_ris_field(convert: Callable[[Any, str], Any], axes: int, default: Any, key: str | None = None) -> Any:
    """A value with this many `axes` that passes through `convert`; or one for each RIS, along a further first axis."""

    def convert_each(value: Any, name: str) -> Any:
        depth, item = 0, value.tolist() if isinstance(value, np.ndarray) else value
        while isinstance(item, list | tuple) and item:
            depth, item = depth + 1, item[0].tolist() if isinstance(item[0], np.ndarray) else item[0]
        if depth != axes + 1:
            return convert(value, name)
        items = tuple(convert(item, name) for item in value)
        if len(items) == 1:
            return items[0]
        return checked_array(items, name, None) if isinstance(items[0], np.ndarray) else items

    return converted_field(convert_each, default, key)
