"""A digest of options and of the code behind them, which decides whether stored rows still hold.

The user's own code is followed function by function, through the globals and closures that it reads, so that
editing one class of a script leaves the others' rows alone. Installed plugins count by their source files, and
other libraries by their version.
"""

import contextlib
import hashlib
import importlib.util
import sys
import types
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ..interfaces import Component
from ..registry import REGISTRY, Entry
from .bytecode import uses
from .origins import installation_digest, is_installed, is_users, library_versions, package_digest, package_places


class Fingerprint:
    """Walks values, and notes what a worker must be sent to run them."""

    def __init__(self, *values: Any) -> None:
        self.modules: set[str] = set()
        """The user's modules that were met."""
        self.imported: set[str] = set()
        """Those of them that a function imports when it runs."""
        self.entries: list[Entry] = []
        """The user's registered components that were met, or named by some text."""
        self._hasher = hashlib.sha256()
        self._seen: dict[int, Any] = {}
        self._open: set[int] = set()
        self._text(installation_digest(), library_versions())
        self._add(values)

    def __str__(self) -> str:
        return self._hasher.hexdigest()[:24]

    def _text(self, *parts: object) -> None:
        self._hasher.update(ascii(parts).encode())

    def _add(self, value: Any) -> None:
        if isinstance(value, str):
            self._text(value)
            for entry in [entry for entry in REGISTRY.entries().values() if entry.name == value]:
                self._add(entry.factory)
        elif value is None or isinstance(value, int | float | complex | bytes):
            self._text(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._text(value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest())
        elif isinstance(value, type | types.FunctionType | types.ModuleType):
            self._text(getattr(value, "__qualname__", value.__name__))
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                self._add_definition(value)
        elif id(value) not in self._open:
            self._open.add(id(value))
            self._text(type(value).__qualname__)
            for part in _parts(value):
                self._add(part)
            self._text("end")
            self._open.remove(id(value))

    def _add_definition(self, value: Any) -> None:
        module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__ or "__main__"
        is_function = isinstance(value, types.FunctionType)
        if is_installed(value.__code__.co_filename) if is_function else not is_users(module):
            package = module.partition(".")[0]
            self._text(module, str(getattr(sys.modules.get(package), "__version__", "")))
            if isinstance(value, type) and issubclass(value, Component):
                self._text(package_digest(package))
                self._add(value.__bases__)
            if is_function:
                # A library's decorator may wrap the user's code.
                self._add([vars(value).get("__wrapped__"), vars(value).get("registry")])
            return
        if is_users(module):
            self.modules.add(module)
        self.entries += [entry for entry in REGISTRY.entries().values() if entry.factory is value]
        if is_function:
            self._add_function(value)
            return
        self._add({name: member for name, member in sorted(vars(value).items()) if _matters(name, member)})
        if isinstance(value, type):
            fields = attrs.fields(value) if attrs.has(value) else ()
            self._add([value.__bases__, [(field.default, field.converter, field.validator) for field in fields]])

    def _add_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self._add([code, function.__defaults__, function.__kwdefaults__, vars(function)])
        outer, used = dict(function.__globals__), uses(code)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                outer[name] = cell.cell_contents
        for name in sorted(used.loaded & outer.keys()):
            if name in used.whole and isinstance(outer[name], types.ModuleType):
                self._add(outer[name])
            elif name in used.read or type(outer[name]) not in (list, deque, dict, int, float):
                self._add_member(name, outer[name], used.mentioned, ())
        for name, dots in used.imports:
            with contextlib.suppress(ImportError, ValueError):
                name = importlib.util.resolve_name("." * dots + name, function.__globals__.get("__package__"))
                if not all(map(is_installed, package_places(name.partition(".")[0]))):
                    # What counts is the module that will run, which is not the file if that was edited since.
                    self._add_member(name, importlib.import_module(name), used.mentioned, ())
                    self.imported.add(name)

    def _add_member(self, name: str, value: Any, mentioned: list[str], within: tuple[Any, ...]) -> None:
        """Of one of the user's modules, only the attributes that the function mentions count."""
        self._text(name)
        if not (isinstance(value, types.ModuleType) and is_users(value.__name__)):
            self._add(value)
        elif value not in within:
            self.modules.add(value.__name__)
            for attribute in (attribute for attribute in mentioned if attribute in vars(value)):
                self._add_member(attribute, vars(value)[attribute], mentioned, (*within, value))


def _parts(value: Any) -> list[Any]:
    """What a value consists of. Names become bytes, as only text that is data may name a component."""
    if isinstance(value, types.CodeType):
        names = ascii((value.co_names, value.co_varnames)).encode()
        return [value.co_code, names, value.co_consts, value.co_exceptiontable]
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (set, frozenset):
        return sorted(value, key=repr)
    if type(value) in (dict, types.MappingProxyType):
        return [(ascii(key).encode() if isinstance(key, str) else key, item) for key, item in value.items()]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, classmethod | staticmethod) or hasattr(type(value), "cache_info"):
        return [value.__wrapped__]
    if attrs.has(type(value)):
        state = {field.name: getattr(value, field.name, None) for field in attrs.fields(type(value))}
        return [type(value), state, getattr(value, "__dict__", None)]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # A lock or an open file: only its kind can count.
        return [type(value)]
    return [recipe] if isinstance(recipe, str) else [list(p) if isinstance(p, Iterator) else p for p in recipe]


def _matters(name: str, member: Any) -> bool:
    """Leaves out what Python and attrs put in a class or module, some of which differs from process to process."""
    if name.startswith("__") and isinstance(member, types.FunctionType):
        return name == "__getattr__" or not member.__code__.co_filename.startswith("<attrs")
    slot = isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
    return not (name.startswith(("__", "_abc_")) or slot)
