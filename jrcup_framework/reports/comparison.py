"""The head-to-head comparison: a study, and its report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..io.files import PathLike, local_path
from ..simulation.scenario import Scenario
from ..studies.redraw import Redraw, checked
from ..studies.rivals import Rivals
from ..studies.running import run_study
from ..studies.sources import capture_files
from ..studies.study import Study
from ..studies.trials import Metric
from ..studies.unfinished import plan_file
from .results import Results


def compare(
    pipelines: Rivals,
    scenario: Scenario | Mapping[str, Scenario] | None = None,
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
    bounds: Mapping[str, Any] | Sequence[Any] | None = None,
    captures: PathLike | Iterable[PathLike] | None = None,
    fresh: bool = False,
    time_limit: float | None = None,
    trackers: Mapping[str, Any] | Sequence[Any] = (),
    metrics: Mapping[str, Metric] | None = None,
) -> Results:
    """Runs every pipeline on the same captures, `trials` times at each point of the sweep.

    Args:
        pipelines: By name. A value is a built pipeline, a registered name, or a function of a capture that returns the
            UE's position in m, a `Fix`, or None for no answer. An empty list gives the bounds alone.
        scenario: The paper's by default. Several by label fill the column `scenario`, and each is a curve.
        sweep: Values for anything that `Scenario.replace` takes, or for an option of a pipeline's component, as
            "grid-search.refinements", or a `Sweep` under any name. Several keys form a grid.
        seed: With the trial's number it fixes the scene, the channel and the noise, alike at every point.
        beams: A beam design for some pipelines, by their name. Each then has its own captures and bound.
        redraw: What changes from trial to trial besides the noise: "beams", "ue", "ris", "clock",
            "phases", "scene" for the last four, or a function `(scenario, rng) -> scenario`.
        workers: Local processes.
        scheduler: A Dask scheduler's address, a cluster or a client, to run there instead.
        out: A folder for the report. Rows stored there are reused while their scenario and code stand,
            and a few of them come out the same again.
        report: Without it, `out` gets the rows but no summary, figures or report.
        progress: Shows a bar on standard error.
        bounds: By name, each a `BoundCalculator` or a registered one. The first is `bound`; by default `crlb`.
        captures: Files with `true_*` keys, or folders of them, in place of a scenario. Each file is a trial.
        fresh: Reuses no stored row.
        time_limit: In s, for each fix. A pipeline that does not return its best so far by then is stopped.
        trackers: By name, each a `Tracker` or a registered one, for a scenario with a `trajectory`. A trial is then a
            walk, and each tracker runs on each pipeline's paths, as "auto + filter". A row's figures are RMS values
            over the last three quarters of its walk, and `Results.over_time` has every capture's.
        metrics: By name, each a function `(scenario, capture, fix) -> number` that gives a column. The fix may have
            failed, and is None for the bounds alone. The scenario is the trial's own, and None for `captures`.
    """
    files = () if captures is None else capture_files(captures)
    study = Study(
        pipelines=pipelines,
        scenario=Scenario.paper() if scenario is None and not files else scenario,
        captures=files,
        bounds=bounds or {},
        sweep={} if sweep is None else sweep,
        beams=beams or {},
        redraw=checked(redraw or ()),
        trials=len(files) or trials,
        seed=seed,
        time_limit=time_limit,
        trackers=trackers,
        metrics=metrics or {},
    )
    return results_of(study, workers, scheduler, out, report=report, progress=progress, fresh=fresh)


def results_of(
    study: Study, workers: int, scheduler: Any, out: PathLike | None, *, report: bool, **options: Any
) -> Results:
    """Runs a study and stores it. The `options` are those of `run_study`."""
    folder = None if out is None else local_path(out)
    results = Results(*run_study(study, workers, scheduler, folder, **options), study)
    if folder is not None:
        results.save(folder, report=False)
        plan_file(folder).unlink(missing_ok=True)
        if report:
            from .report import write_report

            write_report(results, folder)
    return results
