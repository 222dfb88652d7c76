"""Inner products among two plane-wave paths, their derivatives and the data, for many candidates at once.

A path and each of its derivatives is an outer product over (transmission, subcarrier, RF chain), so every
Gram matrix is a Hadamard product of three small ones, and no Jacobian is formed.
"""

from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel, Ray
from ..algebra import inverse_2x2, pick
from ..signal.samples import PilotPower, WhitenedSamples

# The rows of the three factors that make up ten columns: the direct path, the reflected path, and the
# derivatives by the eight parameters. Time and band rows pair up in only six ways.
PAIR_TIME, PAIR_BAND = np.array([0, 1, 0, 1, 2, 3]), np.array([0, 2, 1, 3, 2, 2])
COLUMN_PAIR = np.array([0, 1, 0, 0, 2, 1, 1, 3, 4, 5])
COLUMN_SPACE = np.array([0, 3, 1, 2, 0, 4, 5, 3, 3, 3])
PARAMETER_PATH = np.array([0, 0, 0, 1, 1, 1, 1, 1])
"""Which path's gain multiplies each derivative."""
PATHS, SLOPES = slice(0, 2), slice(2, None)
"""Among the columns, the pairs and the rows of `time`: the two paths, and the derivatives."""
PATH_BANDS, PATH_RESPONSES = slice(0, None, 2), slice(0, None, 3)
"""The two paths' own rows of `band` and of `space`."""
TO_RIS, TO_RIS_SLOPES, TO_RIS_ALL = 3, slice(4, None), slice(3, None)
"""In `space`: the response towards the RIS, its two derivatives, and all three."""


def time_band_gram(pilots: PilotPower, time: Array, time_rows: Array, band: Array, band_rows: Array) -> Array:
    """(..., n, n) `Σ |x|² conj(u_a) u_b` for the n signals `u = time[time_rows] ⊗ band[band_rows]`."""
    over_time = (time.conj()[..., None, :, :] * pilots.over_time[:, None]) @ time.mT[..., None, :, :]
    over_band = (band.conj()[..., None, :, :] * pilots.over_band[:, None]) @ band.mT[..., None, :, :]
    return (pick(over_time, time_rows) * pick(over_band, band_rows)).sum(-3)


class Products(NamedTuple):
    """For C candidates at once."""

    time: Array
    """(C, 4, G): ones, then the RIS's gains and their derivatives."""
    band: Array
    """(C, 4, K): each path's phases and their derivative."""
    space: Array
    """(C, 6, r): each path's response at the BS and its derivatives."""
    filtered: Array
    """(C, 2, r) the data matched to each path in time and band alone."""
    pair_gram: Array
    space_gram: Array
    correlation: Array
    """(C, 6, 6) the data's matched filter for each time-band pair and each row of `space`."""


def products(samples: WhitenedSamples, parameters: Array) -> Products:
    """`parameters` is (C, 8), in the order of `ChannelEstimate.vector`."""
    count = len(parameters)
    subcarriers, transmissions, rank = samples.matched.shape
    paths = parameters[:, Channel.AT_BS].reshape(count, 2, -1)
    space = samples.bs.derivatives(paths[..., Ray.BS_COSINES]).reshape(count, -1, rank)
    band = samples.band.derivatives(paths[..., Ray.DELAY]).reshape(count, -1, subcarriers)
    time = np.ones((count, 4, transmissions), complex)
    time[:, 1:] = samples.ris.derivatives(parameters[:, Channel.RIS_COSINES])
    filtered = band.conj().reshape(-1, subcarriers) @ samples.matched.reshape(subcarriers, -1)
    filtered = time.conj()[:, None] @ filtered.reshape(count, -1, transmissions, rank)
    filtered, conjugate = filtered[:, PAIR_BAND, PAIR_TIME], space.conj()
    pair_gram = time_band_gram(samples.pilots, time, PAIR_TIME, band, PAIR_BAND)
    return Products(time, band, space, filtered[:, PATHS], pair_gram, conjugate @ space.mT, filtered @ conjugate.mT)


def eliminate_gains(gram: Array, residual: Array, gains: Array) -> tuple[Array, Array]:
    """The Gauss-Newton matrix (C, 8, 8) and descent direction (C, 8) of the squared residual.

    `gram` (C, 10, 10) and `residual` (C, 10) hold the ten columns' products with each other and with the
    residual at `gains` (C, 2).
    """
    projection = gram[:, SLOPES, PATHS] @ inverse_2x2(gram)
    scale = gains.take(PARAMETER_PATH, 1)
    conjugate, reduced = 2 * scale.conj(), gram[:, SLOPES, SLOPES] - projection @ gram[:, PATHS, SLOPES]
    descent = residual[:, SLOPES] - (projection @ residual[:, PATHS, None])[..., 0]
    return (conjugate[:, :, None] * reduced * scale[:, None]).real, (conjugate * descent).real


class LeastSquares(NamedTuple):
    cost: float
    gradient: Array
    hessian: Array
    weaker_energy: float


def two_path_least_squares(samples: WhitenedSamples, parameters: Array) -> LeastSquares:
    """`|z − α_L μ_L − α_R μ_R|²` at the best gains, for parameters (8,), with Gauss-Newton's Hessian."""
    terms = products(samples, parameters[None])
    gram = pick(terms.pair_gram, COLUMN_PAIR) * pick(terms.space_gram, COLUMN_SPACE)
    matched = terms.correlation[:, COLUMN_PAIR, COLUMN_SPACE]
    gains = inverse_2x2(gram) @ matched[:, PATHS, None]
    hessian, descent = eliminate_gains(gram, matched - (gram[:, :, PATHS] @ gains)[..., 0], gains[..., 0])
    energies = abs(gains.ravel()) ** 2 * gram[0].diagonal()[PATHS].real
    return LeastSquares(
        samples.energy - np.vdot(matched[0, PATHS], gains).real, -descent[0], hessian[0], energies.min()
    )
