"""Scenarios, components and pipelines as plain data, for TOML and JSON, and back."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..component import Component
from ..model.propagation import Rays
from ..options import option_keys, option_values
from ..pipeline import Pipeline
from ..registry import REGISTRY
from ..simulation.scenario import Scenario
from ..simulation.trajectory import Trajectory

OPAQUE = "python_object"
"""The key that marks a value which plain data can describe but not rebuild."""


def to_plain(value: Any) -> Any:
    """Options keep their Python names and SI units, so that nothing is rounded."""
    if isinstance(value, Scenario | Component | Pipeline | Rays | Trajectory):
        name = {"name": REGISTRY.name_of(value)} if isinstance(value, Component) else {}
        options = option_values(value)
        hidden = {OPAQUE: type(value).__qualname__} if len(options) < len(option_keys(type(value))) else {}
        return name | to_plain(options) | hidden | name
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": array.real.tolist(), "imag": array.imag.tolist()}
        return to_plain(array.tolist()) if array.dtype.kind not in "fiub" else array.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return {OPAQUE: getattr(value, "__qualname__", type(value).__qualname__)}


def holds_objects(plain: Any) -> bool:
    if isinstance(plain, dict):
        return OPAQUE in plain or any(map(holds_objects, plain.values()))
    return isinstance(plain, list) and any(map(holds_objects, plain))


def from_plain(value: Any) -> Any:
    """Restores complex arrays. Components stay mappings, which `create` takes."""
    if isinstance(value, dict):
        if value.keys() == {"real", "imag"}:
            return np.asarray(value["real"], float) + 1j * np.asarray(value["imag"], float)
        return {key: from_plain(item) for key, item in value.items()}
    return [from_plain(item) for item in value] if isinstance(value, list) else value
