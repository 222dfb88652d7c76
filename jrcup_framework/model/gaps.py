"""Stand-ins for the samples of an RF chain that is missing in some packets.

Searches need a value in every place. Each stand-in is drawn from what the packet's other chains predict of it, under
the chains' covariance, so it looks like a sample. It tells nothing new, and the likelihood gives it no weight.
"""

import numpy as np

from .fields import Array

_ROUNDS, _SETTLED = 2000, 1e-4
"""Expectation-maximisation of the covariance ends after so many rounds, or once its log determinant falls by less."""


def with_gaps_filled(samples: Array, gaps: Array, is_used: Array) -> Array:
    """For one link's samples (G, K, N), its `gaps` (G, N), and the pilots that are in use (G, K)."""
    given, scale, chains = samples, abs(samples).max() or 1.0, samples.shape[2]
    samples, (patterns, groups) = samples / scale * is_used[..., None], np.unique(gaps, axis=0, return_inverse=True)
    counts = np.bincount(groups.ravel(), is_used.sum(1))
    moments = np.zeros((len(patterns), chains, chains), complex)
    np.add.at(moments, groups.ravel(), samples.conj().mT @ samples)
    is_known, covariance = ~patterns[:, None], moments.sum(0) / counts.sum()
    # A dead chain would make the covariance singular.
    ridge = 1e-13 * (covariance.trace().real or 1) * np.eye(chains)
    covariance, volume = covariance + ridge, np.inf
    for _ in range(_ROUNDS):
        # Rows of samples times a predictor give the known chains as they are, and the missing ones as expected.
        known = np.where(is_known & is_known.mT, covariance, np.eye(chains))
        predictors = np.linalg.solve(known, covariance * is_known.mT)
        open_parts = covariance - covariance @ predictors
        expected = predictors.conj().mT @ moments @ predictors + counts[:, None, None] * open_parts
        covariance = expected.sum(0) / counts.sum() + ridge
        before, volume = volume, np.linalg.slogdet(covariance)[1]
        if before - volume < _SETTLED:
            break
    variances, axes = np.linalg.eigh(open_parts)
    roots = np.sqrt(np.maximum(variances, 0) / 2)[..., None] * axes.conj().mT
    noise = np.random.default_rng(0).standard_normal((*samples.shape[:2], 2 * chains)).view(complex)
    filled = samples @ predictors[groups.ravel()] + noise @ roots[groups.ravel()]
    return np.where(gaps[:, None], filled * is_used[..., None] * scale, given)
