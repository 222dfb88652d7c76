"""Results as text for people, and as CSV for programs."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..io.files import PathLike, writing
from ..model.bounds import QUANTITIES
from ..simulation.link_budget import BUDGET
from ..studies import statistics
from ..studies.gospa import PARTS_OF_GOSPA
from ..studies.running import held_snr_warning
from ..studies.summaries import groups
from ..studies.trials import bound_columns

if TYPE_CHECKING:
    from .results import Results

Table = tuple[list[str], list[list[str]]]
_OFTEN_REPLACED = 0.1


def number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:#.3g}".rstrip(".")


def label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def share(count: int, total: int) -> str:
    """A percentage that rounds to neither 0 nor 100 unless it is."""
    if count in (0, total):
        return f"{count / total:.0%}"
    return f"{count / total:.1%}" if 0.001 <= count / total <= 0.999 else f"{count}/{total}"


def is_of_bounds(results: "Results") -> bool:
    """Whether the study had no pipeline."""
    return not any(results.description["rivals"].values())


def open_quantities(results: "Results") -> list[str]:
    """Those that have an error: neither told exactly, as a surveyed RIS's pose is, nor absent from the set-up."""
    summary = results.summary().reindex(columns=["quantity", "rmse", "bound"])
    has_bounds, found = (summary["bound"] > 0).any(), []
    for name, rows in summary.groupby("quantity", sort=False):
        values = rows["bound"] if has_bounds and rows["bound"].notna().any() else rows["rmse"]
        if name == "ue_position_m" or (values > 0).any():
            found.append(str(name))
    return found


def error_columns(summary: pd.DataFrame) -> dict[str, str]:
    """The RMSE that scores all trials alike comes first. The other is given where it differs."""
    if "rmse" not in summary:
        return {}
    is_same = np.allclose(summary["rmse"], summary["rmse_all"], rtol=1e-3, atol=0, equal_nan=False)
    return {"rmse_all": "RMSE"} | ({} if is_same else {"rmse": "RMSE of answers"})


def headline_table(results: "Results") -> Table:
    """For the UE's position."""
    summary, described = results.summary(), results.description
    summary = summary[summary["quantity"] == "ue_position_m"]
    bounds = {f"bound_{name}": name for name in described["bounds"]} or {"bound": "bound"}
    metrics = [name for name in described["metrics"] if name not in PARTS_OF_GOSPA]
    cells = {key: summary[key].map(label) for key in results.swept}
    if is_of_bounds(results):
        columns = [*cells.items(), *((f"UE {title} (m)", summary[key].map(number)) for key, title in bounds.items())]
    else:
        columns = [("pipeline", summary["pipeline"]), *cells.items()]
        columns += _error_cells(summary, {} if described["captures"] else bounds)
    columns += [(name, summary[name].map(number)) for name in metrics]
    return [title for title, _ in columns], [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]


def _error_cells(summary: pd.DataFrame, bounds: dict[str, str]) -> list[tuple[str, Iterable[str]]]:
    def numbers(title: str, values: Any) -> tuple[str, Iterable[str]]:
        return title, map(number, values)

    def shares(title: str, counts: Any) -> tuple[str, Iterable[str]]:
        return title, ("–" if math.isnan(n) else share(round(n), of) for n, of in zip(counts, trials, strict=True))

    trials, spans = summary["trials"], [_span(row, "rmse_all") for row in summary.to_dict("records")]
    columns = [numbers("UE RMSE (m)", summary["rmse_all"]), ("95% interval", spans)]
    if "rmse" in error_columns(summary):
        columns.append(numbers("of the answers", summary["rmse"]))
    for key, title in bounds.items():
        ratios = statistics.ratio(summary["rmse_all"].to_numpy(), summary[key].to_numpy())
        columns += [numbers(title, summary[key]), numbers("ratio" if key == "bound" else f"over {title}", ratios)]
    return [
        *columns,
        numbers("median", summary["median"]),
        numbers("90%", summary["p90"]),
        shares("failed", summary["failures"]),
        shares("ok", summary["ok"]),
        numbers("CPU ms", 1e3 * summary["median_seconds"]),
        numbers("estimator ms", 1e3 * summary["median_estimator_seconds"]),
        numbers("estimator (lobes)", summary["estimator_error_lobes"]),
        shares("replaced", summary["replaced"] * trials),
    ]


def quantities_table(results: "Results", quantities: Sequence[str], titles: Sequence[str]) -> Table:
    """One row a point, with each quantity's RMSE over the answered trials, and its bound in brackets."""
    summary, keys = results.summary(), [*["pipeline"] * (not is_of_bounds(results)), *results.swept]
    rows = []
    for labels, cells in groups(summary, keys):
        records = cells.set_index("quantity").loc[list(quantities)].to_dict("records")
        texts = [
            f"{number(row['rmse'])} ({number(row['bound'])})" if "rmse" in row else number(row["bound"])
            for row in records
        ]
        rows.append([*map(label, labels.values()), *texts])
    return [*keys, *titles], rows


def bound_titles(results: "Results") -> dict[str, str]:
    """What to call each bound of the summary, by its column."""
    described = results.description
    if described["captures"]:
        return {}
    titles = {f"bound_{name}": (name, plain["name"]) for name, plain in described["bounds"].items()}
    return {
        column: title + " without the echoes" * (kind == "crlb" and described["has_echoes"])
        for column, (title, kind) in (titles or {"bound": ("CRLB", "crlb")}).items()
    }


def outage_table(results: "Results", sizes: Sequence[float]) -> Table:
    records = results.outage(sizes).to_dict("records")
    return ["pipeline", *results.swept, *(f"over {size:g} m" for size in sizes)], [
        [
            rows[0]["pipeline"],
            *(label(rows[0][column]) for column in results.swept),
            *(share(row["over"], row["trials"]) for row in rows),
        ]
        for rows in (records[start : start + len(sizes)] for start in range(0, len(records), len(sizes)))
    ]


