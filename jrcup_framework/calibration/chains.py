"""The RF chains' gains, pooled over the captures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.fields import Array
from .observations import CHAIN_PRIOR, ChainErrors
from .statistics import improves

_MEASURED = 10.0
"""Times the prior's information: a combination of the chains' errors with less, such as their mean, is not measured."""
_BY_CHANCE = 2.0
"""A capture's squared error over its dimensions, up to which it may be noise alone."""
_REWEIGHTINGS = 5


class PooledChains(NamedTuple):
    gains: Array
    """(B N,) complex, on top of those that the captures were corrected for."""
    std: float
    """Of a chain's remaining error in a later capture, in rad and in nepers."""
    worthwhile: bool
    """Whether captures that were left out fit better with them."""


def pool_chains(captures: Sequence[ChainErrors], slopes: Array | None = None) -> PooledChains:
    """Weighted least squares over the captures, with a prior. One that the others do not predict counts for less.

    `slopes` (m, B N) are the patterns of phase that only turn the directions. The gains get none of them.
    """
    ascents, informations = (np.array(part) for part in zip(*captures, strict=True))
    prior = np.eye(ascents.shape[1]) / CHAIN_PRIOR**2
    # Each capture as `targets = roots @ errors + white noise`, in the combinations of the errors that it measures.
    values, vectors = np.linalg.eigh(informations)
    measured = values > _MEASURED / CHAIN_PRIOR**2
    roots = np.sqrt(np.where(measured, values, 0))[..., None] * vectors.mT
    targets = (ascents[:, None] @ vectors)[:, 0] / np.sqrt(np.where(measured, values, np.inf))
    informations, ascents = roots.mT @ roots, (targets[:, None] @ roots)[:, 0]
    dimensions, weights = np.maximum(measured.sum(1), 1), np.ones(len(captures))
    for _ in range(_REWEIGHTINGS):
        total, pull = prior + np.tensordot(weights, informations, 1), weights @ ascents
        others = total - weights[:, None, None] * informations
        held_out = np.linalg.solve(others, (pull - weights[:, None] * ascents)[..., None])
        misses = targets - (roots @ held_out)[..., 0]
        # Less what the others' own errors explain. Echoes and outliers leave more, and then count for less.
        spreads = np.eye(len(prior)) + roots @ np.linalg.solve(others, roots.mT)
        surplus = np.vecdot(misses, np.linalg.solve(spreads, misses[..., None])[..., 0]) / dimensions
        weights = 1 / np.maximum(surplus / _BY_CHANCE, 1)
    phases, gains = np.split(np.linalg.solve(total, pull), 2)
    if slopes is not None:
        # At a high SNR the least flaw of the model would else turn them by a main lobe, and lose the weaker path.
        phases = phases - np.linalg.lstsq(slopes.T, phases)[0] @ slopes
    # What is left of an error: the fit's own variance, and the scatter of the captures beyond their noise.
    known = np.linalg.eigvalsh(total)
    typical = np.where(measured, 1 / np.where(measured, values, 1), 0).sum(1) / dimensions
    variance = np.mean(1 / known[known >= min(_MEASURED / CHAIN_PRIOR**2, known.max())])
    variance += np.median((surplus - 1) * typical * (weights < 1))
    before, after = (dimensions + (errors**2).sum(1) for errors in (targets, misses))
    return PooledChains(np.exp(gains + 1j * phases), float(np.sqrt(variance)), improves(before, after))
