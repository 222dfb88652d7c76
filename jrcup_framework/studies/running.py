"""Runs the trials of a study that are not stored yet."""

import contextlib
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..errors import JrcupWarning, UnsupportedSetupError
from ..io.files import writing
from .cluster import connected, size_of
from .execution import Finished, check_workers, execute
from .fingerprint import fingerprint
from .origins import library_versions
from .sources import Simulated, first_seed
from .store import Store
from .study import Study
from .sweeps import points_of
from .trial_table import TrialTable
from .trials import Chunk, PointRunner
from .unfinished import write_plan

_RUN_AGAIN = 3
"""Of each pipeline's stored trials, and at least one at each point, before the rest is trusted."""


def run_study(
    study: Study, workers: int, scheduler: Any, out: Path | None, *, progress: bool | str, fresh: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows, computing only those that `out` does not hold, and the study's description. See `compare`.

    `progress` may be the bar's title.
    """
    check_workers(workers)
    points, start = points_of(study.swept_values), 0 if study.captures else first_seed(study.seed)
    runners, seeds = [study.runner(point) for point in points], range(start, start + study.trials)
    if study.pipelines:
        _refuse_unsuited(runners, start)
    if cancelled := study.cancelled_gains():
        warnings.warn(held_snr_warning(cancelled), JrcupWarning, stacklevel=4)
    keys = {
        (index, name): fingerprint(
            runner.source.identity(name), pipeline, runner.bound_names, runner.metrics, start, study.time_limit
        )
        for index, runner in enumerate(runners)
        for name, pipeline in runner.pipelines.items()
    }
    table, stores = TrialTable(study, points, runners[0]), {}
    with connected(scheduler) as client:
        if out is not None:
            # Better to learn now than after the first chunk that the folder cannot be written.
            with writing(out / "chunks" / ".gitignore") as marker:
                marker.write_text("*\n")
            stores = {cell: Store(out, key, runners[0].source.stamp) for cell, key in keys.items()}
            for (index, name), store in stores.items():
                for columns in () if fresh else store.chunks(study.trials):
                    table.add(index, name, columns)
            stale = _stale(table, execute(runners, list(_checks(study, len(points), seeds, table)), workers, client))
            for (_, name), store in stores.items():
                if fresh or name in stale:
                    store.discard()
        description = _described(study, runners, [store.identity for store in stores.values()] or keys.values())
        if out is not None:
            write_plan(out, description, keys, study.captures)
        size = _chunk_size(study.trials * len(points), workers if client is None else size_of(client))
        chunks = [chunk for index in range(len(points)) for chunk in _lacking(study, index, seeds, table, size)]
        total = len(keys) * study.trials
        with (
            progress_bar(progress, total - sum(len(c.seeds) * len(c.pipelines) for c in chunks), total) as advance,
            contextlib.closing(execute(runners, chunks, workers, client)) as finished,
        ):
            for chunk, rows in finished:
                for name, columns in rows.items():
                    table.add(chunk.point, name, columns)
                    if stores:
                        stores[chunk.point, name].add(columns)
                    advance(len(chunk.seeds))
    return table.frame(), description


def _chunk_size(trials: int, workers: int) -> int:
    """Small enough to keep every worker busy to the end, and to lose little in a kill. Each chunk costs a file."""
    return int(np.clip(trials // (16 * workers), 10 if workers == 1 else 1, 100))


def _stale(table: TrialTable, again: Finished) -> set[str]:
    """The pipelines whose stored trials came out otherwise when run `again`. The table forgets their rows."""
    stale = {name for chunk, rows in again for name in rows if not table.matches(chunk.point, name, rows[name])}
    for name in sorted(stale):
        warnings.warn(
            f"{name} no longer gives its stored rows, so all its trials run again", JrcupWarning, stacklevel=5
        )
        table.forget(name)
    return stale


def _described(study: Study, runners: Sequence[PointRunner], identities: Iterable[str]) -> dict[str, Any]:
    versions = {"jrcup-framework": __version__, "python": platform.python_version()} | library_versions()
    inputs = runners[0].source.stamp(0, study.trials)
    return study.describe() | {
        "versions": versions,
        "fingerprints": [identity + inputs for identity in identities],
        "has_echoes": any(isinstance(runner.source, Simulated) and runner.source.has_echoes for runner in runners),
        "partial": False,
    }


def held_snr_warning(cancelled: Sequence[str]) -> str:
    return (
        f"snr_db scales the noise to hold the SNR, which cancels the gain from {' and '.join(cancelled)}; "
        "to see that gain, leave snr_db out and give the noise, as with noise_figure_db"
    )


def _refuse_unsuited(runners: Sequence[PointRunner], seed: int) -> None:
    """A pipeline that suits some of the points runs, and has failed rows at the others."""
    sources = [
        own for runner in runners if isinstance(own := getattr(runner.source, "simulated", runner.source), Simulated)
    ]
    for name in runners[0].pipelines if sources else ():
        setups = [source.scenario_for(source.owner(name), seed).setup for source in sources]
        try:
            reasons = [runner.pipelines[name].objection(setup) for runner, setup in zip(runners, setups, strict=True)]
        except Exception:  # It will raise again in each trial, which keeps the message.
            continue
        if all(reasons):
            raise UnsupportedSetupError(f"pipeline {name!r}: {reasons[0]}")


def _checks(study: Study, points: int, seeds: Sequence[int], table: TrialTable) -> Iterator[Chunk]:
    """A few stored trials of each pipeline, spread over the points."""
    count = -(-_RUN_AGAIN // points)
    for point, name in product(range(points), study.rivals):
        stored = table.stored(point, name)
        if not len(stored):
            continue
        # Staggered, so that the points do not all check the same trial.
        shares = range(point, points * count, points)
        for index in sorted({len(stored) * share // (points * count) for share in shares}):
            yield Chunk(point, (name,), int(stored[index]), [seeds[stored[index]]])


def _lacking(study: Study, point: int, seeds: Sequence[int], table: TrialTable, size: int) -> Iterator[Chunk]:
    missing = table.missing(point)
    for (_, lacks), group in groupby(range(study.trials), lambda trial: (trial // size, missing[trial].tolist())):
        start, *rest = group
        if names := tuple(name for name, lacking in zip(study.rivals, lacks, strict=True) if lacking):
            yield Chunk(point, names, start, seeds[start : start + 1 + len(rest)])


@contextlib.contextmanager
def progress_bar(shown: bool | str, done: int, total: int | None) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        title = shown if isinstance(shown, str) else "Trials"
        task = bar.add_task(f"{title} ({done} reused)" if done else title, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
