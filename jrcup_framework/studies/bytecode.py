"""Which outer names a function's code depends on."""

import dis
import types
from collections.abc import Iterator
from typing import NamedTuple

_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME", "LOAD_CLASSDEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


class Uses(NamedTuple):
    loaded: set[str]
    read: set[str]
    """Those of `loaded` that are not only appended to or counted up, as a log or a counter is."""
    whole: set[str]
    """Those of `loaded` that are used other than through an attribute."""
    mentioned: list[str]
    """Every attribute and global name."""
    imports: list[tuple[str, int]]
    """Module names, each with its number of leading dots."""


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_objects(constant)


def uses(code: types.CodeType) -> Uses:
    """A pattern that another Python version compiles differently counts as read, which is the safe side."""
    found = Uses(set(), set(), set(), sorted({name for inner in _code_objects(code) for name in inner.co_names}), [])
    every = (step for inner in _code_objects(code) for step in dis.get_instructions(inner))
    steps = [step for step in every if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            found.imports.append((step.argval, steps[index - 2].argval))
        if step.opname not in _LOADS:
            continue
        first, second, third = (steps[index + 1 : index + 4] + [step] * 3)[:3]
        appended = first.opname in _ATTRIBUTES and first.argval in ("append", "extend")
        counted = second.argrepr == "+=" and third.opname.startswith("STORE") and third.argval == step.argval
        item_counted = first.opname == "LOAD_CONST" and second.opname == third.opname == "COPY"
        found.loaded.add(step.argval)
        if not (appended or counted or item_counted):
            found.read.add(step.argval)
        if first.opname not in _ATTRIBUTES:
            found.whole.add(step.argval)
    return found
