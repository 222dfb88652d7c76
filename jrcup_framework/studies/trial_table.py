"""The rows of a study while it runs. Each is written to its final place, so that it is held only once."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..model.memory import check_memory
from .study import Study
from .sweeps import Point
from .trials import TEXT_COLUMNS, PointRunner

_MOST_SHARED = 80
"""Columns. Each shared one is a block of its own, and pandas warns whoever adds a column to over 100 blocks."""


class TrialTable:
    """Ordered by point, pipeline and trial."""

    def __init__(self, study: Study, points: Sequence[Point], runner: PointRunner) -> None:
        self._points, self._names, self._files = points, list(study.rivals), study.captures
        shape = (len(points), len(self._names), study.trials)
        self._codes: dict[str, dict[str, int]] = {name: {} for name in TEXT_COLUMNS}
        """These columns hold a number for each text."""
        numbers = dict.fromkeys(column for name in self._names for column in runner.number_columns(name))
        remedy = "run fewer trials or points at a time, each with a seed and a folder of its own"
        check_memory(8 * len(numbers) * math.prod(shape), f"a study of {math.prod(shape):,} rows", remedy)
        self._columns = {name: np.full(shape, -1, np.int64) for name in ("trial", "seed")}
        self._columns |= {name: np.zeros(shape, np.int32) for name in self._codes}
        self._columns |= {name: np.full(shape, np.nan) for name in numbers}

    def add(self, point: int, pipeline: str, columns: Mapping[str, Any]) -> None:
        """`columns` are one pipeline's from `PointRunner.run`."""
        places = point, self._names.index(pipeline), columns["trial"]
        for name, values in columns.items():
            codes = self._codes.get(name)
            coded = values if codes is None else [codes.setdefault(text, len(codes)) for text in values]
            self._columns[name][places] = coded

    def matches(self, point: int, pipeline: str, columns: Mapping[str, Any]) -> bool:
        """Whether rows that were computed again are those that it holds, but for their times and for rounding."""
        if np.any(columns["cut_short"] == 1):
            return True  # The clock decided them.
        places = point, self._names.index(pipeline), columns["trial"]
        numbers = (name for name in columns if name not in self._codes and not name.endswith("seconds"))
        statuses = [self._codes["status"].get(status) for status in columns["status"]]
        return statuses == self._columns["status"][places].tolist() and all(
            np.allclose(self._columns[name][places], columns[name], rtol=1e-9, atol=0, equal_nan=True)
            for name in numbers
        )

    def stored(self, point: int, pipeline: str) -> np.ndarray:
        """The trials that have a row with a position, as a failed one shows little; else those that have any."""
        place = point, self._names.index(pipeline)
        held = (self._columns["trial"][place] >= 0) & (self._columns["cut_short"][place] != 1)
        answered = held & ~np.isnan(self._columns.get("error_ue_position_m", self._columns["cut_short"])[place])
        return np.flatnonzero(answered if answered.any() else held)

    def forget(self, pipeline: str) -> None:
        self._columns["trial"][:, self._names.index(pipeline)] = -1

    def missing(self, point: int) -> np.ndarray:
        """(trials, pipelines) True where there is no row yet."""
        return self._columns["trial"][point].T < 0

    def frame(self) -> pd.DataFrame:
        """It shares the numbers' memory, unless it is as wide as the table of a walk."""
        cells = pd.DataFrame({"pipeline": name} | point.labels for point, name in product(self._points, self._names))
        columns = {name: cells[name].array.repeat(self._columns["trial"].shape[2]) for name in cells}
        columns |= {name: column.ravel() for name, column in self._columns.items()}
        columns |= {name: pd.Series(list(codes)).array.take(columns[name]) for name, codes in self._codes.items()}
        if self._files:
            columns["file"] = pd.Series(self._files).array.take(columns["trial"])
        return pd.DataFrame(columns, copy=len(columns) > _MOST_SHARED)
