"""Backward elimination: drops the rays that the others can stand in for, by moving and by changing their gains."""

import numpy as np

from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import HopRays, RayFit, RayKind

_SIZE, _PHASE = Place.PLANE.stop, Place.PLANE.stop + 1
"""Among a ray's seven unknowns."""
LINEAR = 0.3
"""In main lobes: the linearised fit is trusted to move a ray this far."""


def without_needless(fit: RayFit, least: Array, widths: Array) -> tuple[HopRays, Array, Array]:
    """The rays as they would move, which of them stay, and the nats (n,) that the fit would lose without each.

    In the linearised fit the unknowns are Gaussian, and to drop a ray is to condition on its gain being 0. The ray that
    brings the smallest share of its `least` nats goes first, until all bring theirs.
    """
    rays, (ascent, information, unknowns) = fit.rays, fit.with_gains()
    count, scales = len(rays.kinds), np.append(LINEAR * widths, [1, 1])
    scale = np.tile(scales, count)[unknowns]
    scaled = information * scale * scale[:, None]
    scaled[np.diag_indices_from(scaled)] += (unknowns % len(scales) < _SIZE) + 1e-12 * scaled.diagonal() + 1e-12
    covariance: Array = np.eye(count * len(scales))
    mean: Array = np.zeros(len(covariance))
    covariance[np.ix_(unknowns, unknowns)] = inverse = np.linalg.inv(scaled)
    mean[unknowns] = inverse @ (ascent * scale)
    covariance, mean = covariance.reshape(count, len(scales), count, -1), mean.reshape(count, -1)
    kept, gone, losses = np.ones(count, bool), -np.eye(len(scales))[_SIZE], np.zeros(count)
    while True:
        rows = np.flatnonzero(kept)
        pulls = np.linalg.solve(covariance[rows, :, rows], (gone - mean[rows])[..., None])[..., 0]
        losses[rows] = abs(np.vecdot(gone - mean[rows], pulls)) / 2
        losses[rays.reference] = np.inf
        # Each hop keeps a ray, and the inbound hop its reference.
        spare = (np.bincount(rays.kinds[rows], minlength=len(RayKind))[rays.kinds[rows]] > 1) & (rows != rays.reference)
        spare &= losses[rows] < least[rows]
        if not spare.any():
            break
        shares = np.where(spare, losses[rows] / np.maximum(least[rows], 1), np.inf)
        row = rows[shares.argmin()]
        cross, kept[row] = covariance[:, :, row].reshape(-1, len(scales)), False
        mean += (cross @ pulls[shares.argmin()]).reshape(mean.shape)
        covariance -= (cross @ np.linalg.solve(covariance[row, :, row], cross.T)).reshape(covariance.shape)
    if kept.all():
        return rays, kept, losses
    factors = 1 + mean[:, _SIZE] + 1j * mean[:, _PHASE]
    # A ray that takes over another's gain makes the same change to the signal with a shorter move.
    moves = mean[:, Place.PLANE] * (factors.real / np.maximum(abs(factors) ** 2, 1e-9))[:, None]
    return HopRays(rays.places + moves.clip(-1, 1) * LINEAR * widths, rays.kinds, rays.gains * factors), kept, losses
