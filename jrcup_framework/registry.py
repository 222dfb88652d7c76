"""Finds components and named pipelines: through the entry-point group `jrcup`, and through `register`."""

import inspect
import threading
import warnings
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any, TypeVar

import attrs
import pluggy

from .component import Component
from .errors import InputError, JrcupWarning, unknown_name
from .interfaces import KINDS
from .model.fields import converted_field
from .options import option_keys, python_options

T = TypeVar("T")
PIPELINE = "pipeline"

hookimpl = pluggy.HookimplMarker("jrcup")
_hookspec = pluggy.HookspecMarker("jrcup")


class _Hooks:
    @_hookspec
    def jrcup_components(self) -> Mapping[str, type] | None:
        """Component classes by name."""

    @_hookspec
    def jrcup_pipelines(self) -> Mapping[str, Callable[[], Any]] | None:
        """Functions that build a pipeline, by name."""


@attrs.frozen
class Entry:
    """A registered component class, or a function that builds a pipeline."""

    kind: str
    name: str
    factory: Any
    origin: str

    @property
    def is_built_in(self) -> bool:
        return self.origin.startswith("jrcup-framework ")

    @property
    def summary(self) -> str:
        return inspect.cleandoc(self.factory.__doc__ or "").partition("\n")[0]

    @property
    def options(self) -> dict[str, Any]:
        """Each option's default, by its Python name; `inspect.Parameter.empty` if it is required."""
        if self.kind == PIPELINE:
            return {}
        parameters = inspect.signature(self.factory).parameters
        return {name: parameters[name].default for name in option_keys(self.factory)}


def _entry(name: str, factory: Any, distribution: str = "") -> Entry:
    if not isinstance(name, str) or not name.strip():
        raise InputError('a name must be text, as in @jf.register("mine")')
    path = f"{getattr(factory, '__module__', '?')}.{getattr(factory, '__qualname__', factory)}"
    origin = f"{distribution} ({path})" if distribution else path
    if inspect.isfunction(factory):
        return Entry(PIPELINE, name, factory, origin)
    if not (isinstance(factory, type) and issubclass(factory, tuple(KINDS.values()))):
        bases = ", ".join(base.__name__ for base in KINDS.values())
        raise InputError(f"{path} must be a subclass of one of {bases}, or a function that builds a pipeline")
    if inspect.isabstract(factory):
        raise InputError(f"{path} must define {', '.join(sorted(getattr(factory, '__abstractmethods__', ())))}()")
    return Entry(getattr(factory, "kind", ""), name, factory, origin)


def _clash(first: Entry, second: Entry) -> str:
    return f"the {first.kind} name {first.name!r} is claimed by both {first.origin} and {second.origin}; rename one"


