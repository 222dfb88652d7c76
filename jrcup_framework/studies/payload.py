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
from .fingerprint import Fingerprint
from .origins import installation_digest, is_users
from .trials import PointRunner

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
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, functools.cached_property):
            return _cached_property, (value.func, value.attrname)
        if hasattr(type(value), "cache_info") and is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, types.FunctionType) and "dispatch" in vars(value) and "registry" in vars(value):
            registry = dict(vars(value)["registry"])
            if is_users(value.__module__):
                return functools.singledispatch, (registry[object],), registry, None, None, _register_all
        return super().reducer_override(value)


def pickled(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def pack(runner: PointRunner) -> Payload:
    found = Fingerprint(runner.scenario, runner.pipelines, runner.beams, runner.redraw)
    names = found.modules & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
    failure = None
    for modules in ([sys.modules[name] for name in names], []):
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            imported = {name: sys.modules[name] for name in found.imported}
            return installation_digest(), pickled((runner, found.entries, imported))
        except Exception as error:  # By reference, a module may still be importable there.
            failure = error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    raise InputError(
        f"a component cannot be sent to workers ({failure}); check_component finds which, or use one worker"
    )


@functools.lru_cache(maxsize=1)
def unpack(payload: Payload) -> PointRunner:
    if payload[0] != installation_digest():
        raise InputError("a worker runs another version of jrcup-framework; install the same one and restart it")
    runner, entries, imported = cloudpickle.loads(payload[1])
    sys.modules.update(imported)
    REGISTRY.entries().update({(entry.kind, entry.name): entry for entry in entries})
    return runner
