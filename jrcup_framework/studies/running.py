"""Runs the trials of a study that are not stored yet."""

import contextlib
import platform
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..errors import InputError, UnsupportedSetupError
from ..io.files import PathLike, writing
from .execution import execute
from .fingerprint import Fingerprint
from .origins import library_versions
from .store import store_chunk, stored_chunks
from .study import Study, points_of, trial_seeds
from .trial_table import TrialTable
from .trials import Chunk, PointRunner


def run_study(
    study: Study, workers: int, scheduler: Any, out: PathLike | None, progress: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows, computing only those that `out` does not hold, and the study's description. See `compare`."""
    if not isinstance(workers, int | np.integer) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")
    points = points_of(study.sweep)
    runners = [
        PointRunner(study.scenario.replace(**p.changes), study.pipelines, study.beams, study.redraw) for p in points
    ]
    seeds = [trial_seeds(study.seed, point, study.trials) for point in points]
    _refuse_unsuited(study, runners, [int(each[0]) for each in seeds])
    keys = {
        (index, name): str(Fingerprint(runner.scenario, rival, study.beams.get(name), study.redraw, seeds[index][0]))
        for index, runner in enumerate(runners)
        for name, rival in study.pipelines.items()
    }
    table = TrialTable(study, points)
    if out is not None:
        # Better to learn now than after the first chunk that the folder cannot be written.
        with writing(Path(out) / "chunks" / ".gitignore") as marker:
            marker.write_text("*\n")
        for (index, name), key in keys.items():
            for columns in stored_chunks(Path(out), key, study.trials):
                table.add(index, name, columns)

    size = int(np.clip(study.trials * len(points) // (16 * workers), 10, 100))
    chunks = [chunk for index in range(len(points)) for chunk in _lacking(study, index, seeds[index], table, size)]
    total = len(keys) * study.trials
    with _progress(progress, total - sum(len(c.seeds) * len(c.pipelines) for c in chunks), total) as advance:
        for chunk, rows in execute(runners, chunks, workers, scheduler):
            for name, columns in rows.items():
                table.add(chunk.point, name, columns)
                if out is not None:
                    store_chunk(Path(out), keys[chunk.point, name], columns)
                advance(len(chunk.seeds))

    versions = {"jrcup-framework": __version__, "python": platform.python_version()}
    description = study.describe() | {
        "versions": versions | library_versions(),
        "fingerprints": list(keys.values()),
    }
    return table.frame(), description


def _refuse_unsuited(study: Study, runners: Sequence[PointRunner], seeds: Sequence[int]) -> None:
    """A pipeline that suits some of the points runs, and has failed rows at the others."""
    for name, rival in study.pipelines.items():
        setups = [runner.scenario_for(name, seed).setup for runner, seed in zip(runners, seeds, strict=True)]
        try:
            reasons = [rival.objection(setup) for setup in setups]
        except Exception:  # It will raise again in each trial, which keeps the message.
            continue
        if all(reasons):
            raise UnsupportedSetupError(f"pipeline {name!r}: {reasons[0]}")


def _lacking(study: Study, point: int, seeds: np.ndarray, table: TrialTable, size: int) -> Iterator[Chunk]:
    missing, first = table.missing(point), int(seeds[0])
    for (_, lacks), group in groupby(range(study.trials), lambda trial: (trial // size, missing[trial].tolist())):
        start, *rest = group
        if names := tuple(name for name, lacking in zip(study.pipelines, lacks, strict=True) if lacking):
            yield Chunk(point, names, start, range(first + start, first + start + 1 + len(rest)))


@contextlib.contextmanager
def _progress(shown: bool, done: int, total: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(f"Trials ({done} reused)" if done else "Trials", total=total, completed=done)
        yield lambda count: bar.advance(task, count)
