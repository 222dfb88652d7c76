"""The inner products of plane-wave rays on an uncoupled RIS, in one weighted part of the samples.

Each path and each of its derivatives is an outer product over (transmission, subcarrier, output). So their Gram matrix
is a Hadamard product of three small ones, and a ray's column is the sum of its paths' columns.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..algebra import TINY, pick
from ..inference.diffuse import DiffusePower
from .hop_rays import Pairs
from .split_samples import SplitSamples

_TIME, _BAND = np.array([0, 0, 1, 2]), np.array([0, 1, 0, 0])
"""A path has four signals: its value, and its derivatives by the delay and by the two of `ϑ`. These are their rows."""
_SIGNAL, _SPACE = np.array([0, 0, 0, 1, 2, 3]), np.array([0, 1, 2, 0, 0, 0])
COLUMNS = len(_SIGNAL)
"""A ray has a column for its gain, then one for each entry of its place. Each is one signal times one response."""
_COLUMNS = np.array([_TIME[_SIGNAL], _BAND[_SIGNAL], _SPACE]).T.tolist()
_FILTER = np.array([0, 1, 2, 3, 0, 0])
"""Each column's matched filter over band and outputs: with the three responses, or with the delay's derivative."""


class Weighting(NamedTuple):
    """How one part of the samples counts in the cost. The parts must not overlap."""

    whitening: Array
    """(r, m) takes rows of samples to the part's outputs, with unit noise."""
    on_mean: float = 1.0
    on_varying: float = 1.0
    """The weights of the mean over the transmissions, and of the rest."""
    diffuse: DiffusePower | None = None
    """Only for pilots whose power is a product of a pattern over time and one over the band."""


class PathProducts(NamedTuple):
    """For P paths of unit gain, on A arriving rays."""

    signals: Array
    """(4, P, 4, P) the Gram matrix over time and band."""
    across: Array
    """(3, A, 3, A) that of the responses at the BS and their derivatives."""
    matched: Array
    """(6, P) the columns' products with the samples."""

    def of_values(self, pairs: Pairs) -> Array:
        """(P, P) the Gram matrix of the paths themselves."""
        return self.signals[0, :, 0] * pick(self.across[0, :, 0], pairs.arriving)


