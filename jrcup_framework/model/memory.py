"""Refuses at once what cannot fit in this machine's memory, where the system would else kill the process later."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from ..errors import InputError

COMPLEX_BYTES = 16
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` is the least number of bytes, so that nothing is refused which would fit."""
    if needed > (limit := min(_installed(), _address_space())):
        raise InputError(
            f"{what} needs at least {needed / 2**30:.3g} GiB of memory, but there is {limit / 2**30:.3g} GiB; {remedy}"
        )


@contextlib.contextmanager
def within_memory(what: str, remedy: str) -> Iterator[None]:
    """For work whose need is only known to be above what `check_memory` was told."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"{what} ran out of memory ({error}); {remedy}") from error


@cache
def _installed() -> float:
    """All of it and not what is free now, so that the answer repeats. Infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _address_space() -> float:
    try:
        import resource
    except ImportError:
        return math.inf
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit
