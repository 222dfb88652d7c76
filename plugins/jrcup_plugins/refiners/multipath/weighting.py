"""The diffuse power that a fit leaves around the lines of sight, and the weights that follow from it."""

import math
from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import DiffusePower, RayKind, RayModel, Weighting, noise_ceiling

from .residual import Residual

_NEAR = 2.25
"""In resolution cells: the level is measured this far on both sides of a path."""
_FITTED = np.array([2.5, 3.5, 2.5])
"""The complex numbers that a ray of each kind takes from the residual: its gain, and half as many as its place has."""
_ALONG = 0.3
"""In main lobes: an outbound ray so near the main one at the BS lies mostly along it."""
_SEARCHED = 2.0
"""A ray that is the best of a few dozen places takes about so many times as much from diffuse power."""
_LEAST_LEFT = 0.25
"""Of the dimensions: at least this share is taken to be left, as the count above fails in a crowd."""
_DIFFUSE_ALARM = 0.02
"""How often noise alone may pass for diffuse power."""


class Levels(NamedTuple):
    """For each kind of ray, near its strongest."""

    over_noise: Array
    """Noise and diffuse power, over the noise alone."""
    crowding: Array
    """The share of the dimensions that the fitted rays take."""

    @classmethod
    def of(cls, residual: Residual) -> "Levels":
        """The residual's energy over the dimensions that the fit has left it, where that is more than noise."""
        levels, shares, samples = np.ones(len(RayKind)), np.zeros(len(RayKind)), residual.data.samples
        delays, kinds = residual.places[:, Place.DELAY], residual.fit.rays.kinds
        shows_in = kinds == np.array(RayKind)[:, None]
        aside = residual.data.lobes_between(residual.places, residual.places[residual.main])[:, Place.BS_COSINES].max(1)
        shows_in[RayKind.INBOUND] |= shows_in[RayKind.OUTBOUND] & (aside > 0) & (aside < _ALONG)
        for kind, delay, power in zip(RayKind, delays[residual.strongest], residual.powers, strict=True):
            near = residual.cells_between(residual.delays, delay) < _NEAR
            cells = near.mean() * len(samples.band.used)
            dimensions = max(cells * residual.dimensions[kind], 1)
            fitted = shows_in[kind] & (residual.cells_between(delays, delay) < _NEAR)
            shares[kind] = _FITTED[kind] * fitted.sum() / dimensions
            total, free = power[near].mean() * cells, dimensions * max(1 - shares[kind], _LEAST_LEFT)
            if total > noise_ceiling(free, 1, _DIFFUSE_ALARM):
                levels[kind] += (total / free - 1) * _kept_share(residual, kind)
        return cls(levels, shares)


def _kept_share(residual: Residual, kind: RayKind) -> float:
    """Of the directions in which this kind shows. Those that were not kept hold only noise."""
    kept, rank = residual.data.varying.shape[2], residual.data.samples.rank
    return max(kept - 1, 1) / max(rank - 1, 1) if kind == RayKind.OUTBOUND else 1.0


def flat_model(residual: Residual, levels: Levels) -> RayModel:
    """With the diffuse power as if it were at every delay, which is quick to fit."""
    (static, across, along), direction = levels.over_noise, residual.along
    raised = np.eye(len(direction)) + (math.sqrt(min(across / along, 1)) - 1) * np.outer(direction.conj(), direction)
    whitening = residual.whitening @ raised / math.sqrt(across)
    return RayModel(residual.data, [Weighting(whitening, on_mean=min(across / static, 1.0))])


def profiled_model(residual: Residual, levels: Levels, direct_delay: float, reflected_delay: float) -> RayModel:
    """With the diffuse power behind the lines of sight, so that their leading edges count in full."""
    data, static, varying, direction = residual.data, residual.static, residual.varying, residual.along
    along = varying @ direction[: varying.shape[2]].conj()
    across, to_across = (
        varying - along[..., None] * direction[: varying.shape[2]],
        np.outer(direction.conj(), direction),
    )
    to_unit_noise = np.sqrt(data.totals.sum() / np.where(data.totals > 0, data.totals, np.inf))
    parts = []
    for kind, rows, outputs, onset in [
        (RayKind.STATIC, static, np.eye(len(direction)), direct_delay),
        (RayKind.OUTBOUND, across, np.eye(len(direction)) - to_across, reflected_delay),
        (RayKind.INBOUND, along, direction.conj()[:, None], reflected_delay),
    ]:
        whitening, diffuse, is_static = residual.whitening @ outputs, None, kind == RayKind.STATIC
        if levels.over_noise[kind] > 1:
            factor = _kept_share(residual, kind) / max(1 - _SEARCHED * levels.crowding[kind], _LEAST_LEFT)
            rows, count = rows.reshape(len(rows), -1).T * to_unit_noise, residual.dimensions[kind]
            diffuse = DiffusePower.estimate(data.samples.band, onset, rows, count, factor)
            whitening = whitening / math.sqrt(diffuse.floor)
        parts.append(Weighting(whitening, float(is_static), float(not is_static), diffuse))
    return RayModel(data, parts)
