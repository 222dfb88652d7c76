"""Complex values that were saved as I and Q apart: along a last axis of length 2, or as a record's two fields."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.fields import Array

_FIELD_NAMES = [("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q")]


def may_be_pairs(value: Any) -> bool:
    """Whether `value` is real and ends in an axis of 2, after the two or more axes that every complex key has."""
    array = np.asarray(value)
    lengths = [length for length in array.shape[2:] if length != 1]
    return array.dtype.kind in "fiu" and lengths[-1:] == [2]


def from_pairs(value: Any) -> Array:
    """I + jQ (...) from (..., 2), which singleton axes may follow."""
    array = np.asarray(value)
    while array.shape[-1] == 1:
        array = array[..., 0]
    return _joined(array[..., 0], array[..., 1])


def from_records(array: Array, name: str) -> Array:
    """I + jQ from an HDF5 compound or a numpy structured array. Any other array is returned as it is."""
    if array.dtype.names is None:
        return array
    fields = {field.lower(): array[field] for field in array.dtype.names}
    for i, q in _FIELD_NAMES:
        if fields.keys() == {i, q} and all(part.dtype.kind in "fiu" for part in fields.values()):
            check_signed(fields[i], name)
            return _joined(fields[i], fields[q])
    raise InputError(
        f"{name} holds records of ({', '.join(array.dtype.names)}); save plain numbers, or two fields of numbers "
        "named r and i, re and im, real and imag, or I and Q"
    )


def check_signed(value: Any, name: str) -> None:
    """An unsigned converter's zero is somewhere near mid-scale, and the file does not say where."""
    if np.asarray(value).dtype.kind == "u":
        raise InputError(f"{name} holds unsigned I and Q; subtract the converter's zero level, and save signed numbers")


def _joined(i: Array, q: Array) -> Array:
    # Not i + 1j * q, which turns an infinite Q into NaN, our mark of a missing sample.
    values = np.empty(i.shape, complex)
    values.real, values.imag = i, q
    return values
