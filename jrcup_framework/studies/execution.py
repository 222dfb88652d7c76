"""Runs chunks in this process, on local workers or on a Dask cluster, yielding each as it finishes."""

import numbers
import queue
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any, TypeAlias, TypeVar

from ..errors import InputError
from .cluster import on_dask
from .payload import pack
from .supervisor import Job, Supervisor
from .trials import Chunk, PointRunner, Rows

Finished: TypeAlias = Generator[tuple[Chunk, Rows], None, None]
T = TypeVar("T")
_SPELL = 0.5
"""In s."""


def check_workers(workers: Any) -> None:
    if not isinstance(workers, numbers.Integral) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")


def in_order(runner: Any, batches: Iterable[Sequence[Any]], workers: int) -> Iterator[Any]:
    """All that `runner.rows(batch, None)` yields.

    Workers get a few at a time, so that they cannot outrun the reader.
    """
    if workers == 1:
        yield from chain.from_iterable(runner.rows(batch, None) for batch in batches)
        return
    job, pending = Job(pack(runner), {}, None), iter(batches)
    with _local_workers(workers) as (supervisor, threads):
        while some := list(islice(pending, 2 * workers)):
            for future in [threads.submit(supervisor.rows, job, batch) for batch in some]:
                yield from _awaited(future.result)


def execute(runners: Sequence[PointRunner], chunks: Sequence[Chunk], workers: int, client: Any) -> Finished:
    """Only a single worker without a time limit runs in this process, where a debugger can follow it."""
    if not chunks or (workers == 1 and client is None and runners[0].time_limit is None):
        yield from ((chunk, runners[chunk.point].run(chunk)) for chunk in chunks)
        return
    jobs = {point: _job(runners[point]) for point in {chunk.point for chunk in chunks}}
    yield from _on_local_workers(jobs, chunks, workers) if client is None else on_dask(jobs, chunks, client)


def _job(runner: PointRunner) -> Job:
    return Job(pack(runner), {name: runner.number_columns(name) for name in runner.pipelines}, runner.trial_time_limit)


def _on_local_workers(jobs: dict[int, Job], chunks: Sequence[Chunk], workers: int) -> Finished:
    with _local_workers(workers) as (supervisor, threads):
        finished = queue.SimpleQueue[Future[tuple[Chunk, Rows]]]()
        for chunk in chunks:
            threads.submit(supervisor.run, jobs[chunk.point], chunk).add_done_callback(finished.put)
        for _ in chunks:
            yield _awaited(finished.get).result()


def _awaited(wait: Callable[..., T]) -> T:
    """In short spells, as Ctrl-C cannot end a wait without a timeout on Windows."""
    while True:
        with suppress(queue.Empty, TimeoutError):
            return wait(timeout=_SPELL)


@contextmanager
def _local_workers(count: int) -> Iterator[tuple[Supervisor, ThreadPoolExecutor]]:
    """Each of the threads waits for a process of the supervisor's."""
    supervisor, threads = Supervisor(), ThreadPoolExecutor(count)
    try:
        yield supervisor, threads
    finally:
        supervisor.stop()
        threads.shutdown(cancel_futures=True)
