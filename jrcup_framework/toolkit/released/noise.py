"""The noise of one link after whitening: white at the BS, and louder in the directions of an active RIS."""

import math
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..inference.noise import Fitted, LinkNoise
from ..search.residual import LinkResidual
from ..signal.rays import RayKind
from ..signal.samples import WhitenedSamples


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

        An active RIS's noise comes along the responses `to_riss` (R, r). The lines of sight's `bands` are not needed.

        Args:
            fitted: The complex numbers that the fit took from the noise along the first RIS's direction.
            noise_gains: (G,) how a coupled RIS amplifies its noise in each transmission. NaN for unknown.
            misfit: A level to add along the first RIS's direction, for what the model is known to miss.
        """
        count, left = len(to_riss), LinkResidual.of(samples, residual)
        gains = None if noise_gains is None or np.isnan(noise_gains).any() else noise_gains
        rays = np.full(count, RayKind.OUTBOUND), np.zeros(count), np.full(count, fitted / count), np.ones(count, bool)
        noise = LinkNoise(left, Fitted(*rays, to_riss, np.ones(residual.shape[1]), gains, misfit))
        # This class has no profile over delay, so what is left along the RISs counts as spread evenly.
        level = noise.powers[RayKind.INBOUND].mean() / noise.dimensions[RayKind.INBOUND]
        scales = np.sqrt(np.atleast_1d(noise.over_time) / max(level, 1))[:, None, None]
        return cls(noise.whitening @ (np.eye(samples.rank) + (scales - 1) * (noise.to_riss @ noise.to_riss.conj().T)))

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
