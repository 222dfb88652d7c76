"""The plots of a comparison's errors."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import unknown_name
from ..studies.summaries import check_quantity, groups
from .charts import Chart, panels, plain, style
from .tables import label, share

if TYPE_CHECKING:
    from .results import Results

TITLES = {
    "ue_position_m": "UE position (m)",
    "ris_position_m": "RIS position (m)",
    "ris_yaw_deg": "RIS yaw (deg)",
    "ris_orientation_deg": "RIS orientation (deg)",
    "clock_bias_s": "clock bias (s)",
    "direct_aoa_deg": "direct angle of arrival (deg)",
    "reflected_aoa_deg": "reflected angle of arrival (deg)",
    "direct_delay_s": "direct delay (s)",
    "reflected_delay_s": "reflected delay (s)",
    "ris_cosines": "ϑ at the RIS",
}
_MAX_PANELS = 12
_CDF_LEVELS = 500


def _title(labels: Mapping[str, Any]) -> str:
    parts = (f"SNR {label(v)} dB" if key == "snr_db" else f"{key} = {label(v)}" for key, v in labels.items())
    return plain(", ".join(parts))


def _panels(frame: pd.DataFrame, columns: list[str]) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """A panel for each combination; of many, an even choice. The CSV has them all."""
    every = list(groups(frame, columns))
    shown = [every[index] for index in np.linspace(0, len(every) - 1, min(len(every), _MAX_PANELS)).astype(int)]
    figure, axes = panels(len(shown))
    if len(shown) < len(every):
        figure.suptitle(f"{len(shown)} of {len(every)} panels", fontsize="medium")
    for panel, (labels, _) in zip(axes, shown, strict=True):
        panel.set_title(_title(labels), fontsize="medium", wrap=True)
    return figure, [(panel, rows) for panel, (_, rows) in zip(axes, shown, strict=True)]


def _summary(results: "Results", quantity: str) -> pd.DataFrame:
    check_quantity(quantity)
    summary = results.summary()
    return summary[summary["quantity"] == quantity]


def _legend(figure: Figure, summary: pd.DataFrame, extra: Mapping[str, Line2D], look: Callable[[int], Any]) -> None:
    """`look` gives the style of each pipeline's line, by its index."""
    entries = []
    for index, (labels, rows) in enumerate(groups(summary, ["pipeline"])):
        worst = share(rows["failures"].max(), rows["trials"].max())
        failed = f"up to {worst}" if rows["failures"].nunique() > 1 else worst
        entries.append((plain(f"{labels['pipeline']} ({failed} failed)"), Line2D([], [], **look(index))))
    texts, handles = zip(*entries, *extra.items(), strict=True)
    columns = max(1, int(figure.get_figwidth() / (0.075 * max(map(len, texts)) + 0.7)))
    legend = figure.legend(handles, ["-"] * len(texts), loc="outside upper center", ncols=columns, frameon=False)
    # Set afterwards, as matplotlib drops a label that starts with an underscore.
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set(text=text, fontsize="small")


def _positive(values: Any) -> Any:
    values = np.asarray(values, float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _log_scale(panel: Any, axis: str, values: Any) -> None:
    if np.isfinite(_positive(values)).any():
        panel.set(**{f"{axis}scale": "log"})


def _mark_failures(panel: Any, places: Any, rows: pd.DataFrame, index: int) -> None:
    for place, row in zip(places, rows.to_dict("records"), strict=True):
        if row["failures"] and row["rmse"] > 0:
            text, offset = f"{share(row['failures'], row['trials'])} failed", {"textcoords": "offset points"}
            panel.annotate(text, (place, row["rmse"]), (4, 4), color=style(index)["color"], size=7, **offset)


def rmse(results: "Results", quantity: str, against: str | None) -> Chart:
    summary, swept = _summary(results, quantity), results.swept
    if against is None:
        against = max(swept, key=lambda c: (summary[c].nunique() > 1, c == "snr_db"), default="pipeline")
    elif against not in swept:
        raise unknown_name("swept parameter", against, swept)
    numeric = pd.api.types.is_numeric_dtype(summary[against]) and np.isfinite(summary[against]).all()
    ticks = list(summary[against].unique())
    figure, shown = _panels(summary, [column for column in swept if column != against])
    bounds: dict[str, Line2D] = {}
    named = {name: f"bound_{name}" for name in results.description["bounds"]}
    columns = named or ({} if results.description["captures"] else {"bound": "bound"})
    for panel, cells in shown:
        for index, (labels, rows) in enumerate(groups(cells, ["pipeline"])):
            rows = rows.sort_values(against) if numeric else rows
            places, value = (rows[against] if numeric else rows[against].map(ticks.index), _positive(rows["rmse"]))
            spread = np.maximum([value - rows["rmse_low"], rows["rmse_high"] - value], 0)
            line = {"linestyle": "-" if numeric else "", "markersize": 5 + index % 2, "markerfacecolor": "none"}
            panel.errorbar(places, value, spread, linewidth=1.2, capsize=2, **line, **style(index))
            _mark_failures(panel, places, rows, index)
            own = labels["pipeline"] in results.description["beams"]
            dashed = {
                "linestyle": "--" if numeric else "",
                "linewidth": 1,
                "color": style(index)["color"] if own else "black",
            }
            marker = "" if numeric and len(rows) > 1 else "_"
            for order, (name, column) in enumerate(columns.items()):
                dashes = {"linestyle": ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))[order % 4]} if numeric else {}
                sign = "_1234"[order % 5] if marker else ""
                (drawn,) = panel.plot(places, _positive(rows[column]), marker=sign, markersize=24, **dashed | dashes)
                bounds[plain(f"{name} for {labels['pipeline']}" if own else name)] = drawn
        _log_scale(panel, "y", cells[["rmse", *columns.values()]])
        panel.set(xlabel="SNR (dB)" if against == "snr_db" else plain(against), ylabel=f"RMSE of {TITLES[quantity]}")
        if not numeric:
            panel.set_xticks(range(len(ticks)), [plain(label(tick)) for tick in ticks], rotation=20, ha="right")
            panel.set_xlim(-0.5, len(ticks) - 0.5)
        elif min(ticks) > 0 and max(ticks) >= 50 * min(ticks) and not against.endswith(("_db", "_dbm")):
            panel.set_xscale("log")
    _legend(figure, summary, bounds, lambda index: style(index) | {"markerfacecolor": "none"})
    return Chart(
        figure, _wide(summary, swept, ["rmse", "rmse_low", "rmse_high", "bound", "failure_rate", *named.values()])
    )


