"""Labelled captures, for those who train an estimator."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..simulation.scenario import Scenario
from .execution import check_workers, in_order
from .redraw import Redraw, check_against, checked
from .sources import Example, Simulated, first_seed
from .threads import on_one_thread

_BATCH = 8


class _Drawer(NamedTuple):
    source: Simulated

    def run(self, seeds: Sequence[int]) -> list[Example]:
        with on_one_thread():
            return [
                Example(draw.capture, draw.truth.scene) for draw in (self.source.draw(None, seed) for seed in seeds)
            ]


def dataset(
    scenario: Scenario, count: int, *, redraw: Redraw | Sequence[Redraw] = (), seed: int = 0, workers: int = 1
) -> Iterator[Example]:
    """Yields `count` pairs of a `capture` and its `truth`, and holds only a few at a time.

    They are the trials of `compare` with the same `redraw` and `seed`, on any number of workers. So train with another
    seed than you compare with.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as from load_scenario, not {scenario!r:.60}")
    for name, value in {"count": count, "seed": seed}.items():
        if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
            raise InputError(f"{name} must be a whole number from 0, not {value!r}")
    check_workers(workers)
    check_against(redraw := checked(redraw), scenario, [])
    seeds = range(first_seed(seed), first_seed(seed) + count)
    batches = (seeds[start : start + _BATCH] for start in range(0, count, _BATCH))
    return (
        example for batch in in_order(_Drawer(Simulated(scenario, {}, redraw)), batches, workers) for example in batch
    )
