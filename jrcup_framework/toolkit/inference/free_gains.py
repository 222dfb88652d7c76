"""The likelihood where some paths have an unknown gain in each transmission, which holds whatever a RIS does."""

import copy
from typing import Any

import numpy as np

from ...model.fields import Array
from ..algebra import TINY, regular_inverse
from ..signal.ray_signal import RaySignal
from ..signal.rays import Pairs, RayTable
from ..signal.terms import Terms
from .likelihood import Evaluation, Likelihood
from .weighting import Weighting


class _Patterned(RaySignal):
    """The static rays in `rows` follow the `patterns` (n, G) over the transmissions."""

    rows: Array
    patterns: Array

    def terms(self, rays: RayTable, pairs: Pairs, **options: Any) -> Terms:
        terms = super().terms(rays, pairs, **options)
        which = pairs.arriving[terms.paths, None] == self.rows
        time_rows = np.where(which.any(1), len(terms.time) + which.argmax(1), terms.time_rows)
        return terms._replace(time=np.vstack([terms.time, self.patterns * self.drift]), time_rows=time_rows)


class FreeGainLikelihood(Likelihood):
    """The static rays in `rows` take their best gains in each transmission."""

    def __init__(self, weighting: Weighting, rows: Array) -> None:
        super().__init__(weighting)
        self.rows = rows

    def under(self, weighting: Weighting) -> "FreeGainLikelihood":
        return FreeGainLikelihood(weighting, self.rows)

    def at(
        self, signal: RaySignal, rays: RayTable, live: Array, pairs: Any = None, *more: Any, **options: Any
    ) -> Evaluation:
        if len(self.rows):
            patterns, signal = self._patterns(signal, rays, pairs), copy.copy(signal)
            signal.__class__ = _Patterned
            vars(signal).update(rows=self.rows, patterns=patterns)
        return super().at(signal, rays, live, pairs, *more, **options)

    def _ridge(self, rays: RayTable) -> float:
        return 0.0

    def _patterns(self, signal: RaySignal, rays: RayTable, pairs: Pairs) -> Array:
        """(n, G) by least squares, with a path for each of the `rows` in each transmission."""
        terms, count = signal.terms(rays, pairs, slopes=False), len(signal.drift)
        is_free = np.isin(pairs.arriving, self.rows)
        parts = [terms.take(~is_free[terms.paths])]
        parts[0] = parts[0]._replace(paths=np.cumsum(~is_free)[parts[0].paths] - 1)
        for number, row in enumerate(self.rows):
            chosen = np.flatnonzero(pairs.arriving[terms.paths] == row)
            times = np.repeat(np.arange(count), len(chosen))
            own = terms.take(np.tile(chosen, count))
            parts.append(
                own._replace(
                    time=np.diag(signal.drift), time_rows=times, paths=(~is_free).sum() + number * count + times
                )
            )
        terms = Terms.joined(parts)
        matched = np.zeros(terms.paths.max() + 1, complex)
        np.add.at(matched, terms.paths, terms.matched(self.weighted))
        gains = regular_inverse(self.path_gram(terms)) @ matched
        return gains[(~is_free).sum() :].reshape(len(self.rows), count) + TINY
