"""A figure with its numbers. No pyplot is used, so nothing global changes and no window opens."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import attrs
import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from ..errors import InputError, unknown_name
from ..io.files import PathLike, writing
from .lettering import plain, set_fonts
from .tables import write_csv

_PICTURES = (".png", ".pdf", ".svg")
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (2, 2)))
_INCHES = {"column": 3.5, "page": 7.16}
"""The widths of one column and of both in an IEEE journal."""
_TICK_INCHES = 0.55
_PRINT = {"font.size": 8, "legend.fontsize": 7, "lines.linewidth": 1.0, "lines.markersize": 4.5}
_SCREEN = {"legend.fontsize": "small", "lines.linewidth": 1.3, "lines.markersize": 6}
Width: TypeAlias = Literal["column", "page"] | None
"""A journal's column or page, with 8-point letters. None is for a screen."""


def style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": "os^Dv<>PX*ph"[index % 12]}


def curve_style(index: int) -> dict[str, Any]:
    """Marker and dashes tell curves apart in grey print. Hollow markers of two sizes show where curves coincide."""
    size = matplotlib.rcParams["lines.markersize"] * (1, 1.35)[index % 2]
    return style(index) | {"linestyle": _DASHES[index % len(_DASHES)], "markerfacecolor": "none", "markersize": size}


def drawing(width: Width) -> Any:
    """The context in which to draw a figure of this width."""
    if width is not None and width not in _INCHES:
        raise unknown_name("width", width, _INCHES)
    sizes: Any = (_PRINT if width else _SCREEN) | {"axes.titlesize": "medium", "figure.titlesize": "medium"}
    return matplotlib.rc_context(sizes)


def panels(count: int, size: tuple[float, float] = (4.2, 3.2), width: Width = None) -> tuple[Figure, list[Any]]:
    """`size` is that of one panel on a screen, in inches."""
    columns = 2 if count == 4 else min(count, 3)
    inches, height = max(size[0] * columns, 5.6), size[1]
    if width is not None:
        columns = columns if width == "page" else 1 + (count > 3)
        inches = _INCHES[width]
        height = np.clip(0.95 * inches / columns * size[1] / size[0], 1.6, 3.2)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(inches, height * rows + 0.1), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.tick_params(which="both", labelsize=matplotlib.rcParams["font.size"])
    return figure, axes


def wrapped(text: str, inches: float) -> str:
    """A user's text, broken into lines that fit so wide a space."""
    letters = max(int(inches * 72 / (0.56 * matplotlib.rcParams["font.size"])), 8)
    return plain("\n".join(textwrap.fill(line, letters) for line in text.splitlines()))


def add_legend(figure: Figure, entries: Sequence[tuple[str, Any]], place: str = "upper") -> None:
    """Outside the panels, in as many columns as fit. The figure grows by its height."""
    handles, inches = [handle for _, handle in entries], figure.get_figwidth()
    for columns in range(min(len(entries), 7), 0, -1):
        options: dict[str, Any] = {"loc": f"outside {place} center", "columnspacing": 1.2, "handlelength": 2.6}
        legend = figure.legend(handles, ["-"] * len(handles), ncols=columns, frameon=False, **options)
        # Set afterwards, as matplotlib drops a label that starts with an underscore.
        for shown, (text, _) in zip(legend.get_texts(), entries, strict=True):
            shown.set_text(wrapped(text, inches - 0.5))
        set_fonts(legend)
        if (box := legend.get_window_extent()).width < 0.97 * inches * figure.dpi or columns == 1:
            figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
            return
        legend.remove()


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Labels a logarithmic axis in plain numbers, as densely as there is room for."""
    decades, panel = math.log10(high / low), axis.axes
    room = panel.figure.get_figwidth() / panel.get_gridspec().ncols / _TICK_INCHES if axis.axis_name == "x" else 7
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(min(int(room), 4)))
    else:
        steps = next((mantissas for mantissas in [(1, 2, 5), (1, 3)] if len(mantissas) * decades < room), (1,))
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=99 if len(steps) > 1 else int(room) + 2))
    if 1e-4 < low < high < 1e5:
        axis.set_major_formatter("{x:g}")
    elif decades < room / 2:
        axis.set_major_formatter(ticker.FormatStrFormatter("%.2g"))


def check_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"{path}: a picture's name must end in {' or '.join(_PICTURES)}")


@attrs.frozen(eq=False)
class Chart:
    """A matplotlib figure, free to be changed, and the numbers that it shows."""

    figure: Figure
    numbers: pd.DataFrame

    def __attrs_post_init__(self) -> None:
        set_fonts(self.figure)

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
        buffer = io.BytesIO()
        # Publishers refuse the default Type 3 fonts.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            is_for_print = self.figure.get_figwidth() in _INCHES.values()
            self.figure.savefig(buffer, format=kind, dpi=400 if is_for_print else 160)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self._picture("png")
