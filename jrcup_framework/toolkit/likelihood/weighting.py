"""The inverse of a link's noise covariance, as a sum of Kronecker products, and the inner products that it defines."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...model.fields import Array
from ..algebra import TINY
from ..signal.samples import WhitenedSamples
from ..signal.terms import Terms

_BLOCK = 2**14
"""So many inner products are formed at once. More would not fit in the cache."""


class Part(NamedTuple):
    """One Kronecker product: weights over the transmissions, over the band and over the RF chains."""

    precision: Array
    """(r, r) multiplies rows of samples."""
    on_mean: float = 1.0
    on_varying: float = 1.0
    """The weights of what a static path could explain, and of the rest."""
    over_time: Array | float = 1.0
    """(G,) further weights, for noise that differs between the transmissions."""
    modes: Array | None = None
    """(n, K) `DiffusePower.modes`, for pilots whose power is a pattern over time times one over the band."""
    directions: Array | None = None
    """(G, r) unit vectors `d`. With them, `d dᴴ` multiplies the rows of each transmission in place of `precision`."""


class _Table(NamedTuple):
    """The inner products among factors, and the factor that each term of the two sets has."""

    products: Array
    first_rows: Array
    second_rows: Array


class Weighting:
    """`C⁻¹ = Σ parts`. Static paths follow the `drift` (G,) over the transmissions."""

    def __init__(self, samples: WhitenedSamples, parts: Sequence[Part], drift: Array | float = 1.0) -> None:
        self.samples, self.parts = samples, parts
        self.drift = np.broadcast_to(drift, samples.values.shape[1])
        self._sent = np.sqrt(samples.pilots.power.T)

    @classmethod
    def of_whitening(cls, samples: WhitenedSamples, whitening: Array) -> "Weighting":
        """For matrices (1 or G, r, r) that give the rows of each transmission unit white noise."""
        precisions = whitening @ whitening.conj().mT
        if len(precisions) == 1:
            return cls(samples, [Part(precisions[0])])
        over_time, sizes, matrices = np.linalg.svd(precisions.reshape(len(precisions), -1).view(float), False)
        matrices = np.ascontiguousarray(matrices * sizes[:, None]).view(complex).reshape(-1, *precisions.shape[1:])
        kept = np.flatnonzero(sizes > 1e-13 * sizes[0])
        return cls(samples, [Part(matrices[n], over_time=over_time[:, n]) for n in kept])

    def by_transmission(self) -> "Weighting":
        """Without the diffuse power of the static paths, which alone ties the transmissions together."""
        parts = [part._replace(on_mean=part.on_varying) for part in self.parts if part.on_varying]
        return Weighting(self.samples, parts, self.drift)

    def solve(self, values: Array) -> Array:
        """`C⁻¹ values`, for (K, G, r)."""
        total = None
        for part in self.parts:
            if part.directions is None:
                weighted = (values.reshape(-1, values.shape[2]) @ part.precision).reshape(values.shape)
            else:
                weighted = (values * part.directions).sum(-1, keepdims=True) * part.directions.conj()
            if part.modes is not None:
                weighted -= np.tensordot(part.modes.T, np.tensordot(part.modes.conj(), weighted, 1), 1)
            if part.on_mean != part.on_varying:
                steady = self._sent * self.drift
                probe = steady.conj() * part.over_time
                mean = (probe[:, None] @ weighted) / ((probe * steady).real.sum(1) + TINY)[:, None, None]
                weighted *= part.on_varying
                weighted += (part.on_mean - part.on_varying) * steady[..., None] * mean
            elif part.on_varying != 1:
                weighted *= part.on_varying
            if np.ndim(part.over_time):
                weighted *= np.reshape(part.over_time, (-1, 1))
            total = weighted if total is None else np.add(total, weighted, out=total)
        assert total is not None
        return total

    def sent(self, signal: Array) -> Array:
        """(K, G, r) times the pilots' amplitudes."""
        return signal if self.samples.pilots.are_even else signal * self._sent[..., None]

    def products(self, first: Terms, mixing: Any, second: Terms, second_mixing: Any) -> Array:
        """(m, n) `uᴴ C⁻¹ v` among the columns `u = mixing @ first` (m) and `v = second_mixing @ second` (n)."""
        summands, count = list(self._summands(first, second)), len(first.paths)
        halves, step = np.empty((count, second_mixing.shape[0]), complex), max(_BLOCK // len(second.paths), 16)
        for start in range(0, count, step):
            chosen, total = slice(start, start + step), None
            for tables in summands:
                block, *others = (
                    table.products[:, table.first_rows[chosen]].take(table.second_rows, 0) for table in tables
                )
                for other in others:
                    block *= other
                total = block if total is None else np.add(total, block, out=total)
            halves[chosen] = (second_mixing @ total).T
        return mixing.conj() @ halves

    def energies(self, terms: Terms) -> Array:
        """(T,) each term's product with itself."""
        diagonals = [
            [table.products[table.second_rows, table.first_rows] for table in tables]
            for tables in self._summands(terms, terms)
        ]
        return np.sum([np.prod(diagonal, 0).real for diagonal in diagonals], 0)

    def _summands(self, first: Terms, second: Terms) -> Iterator[list[_Table]]:
        """The terms' Gram matrix is the sum of these, each a Hadamard product."""
        for part in self.parts:
            if part.directions is None:
                yield from self._of_part(part, first, second)
            else:
                along = (_along(terms, part.directions) for terms in (first, second))
                yield from self._of_part(part._replace(precision=np.ones((1, 1))), *along)

    def _of_part(self, part: Part, first: Terms, second: Terms) -> Iterator[list[_Table]]:
        pilots = self.samples.pilots

        def over(name: str, weighted: Array) -> _Table:
            rows = (getattr(terms, f"{name}_rows") for terms in (first, second))
            return _Table(weighted @ getattr(first, name).conj().T, *rows)

        space, extra = over("space", second.space @ part.precision), part.on_mean - part.on_varying
        if pilots.are_separable:
            (over_time,), (over_band,) = abs(pilots.over_time) * part.over_time, abs(pilots.over_band)
            time, band = part.on_varying * second.time, second.band * np.sqrt(over_band)
            if extra:
                probe = over_time * self.drift.conj()
                time += np.outer(second.time @ probe, self.drift * (extra / ((probe @ self.drift).real + TINY)))
            if part.modes is not None:
                band = band - band @ part.modes.conj().T @ part.modes
            yield [over("time", time * over_time), over("band", band * np.sqrt(over_band)), space]
            return
        for over_time, over_band in zip(pilots.over_time * part.over_time, pilots.over_band, strict=True):
            time = second.time * (part.on_varying * over_time)
            yield [over("time", time), over("band", second.band * over_band), space]
        if extra:
            # The pilots' pattern over time differs between subcarriers, and so does the mean.
            probe = pilots.power * (part.over_time * self.drift.conj())[:, None]
            means = [(terms.time @ probe)[terms.time_rows] * terms.band[terms.band_rows] for terms in (first, second)]
            products = means[1] * (extra / ((self.drift @ probe).real + TINY)) @ means[0].conj().T
            yield [_Table(products, np.arange(len(means[0])), np.arange(len(means[1]))), space]


def _along(terms: Terms, directions: Array) -> Terms:
    """The terms' parts along one of the `directions` (G, r) in each transmission."""
    time = terms.time[terms.time_rows] * (terms.space @ directions.T)[terms.space_rows]
    return terms._replace(time=time, time_rows=np.arange(len(time)), space=np.ones((1, 1)), space_rows=0 * terms.paths)


def turned_back(parts: Sequence[Part], axes: Array) -> list[Part]:
    """The parts for outputs that were turned in each transmission, so that one of the `axes` (G, r) came first.

    All other directions count alike.
    """
    rank, found = axes.shape[1], []
    for part in parts:
        first, others = part.precision[0, 0].real, part.precision.diagonal()[1:].real.mean()
        found += [part._replace(precision=others * np.eye(rank))] * bool(abs(others) > 1e-12 * abs(first))
        over_time = np.broadcast_to((first - others) * part.over_time, len(axes))
        found.append(part._replace(precision=np.zeros((rank, rank)), over_time=over_time, directions=axes))
    return found


def around_gaps(samples: WhitenedSamples, parts: Sequence[Part]) -> Sequence[Part]:
    """The parts once for each set of chains that some packets lack, with any value allowed on those chains."""
    if samples.setup.gaps is None:
        return parts
    patterns, groups = np.unique(
        samples.setup.gaps[samples.bs_index, samples.ue_index] > 0, axis=0, return_inverse=True
    )
    to_whitened, split = samples.of_chains(np.eye(patterns.shape[1])), []
    for (group, pattern), part in product(enumerate(patterns), parts):
        free = to_whitened[pattern] @ part.precision
        taken = free.conj().T @ np.linalg.pinv(free @ to_whitened[pattern].conj().T, hermitian=True) @ free
        split.append(
            part._replace(precision=part.precision - taken, over_time=part.over_time * (groups.ravel() == group))
        )
    return split


def mixing_matrix(columns: Array, terms: Array, weights: Array, shape: tuple[int, int]) -> Any:
    """(columns, terms) with these entries, none given twice: an array if it is small, and else sparse."""
    if shape[0] * shape[1] > _BLOCK:
        return scipy.sparse.csr_array((weights, (columns, terms)), shape, complex)
    matrix = np.zeros(shape, complex)
    matrix[columns, terms] = weights
    return matrix
