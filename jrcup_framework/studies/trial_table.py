"""The rows of a study while it runs. Each is written to its final place, so that it is held only once."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .study import Point, Study
from .trials import number_columns


class TrialTable:
    """Ordered by point, pipeline and trial."""

    def __init__(self, study: Study, points: Sequence[Point]) -> None:
        self._points, self._names = points, list(study.pipelines)
        shape = (len(points), len(self._names), study.trials)
        self._codes: dict[str, dict[str, int]] = {"status": {}, "reason": {}}
        """These columns hold a number for each text."""
        numbers = dict.fromkeys(name for rival in study.pipelines.values() for name in number_columns(rival))
        self._columns = {name: np.full(shape, -1, np.int64) for name in ("trial", "seed")}
        self._columns |= {name: np.zeros(shape, np.int32) for name in self._codes}
        self._columns |= {name: np.full(shape, np.nan) for name in numbers}

    def add(self, point: int, rival: str, columns: Mapping[str, Any]) -> None:
        """`columns` are one rival's from `PointRunner.run`."""
        places = point, self._names.index(rival), columns["trial"]
        for name, values in columns.items():
            codes = self._codes.get(name)
            coded = values if codes is None else [codes.setdefault(text, len(codes)) for text in values]
            self._columns[name][places] = coded

    def missing(self, point: int) -> np.ndarray:
        """(trials, pipelines) True where there is no row yet."""
        return self._columns["trial"][point].T < 0

    def frame(self) -> pd.DataFrame:
        """It shares the numbers' memory."""
        cells = pd.DataFrame({"pipeline": name} | point.labels for point, name in product(self._points, self._names))
        columns = {name: cells[name].array.repeat(self._columns["trial"].shape[2]) for name in cells}
        columns |= {name: column.ravel() for name, column in self._columns.items()}
        columns |= {name: pd.Series(list(codes)).array.take(columns[name]) for name, codes in self._codes.items()}
        return pd.DataFrame(columns, copy=False)
