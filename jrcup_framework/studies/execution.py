"""Runs chunks in this process, on local workers or on a Dask cluster, yielding each as it finishes."""

import contextlib
import numbers
import os
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, TypeAlias

from ..errors import InputError, JrcupWarning
from .payload import Payload, pack, unpack
from .trials import Chunk, PointRunner

Finished: TypeAlias = Iterator[tuple[Chunk, dict[str, dict[str, Any]]]]


def check_workers(workers: Any) -> None:
    if not isinstance(workers, numbers.Integral) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")


def in_order(runner: Any, tasks: Iterable[Any], workers: int) -> Iterator[Any]:
    """`runner.run(task)` for each. Workers get a few at a time, so that they cannot outrun a slow reader."""
    if workers == 1:
        yield from map(runner.run, tasks)
        return
    from joblib import delayed

    payload, pending = pack(runner), iter(tasks)
    with _parallel(workers, "list") as parallel:
        while some := list(islice(pending, 2 * workers)):
            yield from (found for _, found in parallel(delayed(_run)(payload, task, os.getpid()) for task in some))


def execute(runners: Sequence[PointRunner], chunks: Sequence[Chunk], workers: int, scheduler: Any) -> Finished:
    if not chunks or (workers == 1 and scheduler is None):
        return ((chunk, runners[chunk.point].run(chunk)) for chunk in chunks)
    payloads = {point: pack(runners[point]) for point in {chunk.point for chunk in chunks}}
    return _on_joblib(payloads, chunks, workers) if scheduler is None else _on_dask(payloads, chunks, scheduler)


def _run(payload: Payload, chunk: Chunk, parent: int | None = None) -> tuple[Chunk, Any]:
    if parent not in (None, os.getpid()):
        _leave_with_parent()
    with warnings.catch_warnings():
        # The main process has built each scenario, and has given its warnings.
        warnings.simplefilter("ignore", JrcupWarning)
        return chunk, unpack(payload).run(chunk)


@cache
def _leave_with_parent() -> None:
    """A killed run would otherwise leave its idle workers behind for minutes."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _parallel(workers: int, return_as: str) -> Any:
    from joblib import Parallel, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        return Parallel(workers, return_as=return_as, batch_size=1)


def _on_joblib(payloads: dict[int, Payload], chunks: Sequence[Chunk], workers: int) -> Finished:
    from joblib import delayed

    parallel = _parallel(workers, "generator_unordered")
    yield from parallel(delayed(_run)(payloads[chunk.point], chunk, os.getpid()) for chunk in chunks)


def _on_dask(payloads: dict[int, Payload], chunks: Sequence[Chunk], scheduler: Any) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install the extra: pip install ".[cluster]"') from None
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, timeout=10, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
                ) from None
        # As tasks, not scattered data, so that the scheduler can make them again when a worker is lost.
        sent = {point: client.submit(tuple, payload, pure=False) for point, payload in payloads.items()}
        pending = distributed.as_completed(loop=client.loop)
        pending.update(client.submit(_run_fields, sent[c.point], list(c), pure=False) for c in chunks)
        for future in pending:
            yield future.result()


def _run_fields(payload: Payload, fields: list[Any]) -> tuple[Chunk, Any]:
    return _run(payload, Chunk(*fields))
