"""The head-to-head comparison: a study, and its report."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..io.files import PathLike
from ..pipeline import Pipeline
from ..simulation.scenario import Scenario
from ..studies.redraw import Redraw, checked
from ..studies.running import run_study
from ..studies.study import Study
from .results import Results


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
        pipelines=pipelines,
        scenario=Scenario.paper() if scenario is None else scenario,
        sweep={} if sweep is None else sweep,
        beams=beams or {},
        redraw=checked(redraw or ()),
        trials=trials,
        seed=seed,
    )
    results = Results(*run_study(study, workers, scheduler, out, progress), study)
    if out is not None:
        results.save(out, report=report)
    return results
