"""The terms of a link's last few evaluations. A fit that goes on in new noise starts where the last one ended."""

from collections import deque
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...model.effect import Factors
from ...model.waves import Accuracy
from .ray_signal import RaySignal
from .rays import Pairs, RayTable
from .samples import WhitenedSamples
from .terms import Terms

_KEPT = 3
"""A fit may end one or two refused steps before its last evaluation."""


class _Entry(NamedTuple):
    accuracy: Accuracy
    factors: Factors
    rays: RayTable
    pairs: Pairs
    terms: Terms


_RECENT: WeakKeyDictionary[WhitenedSamples, deque[_Entry]] = WeakKeyDictionary()


def terms_with_slopes(signal: RaySignal, rays: RayTable, pairs: Pairs) -> Terms:
    """`signal.terms`. Those of plane waves are quicker to form again than to look up."""
    if signal.waves.plain:
        return signal.terms(rays, pairs)
    recent = _RECENT.setdefault(signal.samples, deque(maxlen=_KEPT))
    for entry in recent:
        if _serves(entry, signal, rays, pairs):
            return entry.terms
    terms = signal.terms(rays, pairs)
    recent.appendleft(_Entry(signal.accuracy, signal.factors, rays._replace(places=rays.places.copy()), pairs, terms))
    return terms


def _serves(entry: _Entry, signal: RaySignal, rays: RayTable, pairs: Pairs) -> bool:
    """Whether it is for the same paths, but for rounding, and about as exact as the noise now asks."""
    tables = zip((*entry.pairs, *_labels(entry.rays)), (*pairs, *_labels(rays)), strict=True)
    return (
        all(np.array_equal(old, new) for old, new in tables)
        and np.allclose(entry.rays.places, rays.places, rtol=1e-14, atol=0)
        and np.allclose(entry.accuracy, signal.accuracy, rtol=0.5, atol=0)
        and not signal.factors.changed_from(entry.factors)
    )


def _labels(rays: RayTable) -> tuple[np.ndarray, ...]:
    return rays.kinds, rays.riss, rays.is_line_of_sight
