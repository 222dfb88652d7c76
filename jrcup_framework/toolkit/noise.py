"""The noise of one link after whitening: white at the BS, and louder in the directions of an active RIS."""

import math
from typing import NamedTuple

import numpy as np

from ..model.fields import Array
from .algebra import TINY, energy, unit
from .samples import WhitenedSamples

_EDGE_ALLOWANCE = 1.1
"""On the Marchenko-Pastur edge, which a white noise's largest eigenvalue passes by a few percent."""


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
        to_ris: Array,
        *,
        fitted: float = 0.0,
        noise_gains: Array | None = None,
    ) -> "Noise":
        """From a fit's `residual` (K, G, r).

        The level along the response `to_ris` (r,) is estimated on its own, and any other direction's if it stands out.

        Args:
            fitted: The complex numbers that the fit took from the noise along `to_ris`.
            noise_gains: (G,) how a coupled RIS amplifies its noise in each transmission. NaN for unknown.
        """
        rank, counts = samples.rank, (samples.pilots.power > 0).sum(1)
        total, direction = samples.pilots.used, unit(to_ris)
        rows, towards = residual.reshape(-1, rank), np.outer(direction, direction.conj())
        away = np.eye(rank) - towards
        values, vectors = np.linalg.eigh(away @ (rows.T @ rows.conj()) @ away / total)
        values, vectors = values[1:], vectors[:, 1:]
        energies, counts = energy((residual @ direction.conj()).T), counts * max(1 - fitted / total, 0.25)

        across = samples.noise_floor
        if rank > 1:
            edge, across = _EDGE_ALLOWANCE * (1 + math.sqrt(rank / total)) ** 2, max(values.mean(), across)
            for _ in range(rank):
                before, across = across, max(values[values <= edge * across].mean(), samples.noise_floor)
                if across == before:
                    break
            values = np.where(values > edge * across, values - across, 0)
        along = np.full(1, max(energies.sum() / counts.sum(), across))
        if noise_gains is not None:
            along = _levels(energies, counts + TINY, across, noise_gains)
        # (I + Σ (level / across − 1) v vᴴ)^(−1/2), for orthogonal directions v.
        others = (vectors * ((1 + values / across) ** -0.5 - 1)) @ vectors.conj().T
        matrices = np.eye(rank) + others + (np.sqrt(across / along) - 1)[:, None, None] * towards
        return cls(matrices.conj() / math.sqrt(across))

    def whiten(self, rows: Array) -> Array:
        """For (..., G, r), where an axis G of length 1 stands for every transmission."""
        if len(self.whitening) == 1:
            return (rows.reshape(-1, rows.shape[-1]) @ self.whitening[0]).reshape(rows.shape)
        by_transmission = np.moveaxis(rows, -2, 0)
        white = by_transmission.reshape(len(by_transmission), -1, rows.shape[-1]) @ self.whitening
        return np.moveaxis(white.reshape(-1, *by_transmission.shape[1:]), 0, -2)


def _levels(energies: Array, counts: Array, across: float, noise_gains: Array) -> Array:
    """(G,) each transmission's own level, or the likeliest of the form `across + c · noise_gains`."""
    levels = np.maximum(energies / counts, across)
    if np.isnan(noise_gains).any():
        return levels
    for _ in range(4):
        weights = counts * noise_gains / levels**2
        levels = across + noise_gains * max(weights @ (energies / counts - across) / (weights @ noise_gains + TINY), 0)
    return levels
