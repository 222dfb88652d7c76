"""Rotations, and the map from positions to channel parameters with its derivatives."""

import math
from typing import Any, NamedTuple

import numpy as np

from .fields import Array
from .layout import Channel, Facing, LinkScene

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


class LinkGeometry(NamedTuple):
    """What a geometry implies for links. Leading axes are those of the positions given."""

    parameters: Array
    """(..., 10) in the order of `ChannelEstimate.vector`, then the UE's cosines at the RIS."""
    jacobian: Array
    """(..., 10, 10) by UE position, RIS position, a small global rotation of the RIS, and clock bias."""
    facing: Array
    """(..., 4) local x cosines: UE and RIS at the BS, UE and BS at the RIS. Positive is in front."""


def link_geometry(
    bs_position: Array,
    bs_rotation: Array,
    ue_position: Array,
    ris_position: Array,
    ris_rotation: Array,
    clock_bias: Any,
    *,
    derivatives: bool = True,
) -> LinkGeometry:
    """Channel parameters from positions (..., 3) in m, rotations (..., 3, 3) and the clock bias (...) in s.

    `τ_L = |UE − BS| / c + bias`, `τ_R = (|UE − RIS| + |RIS − BS|) / c + bias`, and `ϑ` is the sum of the
    cosines of the UE and the BS at the RIS. `ue_position` carries the leading axes; the rest broadcast.
    Without `derivatives`, the Jacobian is left empty.
    """
    lead = ue_position.shape[:-1]
    # Four rays, in the order of `Facing`: each one's direction in its array's frame, and how that moves.
    offsets, frames = np.empty((*lead, 4, 3)), np.empty((*lead, 4, 3, 3))
    offsets[..., Facing.UE_AT_BS, :] = ue_position - bs_position
    offsets[..., Facing.RIS_AT_BS, :] = ris_position - bs_position
    offsets[..., Facing.UE_AT_RIS, :] = ue_position - ris_position
    offsets[..., Facing.BS_AT_RIS, :] = bs_position - ris_position
    frames[..., Facing.AT_BS, :, :] = bs_rotation.mT[..., None, :, :]
    frames[..., Facing.AT_RIS, :, :] = ris_rotation.mT[..., None, :, :]
    distances = np.maximum(np.sqrt((offsets * offsets).sum(-1)), 1e-12)
    directions = offsets / distances[..., None]
    local = (frames @ directions[..., None])[..., 0]
    cosines = local[..., 1:]

    direct, outgoing, incoming, departure = Facing.UE_AT_BS, Facing.RIS_AT_BS, Facing.UE_AT_RIS, Facing.BS_AT_RIS
    parameters, delays = np.empty((*lead, 10)), distances / SPEED_OF_LIGHT
    parameters[..., Channel.DIRECT_COSINES] = cosines[..., direct, :]
    parameters[..., Channel.DIRECT_DELAY] = delays[..., direct] + clock_bias
    parameters[..., Channel.REFLECTED_COSINES] = cosines[..., outgoing, :]
    parameters[..., Channel.REFLECTED_DELAY] = delays[..., outgoing] + delays[..., incoming] + clock_bias
    parameters[..., Channel.RIS_COSINES] = cosines[..., incoming, :] + cosines[..., departure, :]
    parameters[..., Channel.ARRIVAL_COSINES] = cosines[..., incoming, :]
    if not derivatives:
        return LinkGeometry(parameters, np.empty(0), local[..., 0])

    by_shift = (frames[..., 1:, :] - cosines[..., None] * directions[..., None, :]) / distances[..., None, None]
    x, y, z = (local[..., Facing.AT_RIS, axis] for axis in range(3))
    by_rotation = np.zeros((*lead, 2, 2, 3))
    by_rotation[..., 0, 0], by_rotation[..., 0, 2], by_rotation[..., 1, 0], by_rotation[..., 1, 1] = z, -x, -y, x
    by_rotation = by_rotation @ frames[..., Facing.AT_RIS, :, :]
    slowness, jacobian = directions / SPEED_OF_LIGHT, np.zeros((*lead, 10, LinkScene.SIZE))
    jacobian[..., Channel.DIRECT_COSINES, LinkScene.UE] = by_shift[..., direct, :, :]
    jacobian[..., Channel.DIRECT_DELAY, LinkScene.UE] = slowness[..., direct, :]
    jacobian[..., Channel.REFLECTED_COSINES, LinkScene.RIS] = by_shift[..., outgoing, :, :]
    jacobian[..., Channel.REFLECTED_DELAY, LinkScene.UE] = slowness[..., incoming, :]
    jacobian[..., Channel.REFLECTED_DELAY, LinkScene.RIS] = slowness[..., outgoing, :] - slowness[..., incoming, :]
    jacobian[..., Channel.DELAYS, LinkScene.BIAS] = 1.0
    arrival, summed = jacobian[..., Channel.ARRIVAL_COSINES, :], jacobian[..., Channel.RIS_COSINES, :]
    summed[..., LinkScene.UE] = arrival[..., LinkScene.UE] = by_shift[..., incoming, :, :]
    arrival[..., LinkScene.RIS] = -by_shift[..., incoming, :, :]
    arrival[..., LinkScene.ORIENTATION] = by_rotation[..., 0, :, :]
    summed[..., LinkScene.RIS] = arrival[..., LinkScene.RIS] - by_shift[..., departure, :, :]
    summed[..., LinkScene.ORIENTATION] = by_rotation.sum(-3)
    return LinkGeometry(parameters, jacobian, local[..., 0])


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
