"""Tables and strict JSON on standard output, messages on standard error."""

import contextlib
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import typer

_IN_A_FILE, _GAP = 1000, 3
"""In characters: the width of a table that goes to no terminal, and the space between two columns."""


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: dict[str, Any]) -> None:
    """One line. NaN and infinity become null."""
    typer.echo(json.dumps(_strict(record), allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, numbers_from: int = 1) -> None:
    """Columns from `numbers_from` on are set flush right. No cell is read as markup, or cut.

    A number that is folded reads as another. So the columns that do not fit go below, beside the same labels.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console, rows = Console(width=None if sys.stdout.isatty() else _IN_A_FILE), list(rows)
    widths = [max(map(len, column)) + _GAP for column in zip_longest(header, *rows, fillvalue="")]
    blocks = [list(range(numbers_from))]
    for index in range(numbers_from, len(header)):
        if len(blocks[-1]) > numbers_from and sum(widths[shown] for shown in [*blocks[-1], index]) > console.width:
            blocks.append(list(range(numbers_from)))
        blocks[-1].append(index)
    for block in blocks:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index in block:
            table.add_column(Text(header[index]), justify="right" if index >= numbers_from else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(cell) for index, cell in enumerate(row) if index in block))
        console.print(table, new_line_start=block is not blocks[0])


def is_terminal() -> bool:
    return sys.stderr.isatty()


@contextlib.contextmanager
def working_on(what: str) -> Iterator[None]:
    """On a terminal, shows what is being done and for how long, until it is done."""
    if not is_terminal():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as shown:
        shown.add_task(what, total=None)
        yield


def tell(message: str) -> None:
    typer.echo(message, err=True)
