"""Runs chunks in this process, on local workers or on a Dask cluster, yielding each as it finishes."""

import numbers
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from itertools import islice
from typing import Any, TypeAlias

from ..errors import InputError, JrcupWarning
from .cluster import on_dask
from .payload import Payload, pack, unpack
from .supervisor import Job, Supervisor
from .trials import Chunk, PointRunner, Rows

Finished: TypeAlias = Generator[tuple[Chunk, Rows], None, None]


def check_workers(workers: Any) -> None:
    if not isinstance(workers, numbers.Integral) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}")


def in_order(runner: Any, tasks: Iterable[Any], workers: int) -> Iterator[Any]:
    """`runner.run(task)` for each. Workers get a few at a time, so that they cannot outrun a slow reader."""
    if workers == 1:
        yield from map(runner.run, tasks)
        return
    from joblib import Parallel, delayed, parallel_config

    payload, pending = pack(runner), iter(tasks)
    with parallel_config("loky", inner_max_num_threads=1):
        parallel = Parallel(workers, batch_size=1)
    with parallel:
        while some := list(islice(pending, 2 * workers)):
            yield from parallel(delayed(_run)(payload, task, os.getpid()) for task in some)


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
    supervisor, threads = Supervisor(), ThreadPoolExecutor(workers)
    try:
        for future in as_completed(threads.submit(supervisor.run, jobs[chunk.point], chunk) for chunk in chunks):
            yield future.result()
    finally:
        supervisor.stop()
        threads.shutdown(cancel_futures=True)


def _run(payload: Payload, task: Any, parent: int) -> Any:
    if parent != os.getpid():
        _leave_with_parent()
    with warnings.catch_warnings():
        # The main process has built each scenario, and has given its warnings.
        warnings.simplefilter("ignore", JrcupWarning)
        return unpack(payload).run(task)


@cache
def _leave_with_parent() -> None:
    """A killed run would otherwise leave its idle workers behind for minutes."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
