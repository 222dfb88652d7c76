"""Runs chunks on a Dask cluster."""

import contextlib
import queue
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

from ..errors import InputError, JrcupWarning
from .supervisor import Job, Supervisor
from .trials import Chunk, Rows

_PATIENCE = 10.0
"""Seconds without an answer from the scheduler, or without a finished chunk, before asking why."""
_UNKNOWN_SIZE = 64
"""The workers to cut chunks for, where none has joined yet."""
_MAX_LOSSES = 3
"""How often a chunk is sent again after Dask has given it up."""


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address, a cluster or a client; None for None."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install the extra: pip install ".[cluster]"') from None
    with contextlib.ExitStack() as stack:
        if not isinstance(scheduler, distributed.Client):
            try:
                scheduler = stack.enter_context(distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
                ) from None
        yield scheduler


def size_of(client: Any) -> int:
    """How many chunks it runs at once."""
    return sum(client.nthreads().values()) or _UNKNOWN_SIZE


def on_dask(jobs: Mapping[int, Job], chunks: Sequence[Chunk], client: Any) -> Iterator[tuple[Chunk, Rows]]:
    from distributed import KilledWorker

    # As tasks, not scattered data, so that the scheduler can make them again when a worker is lost.
    sent = {point: client.submit(_Sealed(job), pure=False) for point, job in jobs.items()}
    pending, finished = dict[Any, tuple[Chunk, int]](), queue.SimpleQueue[Any]()

    def submit(chunk: Chunk, losses: int) -> None:
        pending[future := client.submit(_run, sent[chunk.point], list(chunk), pure=False)] = chunk, losses
        future.add_done_callback(finished.put)

    try:
        for chunk in chunks:
            submit(chunk, 0)
        while pending:
            chunk, losses = pending.pop(future := _next(finished, client))
            try:
                yield future.result()
            except KilledWorker as error:
                if losses == _MAX_LOSSES:
                    raise InputError(
                        f"Dask keeps losing the workers that run trial {chunk.start} and those after it ({error}); "
                        "give them more memory or time, and run again to resume"
                    ) from None
                submit(chunk, losses + 1)
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise InputError(
            "the Dask scheduler was lost; start it again, and a study that has a folder resumes there"
        ) from error
    finally:
        # After Ctrl-C the cluster would otherwise work through all that is queued.
        with contextlib.suppress(Exception):
            client.cancel([*pending, *sent.values()])


def _next(finished: "queue.SimpleQueue[Any]", client: Any) -> Any:
    has_warned = False
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_PATIENCE)
        if client.status != "running":
            raise ConnectionError(f"its client is {client.status}")
        if not has_warned and not client.nthreads():
            message = "the Dask scheduler has no workers; waiting for one to join, or stop with Ctrl-C and resume later"
            warnings.warn(message, JrcupWarning, stacklevel=2)
            has_warned = True


class _Sealed:
    """A task that gives a job. Dask would look into a tuple or a mapping, and take its text for keys."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __call__(self) -> "_Sealed":
        return self


def _run(sealed: _Sealed, fields: list[Any]) -> tuple[Chunk, Rows]:
    return Supervisor().run(sealed.job, Chunk(*fields))
