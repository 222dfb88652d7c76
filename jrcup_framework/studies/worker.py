"""The process in which trials run apart from the study, so that a crash or a hang costs one row. See `supervisor`."""

import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from typing import Any, BinaryIO

from ..errors import JrcupWarning
from .payload import unpack


def serve() -> None:
    """Reads requests from standard input, and answers on standard output with `(kind, value)`."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a plugin reads or prints must not touch those two.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The main process has built each scenario, and has given its warnings.
    warnings.simplefilter("ignore", JrcupWarning)
    pending = queue.SimpleQueue[Any]()
    threading.Thread(target=_listen, args=(requests, pending), daemon=True).start()

    def answer(kind: str, value: Any) -> None:
        pickle.dump((kind, value), answers)
        answers.flush()

    while True:
        payload, trials = pending.get()
        try:
            runner = unpack(payload)
        except Exception as error:
            answer("error", f"{type(error).__name__}: {error}")
            continue
        answer("ready", None)
        for row in runner.rows(trials, lambda blank: answer("started", blank)):
            answer("row", row)


def _listen(requests: BinaryIO, pending: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes when the study's process ends, even by a kill. This one then ends too, even in a hung trial."""
    try:
        while True:
            pending.put(pickle.load(requests))
    finally:
        os._exit(0)
