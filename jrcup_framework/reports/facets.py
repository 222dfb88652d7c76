"""What the plots of a comparison share: a panel for each point, a legend of the pipelines, and their numbers."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import InputError
from ..studies.summaries import check_quantity, groups
from ..studies.sweeps import SCENARIO
from .charts import Width, curve_style, panels, plain_log_ticks, wrapped
from .lettering import words_and_unit
from .look import Look
from .tables import is_of_bounds, label, open_quantities, share

if TYPE_CHECKING:
    from .results import Results

_MAX_PANELS = 12


def summary_of(results: "Results", quantity: str, *, needs_errors: bool = True) -> pd.DataFrame:
    check_quantity(quantity)
    if needs_errors and is_of_bounds(results):
        raise InputError("these are the bounds alone, which have no errors or times; use plot_rmse, or add a pipeline")
    if quantity not in open_quantities(results):
        raise InputError(f"{quantity} is known or absent here, so it has no error to plot")
    summary = results.summary()
    return summary[summary["quantity"] == quantity]


def by_curve(results: "Results") -> "Results":
    """With each pipeline in each labelled scenario as a pipeline of its own.

    The description gains `bound_owners`: whose bound each curve has, where that is not the one that all share.
    """
    described, trials = results.description, results.trials
    owners = {name: name for name in (*described["beams"], *described["trackers"])}
    if not described["scenarios"]:
        return attrs.evolve(results, description=described | {"bound_owners": owners}) if owners else results
    curves = {
        (name, label): f"{name}, {label}" if len(described["rivals"]) > 1 else label
        for name, label in product(described["rivals"], described["scenarios"])
    }
    changes = {
        "sweep": {key: values for key, values in described["sweep"].items() if key != SCENARIO},
        "bound_owners": {curve: curve if name in owners else label for (name, label), curve in curves.items()},
        "trackers": [curve for (name, _), curve in curves.items() if name in described["trackers"]],
    }
    names = [curves[pair] for pair in zip(trials["pipeline"], trials[SCENARIO], strict=True)]
    return attrs.evolve(results, trials=trials.assign(pipeline=names), description=described | changes)


def styles_of(summary: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return {name: curve_style(index) for index, name in enumerate(summary["pipeline"].unique())}


def facets(frame: pd.DataFrame, columns: list[str], width: Width) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """A panel for each combination; of many, an even choice. The CSV has them all."""
    every = list(groups(frame, columns))
    shown = [every[index] for index in np.linspace(0, len(every) - 1, min(len(every), _MAX_PANELS)).astype(int)]
    figure, axes = panels(len(shown), width=width)
    inches = figure.get_figwidth() / axes[0].get_gridspec().ncols - 0.4
    for index, (panel, (labels, _)) in enumerate(zip(axes, shown, strict=True)):
        note = f" ({len(shown)} of {len(every)} panels)" if len(shown) < len(every) and not index else ""
        panel.set_title(wrapped(_title(labels) + note, inches))
    return figure, [(panel, rows) for panel, (_, rows) in zip(axes, shown, strict=True)]


def _title(labels: Mapping[str, Any]) -> str:
    parts = []
    for key, value in labels.items():
        words, unit = words_and_unit(key)
        parts.append(label(value) if key in ("task", SCENARIO) else f"{words} {label(value)} {unit}".strip())
    return ", ".join(parts)


def finish(
    figure: Figure,
    look: Look,
    x: str,
    y: str,
    summary: pd.DataFrame,
    extra: Sequence[tuple[str, Any]] = (),
    **marks: Any,
) -> None:
    """Names the axes and the curves. Each curve's entry says what share of all its trials failed, if any did."""
    entries = [(name, Line2D([], [], **style | marks)) for name, style in styles_of(summary).items()]
    totals = summary.reindex(columns=["pipeline", "failures", "trials"]).groupby("pipeline").sum()
    notes = {str(name): f" ({share(*counts)} failed)" for name, counts in totals.iterrows() if counts["failures"]}
    look.finish(figure, x, y, [*entries, *extra], notes)


def positive(values: Any) -> Any:
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def log_scale(panel: Any, axis: str, values: Any) -> None:
    """Call it once all is drawn. A panel with nothing to show stays linear."""
    if np.isfinite(positive(values)).any():
        panel.set(**{f"{axis}scale": "log"})
        plain_log_ticks(getattr(panel, f"{axis}axis"), *getattr(panel, f"get_{axis}lim")())


def wide(summary: pd.DataFrame, swept: list[str], columns: list[str]) -> pd.DataFrame:
    """One row a point, and a column `<pipeline>_<column>` for each curve."""
    points = summary[swept].drop_duplicates().reset_index(drop=True) if swept else pd.DataFrame(index=[0])
    table = {column: points[column] for column in swept}
    for labels, rows in groups(summary, ["pipeline"]):
        rows = points.merge(rows, "left", swept) if swept else rows
        table |= {f"{labels['pipeline']}_{column}": rows[column].to_numpy() for column in columns}
    return pd.DataFrame(table)