class Part:
    """The part of the samples that one `Weighting` describes."""

    def __init__(self, data: SplitSamples, weighting: Weighting) -> None:
        self.data, self.weighting = data, weighting
        self._modes = None if weighting.diffuse is None else weighting.diffuse.modes

    def products(self, time: Array, band: Array, space: Array, pairs: Pairs, outbound: Array) -> PathProducts:
        """From the factors (3, P, G), (2, P, K) and (3, A, r), each a value and its derivatives."""
        white, filtered = space.reshape(-1, space.shape[-1]) @ self.weighting.whitening, band
        if self._modes is not None:
            # Less what the diffuse power could mimic.
            amplitudes = np.sqrt(self.data.totals)
            mimicked = (band * amplitudes) @ self._modes.conj().T @ self._modes
            filtered = band - mimicked / np.where(amplitudes > 0, amplitudes, np.inf)
        return PathProducts(
            self._gram(time, band, filtered),
            (white.conj() @ white.T).reshape(space.shape[:2] * 2),
            self._matched(time, filtered, white.reshape(*space.shape[:2], -1), pairs, outbound),
        )

    def _gram(self, time: Array, band: Array, filtered: Array) -> Array:
        """(4, P, 4, P) of the paths' signals, from their factors (3, P, G) and (2, P, K)."""
        pilots, extra = self.data.samples.pilots, self.weighting.on_mean - self.weighting.on_varying

        def products(first: Array, second: Array) -> Array:
            flat = first.reshape(-1, first.shape[-1]).conj() @ second.reshape(-1, first.shape[-1]).T
            return flat.reshape(first.shape[:2] * 2)

        def hadamard(over_time: Array, over_band: Array) -> Array:
            gram = np.empty((len(_TIME), time.shape[1]) * 2, complex)
            for (row, (t, b)), (column, (u, c)) in product(enumerate(zip(_TIME, _BAND, strict=True)), repeat=2):
                np.multiply(over_time[t, :, u], over_band[b, :, c], out=gram[row, :, column])
            return gram

        if len(pilots.over_time) == 1:
            (over_time,), (over_band,) = pilots.over_time, pilots.over_band
            weighted = self.weighting.on_varying * time + extra * (time @ over_time / over_time.sum())[..., None]
            return hadamard(products(time, weighted * over_time), products(filtered, band * over_band))
        # The pilots' pattern over time differs between subcarriers, and so does the mean.
        means = (time @ pilots.power)[_TIME] * band[_BAND]
        gram = products(means, means * (extra / (self.data.totals + TINY)))
        for over_time, over_band in zip(self.weighting.on_varying * pilots.over_time, pilots.over_band, strict=True):
            gram += hadamard(products(time, time * over_time), products(band, band * over_band))
        return gram

    def _matched(self, time: Array, band: Array, white: Array, pairs: Pairs, outbound: Array) -> Array:
        """(6, P) the products of each path's columns with the samples, for the rays' responses `white` (3, A, m)."""
        data, matched = self.data, np.zeros((COLUMNS, len(pairs.arriving)), complex)
        probes = white.conj() @ self.weighting.whitening.T @ data.basis.conj()
        subcarriers, transmissions, kept = data.varying.shape
        if self.weighting.on_mean:
            totals, means = (
                time.conj() @ data.power.T,
                (self.weighting.on_mean * probes @ data.mean.T)[:, pairs.arriving],
            )
            matched += [np.vecdot(band[b], totals[t] * means[s]) for t, b, s in _COLUMNS]
        if not self.weighting.on_varying:
            return matched
        time, band = self.weighting.on_varying * time.conj(), band.conj()
        beams = probes[:, outbound, :kept].swapaxes(0, 1).reshape(-1, kept) @ data.varying.reshape(-1, kept).T
        edges = np.searchsorted(pairs.arriving, [outbound, outbound + 1]).T.tolist()
        for beam, (first, last) in zip(beams.reshape(-1, 3, subcarriers, transmissions), edges, strict=True):
            own = slice(first, last)
            filtered = np.concatenate([band[0, own] @ beam, band[1:, own] @ beam[0]])
            matched[:, own] += (filtered[_FILTER] * time[_TIME[_SIGNAL], own]).sum(-1)
        return matched


def by_rays(products: PathProducts, weights: Array, pairs: Pairs, members: Array) -> Array:
    """(6, n, 6, n) the Gram matrix of the rays' columns, from the paths' `products`, which it uses up.

    `weights` (P,) are the paths' gains, and `members` (n, P) is 1 where a ray is part of a path.
    """
    signals, across, _ = products
    count, arrivals, paths = len(members), across.shape[1], len(weights)
    first, second = slice(arrivals), slice(arrivals, None)

    def summed(rays: slice, rows: Array) -> Array:
        """Over each ray's paths, along the second axis."""
        flat = rows.reshape(len(rows), paths, -1).view(float)
        return (members[rays] @ flat).view(complex).reshape(len(rows), -1, *rows.shape[2:])

    signals *= np.outer(weights.conj(), weights)[:, None]
    gram, to_paths = np.zeros((COLUMNS, count, COLUMNS, count), complex), across[:, :, 0, pairs.arriving]
    by_arrival = summed(first, signals)
    among = (by_arrival.reshape(-1, paths) @ members[first].T).reshape(4, arrivals, 4, arrivals)
    gram[:, first, :, first] = among.take(_SIGNAL, 0).take(_SIGNAL, 2) * across.take(_SPACE, 0).take(_SPACE, 2)
    mixed = (by_arrival[_SIGNAL] * to_paths[_SPACE, :, None]).reshape(-1, paths) @ members[second].T
    gram[:, first, :, second] = mixed.reshape(6, arrivals, 4, -1).take(_SIGNAL, 2)
    gram[:, second, :, first] = gram[:, first, :, second].conj().transpose(2, 3, 0, 1)
    signals *= to_paths[0, pairs.arriving, None]
    among = (summed(second, signals).reshape(-1, paths) @ members[second].T).reshape(4, count - arrivals, 4, -1)
    gram[:, second, :, second] = among.take(_SIGNAL, 0).take(_SIGNAL, 2)
    return gram
