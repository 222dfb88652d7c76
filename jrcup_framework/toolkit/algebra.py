"""Small batched operations that the fits share."""

import numpy as np

from ..model.fields import Array

TINY = 1e-300
"""Keeps a division by an energy of zero finite."""


def energy(values: Array) -> Array:
    """Sum of squared magnitudes over the last axis."""
    return np.vecdot(values, values).real


def unit(values: Array) -> Array:
    """`values` with unit energy along the last axis; zeros stay zeros."""
    return values / np.sqrt(energy(values) + TINY)[..., None]


def triangle_of(rows: Array) -> Array:
    """The upper triangle `R` with `Rᵀ R = rowsᵀ rows`, over the last two axes."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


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


def regular_inverse(gram: Array) -> Array:
    """Of Gram matrices (..., n, n) with the diagonal raised a little for rounding."""
    diagonal = gram.diagonal(axis1=-2, axis2=-1).real
    return np.linalg.inv(gram + (1e-13 * diagonal + 1e-100)[..., None] * np.eye(diagonal.shape[-1]))


def newton_steps(information: Array, ascent: Array, damping: Array | float) -> Array:
    """Levenberg-Marquardt steps (..., n), which do not depend on the parameters' units."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(axis1=-2, axis2=-1), 1e-100))
    matrix = information * scale[..., None] * scale[..., None, :]
    matrix += np.multiply.outer(damping, np.eye(ascent.shape[-1]))
    return scale * np.linalg.solve(matrix, (scale * ascent)[..., None])[..., 0]


def inner(first: Array, second: Array, axis: int) -> Array:
    """`Σ conj(first) · second` over one axis."""
    return np.vecdot(np.moveaxis(first, axis, -1), np.moveaxis(second, axis, -1))


def times_matrix(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` as one product, which is quicker than many small ones."""
    return (as_rows(rows) @ matrix).reshape(*rows.shape[:-1], matrix.shape[-1])


def as_rows(rows: Array) -> Array:
    """With all axes but the last joined into one."""
    return rows.reshape(-1, rows.shape[-1])
