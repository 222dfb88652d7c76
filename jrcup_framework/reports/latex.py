"""Tables for a paper, which need no package and fit a page."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

from .lettering import TITLES, axis_title
from .tables import Table, bound_titles, error_columns, is_of_bounds, label, number, share

if TYPE_CHECKING:
    from .results import Results

_HEADING_LETTERS, _CELL_LETTERS = 7, 12
"""Longer text is set in several lines."""
_MAX_ROWS, _MAX_COLUMNS = 36, 7
"""What a page of the class `article` holds. More columns are set in a smaller size."""


def tabular(table: Table, text_columns: int = 1) -> str:
    """Many rows give several tabulars, between which the page may break."""
    header, rows = table
    sides = r"@{\ \ }".join("l" * text_columns + "r" * (len(header) - text_columns))
    start = rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}"
    heading = _line(header, _HEADING_LETTERS, text_columns)
    parts = [
        [_line(row, _CELL_LETTERS, text_columns) for row in rows[first : first + _MAX_ROWS]]
        for first in range(0, len(rows), _MAX_ROWS)
    ]
    tabulars = [
        "\n".join([start, r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"]) for lines in parts
    ]
    return "\n".join(
        f"{{\\footnotesize{tabular}}}\n" if len(header) > _MAX_COLUMNS else f"{tabular}\n" for tabular in tabulars
    )


def _line(cells: Sequence[str], letters: int, text_columns: int) -> str:
    return " & ".join(_cell(text, letters, "l" if n < text_columns else "r") for n, text in enumerate(cells)) + r" \\"


def _cell(text: str, letters: int, side: str) -> str:
    # The braces keep a `[` or a `*` from being read as an argument of the line break before it.
    lines = [
        "{" + _escaped(line) + "}"
        for line in textwrap.wrap(" ".join(text.split()), letters, break_long_words=False) or [""]
    ]
    stacked = r"\\".join(lines)
    return lines[0] if len(lines) == 1 else rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _escaped(text: str) -> str:
    # LaTeX's default fonts set `|` as a dash, and join two hyphens into one.
    latex = unicode_to_latex(text, unknown_char_warning=False)
    return str(latex).replace("|", "$|$").replace("--", "-{}-")


def summary_table(results: "Results", quantity: str) -> str:
    """The RMSE, that of the answers too where it differs; the bounds; the share that failed; and the CPU time."""
    summary = results.summary()
    summary, unit = summary[summary["quantity"] == quantity], "".join(TITLES[quantity].partition(" (")[1:])
    titles = {column: title.replace("without the", "without") for column, title in bound_titles(results).items()}
    columns = [(axis_title(key), summary[key].map(label)) for key in results.swept]
    columns += [(title + unit, summary[key].map(number)) for key, title in (error_columns(summary) | titles).items()]
    if not is_of_bounds(results):
        failed = pd.Series(map(share, summary["failures"], summary["trials"]))
        times = (1e3 * summary["median_seconds"]).map(number)
        columns = [("Pipeline", summary["pipeline"]), *columns, ("Failed", failed), ("CPU time (ms)", times)]
    header, cells = zip(*columns, strict=True)
    return tabular((list(header), [list(row) for row in zip(*cells, strict=True)]))
