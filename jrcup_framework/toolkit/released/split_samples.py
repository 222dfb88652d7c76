"""A link's samples as their mean over the transmissions, and the few directions in which they vary."""

import math

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Place
from ..signal.samples import WhitenedSamples

_SMALL = 2**15
"""Data of up to this many samples is kept whole."""
_EDGE_ALLOWANCE = 1.05
"""On the Marchenko-Pastur edge, beyond which a direction holds more than noise."""


class SplitSamples:
    """`matched[k, g] ≈ power[k, g] · mean[k] + varying[k, g]`, in the eigenbasis of what varies.

    Every RIS path arrives along one of the few rays from the RIS to the BS, and so does the RIS's noise. So given the
    responses `needed` (n, r), `varying` keeps only r′ columns: theirs, and those that stand out from the noise.
    """

    def __init__(self, samples: WhitenedSamples, needed: Array | None = None) -> None:
        self.samples, self.power, rank = samples, samples.pilots.power.T, samples.rank
        self.totals = self.power.sum(1)
        values, vectors = np.linalg.eigh(samples.varying_covariance)
        count = max(samples.pilots.used - len(samples.band.used), 1)
        values, self.basis = values[::-1] / count, vectors[:, ::-1].conj()
        """(r, r) takes rows of the samples to this basis."""
        self.floor, kept = samples.noise_floor, rank
        """The least level of the noise."""
        if needed is not None and samples.matched.size > _SMALL and count > 2 * rank:
            edge = max(float(np.median(values)), self.floor) * (1 + math.sqrt(rank / count)) ** 2
            loud = int((values > _EDGE_ALLOWANCE * edge).sum())
            if loud + len(needed) < rank:
                self.basis = np.linalg.qr(np.hstack([self.basis[:, :loud], needed.conj().T]), "complete")[0]
                kept, self.floor = loud + len(needed), max(values[loud:].mean(), self.floor)
        self.mean = samples.mean @ self.basis
        """(K, r)"""
        turned = (samples.matched.reshape(-1, rank) @ self.basis[:, :kept]).reshape(*self.power.shape, kept)
        self.varying = turned - self.power[..., None] * self.mean[:, None, :kept]
        """(K, G, r′)"""
        self.widths, self.periods = samples.widths[Channel.REFLECTED], samples.periods[Channel.REFLECTED]
        """(5,) of a path's place."""
        self._middle = np.zeros(len(self.widths))
        self._middle[Place.DELAY] = -2 * np.pi * samples.band.spacing * samples.band.used.mean()
        self._middle[Place.RIS_COSINES] = samples.ris.array.phase_slopes.mean(1)

    def phases(self, places: Array) -> Array:
        """For places (..., 5), the factors from the gains of `HopRays` to those at the first subcarrier and element."""
        return np.exp(-1j * (places @ self._middle))

    def lobes_between(self, first: Array, second: Array) -> Array:
        """(..., 5) how far two places are apart, in main lobes."""
        return abs(wrap(first - second, self.periods)) / self.widths
