"""Labelled captures, for those who train an estimator."""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import attrs
import numpy as np

from ..errors import InputError
from ..io.captures import capture_variables
from ..model.fields import Array
from ..model.memory import check_memory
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
        try:
            with on_one_thread():
                examples = [self.source.example(seed) for seed in seeds]
        except InputError as error:
            yield from [error] * len(seeds)
        else:
            yield from examples


def _checked(row: Any) -> Example:
    if not isinstance(row, Example):
        raise row if isinstance(row, InputError) else InputError("a worker died while it drew a capture")
    return row


def _numbers(example: Example) -> dict[str, Array]:
    variables = {key: np.asarray(value) for key, value in capture_variables(*example).items()}
    return {key: value for key, value in variables.items() if value.dtype.kind in "biufc" and key != "format_version"}


@attrs.frozen(eq=False, repr=False)
class Dataset(Sequence[Example]):
    """What `dataset` returns: pairs of a `capture` and its `truth`, each drawn when it is asked for.

    PyTorch's `DataLoader` takes it as it is. Each of its batches is a dictionary with the keys of `arrays`.
    """

    _drawer: _Drawer
    _seeds: range
    _workers: int

    def __len__(self) -> int:
        return len(self._seeds)

    @overload
    def __getitem__(self, index: int) -> Example: ...
    @overload
    def __getitem__(self, index: slice) -> "Dataset": ...
    def __getitem__(self, index: int | slice) -> "Example | Dataset":
        if isinstance(index, slice):
            return Dataset(self._drawer, self._seeds[index], self._workers)
        return _checked(next(self._drawer.rows([self._seeds[operator.index(index)]], None)))

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Array]]:
        """PyTorch fetches a batch through this, and can stack arrays but no `Capture`. It wants them writable."""
        return [{key: value.copy() for key, value in _numbers(self[index]).items()} for index in indices]

    def __iter__(self) -> Iterator[Example]:
        size = _BATCH if self._workers > 1 else 1
        batches = (self._seeds[start : start + size] for start in range(0, len(self), size))
        return map(_checked, in_order(self._drawer, batches, self._workers))

    def arrays(self) -> dict[str, Array]:
        """All captures along a first axis, under their keys in files, such as `y` and `true_ue_position_m`.

        What is the same in all captures is held once, as a read-only view of the full shape.
        """
        stacked, first = dict[str, Array](), dict[str, Array]()
        for index, numbers in enumerate(map(_numbers, self)):
            first = first or numbers
            if {key: value.shape for key, value in numbers.items()} != {key: first[key].shape for key in first}:
                raise InputError(f"capture {index} has other keys or shapes than the first, so they cannot be stacked")
            for key, value in numbers.items():
                if key not in stacked and (key == "y" or not np.array_equal(value, first[key], equal_nan=True)):
                    check_memory(
                        len(self) * value.nbytes, f"{key} of {len(self):,} captures", "stack a slice at a time"
                    )
                    stacked[key] = np.repeat(first[key][None], len(self), 0)
                if key in stacked:
                    stacked[key][index] = value
        return {key: np.broadcast_to(value, (len(self), *value.shape)) for key, value in first.items()} | stacked

    def __repr__(self) -> str:
        return f"Dataset({len(self)} captures)"


def dataset(
    scenario: Scenario, count: int, *, redraw: Redraw | Sequence[Redraw] = (), seed: int = 0, workers: int = 1
) -> Dataset:
    """`count` captures with their truth, of which it holds none. `workers` processes draw them in a loop.

    They are the trials of `compare` with the same `redraw` and `seed`, on any number of workers. So train with another
    seed than you compare with.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as from load_scenario, not {scenario!r:.60}")
    for name, value in {"count": count, "seed": seed}.items():
        if isinstance(value, bool) or not hasattr(value, "__index__") or not 0 <= value < 2**63:
            raise InputError(f"{name} must be a whole number from 0, not {value!r}")
    check_workers(workers)
    check_against(redraw := checked(redraw), scenario, [])
    return Dataset(_Drawer(Simulated(scenario, {}, redraw)), range(first_seed(seed), first_seed(seed) + count), workers)