class Registry:
    """Names are unique within a kind. Installed plugins are loaded on first use."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._entries: dict[tuple[str, str], Entry] = {}
        self._clashes: dict[tuple[str, str], str] = {}
        self._discovered = False
        self._lock = threading.RLock()

    def entries(self) -> dict[tuple[str, str], Entry]:
        with self._lock:
            if not self._discovered:
                self._discovered = True
                self._discover()
        return self._entries

    def _discover(self) -> None:
        # Built-ins first, so that other plugins can build on them while they are imported.
        points = sorted(metadata.entry_points(group="jrcup"), key=lambda p: (p.name != "builtin", p.name))
        for point in points:
            source = point.dist.name if point.dist else point.name
            # pluggy's own loader would let one broken entry point stop the rest.
            try:
                found = [_entry(name, factory, source) for name, factory in _offers(point)]
                # A module may instead register its components itself, as it is imported.
                if not found and not any(
                    entry.origin.startswith(point.module.partition(".")[0] + ".") for entry in self._entries.values()
                ):
                    raise InputError("it offers nothing; give it the hook jrcup_components or jrcup_pipelines")
            except (Exception, SystemExit) as error:
                self.problems.append(
                    f"plugin {point.name!r} of {source} was not loaded: {type(error).__name__}: {error}"
                )
                continue
            for entry in found:
                held = self._entries.setdefault((entry.kind, entry.name), entry)
                if held.factory is not entry.factory:
                    self._clashes[entry.kind, entry.name] = _clash(held, entry)
                    self.problems.append(_clash(held, entry))
        for problem in self.problems:
            warnings.warn(problem, JrcupWarning, stacklevel=2)

    def add(self, entry: Entry) -> None:
        held = self.entries().get((entry.kind, entry.name))
        # Running a notebook's cell again defines the same class again; that is no clash.
        redefined = held is not None and held.origin == entry.origin and "<locals>" not in entry.origin
        if held is not None and held.factory is not entry.factory and not redefined:
            raise InputError(_clash(held, entry))
        self._entries[entry.kind, entry.name] = entry

    def find(self, kind: str, name: str) -> Entry:
        entries = self.entries()
        if (kind, name) in self._clashes:
            raise InputError(self._clashes[kind, name])
        if (kind, name) not in entries:
            error = unknown_name(kind, name, [known for held, known in entries if held == kind])
            elsewhere = [f" ({name!r} is among the {held}s)" for held, known in entries if known == name]
            raise InputError(f"{error}{''.join(elsewhere)}")
        return entries[kind, name]

    def name_of(self, component: object) -> str:
        """The registered name of an instance's class, or else the class's own."""
        names = (entry.name for entry in self.entries().values() if entry.factory is type(component))
        return next(names, type(component).__name__)


def _offers(point: metadata.EntryPoint) -> list[tuple[str, Any]]:
    plugin = point.load()
    if isinstance(plugin, type) and issubclass(plugin, Component):
        return [(point.name, plugin)]
    if inspect.isfunction(plugin):
        raise InputError(
            f"its entry point names the function {plugin.__name__}; name the module {point.module} instead"
        )
    manager = pluggy.PluginManager("jrcup")
    manager.add_hookspecs(_Hooks)
    manager.register(plugin := plugin() if isinstance(plugin, type) else plugin)
    for name in ("jrcup_components", "jrcup_pipelines"):
        if hasattr(plugin, name) and manager.parse_hookimpl_opts(plugin, name) is None:
            raise InputError(f"{name} is not marked as a hook; put @jf.hookimpl before it")
    manager.check_pending()
    tables = manager.hook.jrcup_components() + manager.hook.jrcup_pipelines()
    return [offer for table in tables for offer in table.items()]


REGISTRY = Registry()


def register(name: str) -> Callable[[T], T]:
    """Decorates a component class, or a function that builds a pipeline, to make it known by name."""
    if not isinstance(name, str):
        raise InputError('register needs a name, as in @jf.register("mine")')

    def decorate(factory: T) -> T:
        REGISTRY.add(_entry(name, factory))
        return factory

    return decorate


def registered(kind: str | None = None) -> list[Entry]:
    """Everything registered, or one kind, such as "estimator", "effect", "tracker" or "pipeline"."""
    order = [*KINDS, PIPELINE]
    if kind is not None and kind not in order:
        raise unknown_name("kind", kind, order)
    entries = [entry for entry in REGISTRY.entries().values() if kind in (None, entry.kind)]
    return sorted(entries, key=lambda entry: order.index(entry.kind))


def create(kind: Any, component: Any, /, **options: Any) -> Any:
    """A component of a kind (`jf.Refiner` or "refiner").

    `component` is a registered name, a class, a mapping with `name` and options, or an instance.
    """
    if isinstance(kind, str) and kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    base = KINDS[kind] if isinstance(kind, str) else kind
    if isinstance(component, base):
        if options:
            raise InputError(f"options go with a name or a class; give them to {type(component).__name__}()")
        return component
    if isinstance(component, Mapping):
        options = {**component, **options}
        if "name" not in options:
            raise InputError(f"the {base.kind} needs a name beside its options")
        component = options.pop("name")
    if isinstance(component, str):
        label, cls = component, REGISTRY.find(base.kind, component).factory
    elif isinstance(component, type) and issubclass(component, base):
        label, cls = component.__name__, component
    else:
        raise InputError(f"the {base.kind} must be a registered name or a {base.__name__}, not {component!r:.60}")
    arguments = python_options(cls, options, f"{label} option")
    try:
        inspect.signature(cls).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{base.kind} {label!r}: {error}") from None
    return cls(**arguments)


def component_field(kind: type, default: Any = attrs.NOTHING) -> Any:
    """An attrs field that holds a component, given in any form that `create` takes."""
    return converted_field(lambda value, _: create(kind, value), default)
