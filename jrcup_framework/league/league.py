"""The league table, and its report."""

import html
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from .. import __version__
from ..errors import InputError
from ..io.files import PathLike, local_path
from ..io.outputs import replacing
from ..reports.results import Results
from ..reports.tables import Table, number, share, write_csv
from ..studies.summaries import honesty
from .tasks import Task

if TYPE_CHECKING:
    from ..reports.charts import Chart, Width

_ERRORS = {"rmse_all_m": "rmse_all", "rmse_m": "rmse", "bound_m": "bound", "median_m": "median", "p90_m": "p90"}
_ERRORS |= {"rmse_all_low_m": "rmse_all_low", "rmse_all_high_m": "rmse_all_high"}
_MAPS = ("gospa_walls_m", "gospa_scatterers_m")
_LEFT_OUT_IN_PRINT = ("Trials", "95% interval", "Median (m)", "ok", "Past 4 std", "GOSPA (m)", "Estimator (ms)")
_COLUMNS = (
    *("task", "version", "pipeline", "trials", "answered", "ok", *_ERRORS, "ratio", "median_bound_m", "bound_name"),
    *("error_over_std", "past_4_std", "cut_short", "median_seconds", "median_estimator_seconds", *_MAPS, "objection"),
)


class Outcome(NamedTuple):
    task: Task
    results: Results | None
    """None if every pipeline objects."""
    objections: dict[str, str]


@attrs.frozen(eq=False, repr=False)
class League:
    """What `benchmark` returns: each pipeline's figures on each standard task."""

    _outcomes: Sequence[Outcome]
    quick: bool
    """Whether this was a quick run, whose trials are too few to publish."""

    @property
    def results(self) -> dict[str, Results]:
        """Each task's comparison, with all its rows and plots."""
        return {outcome.task.name: outcome.results for outcome in self._outcomes if outcome.results is not None}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each task and pipeline, with the least `rmse_all_m` first. The errors are the UE's.

        `answered` and `ok` are shares of the trials, and `ratio` is `rmse_all_m / bound_m`. Over the `ok` fixes,
        `error_over_std` is an RMS that should be 1, and `past_4_std` a count. A pipeline with an `objection` did not
        run.
        """
        records = []
        for task, results, objections in self._outcomes:
            of_task = [] if results is None else sorted(_records(results), key=lambda row: row["rmse_all_m"])
            of_task += [{"pipeline": name, "trials": 0, "objection": reason} for name, reason in objections.items()]
            records += [{"task": task.name, "version": task.version, "objection": ""} | row for row in of_task]
        return pd.DataFrame(records, columns=_COLUMNS)

    def cells(self) -> Table:
        """The table's header, and the rows of the pipelines that ran, as text."""
        header = [
            "Task",
            "Pipeline",
            "Trials",
            "RMSE of all (m)",
            "95% interval",
            "Bound (m)",
            "Median (m)",
            "Answered",
            "ok",
            "Error / std",
        ]
        return [*header, "Past 4 std", "GOSPA (m)", "CPU (ms)", "Estimator (ms)"], [
            [
                f"{row['task']} v{row['version']}",
                row["pipeline"],
                f"{row['trials']:.0f}",
                number(row["rmse_all_m"]),
                f"{number(row['rmse_all_low_m'])}–{number(row['rmse_all_high_m'])}",
                *(number(row[column]) for column in ("bound_m", "median_m")),
                *(share(round(row[column] * row["trials"]), row["trials"]) for column in ("answered", "ok")),
                number(row["error_over_std"]),
                "–" if math.isnan(row["error_over_std"]) else f"{row['past_4_std']:.0f}",
                number(np.fmax.reduce([row[column] for column in _MAPS])),
                *(number(1e3 * row[column]) for column in ("median_seconds", "median_estimator_seconds")),
            ]
            for row in self.table.to_dict("records")
            if row["trials"]
        ]

    def notes(self) -> list[str]:
        """What a reader of the table should also know."""
        notes = ["This was a quick run, with too few trials to publish."] * self.quick
        for (name, reason), rows in self.table[self.table["trials"] == 0].groupby(
            ["pipeline", "objection"], sort=False
        ):
            notes.append(f"{name} did not run on {', '.join(rows['task'])}: {reason}")
        for name, count in self.table.groupby("pipeline", sort=False)["cut_short"].sum().items():
            notes += [f"{name}: {count:.0f} trials were cut short by the time limit"] * bool(count)
        return notes

    def plot(self, *, width: "Width" = None) -> "Chart":
        """A chart of the distribution of the UE's error, with a panel for each task."""
        from ..reports.look import Look
        from ..reports.plots import cdf

        if not self.results:
            raise InputError("no pipeline ran on any task, so there is nothing to plot")
        trials = pd.concat(
            [results.trials.assign(task=name) for name, results in self.results.items()], ignore_index=True
        )
        summary = pd.concat([results.summary() for results in self.results.values()], ignore_index=True)
        return cdf(trials, summary[summary["quantity"] == "ue_position_m"], ["task"], Look(width=width))

    def to_latex(self) -> str:
        """The table's main columns, as LaTeX tables that need no package."""
        from ..reports.latex import tabular

        header, rows = self.cells()
        kept = [index for index, name in enumerate(header) if name not in _LEFT_OUT_IN_PRINT]
        return tabular(([header[index] for index in kept], [[row[index] for index in kept] for row in rows]), 2)

    def save(self, out: PathLike) -> None:
        """Writes `league.csv`, `league.tex`, the plot and `report.html`."""
        from ..reports.report import saved_picture, write_page

        header, rows = self.cells()
        tasks = [
            (task, results, (header[1:], [row[1:] for row in rows if row[0] == f"{task.name} v{task.version}"]))
            for task, results, _ in self._outcomes
        ]
        with replacing(local_path(out)) as folder:
            write_csv(self.table, folder / "league.csv")
            (folder / "league.tex").write_text(self.to_latex(), "utf-8")
            errors = saved_picture(self.plot(), folder / "errors") if self.results else None
            content = {"tasks": tasks, "notes": self.notes(), "errors": errors, "version": __version__}
            write_page("league.html.jinja", folder / "report.html", **content)

    def __repr__(self) -> str:
        header, rows = self.cells()
        return "\n".join([pd.DataFrame(rows, columns=header).to_string(index=False), *self.notes()])

    def _repr_html_(self) -> str:
        header, rows = self.cells()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes())
        return pd.DataFrame(rows, columns=header).to_html(index=False) + notes


def _records(results: Results) -> list[dict[str, Any]]:
    summary, records = results.summary(), []
    for row in summary[summary["quantity"] == "ue_position_m"].to_dict("records"):
        trials = results.trials[results.trials["pipeline"] == row["pipeline"]]
        error_over_std, past, _ = honesty(trials)
        records.append(
            {
                name: row.get(name, math.nan)
                for name in ("pipeline", "trials", "median_seconds", "median_estimator_seconds", *_MAPS)
            }
            | {name: row[column] for name, column in _ERRORS.items()}
            | {"answered": 1 - row["failure_rate"], "ok": row["ok"] / row["trials"]}
            | {"ratio": row["rmse_all"] / row["bound"], "median_bound_m": trials["bound_ue_position_m"].quantile(0.5)}
            | {"bound_name": next(iter(results.description["bounds"]), ""), "cut_short": trials["cut_short"].sum()}
            | {"error_over_std": error_over_std, "past_4_std": past}
        )
    return records
