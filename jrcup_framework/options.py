"""The options of components and scenarios, by their Python names or by their keys in files."""

import inspect
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import attrs
import numpy as np

from .errors import InputError, unknown_name

T = TypeVar("T")


def option_keys(cls: type) -> dict[str, str]:
    """Each option's key in files, by its Python name."""
    return _option_keys(cls)


@lru_cache(maxsize=256)
def _option_keys(cls: type) -> dict[str, str]:
    if attrs.has(cls) and "__attrs_attrs__" in vars(cls):
        return {str(f.alias): f.metadata.get("key", f.alias) for f in attrs.fields(cls) if f.init}
    parameters = inspect.signature(cls).parameters.values()
    return {p.name: p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def option_values(instance: object) -> dict[str, Any]:
    """The options that an instance holds, by their Python names."""
    return {name: getattr(instance, name) for name in option_keys(type(instance)) if hasattr(instance, name)}


def to_si(key: str, value: Any) -> Any:
    """A value from the unit that its key names."""
    if value is None or not key.endswith(("_deg", "_dbm")):
        return value
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "fiu":
        raise InputError(f"{key} must hold numbers, not {value!r:.60}")
    with np.errstate(over="ignore"):
        return np.radians(numbers.astype(float)) if key.endswith("_deg") else 10 ** (numbers / 10 - 3)


def from_si(key: str, value: Any) -> Any:
    """A value in the unit that its key names."""
    if value is None or not key.endswith(("_deg", "_dbm")):
        return value
    with np.errstate(divide="ignore"):
        return np.degrees(value) if key.endswith("_deg") else 10 * np.log10(value) + 30


def python_options(cls: type, given: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """`given` with keys from files turned into Python names and SI units."""
    keys = option_keys(cls)
    names = {key: name for name, key in keys.items()}
    options = {}
    for key, value in given.items():
        if key not in keys and key not in names:
            raise unknown_name(owner, key, [*keys, *names])
        name = key if key in keys else names[key]
        if name in options:
            raise InputError(f"{name} and {keys[name]} are the same {owner}; give one of them")
        options[name] = value if key in keys else to_si(key, value)
    return options


def changed(instance: T, changes: Mapping[str, Any]) -> T:
    """A copy with other options. A dotted name changes an option of an option."""
    cls = type(instance)
    owner = f"{cls.__name__} field"
    options = option_values(instance)
    options |= python_options(cls, {key: value for key, value in changes.items() if "." not in key}, owner)
    if hidden := [name for name in option_keys(cls) if name not in options]:
        raise InputError(f"{cls.__name__} cannot be copied, as it does not keep {hidden[0]} under that name")
    nested: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        outer, dot, inner = key.partition(".")
        if dot:
            nested.setdefault(outer, {})[inner] = value
    copy = cls(**options)
    for outer, inner_changes in nested.items():
        part = getattr(copy, outer) if outer in options else None
        if isinstance(part, tuple) and all(hasattr(item, "kind") for item in part):
            options[outer] = _changed_items(outer, part, inner_changes)
        elif hasattr(part, "kind") or (attrs.has(type(part)) and outer == "trajectory"):
            options[outer] = _changed_component(outer, part, inner_changes)
        else:
            raise unknown_name("component", outer, [n for n in options if hasattr(getattr(copy, n), "kind")])
    return cls(**options) if nested else copy


def _changed_component(name: str, component: T, changes: Mapping[str, Any]) -> T:
    keys = option_keys(type(component))
    for key in changes:
        if key.partition(".")[0] not in (*keys, *keys.values()):
            error = unknown_name(f"{type(component).__name__} option", key, keys)
            raise InputError(f"{error} (for another {name}'s options, set {name} first)")
    return changed(component, changes)


def _changed_items(name: str, components: tuple[T, ...], changes: Mapping[str, Any]) -> tuple[T, ...]:
    by_index: dict[str, dict[str, Any]] = {str(index): {} for index in range(len(components))}
    for key, value in changes.items():
        index, _, option = key.partition(".")
        if index not in by_index or not option:
            raise InputError(
                f"{name}.{key} must name one of the {len(components)} {name} by its place, as {name}.0.option"
            )
        by_index[index][option] = value
    return tuple(_changed_component(name, *pair) for pair in zip(components, by_index.values(), strict=True))


def in_file_terms(error: InputError, keys: Mapping[str, str]) -> str:
    """An error's message with Python names replaced by the keys that the user wrote."""
    # The choices are names as the user must write them, though one may also be a field's, as the channel room is.
    message, *choices = str(error).partition("; the choices are: ")
    in_keys = re.sub(r"(?<!channel )(?<!['\w])\w+(?!['\w])", lambda word: keys.get(word[0], word[0]), message)
    return "".join([in_keys, *choices])
