"""Scenario files: TOML, and workspaces of the paper's MATLAB code."""

import re
import tomllib
import warnings
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning, unknown_name
from ..options import in_file_terms, option_keys, python_options
from ..registry import registered
from ..simulation.link_budget import BUDGET
from ..simulation.named import KEYKHOSRAVI_BY_SUBCARRIER, NAMED
from ..simulation.scenario import Scenario
from . import workspaces
from .axes import Fields
from .files import PathLike, check_version, read_text, reading
from .plain import from_plain
from .units import warn_of_units
from .variables import file_kind, read_variables

FORMAT_VERSION = 2
_SLASHES = "write a path with / in place of \\"
_REMEDIES = {
    r"\\": _SLASHES,
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    "[\u2018\u2019\u201c-\u201e]": 'use straight quotes: "',
    "\u00a0": "it holds a no-break space, so type its spaces again",
    r"=\s*[+-]?\d+,\d": "write decimals with a point, and several numbers within [ ]",
    "": 'a line looks like ue_position_m = [3, 2, 1] or beams = "dft"',
}


def load_scenario(path: PathLike) -> Scenario:
    """Reads a scenario from a TOML file or a MATLAB workspace, whatever the file's name."""
    with reading(path) as file:
        if file_kind(file) is None:
            scenario = _from_toml(file)
            warn_of_units(path, scenario.setup, {"ris_orientation_deg": scenario.ris_orientation})
        else:
            values, names = read_variables(file, workspaces.SCENARIO_FIELDS)
            if "sp" not in names:
                raise InputError("a capture holds no truth; a scenario is a TOML file, or a workspace with sp")
            scenario = workspaces.scenario(Fields(values))
    devices = np.vstack([scenario.ue_positions, scenario.ris_positions])
    if scenario.room is not None and ((devices < scenario.room[0]) | (devices > scenario.room[1])).any():
        warnings.warn(f"{path}: a UE or the RIS lies outside room_m, so fixes may fail", JrcupWarning, stacklevel=2)
    return scenario


def _from_toml(path: Path) -> Scenario:
    text = read_text(path)
    try:
        table = _normalised(tomllib.loads(text), path.parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}{_syntax_remedy(text, str(error))}") from None
    check_version(version := table.pop("format_version", 1), FORMAT_VERSION)
    base = table.pop("base", None)
    if base not in (None, *NAMED):
        raise unknown_name("base", base, NAMED)
    keys = option_keys(Scenario)
    for key, value in table.items():
        if key not in keys.values():
            raise unknown_name("key", key, [*keys.values(), "base", "format_version"])
        _check_component_keys(value)
    if base == "keykhosravi" and version == 1 and not table.keys() & {keys[name] for name in chain(*BUDGET.values())}:
        table = {name: value for name, value in KEYKHOSRAVI_BY_SUBCARRIER.items() if keys[name] not in table} | table
    required = [keys[field.name] for field in attrs.fields(Scenario) if field.default is attrs.NOTHING]
    required = (
        ["bs_orientation_deg", *required]
        if table.get("monostatic")
        else ["bs_position_m", "bs_orientation_deg", *required]
    )
    if base is None and (missing := [key for key in required if key not in table]):
        raise InputError(f'{", ".join(missing)} must be given, or start from the paper\'s with base = "paper"')
    try:
        table = from_plain(table)
    except (TypeError, ValueError):
        raise InputError("real and imag must be arrays of numbers of the same shape") from None
    try:
        scenario = Scenario.named(base, **table) if base else Scenario(**python_options(Scenario, table, "key"))
        # Building the set-up now lets what is wrong with the beams or the channel name this file.
        _ = scenario.setup
    except InputError as error:
        raise InputError(in_file_terms(error, keys)) from None
    return scenario


def _syntax_remedy(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    remedy = next(remedy for pattern, remedy in _REMEDIES.items() if re.search(pattern, line))
    return f", in: {line:.80}; {remedy}" if line else f"; {remedy}"


def _normalised(value: Any, folder: Path) -> Any:
    """With keys in lower case, and any `file` taken from the scenario's own folder."""
    if isinstance(value, list):
        return [_normalised(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    table = {"_".join(key.lower().split()): _normalised(item, folder) for key, item in value.items()}
    if len(table) < len(value):
        raise InputError(f"a key is given twice among {', '.join(value)}; keep one")
    if isinstance(table.get("file"), str):
        if re.search("[\b\t\n\f\r]", table["file"]):
            raise InputError(f"file is {table['file']!r}, as a backslash starts an escape; {_SLASHES}")
        table["file"] = str(folder / table["file"])
    return table


def _check_component_keys(value: Any, kinds: Sequence[str] = ("channel", "beams")) -> None:
    """Refuses an option's Python name where its key names a unit, as the unit would be a guess, and stray keys."""
    for item in value if isinstance(value, list) else ():
        _check_component_keys(item, ["effect"])
    if not isinstance(value, dict):
        return
    for entry in (entry for kind in kinds for entry in registered(kind)):
        if entry.name == value.get("name"):
            options = option_keys(entry.factory)
            if stray := [key for key in option_keys(Scenario).values() if key in value and key not in options.values()]:
                raise InputError(
                    f"{stray[0]} is the scenario's key, not one of {entry.name}; move it above the first [table]"
                )
            for name, key in options.items():
                if name in value and name != key:
                    raise unknown_name(f"{entry.name} key", name, [key])
    for item in value.values():
        _check_component_keys(item)
