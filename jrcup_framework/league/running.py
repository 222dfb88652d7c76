"""Runs pipelines on the standard tasks."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from ..errors import InputError, unknown_name
from ..io.files import PathLike, local_path
from ..reports.comparison import results_of
from ..studies.cluster import connected
from ..studies.rivals import Rivals, named_pipelines
from ..studies.study import Study
from .data_tasks import DATA_TASKS, data_tasks
from .league import League, Outcome
from .tasks import SIMULATED, Task

STANDARD_PIPELINES = ("auto", "paper", "fft", "omp", "nomp", "sage", "music")
STANDARD_TRACKERS = ("filter", "smoother")


def benchmark(
    pipelines: Rivals | None = None,
    *,
    tasks: str | Sequence[str] | None = None,
    quick: bool = False,
    max_trials: int | None = None,
    data: PathLike | Iterable[PathLike] = (),
    out: PathLike | None = None,
    workers: int = 1,
    scheduler: Any = None,
    time_limit: float | None = None,
    progress: bool = False,
    fresh: bool = False,
    trackers: Any = STANDARD_TRACKERS,
) -> League:
    """Runs the pipelines on the standard tasks, whose scenes and seeds are fixed, and gives their league table.

    Args:
        pipelines: As for `compare`. By default `auto`, `paper` and the five baselines.
        tasks: By name. By default the simulated ones, and those for which there is `data`.
        quick: Runs only a few trials of each task, which shows that all works but is too few to publish.
        max_trials: Runs only so many of each task's trials, which are its first ones.
        data: Folders that hold the ray-traced factory or the OpenRIS measurements.
        out: A folder for `league.csv` and the report. Each task's study is in a folder of its own there, and resumes.
        trackers: As for `compare`. They run in the task `tracking`.

    The other arguments are those of `compare`.
    """
    rivals = named_pipelines(STANDARD_PIPELINES if pipelines is None else pipelines)
    if not rivals:
        raise InputError("there is nothing to compare; give at least one pipeline")
    outcomes, chosen = [], _chosen(tasks, [data] if isinstance(data, str | os.PathLike) else data)
    with connected(scheduler) as client:
        for task in chosen:
            study = task.study(rivals, quick=quick, time_limit=time_limit, trackers=trackers)
            if max_trials is not None and study.scenario is not None:
                study = attrs.evolve(study, trials=min(study.trials, max_trials))
            objections, results = _objections(study), None
            if suited := {name: pipeline for name, pipeline in rivals.items() if name not in objections}:
                folder = None if out is None else local_path(out) / task.name
                options: dict[str, Any] = {"report": False, "progress": progress and task.name, "fresh": fresh}
                results = results_of(attrs.evolve(study, pipelines=suited), workers, client, folder, **options)
            outcomes.append(Outcome(task, results, objections))
    league = League(outcomes, quick)
    if out is not None:
        league.save(out)
    return league


def _chosen(names: str | Sequence[str] | None, data: Iterable[PathLike]) -> list[Task]:
    known = {task.name: task for task in (*SIMULATED, *data_tasks(data))}
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names or known))
    for name in names:
        if name in DATA_TASKS and name not in known:
            raise InputError(f"the task {name} needs its data; name the folder with data= or --data")
        if name not in known:
            raise unknown_name("task", name, [*known, *DATA_TASKS])
    return [known[name] for name in names]


def _objections(study: Study) -> dict[str, str]:
    """Why each pipeline that cannot work with this task cannot."""
    setup = study.scenario.setup if study.scenario else next(iter(study.examples.values())).capture.setup
    found = {}
    for name, pipeline in study.pipelines.items():
        try:
            found[name] = pipeline.objection(setup) or ""
        except Exception:  # It will raise again in each trial, which keeps the message.
            continue
    return {name: reason for name, reason in found.items() if reason}
