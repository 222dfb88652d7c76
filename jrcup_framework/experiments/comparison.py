"""The head-to-head comparison."""

import contextlib
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError, UnsupportedSetupError
from ..io.files import PathLike, writing
from ..model.scenario import Scenario
from ..pipeline import Pipeline
from .execution import execute
from .fingerprint import Fingerprint
from .ledger import Ledger
from .origins import library_versions
from .redraw import Redraw, checked
from .results import Results
from .store import store_chunk, stored_chunks
from .study import Study, points_of, trial_seeds
from .trials import Arena, Chunk


def compare(
    pipelines: Mapping[str, Pipeline | str] | Sequence[str],
    scenario: Scenario | None = None,
    *,
    sweep: Mapping[str, Any] | None = None,
    trials: int = 100,
    seed: int = 0,
    beams: Mapping[str, Any] | None = None,
    redraw: Redraw | Sequence[Redraw] = (),
    workers: int = 1,
    scheduler: Any = None,
    out: PathLike | None = None,
    report: bool = True,
    progress: bool = False,
) -> Results:
    """Runs every pipeline on the same captures, `trials` times at each point of the sweep.

    Args:
        pipelines: By name. A value is a built pipeline or a registered name.
        scenario: The paper's by default.
        sweep: Values for anything that `Scenario.replace` takes. Several keys form a grid.
        seed: With the swept values and the trial's number, it fixes each capture.
        beams: A beam design for some pipelines, by their name. Each then has its own captures and bound.
        redraw: What changes from trial to trial besides the noise: "beams", "ue", "ris", "clock",
            "phases", "scene" for the last four, or a function `(scenario, rng) -> scenario`.
        workers: Local processes.
        scheduler: A Dask scheduler's address, a cluster or a client, to run there instead.
        out: A folder for the report. Rows stored there are reused while their scenario and code stand.
        report: Without it, `out` gets the rows but no summary, figures or report.
        progress: Shows a bar on standard error.
    """
    study = Study(
        rivals=pipelines,
        scenario=Scenario.paper() if scenario is None else scenario,
        sweep={} if sweep is None else sweep,
        beams=beams or {},
        redraw=checked(redraw or ()),
        trials=trials,
        seed=seed,
    )
    if not isinstance(workers, int | np.integer) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")
    points = points_of(study.sweep)
    arenas = [Arena(study.scenario.replace(**p.changes), study.rivals, study.beams, study.redraw) for p in points]
    seeds = [trial_seeds(study.seed, point, study.trials) for point in points]
    _refuse_unsuited(study, arenas, [int(each[0]) for each in seeds])
    keys = {
        (index, name): str(Fingerprint(arena.scenario, rival, study.beams.get(name), study.redraw, seeds[index][0]))
        for index, arena in enumerate(arenas)
        for name, rival in study.rivals.items()
    }
    ledger = Ledger(study, points)
    if out is not None:
        # Better to learn now than after the first chunk that the folder cannot be written.
        with writing(Path(out) / "chunks" / ".gitignore") as marker:
            marker.write_text("*\n")
        for (index, name), key in keys.items():
            for columns in stored_chunks(Path(out), key, study.trials):
                ledger.add(index, name, columns)

    size = int(np.clip(study.trials * len(points) // (16 * workers), 10, 100))
    chunks = [chunk for index in range(len(points)) for chunk in _lacking(study, index, seeds[index], ledger, size)]
    total = len(keys) * study.trials
    with _progress(progress, total - sum(len(c.seeds) * len(c.rivals) for c in chunks), total) as advance:
        for chunk, rows in execute(arenas, chunks, workers, scheduler):
            for name, columns in rows.items():
                ledger.add(chunk.point, name, columns)
                if out is not None:
                    store_chunk(Path(out), keys[chunk.point, name], columns)
                advance(len(chunk.seeds))

    versions = {"jrcup-framework": __version__, "python": platform.python_version()}
    description = study.describe() | {
        "versions": versions | library_versions(),
        "fingerprints": list(keys.values()),
    }
    results = Results(ledger.frame(), description, study)
    if out is not None:
        results.save(out, report=report)
    return results


def _refuse_unsuited(study: Study, arenas: Sequence[Arena], seeds: Sequence[int]) -> None:
    """A pipeline that suits some of the points runs, and has failed rows at the others."""
    for name, rival in study.rivals.items():
        setups = [arena.scenario_for(name, seed).setup for arena, seed in zip(arenas, seeds, strict=True)]
        try:
            reasons = [rival.objection(setup) for setup in setups]
        except Exception:  # It will raise again in each trial, which keeps the message.
            continue
        if all(reasons):
            raise UnsupportedSetupError(f"pipeline {name!r}: {reasons[0]}")


def _lacking(study: Study, point: int, seeds: np.ndarray, ledger: Ledger, size: int) -> Iterator[Chunk]:
    missing, first = ledger.missing(point), int(seeds[0])
    for (_, lacks), group in groupby(range(study.trials), lambda trial: (trial // size, missing[trial].tolist())):
        start, *rest = group
        if names := tuple(name for name, lacking in zip(study.rivals, lacks, strict=True) if lacking):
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
