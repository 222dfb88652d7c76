"""A digest of options, versions and the components' source, under which a study's rows are stored.

It cannot see what else that source reaches, such as a constant or a file. Running stored trials again does.
"""

import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ..component import Component
from .origins import installation_digest, is_users, library_versions, package_digest


def fingerprint(*values: Any) -> str:
    hasher = hashlib.sha256()
    for part in _described((installation_digest(), library_versions(), values), set()):
        hasher.update(ascii(part).encode())
    return hasher.hexdigest()[:24]


def _described(value: Any, within: set[int]) -> Iterator[Any]:
    if value is None or isinstance(value, str | int | float | complex | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, type | types.FunctionType):
        yield from map(_definition, getattr(value, "__mro__", [value]))
    elif id(value) not in within:
        yield type(value).__qualname__
        for part in _parts(value):
            yield from _described(part, within | {id(value)})
        yield "end"


def _definition(value: Any) -> tuple[str, ...]:
    """The user's own code by its source, an installed plugin by all its files, and a library by its version."""
    module = value.__module__ or "__main__"
    if is_users(module):
        try:
            return value.__qualname__, inspect.getsource(value)
        except (OSError, TypeError):  # As for a class in a notebook.
            return (value.__qualname__,)
    package, is_plugin = module.partition(".")[0], isinstance(value, type) and issubclass(value, Component)
    version = package_digest(package) if is_plugin else str(getattr(sys.modules.get(package), "__version__", ""))
    return module, value.__qualname__, version


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (set, frozenset):
        return sorted(value, key=repr)
    if type(value) in (dict, types.MappingProxyType):
        return list(value.items())
    if attrs.has(type(value)):
        state = {field.name: getattr(value, field.name, None) for field in attrs.fields(type(value))}
        # What a `cached_property` has stored follows from the fields.
        kept = getattr(value, "__dict__", {}).items()
        return [type(value), state, {name: part for name, part in kept if not hasattr(type(value), name)}]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # A lock, a module or an open file: only its kind can count.
        return [type(value)]
    return [recipe] if isinstance(recipe, str) else [list(p) if isinstance(p, Iterator) else p for p in recipe]
