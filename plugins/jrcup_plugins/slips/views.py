"""The two strongest paths of a link under one reading, and how whole each of their factors is."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jrcup_framework import Link
from jrcup_framework.model import Aperture, Array, Reading, wrap
from jrcup_framework.toolkit import (
    SURE_NATS,
    TINY,
    Peak,
    delay_peaks,
    delay_spectrum,
    direction_scan,
    energy,
    noise_ceiling,
    unit,
)

from .readings import Along

SPOILT = 0.25
"""Of the energy: a wrong pattern over the profiles or antennas leaves more, and real hardware leaves less."""
BY_CHANCE = 1e-3
"""How often a misfit that has another cause may pass one test for a slip."""
_SMALL_STEP = 0.1
"""Of a path's amplitude, or in rad: real receivers may step by this much between two subcarriers, as around DC."""


class Factor(NamedTuple):
    whole: float
    left: float
    """The energy, and what one path leaves of it beyond the noise."""
    dimensions: int

    def can_be_mended(self, noise: float) -> bool:
        """Whether so much is left that a reading could gain enough, with `noise` in each dimension."""
        return self.left > (SURE_NATS + math.sqrt(self.dimensions)) * noise


class View:
    """One reading of a link's two strongest combinations of chains, (G, K, 2): what arrives, and what varies."""

    def __init__(self, reading: Reading, link: Link, arrivals: Array) -> None:
        self._setup, self._bs, self._arrivals = reading.setup, link.bs_index, arrivals
        self.band = band = reading.setup.bands[link.ue_index]
        self._sent = abs(band.pilots.T) / abs(band.pilots).max()
        values = (
            reading.samples.swapaxes(0, 1) * (np.exp(-1j * np.angle(band.pilots)) * (band.pilots != 0)).T[..., None]
        )
        weights = unit(self._sent)[..., None]
        mean = (weights * values).sum(1, keepdims=True)
        self._parts = [
            (mean[..., 0], np.sqrt(energy(self._sent))[:, None]),
            ((values - weights * mean)[..., 1], self._sent),
        ]
        self._peaks = [self._peak(*part) for part in self._parts]
        (self.static_delay, _), (self.ris_delay, self.ris_gains) = self._peaks
        """In s; and (G,) the RIS's path in each packet less its mean, with the noise of one sample."""
        self.sizes = np.sqrt(energy(self._sent.T))
        """(G,) what each packet's pilots scale those gains by."""
        self.excess_delay = wrap(self.ris_delay - self.static_delay, band.delay_period)
        self._ris_peaks: list[Peak] = []

    def _peak(self, values: Array, amplitudes: Array) -> tuple[float, Array]:
        """The best delay, and the gain of each column there."""
        matched = values * unit(amplitudes.T).T
        (delay,) = delay_peaks(self.band, energy(delay_spectrum(self.band, matched, 4)) + TINY, 0, 1)[0].place
        slopes = self.band.derivatives(0.0)[1].conj()
        slopes = slopes - slopes[self.band.used].mean()
        for _ in range(2):
            value, slope, bend = (self.band.response(delay).conj() * slopes ** np.arange(3)[:, None]) @ matched
            curvature = float(energy(slope) + np.vdot(value, bend).real)
            delay -= np.vdot(value, slope).real / curvature if curvature < 0 else 0
        return delay, self.band.response(delay).conj() @ matched

    def ris_snr(self, noise: float) -> float:
        """Of the RIS's path, over the noise in all the samples."""
        return float(energy(self.ris_gains)) / noise / self._sent.size

    @cached_property
    def noise(self) -> float:
        """In one sample, from the quietest delays of what varies. Taps fill all delays, and leave columns quiet."""
        values, counts = self._parts[1][0], np.count_nonzero(self._sent, axis=1)
        spectrum = delay_spectrum(self.band, values * np.hanning(len(values) + 2)[1:-1, None], 1)
        by_delay = _quiet(energy(spectrum)) / (0.375 * counts.sum())
        return min(by_delay, _quiet((energy(values) / np.maximum(counts - 1, 1))[counts == counts.max()]))

    def ris_peaks(self, noise: float) -> list[Peak]:
        """For each RIS, the `ϑ` whose gains match `ris_gains` best, and the nats that it explains."""
        if not self._ris_peaks:
            weights = (self.sizes / self.sizes.max()).round(9)
            apertures = (
                alone.ris_aperture
                if (weights == 1).all()
                else Aperture(alone.ris_array, alone.ris_profiles * weights[:, None])
                for alone in self._setup.by_ris
            )
            gains, mean = self.ris_gains / math.sqrt(noise), unit(self.sizes)
            self._ris_peaks = [direction_scan(aperture, 2.0).peaks(gains, 0, 1, mean, 1)[0] for aperture in apertures]
        return self._ris_peaks

    def factor(self, axis: Along, noise: float) -> Factor:
        if axis is Along.BAND:
            whole = sum(float(energy(values.ravel())) for values, _ in self._parts)
            dimensions = int(np.count_nonzero(self._sent))
            explained = sum(float(energy(gains)) for _, gains in self._peaks)
        elif axis is Along.PROFILES:
            whole, dimensions = float(energy(self.ris_gains)), int(np.count_nonzero(self.sizes)) - 1
            explained = max(self.ris_peaks(noise)).score * noise
        else:
            whole, dimensions = float(energy(self._peaks[0][1])), len(self._arrivals)
            explained = whole * plane_share(self._setup.bs_apertures[self._bs], self._arrivals)
        return Factor(whole, max(whole - explained - dimensions * noise, math.sqrt(dimensions) * noise), dimensions)

    def band_misfit(self, noise: float) -> float:
        """The log of what each path leaves over the band, summed, so that the weaker one has an equal say."""
        misfit = 0.0
        for (values, amplitudes), (_, gains) in zip(self._parts, self._peaks, strict=True):
            dimensions = np.count_nonzero(amplitudes)
            left = energy(values.ravel()) - energy(gains) - dimensions * noise
            misfit += math.log(max(left, 0) + (SURE_NATS + math.sqrt(dimensions)) * noise)
        return misfit

    def gain_by_halves(self) -> float:
        """The energy that the paths gain if each half of the band has its own: no less than any splice gains."""
        gain, count = -sum(float(energy(gains)) for _, gains in self._peaks), len(self._sent)
        # With an odd count the middle subcarrier may belong to either half.
        sides = np.sign(np.arange(count) - (count - 1) / 2)[:, None]
        for values, amplitudes in self._parts:
            gain += float(energy((values * (sides == 0)).ravel()))
            gain += sum(float(energy(self._peak(values, amplitudes * (sides == side))[1])) for side in (-1, 1))
        return gain

    def has_step(self, noise: float) -> bool:
        """Whether either path jumps between two neighbouring subcarriers, which no echo or filter makes it do."""
        gaps = np.diff(used := self.band.used) ** 2
        for (values, amplitudes), (delay, gains) in zip(self._parts, self._peaks, strict=True):
            path = (unit(amplitudes.T).T * self.band.response(delay)[:, None] * gains)[used]
            if len(used) < 3 or not (powers := energy(path)).all():
                continue
            steps = abs(np.diff(np.vecdot(path, values[used]) / powers)) ** 2
            slopes = steps / gaps
            nearby = np.convolve(slopes, [0.25, 0.25, 0, 0.25, 0.25])[2:-2]
            of_noise = 2 * noise * (1 / powers[1:] + 1 / powers[:-1])
            # What echoes change grows with the width of a gap, and what the noise changes does not.
            usual = of_noise + gaps * np.maximum(np.maximum(nearby, np.median(slopes) / math.log(2)) - of_noise, 0)
            if (steps > np.maximum(noise_ceiling(1, 2 * len(used), BY_CHANCE) * usual, _SMALL_STEP**2)).any():
                return True
        return False


def plane_share(bs: Aperture, chains: Array) -> float:
    """The share of the energy in `chains` (N,) that the best plane wave explains."""
    # The scan refines a peak to a fraction of a nat, so the scale sets its precision.
    return direction_scan(bs, 1.0).peaks(100 * unit(chains))[0].score / 100**2


def _quiet(powers: Array) -> float:
    return float(np.sort(powers)[round(0.3 * (len(powers) - 1))])
