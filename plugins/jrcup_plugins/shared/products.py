"""Inner products among two paths, their derivatives and the data, without forming any Jacobian.

A path and each of its derivatives is an outer product over (transmission, subcarrier, RF chain), so every
Gram matrix is a Hadamard product of three small ones.
"""

from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array

from .algebra import inverse_2x2, pick
from .view import PilotPower, View

# The rows of the three factors that make up ten columns: the direct path, the reflected path, and the
# derivatives by the eight parameters. Time and band rows pair up in only six ways.
PAIR_TIME, PAIR_BAND = np.array([0, 1, 0, 1, 2, 3]), np.array([0, 2, 1, 3, 2, 2])
COLUMN_PAIR = np.array([0, 1, 0, 0, 2, 1, 1, 3, 4, 5])
COLUMN_SPACE = np.array([0, 3, 1, 2, 0, 4, 5, 3, 3, 3])
PARAMETER_PATH = np.array([0, 0, 0, 1, 1, 1, 1, 1])
"""Which path's gain multiplies each derivative."""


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


def products(view: View, parameters: Array) -> Products:
    """`parameters` is (C, 8), in the order of `ChannelEstimate.vector`."""
    count = len(parameters)
    subcarriers, transmissions, rank = view.matched.shape
    paths = parameters[:, :6].reshape(count, 2, 3)
    space = view.bs.derivatives(paths[..., :2]).reshape(count, 6, rank)
    band = view.band.derivatives(paths[..., 2]).reshape(count, 4, subcarriers)
    time = np.ones((count, 4, transmissions), complex)
    time[:, 1:] = view.ris.derivatives(parameters[:, 6:])
    filtered = band.conj().reshape(-1, subcarriers) @ view.matched.reshape(subcarriers, -1)
    filtered = time.conj()[:, None] @ filtered.reshape(count, 4, transmissions, rank)
    filtered, conjugate = filtered[:, PAIR_BAND, PAIR_TIME], space.conj()
    return Products(
        time,
        band,
        space,
        filtered[:, :2],
        time_band_gram(view.pilots, time, PAIR_TIME, band, PAIR_BAND),
        conjugate @ space.mT,
        filtered @ conjugate.mT,
    )


def eliminate_gains(gram: Array, residual: Array, gains: Array) -> tuple[Array, Array]:
    """The Gauss-Newton matrix (C, 8, 8) and descent direction (C, 8) of the squared residual.

    `gram` (C, 10, 10) and `residual` (C, 10) hold the ten columns' products with each other and with the
    residual at `gains` (C, 2).
    """
    projection = gram[:, 2:, :2] @ inverse_2x2(gram)
    scale = gains.take(PARAMETER_PATH, 1)
    conjugate = 2 * scale.conj()
    matrix = (conjugate[:, :, None] * (gram[:, 2:, 2:] - projection @ gram[:, :2, 2:]) * scale[:, None]).real
    return matrix, (conjugate * (residual[:, 2:] - (projection @ residual[:, :2, None])[..., 0])).real
