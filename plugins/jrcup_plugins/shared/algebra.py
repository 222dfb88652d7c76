"""Small batched operations that the fits share."""

import numpy as np

from jrcup_framework.model import Array, PlanarArray


def energy(values: Array) -> Array:
    """Sum of squared magnitudes over the last axis."""
    return np.vecdot(values, values).real


def pick(square: Array, rows: Array) -> Array:
    """`square[..., rows, rows]` as a block."""
    return square.take(rows, -2).take(rows, -1)


def inverse_2x2(gram: Array) -> Array:
    """Of Hermitian matrices (..., 2, 2), kept finite where the two paths coincide or one vanishes."""
    first, second = gram[..., 0, 0].real * (1 + 1e-14) + 1e-100, gram[..., 1, 1].real * (1 + 1e-14) + 1e-100
    inverse = -gram[..., :2, :2]
    inverse[..., 0, 0], inverse[..., 1, 1] = second, first
    determinant = np.maximum(first * second - abs(gram[..., 0, 1]) ** 2, 1e-14 * first * second)
    return inverse / determinant[..., None, None]


def newton_steps(information: Array, ascent: Array, damping: Array | float) -> Array:
    """Levenberg-Marquardt steps (..., n), which do not depend on the parameters' units."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(axis1=-2, axis2=-1), 1e-100))
    matrix = information * scale[..., None] * scale[..., None, :]
    matrix += np.multiply.outer(damping, np.eye(ascent.shape[-1]))
    return scale * np.linalg.solve(matrix, (scale * ascent)[..., None])[..., 0]


def steering_derivatives(array: PlanarArray, cosines: Array) -> Array:
    """(n, 3, elements) the response for cosines (n, 2), then its derivatives by each."""
    return array.steering(cosines)[:, None] * np.vstack([np.ones(array.size), 1j * array.phase_slopes])
