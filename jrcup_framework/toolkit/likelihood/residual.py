"""What a fit leaves of a link's samples, laid out over delay: its static part, and the part that varies."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY, unit
from ..signal.delays import delay_spectrum
from ..signal.samples import WhitenedSamples
from ..signal.terms import Terms

OVERSAMPLING = 2
"""Delays for each resolution cell."""


class LinkResidual:
    """The samples less a signal. Every matched filter here is scaled so that it passes the noise of one sample.

    Where beams sweep, no path is constant over the transmissions, so the static part is zero and all of it varies.

    Args:
        layer: (K or 1, G) what multiplies all paths alike, beyond the pilots. A static path follows it.
        paths: The terms of P fitted paths, with their `gains` (P,) and their `pairs` of rays.
    """

    def __init__(
        self, samples: WhitenedSamples, layer: Array, paths: Terms | None = None, gains: Any = (), pairs: Any = None
    ) -> None:
        self.samples, self._paths, self.pairs = samples, paths, pairs
        self._weights = weights = np.zeros(0) if paths is None else gains[paths.paths]
        sent = np.sqrt(samples.pilots.power.T)
        self._steady = steady = sent * layer
        """(K, G) the signal of a static path at the delay 0."""
        power = abs(steady) ** 2
        self.totals = power.sum(1)
        self.amplitudes = np.sqrt(power.sum(0) + TINY)
        """(K,) the energy on each subcarrier, and (G,) the amplitude of each transmission."""
        left = samples.values if paths is None else paths.signal(-weights)
        if paths is not None:
            left *= 1 if samples.pilots.are_even else sent[..., None]
            left += samples.values
            left = samples.with_new_stand_ins(left)
        self.static, self.varying = self._split(left)
        """(K, r) and (K, G, r)"""

    def _split(self, values: Array) -> tuple[Array, Array]:
        steady = self._steady
        mean = (steady.conj()[:, None] @ values)[:, 0] / (self.totals + TINY)[:, None]
        if self.samples.setup.antennas.sweep:
            mean = np.zeros_like(mean)
        # Single precision is enough once the signal and the mean are gone.
        varying = np.subtract(values, steady[..., None] * mean[:, None], out=np.empty(values.shape, np.complex64))
        varying *= (steady.conj() / self.amplitudes).astype(np.complex64)[..., None]
        return mean * (self.totals / np.sqrt(self.totals.sum()))[:, None], varying

    @cached_property
    def constant(self) -> Array:
        """(G,) a static path's pattern over the transmissions, with unit energy; zeros where beams sweep."""
        return 0 * self.amplitudes if self.samples.setup.antennas.sweep else unit(self.amplitudes)

    def turned(self, rotations: Array) -> "LinkResidual":
        """Where beams sweep: with the rows of each transmission times its matrix of the `rotations` (G, r, r)."""
        other = copy.copy(self)
        vars(other).pop("varying_spectrum", None)
        other.varying = np.ascontiguousarray((self.varying.swapaxes(0, 1) @ rotations).swapaxes(0, 1), np.complex64)
        return other

    @cached_property
    def static_spectrum(self) -> Array:
        """(L, r) at `delays`."""
        return delay_spectrum(self.samples.band, self.static, OVERSAMPLING)

    @cached_property
    def varying_spectrum(self) -> Array:
        """(L, G, r) at `delays`."""
        return delay_spectrum(self.samples.band, self.varying, OVERSAMPLING)

    @cached_property
    def delays(self) -> Array:
        count = len(self.static_spectrum)
        return np.arange(count) / count * self.samples.band.delay_period

    def cells_from(self, delays: Array, others: Array) -> Array:
        """How far each of the `delays` is from the nearest of the `others`, in resolution cells."""
        band = self.samples.band
        return abs(wrap(delays[..., None] - others, band.delay_period)).min(-1, initial=np.inf) / band.resolution

    def at_delay(self, delay: float, put_back: Array | None = None) -> Array:
        """(G, r) the matched filter of each transmission, with the fitted paths in `put_back` (P,) restored."""
        phases = np.exp(delay * self.samples.delay_slopes).conj()
        varying = phases.astype(np.complex64) @ self.varying.reshape(len(phases), -1)
        matrix = varying.reshape(self.varying.shape[1:]) + np.outer(self.constant, phases @ self.static)
        if put_back is None or self._paths is None:
            return matrix
        terms_back = put_back[self._paths.paths]
        paths, filters = self._paths.take(terms_back), self._steady.conj() * np.sqrt(self.samples.pilots.power.T)
        gains = (paths.band * phases @ filters)[paths.band_rows] * paths.time[paths.time_rows] / self.amplitudes
        return matrix + (gains.T * self._weights[terms_back]) @ paths.space[paths.space_rows]
