"""The RMSE, the bounds, a metric and the probability of a large error, against a swept parameter or a metric."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown_name
from ..studies.summaries import groups
from .charts import Chart, drawing, plain_log_ticks, wrapped
from .facets import facets, finish, log_scale, positive, styles_of, summary_of, wide
from .lettering import TITLES, axis_title
from .look import Look
from .tables import bound_titles, label

if TYPE_CHECKING:
    from .results import Results

_BOUND_DASHES = ("-", (0, (1, 1)), (0, (6, 2)), (0, (6, 2, 1, 2, 1, 2)))
_ERRORS = {"rmse_all": "RMSE of", "rmse": "RMSE of", "median": "Median error of", "bound": "Bound on"}


def _rounded(text: str) -> str:
    return re.sub(r"\d+\.\d{4,}(e-?\d+)?", lambda number: f"{float(number[0]):.3g}", text)


class _Abscissa:
    """The swept parameter along the x axis. Its values are numbers, or else each has a slot of its own."""

    def __init__(self, results: "Results", summary: pd.DataFrame, against: str | None) -> None:
        swept, metrics = results.swept, results.description["metrics"]
        along = max(swept, key=lambda key: (summary[key].nunique() > 1, key == "snr_db"), default="pipeline")
        if against is not None and against not in (*swept, *metrics):
            raise unknown_name("swept parameter or metric", against, [*swept, *metrics])
        # Against a metric, a curve runs along the main sweep.
        self.key, self._along = against or along, against if against in swept else along
        self._ticks, self._names = list(summary[self.key].unique()), list(styles_of(summary))
        self.others = [column for column in swept if column != self._along]
        is_number = pd.api.types.is_numeric_dtype(summary[self.key]) and np.isfinite(summary[self.key]).all()
        self.is_continuous = against in metrics or (bool(is_number) and len(self._ticks) > 1)

    def curves(self, cells: pd.DataFrame) -> list[tuple[str, Any, pd.DataFrame]]:
        """Each pipeline with its places and rows. Within a slot the pipelines stand side by side."""
        found = []
        for labels, rows in groups(cells, ["pipeline"]):
            rows = rows.sort_values(self._along) if pd.api.types.is_numeric_dtype(rows[self._along]) else rows
            places = rows[self.key] if self.is_continuous else rows[self.key].map(self._ticks.index).astype(float)
            if not self.is_continuous and self.key != "pipeline":
                places += 0.7 * ((self._names.index(labels["pipeline"]) + 0.5) / len(self._names) - 0.5)
            found.append((labels["pipeline"], places, rows))
        return found

    def draw(self, panel: Any, places: Any, rows: pd.DataFrame, column: str, style: dict[str, Any]) -> None:
        """One curve, with its 95% interval if it has one."""
        value = rows[column].where(np.isfinite) if column not in _ERRORS else positive(rows[column])
        low, high = (rows.get(f"{column}_{end}", rows[column]) for end in ("low", "high"))
        spread = np.nan_to_num(np.maximum([value - low, high - value], 0), posinf=0)
        line = {} if self.is_continuous else {"linestyle": ""}
        panel.errorbar(places, value, spread, elinewidth=0.6, **style | line)

    def finish(self, panel: Any) -> None:
        ticks = self._ticks
        if not self.is_continuous:
            texts = [wrapped(_rounded(label(tick)), 1.4) for tick in ticks]
            room = panel.figure.get_figwidth() / panel.get_gridspec().ncols
            is_crowded = len(ticks) * max(map(len, texts)) > 9 * room
            panel.set_xticks(range(len(ticks)), texts, **({"rotation": 40, "ha": "right"} if is_crowded else {}))
            panel.set_xlim(-0.5, len(ticks) - 0.5)
        elif min(ticks) > 0 and max(ticks) >= 50 * min(ticks) and not self.key.endswith(("_db", "_dbm")):
            panel.set_xscale("log")
            plain_log_ticks(panel.xaxis, min(ticks), max(ticks))


def error_column(summary: pd.DataFrame, over: str | None) -> str:
    """By default all trials count: in the RMSE if each failure can be given a guess, and else in the median."""
    columns = {"all": "rmse_all", "answered": "rmse", "median": "median"}
    if over is not None and over not in columns:
        raise InputError(f'over must be "all", "answered" or "median", not {over!r}')
    if "rmse" not in summary:
        return "bound"
    return columns[over or ("all" if summary["rmse_all"].notna().all() else "median")]


def error_title(summary: pd.DataFrame, column: str) -> str:
    title = f"{_ERRORS[column]} {TITLES[summary['quantity'].iloc[0]]}"
    if column.startswith("rmse") and summary["failures"].any():
        title += "\nover all trials" if column == "rmse_all" else "\nover the answered trials"
    return title


def rmse(results: "Results", quantity: str, against: str | None, over: str | None, look: Look) -> Chart:
    summary, titles = summary_of(results, quantity, needs_errors=False), bound_titles(results)
    column, abscissa = error_column(summary, over), _Abscissa(results, summary, against)
    owners, trackers = results.description.get("bound_owners", {}), results.description["trackers"]
    if column == "bound":
        return _bounds(results, summary, abscissa, look)
    with drawing(look.width):
        (figure, shown), styles, bounds = facets(summary, abscissa.others, look.width), styles_of(summary), {}
        for panel, cells in shown:
            for name, places, rows in abscissa.curves(cells):
                abscissa.draw(panel, places, rows, column, styles[name])
                first = next((curve for curve in styles if name in owners and owners.get(curve) == owners[name]), None)
                for order, (bound, title) in enumerate(titles.items()):
                    line = {"color": styles[first]["color"] if first else "black", "linewidth": 0.7, "zorder": 1}
                    line["linestyle"] = _BOUND_DASHES[order % len(_BOUND_DASHES)]
                    drawn = _draw_bound(panel, places, positive(rows[bound]), abscissa.is_continuous, line)
                    title = f"posterior {title}" if name in trackers else title
                    bounds[f"{title} for {owners[name]}" if first else title] = drawn
            log_scale(panel, "y", cells[[column, *titles]])
            abscissa.finish(panel)
        finish(figure, look, axis_title(abscissa.key), error_title(summary, column), summary, list(bounds.items()))
    columns = [
        "rmse",
        "rmse_low",
        "rmse_high",
        "bound",
        "failure_rate",
        *(title for title in titles if title != "bound"),
    ]
    columns += ["rmse_all", "rmse_all_low", "rmse_all_high", "median", "median_low", "median_high"]
    return Chart(
        figure, wide(summary, results.swept, columns + [abscissa.key] * (against not in (None, *results.swept)))
    )


def _bounds(results: "Results", summary: pd.DataFrame, abscissa: _Abscissa, look: Look) -> Chart:
    """Without a pipeline, each bound in each scenario is a curve."""
    titles, curves = bound_titles(results), []
    for column, title in titles.items():
        names = summary["pipeline"] + (f", {title}" if len(titles) > 1 else "")
        curves.append(
            summary.assign(pipeline=names if results.description["scenarios"] else title, bound=summary[column])
        )
    return _curves(results, pd.concat(curves), abscissa.key, "bound", error_title(summary, "bound"), look)


def metric(results: "Results", name: str, against: str | None, look: Look) -> Chart:
    if name not in results.description["metrics"]:
        raise unknown_name("metric", name, results.description["metrics"])
    summary = summary_of(results, "ue_position_m", needs_errors=False)
    return _curves(results, summary, against, name, axis_title(name), look)


def _curves(results: "Results", table: pd.DataFrame, against: str | None, column: str, title: str, look: Look) -> Chart:
    abscissa = _Abscissa(results, table, None if against == "pipeline" else against)
    with drawing(look.width):
        (figure, shown), styles = facets(table, abscissa.others, look.width), styles_of(table)
        for panel, cells in shown:
            for name, places, rows in abscissa.curves(cells):
                abscissa.draw(panel, places, rows, column, styles[name])
            if column == "bound" or 0 < 30 * table[column].min() < table[column].max():
                log_scale(panel, "y", cells[column])
            abscissa.finish(panel)
        finish(figure, look, axis_title(abscissa.key), title, table)
    columns = [key for key in (abscissa.key, column, f"{column}_low", f"{column}_high") if key in table]
    return Chart(
        figure, wide(table, results.swept, [key for key in columns if key not in ("pipeline", *results.swept)])
    )


def _draw_bound(panel: Any, places: Any, values: Any, is_continuous: bool, look: dict[str, Any]) -> Any:
    if is_continuous:
        return panel.plot(places, values, **look)[0]
    across_slots = np.rint(places.to_numpy())[:, None] + [-0.4, 0.4, np.nan]
    return panel.plot(across_slots.ravel(), values.repeat(3), **look)[0]


def outage(results: "Results", size: float, quantity: str, against: str | None, look: Look) -> Chart:
    summary, table = summary_of(results, quantity), results.outage([size], quantity)
    table = table.assign(**{name: summary[name].to_numpy() for name in results.description["metrics"]})
    abscissa, (words, _, unit) = _Abscissa(results, summary, against), TITLES[quantity].partition(" (")
    with drawing(look.width):
        (figure, shown), styles = facets(table, abscissa.others, look.width), styles_of(summary)
        # Linear up to one trial and logarithmic above, so that a probability of 0 has a place too.
        least = 10 ** np.floor(np.log10(1 / table["trials"].max()))
        for panel, cells in shown:
            for name, places, rows in abscissa.curves(cells):
                line = {} if abscissa.is_continuous else {"linestyle": ""}
                panel.plot(places, rows["probability"], **styles[name] | line)
            panel.set_yscale("symlog", linthresh=least, linscale=0.3)
            panel.set_ylim(-0.4 * least, 1.4)
            panel.yaxis.set_major_formatter("{x:g}")
            abscissa.finish(panel)
        title = f"Probability of {words}\nerror over {size:g} {unit.rstrip(')')}"
        finish(figure, look, axis_title(abscissa.key), title, summary)
    return Chart(figure, wide(table, results.swept, ["probability", "probability_low", "probability_high"]))