def reason_counts(results: "Results") -> Iterator[tuple[str, str, pd.Series]]:
    """Each pipeline and status but `ok`, with how often each reason was given, commonest first."""
    doubted = results.trials.loc[~results.trials["status"].isin(["ok", ""]), ["pipeline", "status", "reason"]]
    for (name, status), rows in doubted.groupby(["pipeline", "status"], sort=False):
        yield name, status, rows["reason"].value_counts()


def remarks(results: "Results") -> list[str]:
    """What a reader of the headline table should also know."""
    notes = []
    summary = results.summary()
    if "ratio" in summary and (summary.loc[summary["quantity"] == "ue_position_m", "ratio"] < 1).any():
        spread = 1.96 / math.sqrt(2 * results.description["trials"])
        notes.append(f"By chance, a ratio from this many trials is off by up to about {spread:.0%}, also below 1.")
    notes += cautions(results)
    for name, status, counts in reason_counts(results):
        why = "reason" if len(counts) == 1 else f"reason for {counts.iloc[0]}"
        notes.append(f"{name}: {counts.sum()} {status}; {why}: {counts.index[0]}")
    return notes


def cautions(results: "Results") -> list[str]:
    """What would mislead a reader who saw only the RMSEs."""
    described, notes = results.description, []
    if results.is_partial:
        planned = described["trials"] * len(described["rivals"]) * math.prod(map(len, described["sweep"].values()))
        notes.append(f"Partial results: the study is unfinished, with {len(results.trials)} of its {planned} rows")
    if described["cancelled_gains"]:
        notes.append(held_snr_warning(described["cancelled_gains"]))
    if next(iter(bound_titles(results).values()), "").endswith("without the echoes"):
        notes.append("The bound takes the echoes as perfectly removed; the bound echo-crlb counts what they cost")
    if "cut_short" in results.trials:
        for name, count in results.trials.groupby("pipeline", sort=False)["cut_short"].sum().items():
            notes += [f"{name}: {count:.0f} trials were cut short by the time limit"] * bool(count)
    notes += _held_per_subcarrier(described)
    for name in described["metrics"]:
        if (is_missing := ~np.isfinite(results.trials[name])).any():
            why = _commonest(results.trials, "metric_reason", is_missing)
            notes.append(f"{name}: no value in {is_missing.sum()} rows, which its mean leaves out{why}")
    summary = results.summary().reindex(columns=["pipeline", "replaced"])
    for name, replaced in summary.groupby("pipeline", sort=False)["replaced"].mean().items():
        if replaced > _OFTEN_REPLACED:
            notes.append(
                f"{name}: in {replaced:.0%} of the trials a later stage replaced what it was given, "
                "so its estimator does not earn that RMSE"
            )
    names = list(results.description["bounds"])
    for name, column in zip(names, bound_columns(names)[:: len(QUANTITIES)], strict=False):
        if (is_missing := results.trials[column].isna()).any():
            why = _commonest(results.trials, "bound_reason", is_missing)
            notes.append(f"{name}: no bound in {is_missing.sum()} rows, which its RMS leaves out{why}")
    return notes


def _commonest(trials: pd.DataFrame, column: str, rows: pd.Series) -> str:
    reasons = trials.reindex(columns=[column]).loc[rows, column].dropna()
    return "".join(f"; {reason}" for reason in reasons[reasons != ""].mode().iloc[:1])


def _held_per_subcarrier(described: dict[str, Any]) -> list[str]:
    """A sweep over the band flatters it, where the power or the noise is stated for each subcarrier."""
    scenario, swept, notes = described["scenario"] or {}, set(described["sweep"]), []
    if scenario.get("snr_db") is not None or swept & {"snr_db", *described["sweep_functions"]}:
        return []
    if (
        "subcarriers" in swept
        and scenario.get("total_power") is None
        and not swept & {"total_power", "total_power_dbm"}
    ):
        notes.append("tx_power_dbm is for each subcarrier, so more of them send more power; give total_power_dbm")
    has_density = any(key in swept or scenario.get(key) is not None for key in BUDGET["noise_power"])
    if swept & {"bandwidth", "bandwidth_hz", "subcarrier_spacing", "subcarrier_spacing_hz"} and not has_density:
        notes.append("noise_power_w does not follow the subcarriers' width, as real noise does; give noise_figure_db")
    return notes


def paired_table(results: "Results", pairs: Sequence[tuple[str, str]]) -> Table:
    header = ["first", "second", *results.swept, "RMSE ratio", "95% interval", "first wins", "95% interval", "failed"]
    return header, [
        [
            *names,
            *(label(row[column]) for column in results.swept),
            number(row["rmse_ratio"]),
            _span(row, "rmse_ratio"),
            f"{row['win_rate']:.1%}",
            f"{row['win_rate_low']:.0%}–{row['win_rate_high']:.0%}",
            ", ".join(share(row[f"failures_{which}"], row["trials"]) for which in ("first", "second")),
        ]
        for names in pairs
        for row in results.paired(*names).to_dict("records")
    ]


def _span(row: Any, column: str) -> str:
    return "–" if math.isnan(row[column]) else f"{number(row[f'{column}_low'])}–{number(row[f'{column}_high'])}"


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and re.match(r" *[=+\-@\t\r]", cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if risky else cell


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Missing values are written as `nan`, which pgfplots skips."""
    texts = {name: frame[name].map(_inert) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    with writing(path) as temporary:
        frame.assign(**texts).rename(columns=_inert).to_csv(temporary, index=False, na_rep="nan", encoding="utf-8")
