"""`jrcup compare`."""

import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown_name
from ..options import option_keys
from ..pipeline import pipeline
from ..registry import registered
from ..reports.comparison import compare
from ..reports.tables import headline_table, remarks
from ..simulation.scenario import Scenario
from .output import print_table, tell
from .rivals import rivals, trackers, worker_count
from .scenarios import chosen_scenario, numbers

_FIRST_CHANNEL = {"name": "scatterers", "points_m": [[0, -4, 2], [4, -2, 3.5]], "seed": 0}
_FIRST_PIPELINES, _FIRST_SNRS, _FIRST_TRIALS = ["auto", "paper", "ml", "nomp"], [5.0, 20.0, 35.0], 30
"""The run without arguments must end within a minute."""
_TRIALS, _WALKS = 100, 20


def run(
    path: str | None,
    names: list[str],
    snr: str | None,
    sweeps: list[str],
    beams: list[str],
    out: str,
    options: dict[str, Any],
) -> None:
    sweep: dict[str, list[Any]] = {}
    for key, values in [*map(_sweep, sweeps), *([] if snr is None else [("snr_db", numbers(snr, "--snr"))])]:
        sweep.setdefault(key, []).extend(values)
    designs = dict(_pair(text, "--beams", "somp=random-unstructured") for text in beams)
    scenario = None if options["captures"] and path is None else chosen_scenario(path)
    options["trackers"] = trackers(options["trackers"] or [])
    if scenario is None:
        names = names or ["auto"]
    elif scenario.trajectory is not None or options["trackers"]:
        names, options["trials"] = names or ["auto"], options["trials"] or _WALKS
        options["trackers"] = options["trackers"] or ["filter", "smoother"]
    elif not (path or names or sweep or designs or options["redraw"] or options["bounds"]):
        scenario, sweep = scenario.replace(channel=_FIRST_CHANNEL), {"snr_db": _FIRST_SNRS}
        names = _FIRST_PIPELINES + [entry.name for entry in registered("pipeline") if not entry.is_built_in]
        names = [name for name in dict.fromkeys(names) if not pipeline(name).objection(scenario.setup)]
        options |= {"bounds": ["echo-crlb"], "trials": options["trials"] or _FIRST_TRIALS}
        tell("The paper's scene with two scatterers, against echo-crlb, the bound that counts their echoes.")
        tell("`jrcup compare paper` has no scatterers and every pipeline, and `jrcup benchmark` other deployments.")
    else:
        sweep = sweep or {"snr_db": [0.0, 10.0, 20.0] if scenario.snr_db is None else [scenario.snr_db]}
        names = names or _suited(scenario, designs)
    options |= {"workers": worker_count(options["workers"]), "trials": options["trials"] or _TRIALS}
    results = compare(rivals(names), scenario, sweep=sweep, beams=designs, out=out, progress=True, **options)
    header, rows = headline_table(results)
    print_table(header, rows, numbers_from=1 + len(results.swept))
    for note in remarks(results):
        tell(note)
    tell(f"Report: {Path(out) / 'report.html'}")


def _suited(scenario: Scenario, designs: dict[str, str]) -> list[str]:
    names = []
    for entry in registered("pipeline"):
        designed = scenario.replace(beams=designs[entry.name]) if entry.name in designs else scenario
        if not (reason := pipeline(entry.name).objection(designed.setup)):
            names.append(entry.name)
        else:
            tell(f"Leaving out {entry.name}: {reason.rpartition('set-up: ')[2]}")
    return names


def _pair(text: str, option: str, example: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise InputError(f"{option} is written like {example}, not {text!r}")
    return key.strip(), value.strip()


def _sweep(text: str) -> tuple[str, list[Any]]:
    key, values = _pair(text, "--sweep", "ris_power_dbm=-10,0")
    keys = option_keys(Scenario).values()
    components = {word for entry in registered() for word in (entry.name, entry.kind)} if "." in key else set()
    if key.partition(".")[0] not in {*keys, *components}:
        raise unknown_name("--sweep key", key, keys)
    try:
        return key, tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        return key, [name.strip() for name in values.split(",")]