def _wide(summary: pd.DataFrame, swept: list[str], columns: list[str]) -> pd.DataFrame:
    """One row a point, and a column `<pipeline>_<column>` for each curve."""
    table: dict[str, Any] = {}
    for labels, rows in groups(summary, ["pipeline"]):
        table |= {column: rows[column].to_numpy() for column in swept}
        table |= {f"{labels['pipeline']}_{column}": rows[column].to_numpy() for column in columns}
    return pd.DataFrame(table)


def _dashed(index: int) -> dict[str, Any]:
    return {"color": style(index)["color"], "linestyle": ("-", "--", "-.", ":")[index % 4]}


def cdf(results: "Results", quantity: str) -> Chart:
    summary, parts = _summary(results, quantity), []
    for labels, cells in groups(results.trials[["pipeline", *results.swept, f"error_{quantity}"]], results.swept):
        curves: dict[str, Any] = {}
        for name, rows in groups(cells, ["pipeline"]):
            errors = np.sort(rows[f"error_{quantity}"].fillna(np.inf).to_numpy())
            ranks = np.unique(np.linspace(1, len(errors), min(len(errors), _CDF_LEVELS)).round().astype(int))
            curves |= {"probability": ranks / len(errors), f"{name['pipeline']}_error": errors[ranks - 1]}
        parts.append(pd.DataFrame(labels | curves))
    numbers = pd.concat(parts, ignore_index=True)
    figure, shown = _panels(numbers, results.swept)
    for panel, rows in shown:
        errors = rows.iloc[:, len(results.swept) + 1 :]
        for index, column in enumerate(errors):
            panel.step(_positive(errors[column]), rows["probability"], where="post", **_dashed(index))
        _log_scale(panel, "x", errors)
        panel.set(xlabel=f"Error of {TITLES[quantity]}", ylabel="Share of all trials", ylim=(0, 1.02))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    _legend(figure, summary, {}, _dashed)
    return Chart(figure, numbers)


def time(results: "Results", quantity: str) -> Chart:
    summary = _summary(results, quantity)
    figure, shown = _panels(summary, results.swept)
    for panel, cells in shown:
        for index, (_, rows) in enumerate(groups(cells, ["pipeline"])):
            panel.plot(rows["median_seconds"] * 1e3, _positive(rows["rmse"]), linestyle="", **style(index))
            _mark_failures(panel, rows["median_seconds"] * 1e3, rows, index)
        if cells["rmse"].max() > 10 * cells["rmse"].min():
            _log_scale(panel, "y", cells["rmse"])
        else:
            panel.set_ylim(0, 1.2 * np.nan_to_num(cells["rmse"].max()) or 1)
        times = cells["median_seconds"] * 1e3
        panel.set(
            xscale="log", xlim=10.0 ** np.array([np.floor(np.log10(times.min())), np.log10(times.max()) // 1 + 1])
        )
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.set(xlabel="Median time for a fix (ms)", ylabel=f"RMSE of {TITLES[quantity]}")
    _legend(figure, summary, {}, lambda index: style(index) | {"linestyle": ""})
    return Chart(figure, _wide(summary, results.swept, ["median_seconds", "rmse", "failure_rate"]))
