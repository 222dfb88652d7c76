"""Results as text for people, and as CSV for programs."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..io.files import PathLike, writing

if TYPE_CHECKING:
    from .results import Results

Table = tuple[list[str], list[list[str]]]


def number(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:#.3g}".rstrip(".")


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
    header = ["pipeline", *results.swept, name, "95% interval", "bound", "ratio", "median", "90%", "failed", "ok", "ms"]
    return header, [
        [
            row["pipeline"],
            *(label(row[column]) for column in results.swept),
            number(row["rmse"]),
            _span(row, "rmse"),
            *(number(row[column]) for column in ("bound", "ratio", "median", "p90")),
            *(share(row[column], row["trials"]) for column in ("failures", "ok")),
            number(row["median_seconds"] * 1e3),
        ]
        for row in summary.to_dict("records")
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
    for name, status, counts in reason_counts(results):
        why = "reason" if len(counts) == 1 else f"reason for {counts.iloc[0]}"
        notes.append(f"{name}: {counts.sum()} {status}; {why}: {counts.index[0]:.120}")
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
