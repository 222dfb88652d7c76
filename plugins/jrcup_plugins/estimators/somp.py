"""The paper's baseline: simultaneous orthogonal matching pursuit."""

import math
from functools import lru_cache
from itertools import product
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Aperture, Array, number_field
from jrcup_framework.toolkit import WhitenedSamples, energy, too_few_measurements, whitened


@attrs.frozen
class Somp(jf.ChannelEstimator):
    """Greedy on-grid matching over dictionaries of directions, delays and `ϑ`, for any beams.

    Each dictionary has about `dictionary_size` atoms. To make it a fair baseline the data is whitened, the
    atoms are normalised, and the RIS's atom is picked from what varies over the transmissions, so that the
    off-grid remainder of a strong direct path cannot take its place. Other atoms that trail the best by
    less than the grid's own loss, as aliases of structured beams do, give further candidates.
    """

    handles_several_riss: ClassVar[bool] = False
    dictionary_size: int = number_field(2**14, whole=True, at_least=16, at_most=2**16)
    max_candidates: int = number_field(6, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        samples, side = whitened(link), math.isqrt(self.dictionary_size)
        power, mean = samples.pilots.power.T, samples.mean
        static = mean.T @ samples.summed.conj()

        grid = _directions(samples.bs, side)
        cosines = grid.cosines
        reflections = _leaders(grid.scores(samples.covariance - static), cosines, samples.bs, 1)
        reflected = grid.atom(reflections[0][1])
        onto = np.outer(reflected, reflected.conj())
        away = np.eye(samples.rank) - onto
        remaining = np.maximum(1 - grid.scores(onto), 1e-6)
        directs = _leaders(grid.scores(away @ static @ away) / remaining, cosines, samples.bs, 1)

        coefficients = samples.matched @ np.linalg.pinv([grid.atom(directs[0][1]), reflected])
        varying = (samples.matched - power[..., None] * mean[:, None]) @ reflected.conj()
        delays = [
            self._best_delay(samples, coefficients[..., 0].sum(1, keepdims=True)),
            self._best_delay(samples, varying),
        ]

        # The direct path leaks into the RIS's beam, but at its own delay.
        phases = samples.band.response(delays)
        beam = coefficients[..., 1]
        leak = phases[0].conj() @ (beam - power * np.outer(phases[1], phases[1].conj() @ beam / _totals(power)))
        overlap = (phases[0].conj() * phases[1]) @ power
        amount = leak.sum() / max((_totals(power) - abs(overlap) ** 2 / _totals(power)).sum(), 1e-2 * power.sum())
        gains = (phases[1].conj() @ beam - amount * overlap.conj()) / _totals(power)
        ris_cosines, patterns = _patterns(samples.ris, side)
        at_ris = _leaders(abs(patterns @ gains.conj()) ** 2, ris_cosines, samples.ris, 2)
        choices = sorted(product(directs, reflections, at_ris), key=lambda picks: sum(loss for loss, _ in picks))
        return [
            jf.ChannelEstimate.from_vector([*cosines[one], delays[0], *cosines[other], delays[1], *ris_cosines[atom]])
            for (_, one), (_, other), (_, atom) in choices[: self.max_candidates]
        ]

    def _best_delay(self, samples: WhitenedSamples, columns: Array) -> float:
        """The delay atom that best matches all `columns` (K, n), through their summed autocorrelation."""
        count = len(columns)
        lags = np.fft.ifft(energy(np.fft.fft(columns, 2 * count, axis=0)))[:count]
        lags[0] /= 2
        size = max(self.dictionary_size, count)
        return float(np.fft.ifft(lags, size).real.argmax() / (size * samples.band.spacing) % samples.band.delay_period)


def _totals(power: Array) -> Array:
    return np.maximum(power.sum(0), 1e-300)


def _leaders(scores: Array, cosines: Array, aperture: Aperture, reach: float) -> list[tuple[float, int]]:
    """The shortfall and index of the best atom, and of up to two in other lobes that may be as good."""
    width = aperture.array.beamwidths.min()
    grid_loss = min(0.3, 16 * (reach / width) ** 2 / len(scores))
    shortfalls = 1 - scores / max(scores.max(), 1e-300)
    close = np.flatnonzero(shortfalls <= shortfalls.min() + grid_loss)
    leaders: list[tuple[float, int]] = []
    while len(close) and len(leaders) < 3:
        best = close[shortfalls[close].argmin()]
        leaders.append((shortfalls[best], best))
        close = close[abs(cosines[close] - cosines[best]).max(1) > width / 2]
    return leaders


def _steps(side: int) -> Array:
    """The middles of `side` even cells from −1 to 1."""
    return (np.arange(side) + 0.5) / side * 2 - 1


@lru_cache(maxsize=8)
def _patterns(ris: Aperture, side: int) -> tuple[Array, Array]:
    """The RIS's dictionary: even values of `ϑ` (D, 2), and their unit atoms (D, G)."""
    cosines = np.stack(np.meshgrid(_steps(side), _steps(side)), -1) * np.minimum(2, 0.5 / ris.array.spacings)
    atoms = np.concatenate([ris.response(row) for row in cosines])
    return cosines.reshape(-1, 2), atoms / np.sqrt(energy(atoms) + 1e-300)[:, None]


class _Directions:
    """A BS's dictionary, even in azimuth and elevation.

    `aᴴ C a` is a trigonometric polynomial with one term for each offset between elements, so the atoms are
    scored without being formed.
    """

    def __init__(self, bs: Aperture, side: int) -> None:
        azimuth, elevation = np.meshgrid(_steps(side) * np.pi / 2, _steps(side) * np.pi / 2)
        along_y, along_z = np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
        self.cosines = np.stack([along_y, along_z], -1).reshape(-1, 2)
        self._bs, (rows, columns), (phase_y, phase_z) = bs, bs.array.shape, 2j * np.pi * bs.array.spacings
        # The terms for negative offsets along y are the conjugates of those for positive ones.
        self._by_y = (np.exp(-phase_y * along_y[..., None] * np.arange(rows)) * [1, *[2] * (rows - 1)]).view(float)
        self._by_z = np.exp(phase_z * along_z[:, :1] * np.arange(1 - columns, columns))
        self._spectra = np.fft.fft2(bs.weights.reshape(-1, rows, columns), (2 * rows - 1, 2 * columns - 1))
        norms = self._form(np.eye(len(bs.weights)))
        self._norms = np.where(norms > 1e-10 * norms.max(), norms, np.inf)

    def _form(self, covariance: Array) -> Array:
        samples = (self._spectra.conj() * np.tensordot(covariance, self._spectra, 1)).sum(0)
        terms = np.fft.fftshift(np.fft.ifft2(samples), 1)[: self._bs.array.shape[0]]
        return (self._by_y @ (self._by_z @ terms.T).view(float)[..., None]).ravel()

    def scores(self, covariance: Array) -> Array:
        """(D,) each unit atom's summed squared correlation with vectors of this covariance; 0 in a null."""
        return self._form(covariance) / self._norms

    def atom(self, index: int) -> Array:
        response = self._bs.response(self.cosines[index])
        return response / math.sqrt(energy(response) + 1e-300)


_directions = lru_cache(maxsize=8)(_Directions)
