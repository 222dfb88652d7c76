"""The distribution of the error, and the error against the time for a fix, at each point of a comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import unknown_name
from ..studies.summaries import groups
from .charts import Chart, drawing
from .facets import facets, finish, log_scale, positive, styles_of, summary_of, wide
from .lettering import TITLES
from .look import Look
from .sweep_plots import error_column, error_title

if TYPE_CHECKING:
    from .results import Results

_CDF_LEVELS, _MARKERS = 500, 5
_TIMES = {"fix": ("median_seconds", "for a fix"), "estimator": ("median_estimator_seconds", "of the estimator")}


def cdf(trials: pd.DataFrame, summary: pd.DataFrame, swept: list[str], look: Look) -> Chart:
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
    with drawing(look.width):
        (figure, shown), styles = facets(numbers, swept, look.width), styles_of(summary)
        for panel, rows in shown:
            for index, (name, style) in enumerate(styles.items()):
                # Each curve has its markers at other heights.
                marked = ((np.arange(_MARKERS) + (index + 0.5) / len(styles)) * len(rows) / _MARKERS).astype(int)
                errors = positive(rows[f"{name}_error"])
                panel.step(errors, rows["probability"], where="post", markevery=marked.tolist(), **style)
            log_scale(panel, "x", rows[[f"{name}_error" for name in styles]])
            panel.set_ylim(0, 1.02)
        finish(figure, look, f"Error of {TITLES[quantity]}", "Share of all trials", summary)
    return Chart(figure, numbers)


def time(results: "Results", quantity: str, over: str | None, of: str, look: Look) -> Chart:
    summary = summary_of(results, quantity)
    if of not in _TIMES:
        raise unknown_name("time", of, _TIMES)
    column, (seconds, title) = error_column(summary, over), _TIMES[of]
    with drawing(look.width):
        (figure, shown), styles = facets(summary, results.swept, look.width), styles_of(summary)
        for panel, cells in shown:
            for labels, rows in groups(cells, ["pipeline"]):
                style = styles[labels["pipeline"]] | {"linestyle": ""}
                panel.plot(positive(rows[seconds] * 1e3), positive(rows[column]), **style)
            panel.margins(0.12)
            if cells[column].max() > 10 * cells[column].min():
                log_scale(panel, "y", cells[column])
            else:
                panel.set_ylim(0, 1.2 * np.nan_to_num(cells[column].max(), posinf=0) or 1)
            log_scale(panel, "x", cells[seconds] * cells[column])
        finish(figure, look, f"Median CPU time {title} (ms)", error_title(summary, column), summary, linestyle="")
    return Chart(figure, wide(summary, results.swept, [seconds, "rmse", "failure_rate", "rmse_all", "median"]))
