"""A figure with its numbers. No pyplot is used, so nothing global changes and no window opens."""

import io
import math
from pathlib import Path
from typing import Any

import attrs
import pandas as pd
from matplotlib.figure import Figure

from ..errors import InputError
from ..io.files import PathLike, writing
from .tables import write_csv

_PICTURES = (".png", ".pdf", ".svg")
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""Okabe and Ito's, which colour-blind readers can tell apart."""


def style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": "os^Dv<>P"[index % 8]}


def plain(text: str) -> str:
    """Keeps matplotlib from reading a user's text as maths."""
    return text.replace("$", r"\$")


def panels(count: int, size: tuple[float, float] = (4.2, 3.2)) -> tuple[Figure, list[Any]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 5.6), size[1] * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def check_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"{path}: a picture's name must end in {' or '.join(_PICTURES)}")


@attrs.frozen(eq=False)
class Chart:
    """A matplotlib figure, free to be changed, and the numbers that it shows."""

    figure: Figure
    numbers: pd.DataFrame

    def save(self, path: PathLike) -> None:
        """Writes `path.png`, `path.pdf` and `path.csv`; or one file, if the name ends in its kind."""
        kind = Path(path).suffix.lower()
        if kind == ".csv":
            write_csv(self.numbers, path)
        elif kind in _PICTURES:
            with writing(path) as temporary:
                temporary.write_bytes(self._picture(kind[1:]))
        else:
            for ending in ("png", "pdf", "csv"):
                self.save(f"{path}.{ending}")

    def _picture(self, kind: str) -> bytes:
        import matplotlib

        buffer = io.BytesIO()
        # Publishers refuse the default Type 3 fonts.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            self.figure.savefig(buffer, format=kind, dpi=160)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self._picture("png")
