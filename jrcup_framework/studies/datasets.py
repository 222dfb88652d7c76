"""Labelled captures, for those who train an estimator."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from ..simulation.scenario import Scenario
from .execution import check_workers, in_order
from .redraw import Redraw, check_against, checked
from .sources import Example, Simulated, first_seed
from .threads import on_one_thread

_BATCH = 8


class _Drawer(NamedTuple):
    source: Simulated

    def rows(self, seeds: Sequence[int], started: Any) -> Iterator[Example | InputError]:
        """As a worker asks for them. An error is handed to the reader's process."""
        for seed in seeds:
            try:
                with on_one_thread():
                    draw = self.source.draw(None, seed)
            except InputError as error:
                yield error
            else:
                yield Example(draw.capture, draw.truth.scene)


def _checked(row: Any) -> Example:
    if not isinstance(row, Example):
        raise row if isinstance(row, InputError) else InputError("a worker died while it drew a capture")
    return row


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
    return map(_checked, in_order(_Drawer(Simulated(scenario, {}, redraw)), batches, workers))
