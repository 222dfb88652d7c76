"""Information matrices: their roots, and their inverses where they may be singular."""

from typing import NamedTuple

import numpy as np

from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT

CHANNEL_UNITS = np.array([1, 1, 1 / SPEED_OF_LIGHT] * 2 + [1] * 4)
"""Delays as distances: in these units the channel parameters are of comparable size."""
_ROUNDING = 1e-11
"""The share of a unit diagonal under which an eigenvalue of the information is only rounding."""


class Measured(NamedTuple):
    """The channel parameters (L, m) of all links, and how well they are known."""

    vectors: Array
    roots: Array
    """Square roots of the information: (L, m, m), or (1, L m, L m) where the links' errors are not independent."""
    offset: Array | float = 0.0
    """The residual, in standard deviations, of a scene that gives exactly `vectors`."""


def without_nuisance(gram: Array, count: int) -> Array:
    """The Schur complement that removes the last `count` columns. What only rounding leaves is zeroed."""
    size = np.sqrt(gram.diagonal(axis1=-2, axis2=-1).real.clip(1e-150))
    outer = size[..., None] * size[..., None, :]
    unit = gram / outer
    inverse = np.linalg.pinv(unit[..., -count:, -count:], rtol=1e-13, hermitian=True)
    reduced = unit[..., :-count, :-count] - unit[..., :-count, -count:] @ inverse @ unit[..., -count:, :-count]
    alive = reduced.diagonal(axis1=-2, axis2=-1).real > 1e-12
    return reduced * (alive[..., None] & alive[..., None, :]) * outer[..., :-count, :-count]


def square_root(information: Array) -> Array:
    """`A` (..., n, n) with `AᵀA` the information, of exactly its numerical rank."""
    size = np.sqrt(information.diagonal(axis1=-2, axis2=-1).clip(0))
    scale = 1 / np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(information * scale[..., None] * scale[..., None, :])
    return np.sqrt(np.where(values > _ROUNDING, values, 0))[..., None] * vectors.mT * size[..., None, :]


def covariance_from_root(root: Array, units: Array) -> Array:
    """`(AᵀA)⁻¹` (..., n, n) for `A` (..., m, n), with infinite variance for what `A` does not determine.

    `units` (n,) makes the columns comparable. Working on `A` halves the condition number's exponent, which
    is what tells a poor geometry from a singular one.
    """
    missing = len(units) - root.shape[-2]
    if missing > 0:
        root = np.concatenate([root, np.zeros((*root.shape[:-2], missing, len(units)))], -2)
    _, values, vectors = np.linalg.svd(root * units, full_matrices=False)
    determined = values > 1e-10 * values[..., :1]
    spread = vectors * units / np.where(determined, values, np.inf)[..., None]
    covariance = spread.mT @ spread
    if not determined.all():
        free = (vectors**2 * ~determined[..., None]).sum(-2) > 1e-10
        covariance[free[..., None] & np.eye(len(units), dtype=bool)] = np.inf
    return covariance


def widened(root: Array, spread: Array) -> Array:
    """(m, m) what multiplies the root `A` (m, n) of an information matrix, once `spread` adds to its covariance."""
    values, vectors = np.linalg.eigh(np.eye(root.shape[-2]) + root @ spread @ root.mT)
    return vectors / np.sqrt(np.maximum(values, 1))[..., None, :] @ vectors.mT


def trace_of(jacobian: Array, covariance: Array) -> Array:
    """`tr(J C Jᵀ)`, infinite if J touches an infinite variance."""
    unbounded = np.isinf(covariance)
    trace = (jacobian @ np.where(unbounded, 0, covariance) * jacobian).sum((-2, -1))
    return np.where(((abs(jacobian) > 1e-12).any(-2) & unbounded.any(-1)).any(-1), np.inf, np.maximum(trace, 0))
