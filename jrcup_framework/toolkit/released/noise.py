"""The noise of one link after whitening: white at the BS, and louder in the directions of an active RIS."""

import math
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..algebra import TINY, energy, unit
from ..search.delays import delay_spectrum
from ..signal.samples import WhitenedSamples

FITTED_ALONG = 2.5
"""The complex numbers that a RIS path's fit takes from the noise along its direction: a gain, a delay and `ϑ`."""
_EDGE_ALLOWANCE = 1.1
"""On the Marchenko-Pastur edge, which a white noise's largest eigenvalue passes by a few percent."""
_INDEPENDENT = 0.25
"""The share of the samples that is left by half of the delays, under a window that ties each to its neighbours."""
_SPARE_SUBCARRIERS = 2
"""Times those that the lines of sight take up: with fewer, noise cannot be told from misfit."""


class Noise(NamedTuple):
    whitening: Array
    """(1 or G, r, r): rows of samples times this have unit white noise."""

    @classmethod
    def from_covariance(cls, covariance: Array) -> "Noise":
        """For `E[zᵀ conj(z)]` (1 or G, r, r) of rows `z`."""
        values, vectors = np.linalg.eigh(covariance)
        return cls(vectors.conj() / np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[:, None])

    @classmethod
    def white(cls, samples: WhitenedSamples) -> "Noise":
        """As loud as the samples: something to start from."""
        return cls(np.eye(samples.rank)[None] * math.sqrt(samples.pilots.used * samples.rank / samples.energy))

    @classmethod
    def estimate(
        cls,
        samples: WhitenedSamples,
        residual: Array,
        to_riss: Array,
        bands: Array,
        *,
        fitted: float = 0.0,
        noise_gains: Array | None = None,
        misfit: float = 0.0,
    ) -> "Noise":
        """From a fit's `residual` (K, G, r).

        The levels along the responses `to_riss` (R, r) are estimated, and any other direction's if it stands out.

        Args:
            bands: (n, K) where the lines of sight lie over the band. What stands out only there is their misfit.
            fitted: The complex numbers that the fit took from the noise along the first RIS's direction.
            noise_gains: (G,) how a coupled RIS amplifies its noise in each transmission. NaN for unknown.
            misfit: A level to add along the first RIS's direction, for what the model is known to miss.
        """
        rank, counts = samples.rank, (samples.pilots.power > 0).sum(1)
        total, direction, count = samples.pilots.used, unit(to_riss[0]), max(min(len(to_riss), rank - 1), 1)
        towards = np.outer(direction, direction.conj())
        known, others = np.split(np.linalg.qr(to_riss[:count].T, "complete")[0], [count], 1)
        rows = residual.reshape(-1, rank)
        whole, loud = rows.T @ rows.conj(), _loud_directions(samples, residual @ others.conj(), bands)
        vectors, across = others @ loud, samples.noise_floor
        values = np.vecdot(vectors.T, (whole @ vectors).T).real / total
        if quiet := rank - count - len(values):
            across = max((np.vdot(others, whole @ others).real / total - values.sum()) / quiet, across)
        if count > 1:
            # Their directions overlap, so the noise is correlated among them.
            levels, axes = np.linalg.eigh(known.conj().T @ whole @ known / total)
            values, vectors, towards = np.append(values, levels), np.hstack([vectors, known @ axes]), 0 * towards
        energies, counts = energy((residual @ direction.conj()).T), counts * max(1 - fitted / total, 0.25)
        along = np.full(1, max(energies.sum() / counts.sum(), across))
        if noise_gains is not None:
            along = _levels(energies, counts + TINY, across, noise_gains)
        along = along + misfit
        # (I + Σ (level / across − 1) v vᴴ)^(−1/2), for orthogonal directions v.
        louder = (vectors * (np.sqrt(across / np.maximum(values, across)) - 1)) @ vectors.conj().T
        matrices = np.eye(rank) + louder + (np.sqrt(across / along) - 1)[:, None, None] * towards
        return cls(matrices.conj() / math.sqrt(across))

    def is_near(self, other: "Noise", tolerance: float) -> bool:
        """Whether the two differ in amplitude by less than this share, in every direction."""
        ratios = np.linalg.svd(np.linalg.solve(self.whitening, other.whitening), compute_uv=False)
        return bool(abs(ratios - 1).max() <= tolerance)

    def whiten(self, rows: Array) -> Array:
        """For (..., G, r), where an axis G of length 1 stands for every transmission."""
        if len(self.whitening) == 1:
            return (rows.reshape(-1, rows.shape[-1]) @ self.whitening[0]).reshape(rows.shape)
        by_transmission = np.moveaxis(rows, -2, 0)
        white = by_transmission.reshape(len(by_transmission), -1, rows.shape[-1]) @ self.whitening
        return np.moveaxis(white.reshape(-1, *by_transmission.shape[1:]), 0, -2)


def _loud_directions(samples: WhitenedSamples, residual: Array, bands: Array) -> Array:
    """(n, loud) orthonormal columns, for a `residual` (K, G, n).

    Noise is there at every delay and a path at one, so they come from the quieter half of the delays.
    """
    size, used = residual.shape[-1], len(samples.band.used)
    if used < _SPARE_SUBCARRIERS * len(bands) or not size:
        return np.zeros((size, 0))
    basis = np.linalg.qr((bands * np.sqrt(samples.pilots.power.mean(0))).T)[0]
    rest = residual - np.tensordot(basis, np.tensordot(basis.conj().T, residual, 1), 1)
    spectrum = delay_spectrum(samples.band, rest * np.hanning(len(rest) + 2)[1:-1, None, None], 1)
    quiet = spectrum[np.argsort(energy(spectrum).sum(1))[: len(spectrum) // 2]].reshape(-1, size)
    values, vectors = np.linalg.eigh(quiet.T @ quiet.conj())
    edge = _EDGE_ALLOWANCE * (1 + math.sqrt(size / (_INDEPENDENT * samples.pilots.used))) ** 2
    values = np.maximum(values, samples.noise_floor * samples.pilots.used)
    loud = np.zeros(size, bool)
    while (more := values > edge * values[~loud].mean()).sum() > loud.sum():
        loud = more
    return vectors[:, loud]


def _levels(energies: Array, counts: Array, across: float, noise_gains: Array) -> Array:
    """(G,) each transmission's own level, or the likeliest of the form `across + c · noise_gains`."""
    levels = np.maximum(energies / counts, across)
    if np.isnan(noise_gains).any():
        return levels
    for _ in range(4):
        weights = counts * noise_gains / levels**2
        levels = across + noise_gains * max(weights @ (energies / counts - across) / (weights @ noise_gains + TINY), 0)
    return levels
