"""What the plots of a comparison share: a panel for each point, a legend of the pipelines, and their numbers."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..studies.summaries import check_quantity, groups
from .charts import Width, add_legend, curve_style, panels, plain_log_ticks, wrapped
from .lettering import words_and_unit
from .tables import label, share

if TYPE_CHECKING:
    from .results import Results

_MAX_PANELS = 12


def summary_of(results: "Results", quantity: str) -> pd.DataFrame:
    check_quantity(quantity)
    summary = results.summary()
    return summary[summary["quantity"] == quantity]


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
        parts.append(label(value) if key == "task" else f"{words} {label(value)} {unit}".strip())
    return ", ".join(parts)


def name_axes(figure: Figure, x: str, y: str) -> None:
    """Once for all panels, so that no label is longer than its room."""
    x, y = wrapped(x, figure.get_figwidth() - 0.7), wrapped(y, figure.get_figheight() - 0.4)
    if len(figure.axes) == 1:
        figure.axes[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium", ma="center")


def legend_of_pipelines(
    figure: Figure, summary: pd.DataFrame, extra: Sequence[tuple[str, Any]] = (), **look: Any
) -> None:
    """Each entry says how many of that pipeline's trials failed, if any did."""
    entries, styles = [], styles_of(summary)
    for labels, rows in groups(summary, ["pipeline"]):
        worst = rows.iloc[rows["failure_rate"].argmax()]
        failed = f"{'≤ ' * (rows['failures'].nunique() > 1)}{share(worst['failures'], worst['trials'])} failed"
        text = f"{labels['pipeline']} ({failed})" if worst["failures"] else labels["pipeline"]
        entries.append((text, Line2D([], [], **styles[labels["pipeline"]] | look)))
    add_legend(figure, [*entries, *extra])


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
