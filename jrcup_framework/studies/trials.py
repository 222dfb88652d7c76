"""Runs the trials of one point, and makes their rows."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..model.bounds import QUANTITIES
from ..pipeline import Pipeline
from .scoring import GUESSED, score_columns
from .sources import Draw
from .threads import on_one_thread


class Chunk(NamedTuple):
    """Consecutive trials of one point, for the pipelines that lack them."""

    point: int
    pipelines: tuple[str, ...]
    start: int
    seeds: Sequence[int]


class Row(NamedTuple):
    status: str
    reason: str
    numbers: dict[str, float]
    """By column. Those that are left out are NaN."""
    bound_reason: str = ""

    def failed(self, reason: str, **numbers: float) -> "Row":
        return self._replace(status="failed", reason=reason, numbers=self.numbers | numbers)


NO_ROW, TEXT_COLUMNS = Row("failed", "", {}), ("status", "reason", "bound_reason")
Rows = dict[str, dict[str, Any]]
"""Each pipeline's rows, by column."""


@attrs.frozen(eq=False)
class PointRunner:
    """Runs the pipelines at one point of the sweep."""

    source: Any
    """A `Simulated` or a `Recorded`."""
    pipelines: Mapping[str, Pipeline]
    bound_names: Sequence[str]
    time_limit: float | None = None

    @property
    def trial_time_limit(self) -> float | None:
        return self.time_limit

    def run(self, chunk: Chunk) -> Rows:
        trials = [(seed, name) for seed in chunk.seeds for name in chunk.pipelines]
        return by_column(chunk, list(self.rows(trials, lambda row: None)), self.number_columns)

    def rows(self, trials: Sequence[tuple[int, str]], on_start: Callable[[Row], None]) -> Iterator[Row]:
        """One for each seed and pipeline. Before a pipeline runs, `on_start` gets what is known of its row."""
        _keep_heap()
        drawn: dict[tuple[str | None, int], Any] = {}
        for seed, name in trials:
            with on_one_thread():
                try:
                    if (key := (self.source.owner(name), seed)) not in drawn:
                        drawn = {other: own for other, own in drawn.items() if other[1] == seed}
                        drawn[key] = self.source.draw(*key)
                except Exception as error:
                    row = NO_ROW.failed(f"no capture: {type(error).__name__}: {error}")
                else:
                    row = self._trial(name, drawn[key], on_start)
            yield row

    def _trial(self, name: str, draw: Draw, on_start: Callable[[Row], None]) -> Row:
        known = dict(zip(bound_columns(self.bound_names), draw.bounds.values, strict=True))
        known |= {f"guess_error_{own}": error for own, error in zip(GUESSED, draw.truth.guess_errors, strict=True)}
        on_start(blank := NO_ROW._replace(numbers=known | {"cut_short": 0.0}, bound_reason=draw.bounds.reason))
        pipeline, start = self.pipelines[name], time.perf_counter()
        try:
            fix = pipeline.run(draw.capture, **({"time_limit": self.time_limit} if self.time_limit else {}))
            scores = zip(score_columns(len(pipeline.components)), draw.truth.score(fix), strict=True)
            return Row(fix.status.value, str(fix.reason), known | dict(scores), blank.bound_reason)
        except (Exception, SystemExit) as error:
            return blank.failed(f"{type(error).__name__}: {error}", seconds=time.perf_counter() - start)

    def number_columns(self, name: str) -> list[str]:
        return score_columns(len(self.pipelines[name].components)) + bound_columns(self.bound_names)


def by_column(chunk: Chunk, rows: Sequence[Row], number_columns: Callable[[str], Sequence[str]]) -> Rows:
    """For `rows` in the order of the chunk's seeds, and then of its pipelines."""
    found = {}
    for index, name in enumerate(chunk.pipelines):
        own = rows[index :: len(chunk.pipelines)]
        found[name] = {
            "trial": chunk.start + np.arange(len(own)),
            "seed": np.array(chunk.seeds),
            **{key: [getattr(row, key).encode(errors="replace").decode() for row in own] for key in TEXT_COLUMNS},
            **{key: np.array([row.numbers.get(key, math.nan) for row in own], float) for key in number_columns(name)},
        }
    return found


def bound_columns(names: Sequence[str]) -> list[str]:
    """The first bound has no name in them, so that a script finds it whichever it is."""
    return [
        f"bound_{prefix}{quantity}" for prefix in ["", *(f"{name}_" for name in names[1:])] for quantity in QUANTITIES
    ]


@cache
def _keep_heap() -> None:
    """Until it has freed a large block, glibc hands each mid-sized array back to the system.

    Paging them in again would make a fresh worker a quarter slower than the main process.
    """
    np.empty(2**24, np.uint8)
