"""The three straight hops of a link as its arrays see them: directions, curvatures and rolls, with derivatives."""

from typing import NamedTuple

import numpy as np

from .atoms import AnyArray
from .fields import Array
from .geometry import LinkGeometry, link_geometry
from .layout import Channel, Facing, LinkScene
from .setup import Setup

UE_TURN = slice(LinkScene.SIZE, LinkScene.SIZE + 3)
"""Behind the columns of `LinkScene`: a small global rotation of the UE."""


class Poses(NamedTuple):
    """The arguments of `link_geometry`, and the rotation of the UE's array."""

    bs: Array
    bs_rotation: Array
    ue: Array
    ris: Array
    ris_rotation: Array
    bias: Array
    ue_rotation: Array | None = None


class Sight(NamedTuple):
    """One end of a straight hop."""

    array: AnyArray
    rotation: Array
    direction: Array
    """(..., 2) of the other end."""


def roll_between(first: Sight, second: Sight) -> Array:
    """(...) the angle in rad between the `frame`s of a hop's two arrays, about the ray."""
    one, other = (end.rotation @ end.array.frame(end.direction)[..., None] for end in (first, second))
    return np.angle((one * other).sum((-2, -1)))


def _unit(offset: Array) -> tuple[Array, Array]:
    """An offset's unit vector (..., 3) and inverse length (..., 1)."""
    curvature = 1 / np.maximum(np.linalg.norm(offset, axis=-1, keepdims=True), 1e-12)
    return offset * curvature, curvature


def _local(rotation: Array, offset: Array) -> Array:
    return (_unit(offset)[0][..., None, :] @ rotation)[..., 0, :]


def _seen(array: AnyArray, rotation: Array, offset: Array) -> tuple[Array, Array, Array]:
    """The direction (..., 2) of an `offset`, and its derivatives (..., 2, 3) by that offset and by the array's turn."""
    (along, curvature), local = _unit(offset), _local(rotation, offset)
    slopes, along = array.direction_slopes(local) @ rotation.mT, along[..., None, :]
    by_offset = (slopes - np.vecdot(slopes, along)[..., None] * along) * curvature[..., None]
    return array.directions(local), by_offset, np.cross(slopes, along)


def as_seen(setup: Setup, poses: Poses) -> LinkGeometry:
    """`link_geometry` for a set-up's arrays. A ray is `facing` only if both the far array and the UE's hear it."""
    geometry, bs = link_geometry(*poses[:-1]), setup.bs_array
    if bs.size == 1 or not bs.is_flat:
        geometry.facing[..., Facing.AT_BS] = 1
    ends = [(Channel.DIRECT_COSINES, poses.ue, LinkScene.UE), (Channel.REFLECTED_COSINES, poses.ris, LinkScene.RIS)]
    for entries, device, columns in () if bs.is_flat else ends:
        direction, by_offset, _ = _seen(bs, poses.bs_rotation, device - poses.bs)
        geometry.parameters[..., entries], geometry.jacobian[..., entries, columns] = direction, by_offset
    for ray, device in (
        () if poses.ue_rotation is None else [(Facing.UE_AT_BS, poses.bs), (Facing.UE_AT_RIS, poses.ris)]
    ):
        assert poses.ue_rotation is not None
        at_ue = setup.ue_array.facing(_local(poses.ue_rotation, device - poses.ue))
        geometry.facing[..., ray] = np.minimum(geometry.facing[..., ray], at_ue)
    return geometry


def with_all_entries(setup: Setup, poses: Poses, plane: LinkGeometry) -> LinkGeometry:
    """The geometry with all `setup.channel_size` parameters. With a UE's array, the Jacobian gains `UE_TURN`."""
    lead, size = plane.facing.shape[:-1], setup.channel_size
    has_ue_array, known = size > Channel.CURVED_SIZE, plane.parameters.shape[-1]
    values, rows = np.zeros((*lead, size)), np.zeros((*lead, size, UE_TURN.stop if has_ue_array else LinkScene.SIZE))
    values[..., :known], rows[..., :known, : LinkScene.SIZE] = plane.parameters, plane.jacobian
    (from_bs, direct), (to_ris, outgoing), (from_ris, incoming) = map(
        _unit, (poses.ue - poses.bs, poses.ris - poses.bs, poses.ue - poses.ris)
    )
    for entry, along, curvature, columns in [
        (Channel.DIRECT_CURVATURE, from_bs, direct, LinkScene.UE),
        (Channel.OUTGOING_CURVATURE, to_ris, outgoing, LinkScene.RIS),
        (Channel.INCOMING_CURVATURE, from_ris, incoming, LinkScene.UE),
    ]:
        values[..., entry], rows[..., entry, columns] = curvature[..., 0], -along * curvature**2
    rows[..., Channel.INCOMING_CURVATURE, LinkScene.RIS] = from_ris * incoming**2

    def end(array: AnyArray, rotation: Array, entries: slice) -> tuple[Sight, Array]:
        return Sight(array, rotation, values[..., entries]), rows[..., entries, :]

    def set_roll(entry: int, first: tuple[Sight, Array], second: tuple[Sight, Array]) -> None:
        """Each array's frame twists as the ray moves over it. The callers add the arrays' own turns about the ray."""
        values[..., entry] = roll_between(first[0], second[0])
        for sight, slopes in (first, second):
            rows[..., entry, :] += (sight.array.twist(sight.direction)[..., None, :] @ slopes)[..., 0, :]

    arrival, by_arrival = end(setup.ris_array, poses.ris_rotation, Channel.ARRIVAL_COSINES)
    departure = arrival._replace(direction=values[..., Channel.RIS_COSINES] - arrival.direction)
    at_bs = end(setup.bs_array, poses.bs_rotation, Channel.REFLECTED_COSINES)
    set_roll(Channel.ROLL, (departure, rows[..., Channel.RIS_COSINES, :] - by_arrival), at_bs)
    rows[..., Channel.ROLL, LinkScene.ORIENTATION] += to_ris
    if not has_ue_array:
        return LinkGeometry(values, rows, plane.facing)

    assert poses.ue_rotation is not None
    for entries, device in [(Channel.DIRECT_UE_COSINES, poses.bs), (Channel.REFLECTED_UE_COSINES, poses.ris)]:
        values[..., entries], by_offset, by_turn = _seen(setup.ue_array, poses.ue_rotation, device - poses.ue)
        rows[..., entries, LinkScene.UE], rows[..., entries, UE_TURN] = -by_offset, by_turn
    rows[..., Channel.REFLECTED_UE_COSINES, LinkScene.RIS] = by_offset
    for entry, far, entries, along in [
        (
            Channel.DIRECT_ROLL,
            end(setup.bs_array, poses.bs_rotation, Channel.DIRECT_COSINES),
            Channel.DIRECT_UE_COSINES,
            from_bs,
        ),
        (Channel.INCOMING_ROLL, (arrival, by_arrival), Channel.REFLECTED_UE_COSINES, from_ris),
    ]:
        set_roll(entry, far, end(setup.ue_array, poses.ue_rotation, entries))
        rows[..., entry, UE_TURN] += along
    rows[..., Channel.INCOMING_ROLL, LinkScene.ORIENTATION] -= from_ris
    return LinkGeometry(values, rows, plane.facing)
