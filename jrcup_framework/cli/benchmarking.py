"""`jrcup benchmark`."""

from pathlib import Path
from typing import Any

from ..league.running import STANDARD_PIPELINES, STANDARD_TRACKERS, benchmark
from ..registry import registered
from .output import print_table, tell
from .rivals import rivals, trackers, worker_count


def run(names: list[str], out: str, workers: int | None, options: dict[str, Any], own_trackers: list[str]) -> None:
    chosen = rivals(names)
    built_in = {entry.name for entry in registered("pipeline") if entry.is_built_in}
    if not built_in.intersection(names):
        chosen |= {name: name for name in STANDARD_PIPELINES if name not in chosen}
    followers = {name: name for name in STANDARD_TRACKERS} | trackers(own_trackers)
    league = benchmark(chosen, trackers=followers, out=out, workers=worker_count(workers), progress=True, **options)
    print_table(*league.cells(), numbers_from=2)
    for note in league.notes():
        tell(note)
    tell(f"Report: {Path(out) / 'report.html'}")
