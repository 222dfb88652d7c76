"""Describes the public surface as plain data. `python tests/surface.py FILE` stores it when a release is made."""

import enum
import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

import typer.main

import jrcup_framework as jf
from jrcup_framework.cli import app
from jrcup_framework.options import option_keys

MODULES = ("jrcup_framework", "jrcup_framework.model", "jrcup_framework.toolkit", "jrcup_framework.testing")


def arguments(function):
    """Each argument's name, kind and default. A default that is not plain data is only noted as present."""

    def default(value):
        plain = value is None or type(value) in (bool, int, float, str)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    try:
        return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return None


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jrcup_")]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    return {name: arguments(member) if inspect.isroutine(member := getattr(cls, name)) else None for name in names}


def described(value):
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return {}
    is_enum = inspect.isclass(value) and issubclass(value, enum.Enum)
    record = {"home": value.__module__, "arguments": None if is_enum else arguments(value)}
    return record | {"members": members(value)} if inspect.isclass(value) else record


def registered(entry):
    if entry.kind == "pipeline":
        return {"stages": list(jf.pipeline(entry.name).stage_names)}
    return {"arguments": arguments(entry.factory), "keys": option_keys(entry.factory)}


def surface():
    root = typer.main.get_command(app)
    return {
        "names": {
            f"{module}:{name}": described(getattr(import_module(module), name))
            for module in MODULES
            for name in import_module(module).__all__
        },
        "registered": {
            f"{entry.kind}:{entry.name}": registered(entry)
            for entry in jf.registered()
            if entry.origin.startswith("jrcup-framework")
        },
        "scenario keys": option_keys(jf.Scenario),
        "flags": {
            name: {option.opts[0]: bool(option.required) for option in command.params}
            for name, command in {"": root, **root.commands}.items()
        },
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items()) + "\n}"
        for title, section in surface().items()
    )
    Path(sys.argv[1]).write_text("{" + ",\n".join(sections) + "}\n", "utf-8")
