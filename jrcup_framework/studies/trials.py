"""Runs the trials of one point, and makes their rows."""

import math
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..model.bounds import QUANTITIES
from ..model.fields import checked_array
from ..model.fix import Fix, Status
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
    metric_reason: str = ""

    def failed(self, reason: str, **numbers: float) -> "Row":
        return self._replace(status="failed", reason=reason, numbers=self.numbers | numbers)


NO_ROW, TEXT_COLUMNS = Row("failed", "", {}), ("status", "reason", "bound_reason", "metric_reason")
BOUNDS_ALONE = "bounds"
"""Stands for the pipeline in the rows of a study that has none."""
Metric = Callable[[Any, Any, Any], float]
"""Of the trial's scenario, its capture and its fix."""
Rows = dict[str, dict[str, Any]]
"""Each pipeline's rows, by column."""


@attrs.frozen(eq=False)
class PointRunner:
    """Runs the pipelines at one point of the sweep."""

    source: Any
    """A `Simulated` or a `Recorded`."""
    pipelines: Mapping[str, Any]
    """Each is a `Pipeline`, or None for the bounds alone."""
    bound_names: Sequence[str]
    time_limit: float | None = None
    metrics: Mapping[str, Metric] = attrs.field(factory=dict)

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
                        drawn = {other: draw for other, draw in drawn.items() if other[1] == seed}
                        drawn[key] = self.source.draw(*key)
                except Exception as error:
                    row = NO_ROW.failed(f"no capture: {type(error).__name__}: {error}")
                else:
                    row = self._trial(name, drawn[key], on_start)
            yield row

    def _trial(self, name: str, draw: Draw, on_start: Callable[[Row], None]) -> Row:
        known = dict(zip(bound_columns(self.bound_names), draw.bounds.values, strict=True))
        if (pipeline := self.pipelines[name]) is None:
            return self._with_metrics(Row("", "", known | {"cut_short": 0.0}, draw.bounds.reason), draw, None)
        known |= {
            f"guess_error_{quantity}": error for quantity, error in zip(GUESSED, draw.truth.guess_errors, strict=True)
        }
        on_start(blank := NO_ROW._replace(numbers=known | {"cut_short": 0.0}, bound_reason=draw.bounds.reason))
        start = time.process_time()
        try:
            fix = pipeline.run(draw.capture, **({"time_limit": self.time_limit} if self.time_limit else {}))
            scores = zip(score_columns(len(pipeline.components)), draw.truth.score(fix), strict=True)
            row = Row(fix.status.value, str(fix.reason), known | dict(scores), blank.bound_reason)
        except (Exception, SystemExit) as error:
            row = blank.failed(f"{type(error).__name__}: {error}", seconds=time.process_time() - start)
            fix = Fix.failed(row.reason)
        return self._with_metrics(row, draw, fix)

    def _with_metrics(self, row: Row, draw: Draw, fix: Fix | None) -> Row:
        values, reasons = {}, []
        for name, metric in self.metrics.items():
            try:
                values[name] = float(checked_array(metric(draw.scenario, draw.capture, fix), name, (), finite=False))
            except Exception as error:  # The fix is not to blame, and the cautions name this.
                reasons.append(f"{name} raised {type(error).__name__}: {error}")
        return row._replace(numbers=row.numbers | values, metric_reason="; ".join(reasons))

    def number_columns(self, name: str) -> list[str]:
        scores = score_columns(len(self.pipelines[name].components)) if self.pipelines[name] else ["cut_short"]
        return [*scores, *bound_columns(self.bound_names), *self.metrics]


def is_reserved(name: str) -> bool:
    """Whether the rows or their summary may have such a column."""
    plain = {
        "pipeline",
        "trial",
        "seed",
        "file",
        "quantity",
        "trials",
        "failures",
        "failure_rate",
        "p90",
        "probability",
    }
    plain |= {*TEXT_COLUMNS, *score_columns(1), *QUANTITIES, *Status}
    return name in plain or bool(re.fullmatch(r"(rmse|bound|ratio|median|stage\d+|capture\d+)(_.*)?|\s*", name))


def by_column(chunk: Chunk, rows: Sequence[Row], number_columns: Callable[[str], Sequence[str]]) -> Rows:
    """For `rows` in the order of the chunk's seeds, and then of its pipelines."""
    found = {}
    for index, name in enumerate(chunk.pipelines):
        of_pipeline = rows[index :: len(chunk.pipelines)]
        found[name] = {
            "trial": chunk.start + np.arange(len(of_pipeline)),
            "seed": np.array(chunk.seeds),
            **{
                key: [getattr(row, key).encode(errors="replace").decode() for row in of_pipeline]
                for key in TEXT_COLUMNS
            },
            **{
                key: np.array([row.numbers.get(key, math.nan) for row in of_pipeline], float)
                for key in number_columns(name)
            },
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
