"""The distribution of the error, and the error against the time for a fix, at each point of a comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..studies.summaries import groups
from .charts import Chart, Width, drawing
from .facets import facets, legend_of_pipelines, log_scale, name_axes, positive, styles_of, summary_of, wide
from .lettering import TITLES
from .sweep_plots import rmse_column, rmse_title

if TYPE_CHECKING:
    from .results import Results

_CDF_LEVELS, _MARKERS = 500, 5


def cdf(trials: pd.DataFrame, summary: pd.DataFrame, swept: list[str], width: Width) -> Chart:
    """For the quantity of the `summary`."""
    quantity, parts = summary["quantity"].iloc[0], []
    for labels, cells in groups(trials[["pipeline", *swept, f"error_{quantity}"]], swept):
        most = cells["pipeline"].value_counts().max()
        levels = np.unique(np.linspace(1, most, min(most, _CDF_LEVELS)).round()) / most
        curves: dict[str, Any] = {"probability": levels}
        for own, rows in groups(cells, ["pipeline"]):
            errors = np.sort(rows[f"error_{quantity}"].fillna(np.inf).to_numpy())
            curves[f"{own['pipeline']}_error"] = errors[np.ceil(levels * len(errors) - 1e-9).astype(int) - 1]
        parts.append(pd.DataFrame(labels | curves))
    numbers = pd.concat(parts, ignore_index=True)
    with drawing(width):
        (figure, shown), styles = facets(numbers, swept, width), styles_of(summary)
        for panel, rows in shown:
            for index, (name, style) in enumerate(styles.items()):
                # Each curve has its markers at other heights.
                marked = ((np.arange(_MARKERS) + (index + 0.5) / len(styles)) * len(rows) / _MARKERS).astype(int)
                errors = positive(rows[f"{name}_error"])
                panel.step(errors, rows["probability"], where="post", markevery=marked.tolist(), **style)
            log_scale(panel, "x", rows[[f"{name}_error" for name in styles]])
            panel.set_ylim(0, 1.02)
        name_axes(figure, f"Error of {TITLES[quantity]}", "Share of all trials")
        legend_of_pipelines(figure, summary)
    return Chart(figure, numbers)


def time(results: "Results", quantity: str, over: str | None, width: Width) -> Chart:
    summary = summary_of(results, quantity)
    column = rmse_column(summary, over)
    with drawing(width):
        (figure, shown), styles = facets(summary, results.swept, width), styles_of(summary)
        for panel, cells in shown:
            for labels, rows in groups(cells, ["pipeline"]):
                style = styles[labels["pipeline"]] | {"linestyle": ""}
                panel.plot(positive(rows["median_seconds"] * 1e3), positive(rows[column]), **style)
            panel.margins(0.12)
            if cells[column].max() > 10 * cells[column].min():
                log_scale(panel, "y", cells[column])
            else:
                panel.set_ylim(0, 1.2 * np.nan_to_num(cells[column].max()) or 1)
            log_scale(panel, "x", cells["median_seconds"] * cells[column])
        name_axes(figure, "Median time for a fix (ms)", rmse_title(summary, column))
        legend_of_pipelines(figure, summary, linestyle="")
    return Chart(figure, wide(summary, results.swept, ["median_seconds", "rmse", "failure_rate", "rmse_all"]))
