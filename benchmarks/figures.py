"""Measures the manual's tables and writes them into their pages. Name some tables, or none for all."""

import argparse
import math
import os
import re
import tempfile
from pathlib import Path

import jrcup_framework as jf
from jrcup_framework.league.data_tasks import data_tasks
from jrcup_framework.league.tasks import SIMULATED
from jrcup_framework.studies.threads import on_one_thread
from lasting import costs, stored_maps
from measure import SHARE
from rooms import factory, lone_points, scatterers, walls
from setups import mixes, setups
from tampere import measured_paths
from trust import mishaps, random_mixes
from walks import tracks

PAGES = Path(__file__).parents[1] / "docs" / "reference"
FEWER_TRIALS = {"exact-waves": 40, "hardware": 20, "real-radio": 20, "moving": 20, "factory": 20}
"""On these tasks the greedy baselines fill all their room with paths, which takes them up to 20 s a fix."""


def league():
    data = [os.environ["JRCUP_DATA"]] if "JRCUP_DATA" in os.environ else []
    with tempfile.TemporaryDirectory() as scratch:
        for task in [*SIMULATED, *data_tasks(data)]:
            out = os.environ.get("JRCUP_LEAGUE", scratch)
            most = max(int(FEWER_TRIALS.get(task.name, task.trials) * SHARE), 1)
            header, rows = jf.benchmark(tasks=task.name, data=data, out=out, workers=2, max_trials=most).cells()
            yield from (dict(zip(header, row, strict=True)) for row in rows)


TABLES = [
    setups,
    mixes,
    walls,
    scatterers,
    lone_points,
    factory,
    stored_maps,
    measured_paths,
    random_mixes,
    mishaps,
    tracks,
    costs,
    league,
]


def cell(value):
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"
    return str(value)


def write(table):
    lines = []
    for row in table():
        if not lines:
            lines = [f"| {' | '.join(key[0].upper() + key[1:] for key in row)} |", "|---" * len(row) + "|"]
        lines.append(f"| {' | '.join(map(cell, row.values()))} |")
        print(lines[-1], flush=True)
    for page in PAGES.glob("*.md"):
        marked = rf"(<!-- table {table.__name__} -->\n)(\n?\|.*\n)*"
        text, count = re.subn(marked, lambda found: "\n".join([found[1], *lines, ""]), page.read_text("utf-8"))
        if count:
            page.write_text(text, "utf-8")


if __name__ == "__main__":
    names, parser = {table.__name__: table for table in TABLES}, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(names))
    if unknown := set(chosen := parser.parse_args().tables) - set(names):
        parser.error(f"no such table: {', '.join(unknown)}")
    with on_one_thread():
        for name in chosen or names:
            print(f"\n{name}", flush=True)
            write(names[name])
