"""What a worker is sent. The user's own code travels by value: a worker may lack it, or hold an older version."""

import functools
import io
import sys
import types
from collections.abc import Callable
from typing import Any, TypeAlias

import cloudpickle

from ..errors import InputError
from ..registry import REGISTRY
from .origins import installation_digest, is_users

Payload: TypeAlias = tuple[str, bytes]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _cached_property(function: Callable[..., Any], name: str) -> Any:
    member = functools.cached_property(function)
    member.attrname = name
    return member


def _register_all(dispatcher: Any, registry: dict[type, Callable[..., Any]]) -> None:
    for kind, function in registry.items():
        dispatcher.register(kind, function)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, names: set[str]) -> None:
        super().__init__(file)
        self._names = names

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self._names.update(value.co_names)
        if isinstance(value, functools.cached_property):
            return _cached_property, (value.func, value.attrname)
        if hasattr(type(value), "cache_info") and is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, types.FunctionType) and "dispatch" in vars(value) and "registry" in vars(value):
            registry = dict(vars(value)["registry"])
            if is_users(value.__module__):
                return functools.singledispatch, (registry[object],), registry, None, None, _register_all
        return super().reducer_override(value)


def pickled(value: Any, names: set[str] | None = None) -> bytes:
    """`names` gets those that the pickled functions mention."""
    buffer = io.BytesIO()
    _Pickler(buffer, set() if names is None else names).dump(value)
    return buffer.getvalue()


def _travels(value: Any) -> bool:
    try:
        return bool(pickled(value))
    except Exception:
        return False


def _with_imports(runner: Any, modules: dict[str, types.ModuleType]) -> bytes:
    """With the user's registered components, and those of their modules that a function may import when it runs."""
    entries = [entry for entry in REGISTRY.entries().values() if is_users(entry.factory.__module__) and _travels(entry)]
    imported: dict[str, types.ModuleType] = {}
    while True:
        data = pickled((runner, entries, imported), names := set[str]())
        more = {
            name: module for name, module in modules.items() if name in names - imported.keys() and _travels(module)
        }
        if not more:
            return data
        imported |= more


def pack(runner: Any) -> Payload:
    users_modules = {
        name: module
        for name, module in list(sys.modules.items())
        if getattr(module, "__file__", None) and is_users(name)
    }
    users_modules = {name: module for name, module in users_modules.items() if module.__name__ == name != "__main__"}
    failure = None
    for modules in (users_modules, {}):
        added = [modules[name] for name in modules.keys() - cloudpickle.list_registry_pickle_by_value()]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return installation_digest(), _with_imports(runner, modules)
        except Exception as error:  # By reference, a module may still be importable there.
            failure = error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    raise InputError(
        f"a component cannot be sent to workers ({failure}); check_component finds which, or use one worker and no "
        "time limit"
    )


@functools.lru_cache(maxsize=1)
def unpack(payload: Payload) -> Any:
    if payload[0] != installation_digest():
        raise InputError("a worker runs another version of jrcup-framework; install the same one and restart it")
    runner, entries, imported = cloudpickle.loads(payload[1])
    sys.modules.update(imported)
    REGISTRY.entries().update({(entry.kind, entry.name): entry for entry in entries})
    return runner
