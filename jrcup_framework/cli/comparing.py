"""`jrcup compare`."""

import tomllib
from pathlib import Path
from typing import Any

import joblib

from ..errors import InputError, unknown_name
from ..options import option_keys
from ..pipeline import pipeline
from ..registry import registered
from ..reports.comparison import compare
from ..reports.tables import headline_table, remarks
from ..simulation.scenario import Scenario
from .output import print_table, tell
from .scenarios import chosen_scenario, numbers


def run(
    path: str | None,
    names: list[str],
    snr: str | None,
    sweeps: list[str],
    beams: list[str],
    out: str,
    options: dict[str, Any],
) -> None:
    scenario = chosen_scenario(path)
    sweep: dict[str, list[Any]] = {}
    for key, values in [*map(_sweep, sweeps), *([] if snr is None else [("snr_db", numbers(snr, "--snr"))])]:
        sweep.setdefault(key, []).extend(values)
    if not sweep:
        sweep["snr_db"] = [0.0, 10.0, 20.0] if scenario.snr_db is None else [scenario.snr_db]
    designs = dict(_pair(text, "--beams", "somp=random-unstructured") for text in beams)
    names = names or _suited(scenario, designs)
    options["workers"] = options["workers"] or min(joblib.cpu_count(), 4)
    results = compare(names, scenario, sweep=sweep, beams=designs, out=out, progress=True, **options)
    header, rows = headline_table(results)
    print_table(header, rows)
    for note in remarks(results):
        tell(note)
    tell(f"Report: {Path(out) / 'report.html'}")


def _suited(scenario: Scenario, designs: dict[str, str]) -> list[str]:
    names = []
    for entry in registered("pipeline"):
        own = scenario.replace(beams=designs[entry.name]) if entry.name in designs else scenario
        if reason := pipeline(entry.name).objection(own.setup):
            tell(f"Leaving out {entry.name}: {reason.partition(';')[0].rpartition('set-up: ')[2]}")
        else:
            names.append(entry.name)
    return names


def _pair(text: str, option: str, example: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise InputError(f"{option} is written like {example}, not {text!r}")
    return key.strip(), value.strip()


def _sweep(text: str) -> tuple[str, list[Any]]:
    key, values = _pair(text, "--sweep", "ris_power_dbm=-10,0")
    keys = option_keys(Scenario).values()
    if key.partition(".")[0] not in keys:
        raise unknown_name("--sweep key", key, keys)
    try:
        return key, tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        return key, [name.strip() for name in values.split(",")]
