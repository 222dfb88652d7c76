"""Bounds the work since a link's last `Progress`. It is counted and not timed, so that results repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

UNEXPLAINED = 0.1
"""All work counts while a fit leaves this share of the static or the varying signal. Real echoes soon leave less."""
_ALLOWANCE = 40_000
"""For each link of a fix, in terms of the signal. Good samples with many effects and echoes may need it all."""
_OF_AN_EVALUATION, _OF_AN_UNKNOWN = 80, 12
"""What an evaluation costs beyond its terms, and what each unknown of an effect adds, also in terms."""

_SPENT = ContextVar[dict[tuple[int, int], int] | None]("spent", default=None)


@contextmanager
def new_allowance() -> Iterator[None]:
    """For one fix. Outside such a context there is no bound."""
    token = _SPENT.set({})
    try:
        yield
    finally:
        _SPENT.reset(token)


def start_counting(link: tuple[int, int], *, anew: bool = False) -> None:
    """Once every kind of move has had its first chance, as one effect may explain all that was left until then."""
    if (spent := _SPENT.get()) is not None and (anew or link not in spent):
        spent[link] = 0


def spend(link: tuple[int, int], terms: int, unknowns: int, *, is_unexplained: bool) -> None:
    """For one evaluation in diffuse power. Where most of the signal is explained, only the effects' work counts."""
    if (spent := _SPENT.get()) and link in spent:
        spent[link] += _OF_AN_UNKNOWN * unknowns + (_OF_AN_EVALUATION + terms if is_unexplained else 0)


def is_spent(link: tuple[int, int]) -> bool:
    return (_SPENT.get() or {}).get(link, 0) > _ALLOWANCE
