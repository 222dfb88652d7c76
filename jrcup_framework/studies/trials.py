"""Runs some trials of one point. This is all that a worker does."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..model.bounds import QUANTITIES
from ..pipeline import Pipeline
from .scoring import score_columns
from .sources import Draw, Recorded, Simulated

_Row: TypeAlias = tuple[str, str, list[float]]
"""Status, reason and numbers."""


class Chunk(NamedTuple):
    """Consecutive trials of one point, for the pipelines that lack them."""

    point: int
    pipelines: tuple[str, ...]
    start: int
    seeds: Sequence[int]


class PointRunner(NamedTuple):
    """Runs the pipelines at one point of the sweep."""

    source: Simulated | Recorded
    pipelines: Mapping[str, Pipeline]
    bound_names: Sequence[str]

    def run(self, chunk: Chunk) -> dict[str, dict[str, Any]]:
        """Each pipeline's rows, by column."""
        rows: dict[str, list[_Row]] = {name: [] for name in chunk.pipelines}
        _keep_heap()
        with on_one_thread():
            for seed in chunk.seeds:
                draws: dict[str | None, Draw] = {}
                for name in chunk.pipelines:
                    try:
                        if (owner := self.source.owner(name)) not in draws:
                            draws[owner] = self.source.draw(owner, seed)
                    except Exception as error:
                        rows[name].append(self._failure(name, error, "no capture: ", math.nan, None))
                    else:
                        rows[name].append(self._trial(name, draws[owner]))
        return {name: self._columns(name, chunk, found) for name, found in rows.items()}

    def _trial(self, name: str, draw: Draw) -> _Row:
        start = time.perf_counter()
        try:
            fix = self.pipelines[name].run(draw.capture)
            return fix.status.value, str(fix.reason), draw.truth.score(fix) + draw.bounds
        except (Exception, SystemExit) as error:
            return self._failure(name, error, "", time.perf_counter() - start, draw.bounds)

    def _failure(self, name: str, error: BaseException, where: str, seconds: float, bounds: list[float] | None) -> _Row:
        scores = [
            seconds if column == "seconds" else math.nan
            for column in score_columns(len(self.pipelines[name].components))
        ]
        return (
            "failed",
            f"{where}{type(error).__name__}: {error}",
            scores + (bounds or [math.nan] * len(bound_columns(self.bound_names))),
        )

    def _columns(self, name: str, chunk: Chunk, rows: list[_Row]) -> dict[str, Any]:
        statuses, reasons, scores = zip(*rows, strict=True)
        return {
            "trial": chunk.start + np.arange(len(rows)),
            "seed": np.array(chunk.seeds),
            "status": list(statuses),
            "reason": [reason.encode(errors="replace").decode() for reason in reasons],
            **dict(zip(self.number_columns(name), np.array(scores, float).T.copy(), strict=True)),
        }

    def number_columns(self, name: str) -> list[str]:
        return score_columns(len(self.pipelines[name].components)) + bound_columns(self.bound_names)


def bound_columns(names: Sequence[str]) -> list[str]:
    """The first bound has no name in them, so that a script finds it whichever it is."""
    return [
        f"bound_{prefix}{quantity}" for prefix in ["", *(f"{name}_" for name in names[1:])] for quantity in QUANTITIES
    ]


def on_one_thread() -> Any:
    """A context that also makes the numbers the same wherever they are computed."""
    return _thread_pools().limit(limits=1)


@cache
def _keep_heap() -> None:
    """Until it has freed a large block, glibc hands each mid-sized array back to the system.

    Paging them in again would make a fresh worker a quarter slower than the main process.
    """
    np.empty(2**24, np.uint8)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
