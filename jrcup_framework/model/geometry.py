"""Rotations and directions."""

import math
from typing import Any

import numpy as np

from .fields import Array

SPEED_OF_LIGHT = 299_792_458.0
"""In vacuum, in m/s."""


def rotation_matrix(orientation: Any) -> Array:
    """`R = Rz Ry Rx` (..., 3, 3) from Euler angles `[x, y, z]` (..., 3) in rad. Local = `Rᵀ` global."""
    angles = np.asarray(orientation, float).T
    (cx, cy, cz), (sx, sy, sz) = np.cos(angles), np.sin(angles)
    columns = [
        [cz * cy, sz * cy, -sy],
        [cz * sy * sx - sz * cx, sz * sy * sx + cz * cx, cy * sx],
        [cz * sy * cx + sz * sx, sz * sy * cx - cz * sx, cy * cx],
    ]
    return np.array(columns).T


def euler_angles(rotation: Array) -> Array:
    """Euler angles `[x, y, z]` (..., 3) in rad of rotation matrices (..., 3, 3), with `|y| ≤ π/2`."""
    (xx, _, _), (yx, _, _), (zx, zy, zz) = np.moveaxis(rotation, (-2, -1), (0, 1))
    return np.stack([np.arctan2(zy, zz), np.arctan2(-zx, np.hypot(xx, yx)), np.arctan2(yx, xx)], -1)


def euler_axes(orientation: Array) -> Array:
    """The global axes (..., 3, 3), in columns, about which the Euler angles (..., 3) turn."""
    (_, cy, cz), (_, sy, sz) = np.cos(orientation).T, np.sin(orientation).T
    zero = 0 * cz
    return np.array([[cz * cy, sz * cy, -sy], [-sz, cz, zero], [zero, zero, zero + 1]]).T


def rotated(rotation: Array, turn: Array) -> Array:
    """`rotation` (3, 3) after a further one about the global axis `turn` (3,), by its length in rad (Rodrigues)."""
    (x, y, z), angle = turn.tolist(), max(math.hypot(*turn), 1e-100)
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / angle
    return rotation + (math.sin(angle) * skew + 2 * math.sin(angle / 2) ** 2 * skew @ skew) @ rotation


def wrap(value: Any, period: Any) -> Any:
    """`value` modulo `period`, within half a period of zero."""
    return value - period * np.rint(value / period)


def unit_vector(cosines: Any) -> Array:
    """The local unit vector (..., 3) in front of an array that has the y and z cosines (..., 2).

    Cosines that noise has pushed outside the unit circle give the nearest grazing direction.
    """
    cosines = np.asarray(cosines, float)
    square = (cosines * cosines).sum(-1, keepdims=True)
    return np.concatenate([np.sqrt(np.maximum(1 - square, 0)), cosines / np.sqrt(np.maximum(square, 1))], -1)


def azimuth_elevation(cosines: Any) -> Array:
    """Local azimuth and elevation (..., 2) in rad, from the y and z cosines (..., 2)."""
    vector = unit_vector(cosines)
    return np.stack([np.arctan2(vector[..., 1], vector[..., 0]), np.arcsin(vector[..., 2].clip(-1, 1))], -1)


def across_ray(offsets: Array, cosines: Array) -> tuple[Array, Array]:
    """Elements at `y + jz` (n,), seen along directions (..., 2): their distance along the ray and place across it.

    Both are (..., n). The place is complex, in the array's y and z axes after the shortest turn of x onto the ray.
    """
    direction = cosines[..., :1] + 1j * cosines[..., 1:]
    along = (direction.conj() * offsets).real
    return along, offsets - along * (direction / (1 + np.sqrt(np.maximum(1 - abs(direction) ** 2, 0))))


def angle_between(first: Array, second: Array) -> Array:
    """(...) the angle in rad of the rotation from one orientation (..., 3, 3) to another."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=(-2, -1)) / math.sqrt(8), 1))


def rotation_between(local: Array, world: Array) -> Array:
    """The rotations (..., 3, 3) that best take the `local` vectors (..., n, 3) to the `world` ones (Kabsch)."""
    left, _, right = np.linalg.svd(world.mT @ local)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right
