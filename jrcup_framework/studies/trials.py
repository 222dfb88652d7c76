"""Runs some trials of one point. This is all that a worker does."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..interfaces import BeamDesign
from ..model.bounds import QUANTITIES
from ..model.capture import Capture
from ..pipeline import Pipeline
from ..simulation.scenario import Scenario
from .redraw import Redraw, redrawn
from .scoring import Truth, score_columns

_Row: TypeAlias = tuple[str, str, list[float]]
"""Status, reason and numbers."""


class Chunk(NamedTuple):
    """Consecutive trials of one point, for the pipelines that lack them."""

    point: int
    pipelines: tuple[str, ...]
    start: int
    seeds: Sequence[int]


class _PreparedScenario:
    """A scenario with what its trials share."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.truth = scenario, Truth(scenario)
        self._bounds = None if scenario.has_random_channel else _bounds(scenario)

    def draw(self, seed: int) -> "_Draw":
        if self._bounds is not None:
            return _Draw(self.scenario.simulate(seed=seed), self.truth, self._bounds)
        # The channel first and then the noise, as in `simulate`, so that the seed alone gives this capture again.
        rng = np.random.default_rng(seed)
        drawn = self.scenario.drawn(rng)
        return _Draw(drawn.simulate(seed=rng), self.truth, _bounds(drawn))


class _Draw(NamedTuple):
    capture: Capture
    truth: Truth
    bounds: list[float]


def _bounds(scenario: Scenario) -> list[float]:
    return [0.0] * len(QUANTITIES) if scenario.snr_db == math.inf else list(scenario.bounds().to_dict().values())


class PointRunner:
    """Runs the pipelines at one point of the sweep. Those without beams of their own get the very same capture."""

    def __init__(
        self,
        scenario: Scenario,
        pipelines: Mapping[str, Pipeline],
        beams: Mapping[str, BeamDesign],
        redraw: Sequence[Redraw],
    ) -> None:
        self.scenario, self.pipelines, self.beams, self.redraw = scenario, pipelines, beams, redraw
        self._prepared: dict[str | None, _PreparedScenario] = {}

    def scenario_for(self, name: str, seed: int) -> Scenario:
        scenario = redrawn(self.scenario, self.redraw, seed) if self.redraw else self.scenario
        return scenario.replace(beams=self.beams[name]) if name in self.beams else scenario

    def run(self, chunk: Chunk) -> dict[str, dict[str, Any]]:
        """Each pipeline's rows, by column."""
        rows: dict[str, list[_Row]] = {name: [] for name in chunk.pipelines}
        _keep_heap()
        # One thread also makes the numbers the same wherever they are computed.
        with _thread_pools().limit(limits=1):
            for seed in chunk.seeds:
                prepared, draws = {} if self.redraw else self._prepared, {}
                for name in chunk.pipelines:
                    owner = name if name in self.beams else None
                    try:
                        if owner not in prepared:
                            prepared[owner] = _PreparedScenario(self.scenario_for(name, seed))
                        if owner not in draws:
                            draws[owner] = prepared[owner].draw(seed)
                    except Exception as error:
                        rows[name].append(_failure(self.pipelines[name], error, "no capture: ", math.nan, None))
                    else:
                        rows[name].append(_trial(self.pipelines[name], draws[owner]))
        return {name: _columns(self.pipelines[name], chunk, found) for name, found in rows.items()}


def _trial(pipeline: Pipeline, draw: _Draw) -> _Row:
    start = time.perf_counter()
    try:
        fix = pipeline.run(draw.capture)
        return fix.status.value, str(fix.reason), draw.truth.score(fix) + draw.bounds
    except (Exception, SystemExit) as error:
        return _failure(pipeline, error, "", time.perf_counter() - start, draw.bounds)


def _failure(pipeline: Pipeline, error: BaseException, where: str, seconds: float, bounds: list[float] | None) -> _Row:
    scores = [seconds if name == "seconds" else math.nan for name in score_columns(len(pipeline.components))]
    return "failed", f"{where}{type(error).__name__}: {error}", scores + (bounds or [math.nan] * len(QUANTITIES))


def number_columns(pipeline: Pipeline) -> list[str]:
    return score_columns(len(pipeline.components)) + [f"bound_{quantity}" for quantity in QUANTITIES]


def _columns(pipeline: Pipeline, chunk: Chunk, rows: list[_Row]) -> dict[str, Any]:
    statuses, reasons, scores = zip(*rows, strict=True)
    return {
        "trial": chunk.start + np.arange(len(rows)),
        "seed": np.array(chunk.seeds),
        "status": list(statuses),
        "reason": [reason.encode(errors="replace").decode() for reason in reasons],
        **dict(zip(number_columns(pipeline), np.array(scores, float).T.copy(), strict=True)),
    }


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
