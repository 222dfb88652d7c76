"""Runs chunks in this process, on local workers or on a Dask cluster, yielding each as it finishes."""

import numbers
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any, TypeAlias

from ..errors import InputError
from .cluster import on_dask
from .payload import pack
from .supervisor import Job, Supervisor
from .trials import Chunk, PointRunner, Rows

Finished: TypeAlias = Generator[tuple[Chunk, Rows], None, None]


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
            yield from chain.from_iterable(threads.map(partial(supervisor.rows, job), some))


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
        for future in as_completed(threads.submit(supervisor.run, jobs[chunk.point], chunk) for chunk in chunks):
            yield future.result()


@contextmanager
def _local_workers(count: int) -> Iterator[tuple[Supervisor, ThreadPoolExecutor]]:
    """Each of the threads waits for a process of the supervisor's."""
    supervisor, threads = Supervisor(), ThreadPoolExecutor(count)
    try:
        yield supervisor, threads
    finally:
        supervisor.stop()
        threads.shutdown(cancel_futures=True)
