"""The user's own cap on the time for a fix. Every fit and search asks here, and ends with its best so far."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..errors import InputError
from ..model.fields import checked_array

_DEADLINE = ContextVar("deadline", default=math.inf)


def checked_time_limit(seconds: Any) -> float | None:
    """None for no limit."""
    if seconds is None:
        return None
    if isinstance(seconds, bool) or not (limit := float(checked_array(seconds, "time_limit", (), finite=False))) > 0:
        raise InputError(f"time_limit must be a number of seconds above 0, not {seconds!r}")
    return limit if math.isfinite(limit) else None


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """Within a limit that is already running, the earlier end holds."""
    token = _DEADLINE.set(min(_DEADLINE.get(), time.perf_counter() + (seconds or math.inf)))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_out_of_time() -> bool:
    """Whether the fix's `time_limit` has run out."""
    return time.perf_counter() > _DEADLINE.get()
