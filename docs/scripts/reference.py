"""Writes docs/reference.md from the docstrings. A test fails while the page is out of date."""

import ast
import inspect
import itertools
import re
import textwrap
from functools import cached_property
from pathlib import Path

import attrs

import jrcup_framework as jf

PAGE = Path(__file__).parents[1] / "reference.md"
HEADER = """# API reference

Written from the docstrings by `python docs/scripts/reference.py`. Values are in SI units and radians. Shapes count
`B` BSs, `U` UEs, `R` RISs, `G` transmissions, `K` subcarriers, `N` RF chains, and `N_B` and `N_R` elements.
"""
ADAPTERS = """## Older names of the toolkit

These keep working. New code is shorter with `find_paths`, `refine_paths` and `locate`."""


def signature(function):
    """From the source, so that it reads the same in every version of Python."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return f"({re.sub(r'^(self|cls)(, (/, )?)?', '', ast.unparse(arguments))})"


def prose(docstring):
    text, _, arguments = inspect.cleandoc(docstring or "").partition("\n\nArgs:\n")
    listed = re.sub(r"^    (\w+):", r"- `\1`:", re.sub(r"\n {8}", " ", arguments), flags=re.MULTILINE)
    return f"{text}\n\n{listed}".strip()


def fields(cls):
    """Each annotated attribute, with the string under it."""
    body = ast.parse(inspect.getsource(cls)).body[0].body
    for node, following in itertools.pairwise([*body, None]):
        if isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
            described = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
            yield node.target.id, following.value.value if described else ""


def members(cls):
    yield from fields(cls)
    slotted = getattr(vars(cls).get("__getattr__"), "__defaults__", None) if attrs.has(cls) else None
    for name, member in (vars(cls) | (slotted[0] if slotted else {})).items():
        function = getattr(member, "__func__", member)
        if name.startswith("_"):
            continue
        if isinstance(member, property | cached_property) or (slotted and name in slotted[0]):
            yield name, member.__doc__
        elif inspect.isfunction(function):
            yield name + signature(function), function.__doc__


def entry(name, value):
    if inspect.isfunction(function := inspect.unwrap(value) if callable(value) else value):
        return f"### `{name}{signature(function)}`\n\n{prose(function.__doc__)}"
    if not inspect.isclass(value):
        return f"### `{name}`"
    described = ast.get_docstring(ast.parse(inspect.getsource(value)).body[0])
    listed = list(members(value))
    plain = ", ".join(f"`{own}`" for own, text in listed if not text)
    lines = [f"- `{own}`: {' '.join(text.split())}" for own, text in listed if text]
    lines += [f"- {'Also ' * bool(lines)}{plain}"] * bool(plain)
    return "\n\n".join(filter(None, [f"### `{name}`", prose(described), "\n".join(lines)]))


def is_adapter(value):
    return getattr(value, "__module__", "").startswith("jrcup_framework.toolkit.released")


def page():
    parts, seen, adapters = [HEADER.strip()], set(), []
    for module in (jf, jf.model, jf.toolkit, jf.testing):
        parts.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            if not (name in seen or name.startswith("_") or inspect.ismodule(value := getattr(module, name))):
                (adapters if is_adapter(value) else parts).append(entry(name, value).strip())
                seen.add(name)
    return "\n\n".join([*parts, ADAPTERS, *adapters]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
