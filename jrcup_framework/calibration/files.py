"""A calibration's file: its arrays by their dotted names, and the rest as the UTF-8 bytes of one JSON object."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from ..errors import InputError
from ..io.files import PathLike, check_version, reading, writing
from ..io.variables import read_variables

FORMAT_VERSION = 2
_REST = "calibration_json"
T = TypeVar("T")


def write(record: Any, path: PathLike) -> None:
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}

    def without_arrays(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        arrays.update({prefix + name: value for name, value in values.items() if isinstance(value, np.ndarray)})
        return {
            name: without_arrays(value, f"{prefix}{name}.") if isinstance(value, dict) else value
            for name, value in values.items()
            if not isinstance(value, np.ndarray)
        }

    arrays[_REST] = np.frombuffer(json.dumps(without_arrays(attrs.asdict(record), "")).encode(), np.uint8)
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read(path: PathLike, whole: type[T], parts: Mapping[str, type]) -> T:
    with reading(path) as file:
        names = read_variables(file, []).names
        if _REST not in names:
            raise InputError("this is not a calibration; make one with jrcup calibrate")
        arrays = read_variables(file, names).values
        check_version(arrays.pop("format_version", 1), FORMAT_VERSION)
        try:
            fields = json.loads(arrays.pop(_REST).tobytes())
            for name, value in arrays.items():
                owner, _, key = name.rpartition(".")
                (fields[owner] if owner else fields)[key] = value
            return whole(**fields | {name: part(**fields[name]) for name, part in parts.items() if fields[name]})
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"the calibration is damaged ({error}); make it again") from None
