"""The RMSE and the probability of a large error, against a swept parameter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, unknown_name
from ..studies.summaries import groups
from .charts import Chart, Width, drawing, plain_log_ticks, wrapped
from .facets import facets, legend_of_pipelines, log_scale, name_axes, positive, styles_of, summary_of, wide
from .lettering import TITLES, axis_title
from .tables import bound_titles, label

if TYPE_CHECKING:
    from .results import Results

_BOUND_DASHES = ("-", (0, (1, 1)), (0, (6, 2)), (0, (6, 2, 1, 2, 1, 2)))


class _Abscissa:
    """The swept parameter along the x axis. Its values are numbers, or else each has a slot of its own."""

    def __init__(self, results: "Results", summary: pd.DataFrame, against: str | None) -> None:
        if against is None:
            against = max(results.swept, key=lambda c: (summary[c].nunique() > 1, c == "snr_db"), default="pipeline")
        elif against not in results.swept:
            raise unknown_name("swept parameter", against, results.swept)
        self.key, self._ticks, self._names = against, list(summary[against].unique()), list(styles_of(summary))
        self.others = [column for column in results.swept if column != against]
        is_number = pd.api.types.is_numeric_dtype(summary[against]) and np.isfinite(summary[against]).all()
        self.is_continuous = bool(is_number) and len(self._ticks) > 1

    def curves(self, cells: pd.DataFrame) -> list[tuple[str, Any, pd.DataFrame]]:
        """Each pipeline with its places and rows. Within a slot the pipelines stand side by side."""
        found = []
        for labels, rows in groups(cells, ["pipeline"]):
            rows = rows.sort_values(self.key) if self.is_continuous else rows
            places = rows[self.key] if self.is_continuous else rows[self.key].map(self._ticks.index).astype(float)
            if not self.is_continuous and self.key != "pipeline":
                places += 0.7 * ((self._names.index(labels["pipeline"]) + 0.5) / len(self._names) - 0.5)
            found.append((labels["pipeline"], places, rows))
        return found

    def draw(self, panel: Any, places: Any, rows: pd.DataFrame, column: str, style: dict[str, Any]) -> None:
        """One curve with its 95% interval."""
        value = positive(rows[column])
        spread = np.maximum([value - rows[f"{column}_low"], rows[f"{column}_high"] - value], 0)
        line = {} if self.is_continuous else {"linestyle": ""}
        panel.errorbar(places, value, spread, elinewidth=0.6, **style | line)

    def finish(self, panel: Any) -> None:
        ticks = self._ticks
        if not self.is_continuous:
            texts = [wrapped(label(tick), 1.4) for tick in ticks]
            room = panel.figure.get_figwidth() / panel.get_gridspec().ncols
            is_crowded = len(ticks) * max(map(len, texts)) > 9 * room
            panel.set_xticks(range(len(ticks)), texts, **({"rotation": 40, "ha": "right"} if is_crowded else {}))
            panel.set_xlim(-0.5, len(ticks) - 0.5)
        elif min(ticks) > 0 and max(ticks) >= 50 * min(ticks) and not self.key.endswith(("_db", "_dbm")):
            panel.set_xscale("log")
            plain_log_ticks(panel.xaxis, min(ticks), max(ticks))


def rmse_column(summary: pd.DataFrame, over: str | None) -> str:
    """By default failed trials count, wherever there are any and they can be given a guess."""
    if over not in (None, "all", "answered"):
        raise InputError(f'over must be "all" or "answered", not {over!r}')
    counts_all = over == "all" or (over is None and summary["failures"].any() and summary["rmse_all"].notna().all())
    return "rmse_all" if counts_all else "rmse"


def rmse_title(summary: pd.DataFrame, column: str) -> str:
    scope = "\nover all trials" if column == "rmse_all" else "\nover the answered trials"
    return f"RMSE of {TITLES[summary['quantity'].iloc[0]]}" + scope * bool(summary["failures"].any())


def rmse(results: "Results", quantity: str, against: str | None, over: str | None, width: Width) -> Chart:
    summary, titles = summary_of(results, quantity), bound_titles(results)
    column, abscissa = rmse_column(summary, over), _Abscissa(results, summary, against)
    with drawing(width):
        (figure, shown), styles, bounds = facets(summary, abscissa.others, width), styles_of(summary), {}
        for panel, cells in shown:
            for name, places, rows in abscissa.curves(cells):
                abscissa.draw(panel, places, rows, column, styles[name])
                has_own = name in results.description["beams"] or name in results.description["trackers"]
                for order, (bound, title) in enumerate(titles.items()):
                    look = {"color": styles[name]["color"] if has_own else "black", "linewidth": 0.7, "zorder": 1}
                    look["linestyle"] = _BOUND_DASHES[order % len(_BOUND_DASHES)]
                    drawn = _draw_bound(panel, places, positive(rows[bound]), abscissa.is_continuous, look)
                    title = f"posterior {title}" if name in results.description["trackers"] else title
                    bounds[f"{title} for {name}" if has_own else title] = drawn
            log_scale(panel, "y", cells[[column, *titles]])
            abscissa.finish(panel)
        name_axes(figure, axis_title(abscissa.key), rmse_title(summary, column))
        legend_of_pipelines(figure, summary, list(bounds.items()))
    columns = ["rmse", "rmse_low", "rmse_high", "bound", "failure_rate", *(own for own in titles if own != "bound")]
    return Chart(figure, wide(summary, results.swept, [*columns, "rmse_all", "rmse_all_low", "rmse_all_high"]))


def _draw_bound(panel: Any, places: Any, values: Any, is_continuous: bool, look: dict[str, Any]) -> Any:
    if is_continuous:
        return panel.plot(places, values, **look)[0]
    across_slots = np.rint(places.to_numpy())[:, None] + [-0.4, 0.4, np.nan]
    return panel.plot(across_slots.ravel(), values.repeat(3), **look)[0]


def outage(results: "Results", size: float, quantity: str, against: str | None, width: Width) -> Chart:
    table, summary = results.outage([size], quantity), summary_of(results, quantity)
    abscissa, (words, _, unit) = _Abscissa(results, summary, against), TITLES[quantity].partition(" (")
    with drawing(width):
        (figure, shown), styles = facets(table, abscissa.others, width), styles_of(summary)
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
        name_axes(figure, axis_title(abscissa.key), title)
        legend_of_pipelines(figure, summary)
    return Chart(figure, wide(table, results.swept, ["probability", "probability_low", "probability_high"]))
