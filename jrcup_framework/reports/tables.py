"""Results as text for people, and as CSV for programs."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..io.files import PathLike, writing
from ..model.bounds import QUANTITIES
from ..studies.running import held_snr_warning
from ..studies.trials import bound_columns

if TYPE_CHECKING:
    from .results import Results

Table = tuple[list[str], list[list[str]]]
_OFTEN_REPLACED = 0.1


def number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.0f}" if 999.5 <= value < 1e6 else f"{value:#.3g}".rstrip(".")


def label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def share(count: int, total: int) -> str:
    """A percentage that rounds to neither 0 nor 100 unless it is."""
    if count in (0, total):
        return f"{count / total:.0%}"
    return f"{count / total:.1%}" if 0.001 <= count / total <= 0.999 else f"{count}/{total}"


def headline_table(results: "Results", quantity: str = "ue_position_m") -> Table:
    summary = results.summary()
    summary = summary[summary["quantity"] == quantity]
    name = "UE RMSE (m)" if quantity == "ue_position_m" else "RMSE"
    bounds = {"bound": "bound", "ratio": "ratio"} if not results.description["captures"] else {}
    if named := results.description["bounds"]:
        bounds = {f"{kind}_{own}": title for own in named for kind, title in (("bound", own), ("ratio", f"over {own}"))}
    if summary["failures"].any():
        bounds = {"rmse_all": "over all trials"} | bounds
    header = ["pipeline", *results.swept, name, "95% interval", *bounds.values(), "median", "90%", "failed", "ok", "ms"]
    return [*header, "estimator (lobes)", "replaced"], [
        [
            row["pipeline"],
            *(label(row[column]) for column in results.swept),
            number(row["rmse"]),
            _span(row, "rmse"),
            *(number(row[column]) for column in (*bounds, "median", "p90")),
            *(share(row[column], row["trials"]) for column in ("failures", "ok")),
            number(row["median_seconds"] * 1e3),
            number(row["estimator_error_lobes"]),
            "–" if math.isnan(row["replaced"]) else share(round(row["replaced"] * row["trials"]), row["trials"]),
        ]
        for row in summary.to_dict("records")
    ]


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
    doubted = results.trials.loc[results.trials["status"] != "ok", ["pipeline", "status", "reason"]]
    for (name, status), rows in doubted.groupby(["pipeline", "status"], sort=False):
        yield name, status, rows["reason"].value_counts()


def remarks(results: "Results") -> list[str]:
    """What a reader of the headline table should also know."""
    notes = []
    summary = results.summary()
    if (summary.loc[summary["quantity"] == "ue_position_m", "ratio"] < 1).any():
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
    for name, replaced in results.summary().groupby("pipeline", sort=False)["replaced"].mean().items():
        if replaced > _OFTEN_REPLACED:
            notes.append(
                f"{name}: in {replaced:.0%} of the trials a later stage replaced what it was given, "
                "so its estimator does not earn that RMSE"
            )
    names = list(results.description["bounds"])
    for name, column in zip(names, bound_columns(names)[:: len(QUANTITIES)], strict=False):
        if (is_missing := results.trials[column].isna()).any():
            reasons = results.trials.reindex(columns=["bound_reason"]).loc[is_missing, "bound_reason"].dropna()
            why = "".join(f"; {reason}" for reason in reasons[reasons != ""].mode().iloc[:1])
            notes.append(f"{name}: no bound in {is_missing.sum()} rows, which its RMS leaves out{why}")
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
