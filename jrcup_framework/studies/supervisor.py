"""Runs a chunk in a process of its own, and starts another where a trial crashes it or outlasts the time limit."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .payload import Payload
from .threads import ONE_THREAD
from .trials import NO_ROW, Chunk, Row, Rows, by_column

_GRACE = 2.0
"""A stage that heeds the time limit has as long again, and at least so many seconds, to hand in its best so far."""
_IDLE = 300.0
"""Seconds for which a process waits for a further chunk, as a new one takes a second or two to start."""
_START = "import sys; sys.path[:] = sys.argv[1:]; from jrcup_framework.studies.worker import serve; serve()"


class Job(NamedTuple):
    """A packed `PointRunner`, with what its supervisor must know without unpacking it."""

    payload: Payload
    columns: Mapping[str, Sequence[str]]
    time_limit: float | None


class Worker:
    """One child process. Not of `multiprocessing`, whose children a Dask worker may not start."""

    def __init__(self) -> None:
        self.surroundings = _surroundings()
        command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
        self._process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | ONE_THREAD)
        self._answers = queue.SimpleQueue[tuple[str, Any]]()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with contextlib.suppress(Exception), self._process.stdout as answers:
            while True:
                self._answers.put(pickle.load(answers))
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._answers.put(("died", self._process.wait()))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def rows(self, job: Job, trials: Sequence[tuple[int, str]]) -> Iterator[Row]:
        """One for each trial, up to and including the one that ends this process."""
        with contextlib.suppress(OSError, ValueError):
            pickle.dump((job.payload, trials), self._process.stdin)
            self._process.stdin.flush()
        kind, value = self._answers.get()
        if kind != "ready":
            raise InputError(f"a worker could not load the study: {value if kind == 'error' else _cause(value)}")
        for _ in trials:
            kind, value = self._answers.get()
            blank, start = value if kind == "started" else None, time.perf_counter()
            if blank is not None:
                try:
                    limit = job.time_limit and job.time_limit + max(job.time_limit, _GRACE)
                    kind, value = self._answers.get(timeout=limit)
                except queue.Empty:
                    self.kill()
                    reason = f"cut short by the time limit of {job.time_limit:g} s: it hung, and was stopped"
                    yield blank.failed(reason, seconds=time.perf_counter() - start, cut_short=1)
                    return
            if kind == "died":
                reason = _cause(value) if blank else f"no capture: {_cause(value)}"
                yield (blank or NO_ROW).failed(reason, seconds=time.perf_counter() - start)
                return
            yield value


def _cause(code: int) -> str:
    if code >= 0:
        return f"the process died with exit code {code}"
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    hint = ", as when the system runs out of memory" if name == "SIGKILL" else ""
    return f"the process died of {name} ({signal.strsignal(-code)}){hint}"


def _surroundings() -> tuple[Any, ...]:
    """What a child takes over from this process when it starts."""
    return os.getpid(), os.getcwd(), tuple(sys.path), dict(os.environ)


_WAITING: dict[Worker, threading.Timer] = {}
_LOCK = threading.Lock()


def _retire(worker: Worker) -> None:
    with _LOCK:
        if _WAITING.pop(worker, None):
            worker.kill()


def _take() -> Worker:
    with _LOCK:
        while _WAITING:
            worker, timer = _WAITING.popitem()
            timer.cancel()
            if worker.is_alive and worker.surroundings == _surroundings():
                return worker
            worker.kill()
    return Worker()


def _give_back(worker: Worker) -> None:
    with _LOCK:
        _WAITING[worker] = timer = threading.Timer(_IDLE, _retire, [worker])
        timer.daemon = True
        timer.start()


class Supervisor:
    """Any number of threads may `run` at once. Each has a process to itself."""

    def __init__(self) -> None:
        self._busy, self._is_stopped = set[Worker](), False

    def run(self, job: Job, chunk: Chunk) -> tuple[Chunk, Rows]:
        trials = [(seed, name) for seed in chunk.seeds for name in chunk.pipelines]
        return chunk, by_column(chunk, self.rows(job, trials), job.columns.__getitem__)

    def rows(self, job: Job, trials: Sequence[Any]) -> list[Row]:
        """What the job's runner gives for each trial, or a failed row where its process died."""
        rows = list[Row]()
        while len(rows) < len(trials):
            self._busy.add(worker := _take())
            try:
                if self._is_stopped:
                    raise InterruptedError("the study was stopped")
                rows += worker.rows(job, trials[len(rows) :])
            except BaseException:
                worker.kill()
                raise
            finally:
                self._busy.discard(worker)
            if worker.is_alive:
                _give_back(worker)
        return rows

    def stop(self) -> None:
        """Ends the running trials at once, as after Ctrl-C."""
        self._is_stopped = True
        for worker in list(self._busy):
            worker.kill()
