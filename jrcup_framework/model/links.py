"""From the scene's named parameters to the channel parameters of several links, with the derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .fields import Array
from .geometry import LinkGeometry, euler_axes, link_geometry, roll_between, rotation_matrix
from .layout import Channel, Facing, LinkScene
from .parameters import Parameters
from .setup import Setup


class _Ends(NamedTuple):
    """The arguments of `link_geometry`."""

    bs: Array
    bs_rotation: Array
    ue: Array
    ris: Array
    ris_rotation: Array
    bias: Array


class LinkMap:
    """For L links, each (BS, UE) or (BS, UE, RIS). Derivatives are by the free entries of the given parameters."""

    def __init__(self, setup: Setup, links: Sequence[tuple[int, ...]]) -> None:
        self._setup, scene = setup, setup.parameters
        self.bss, self.ues, self.riss = np.array([(*link, 0)[:3] for link in links]).T
        index = np.arange(len(scene.vector))
        self.columns = np.empty((len(links), LinkScene.SIZE), int)
        """(L, 10) where each link's `LinkScene` stands in the parameters' vector."""
        self.columns[:, LinkScene.UE] = scene.part("ue_positions", index)[self.ues]
        self.columns[:, LinkScene.RIS] = scene.part("ris_positions", index)[self.riss]
        self.columns[:, LinkScene.ORIENTATION] = scene.part("ris_orientations", index)[self.riss]
        self.columns[:, LinkScene.BIAS] = scene.part("clock_biases", index)[self.ues]
        poses = np.hstack([scene.part(name, index) for name in ("bs_positions", "bs_orientations")])
        self._bs_columns = poses[self.bss]
        self._bs_moves = bool(scene.free[self._bs_columns].any())
        self._additions = []
        """Each (L, 8): where what a calibration adds to the channel parameters stands."""
        if setup.corrections is not None:
            self._additions = [
                scene.index("channel_offsets")[self.bss],
                scene.index("channel_scatter")[self.bss, self.ues],
            ]
        # The yaw turns about the global z axis, so it alone needs no conversion.
        self._tilt_moves = bool(scene.part("ris_orientations", scene.free)[:, :2].any())

    def reached(self, direct: Any, reflected: Any) -> Array:
        """A mask of the scene's entries that the paths depend on, given which of them each link (L,) hears."""
        reached, heard = np.zeros(len(self._setup.parameters.vector), bool), np.logical_or(direct, reflected)
        reached[self._bs_columns[heard]] = reached[self.columns[np.array(reflected)]] = True
        reached[self.columns[heard, LinkScene.UE]] = reached[self.columns[heard, LinkScene.BIAS]] = True
        for entries in self._additions:
            reached[entries[heard]] = True
        return reached

    def _ends(self, vector: Array) -> _Ends:
        own, setup = vector[..., self.columns], self._setup
        bs, bs_rotation = setup.bs_positions[self.bss], setup.bs_rotations[self.bss]
        if self._bs_moves:
            bs, angles = np.split(vector[..., self._bs_columns], 2, -1)
            bs_rotation = rotation_matrix(angles)
        rotation = rotation_matrix(own[..., LinkScene.ORIENTATION])
        return _Ends(
            bs, bs_rotation, own[..., LinkScene.UE], own[..., LinkScene.RIS], rotation, own[..., LinkScene.BIAS]
        )

    def geometry(self, scene: Parameters, *, curved: bool = False, by_rotation: bool = False) -> LinkGeometry:
        """With `jacobian` (..., L, m, free entries), for a scene whose vector may have leading axes.

        `curved` adds four parameters: the inverse lengths of the three hops, in the order of `Facing`, and the roll.
        With `by_rotation` the RIS's orientation changes by a small global rotation, not by its Euler angles.
        """
        vector = scene.vector
        ends = self._ends(vector)
        parameters, own, facing = link_geometry(*ends)
        if curved:
            values, slopes = _curved(ends, LinkGeometry(parameters, own, facing))
            parameters, own = np.concatenate([parameters, values], -1), np.concatenate([own, slopes], -2)
        columns = self.columns
        if self._bs_moves:
            by_angles = euler_axes(vector[..., self._bs_columns[:, 3:]])
            own, columns = (
                np.concatenate([own, *_by_bs(ends, own, by_angles)], -1),
                np.hstack([columns, self._bs_columns]),
            )
        if self._tilt_moves and not by_rotation:
            own[..., LinkScene.ORIENTATION] @= euler_axes(vector[..., self.columns[:, LinkScene.ORIENTATION]])
        jacobian = np.zeros((*own.shape[:-1], vector.shape[-1]))
        for link, places in enumerate(columns):
            jacobian[..., link, :, :][..., places] = own[..., link, :, :]
        for entries in self._additions:
            parameters[..., Channel.TWO_PATHS] += vector[..., entries]
            jacobian[..., np.arange(len(entries))[:, None], np.r_[Channel.TWO_PATHS], entries] = 1
        return LinkGeometry(parameters, jacobian[..., scene.free], as_heard(self._setup, facing))


def geometric_part(setup: Setup, bs: int, parameters: Array) -> Array:
    """Measured channel parameters (8 or more), less the offsets that a calibration has found."""
    if setup.corrections is None:
        return parameters
    return parameters - np.pad(offsets := setup.corrections.offsets[bs], (0, len(parameters) - len(offsets)))


def as_heard(setup: Setup, facing: Array) -> Array:
    """`LinkGeometry.facing`, changed in place for a BS with one antenna, which hears from all sides."""
    if setup.bs_array.size == 1:
        facing[..., Facing.AT_BS] = 1
    return facing


def _by_bs(ends: _Ends, jacobian: Array, axes: Array) -> tuple[Array, Array]:
    """The derivatives by the BS's position and Euler angles: to move or turn the whole room changes nothing."""
    by_ue, by_ris = jacobian[..., LinkScene.UE], jacobian[..., LinkScene.RIS]
    to_ue, to_ris = ((device - ends.bs)[..., None, :] for device in (ends.ue, ends.ris))
    by_rotation = np.cross(by_ue, to_ue) + np.cross(by_ris, to_ris) - jacobian[..., LinkScene.ORIENTATION]
    return -by_ue - by_ris, by_rotation @ axes


def _curved(ends: _Ends, plane: LinkGeometry) -> tuple[Array, Array]:
    offsets = np.stack(np.broadcast_arrays(ends.ue - ends.bs, ends.ris - ends.bs, ends.ue - ends.ris), -2)
    curvatures = 1 / np.maximum(np.linalg.norm(offsets, axis=-1), 1e-12)
    direct, outgoing, incoming = np.moveaxis(-offsets * curvatures[..., None] ** 3, -2, 0)
    slopes = np.zeros((*curvatures.shape[:-1], 4, LinkScene.SIZE))
    slopes[..., Facing.UE_AT_BS, LinkScene.UE], slopes[..., Facing.RIS_AT_BS, LinkScene.RIS] = direct, outgoing
    slopes[..., Facing.UE_AT_RIS, LinkScene.UE], slopes[..., Facing.UE_AT_RIS, LinkScene.RIS] = incoming, -incoming

    values, rows = plane.parameters, plane.jacobian
    at_ris = values[..., Channel.RIS_COSINES] - values[..., Channel.ARRIVAL_COSINES]
    at_bs = values[..., Channel.REFLECTED_COSINES]
    # The RIS turns about the ray, and each array's frame across the ray twists as the ray moves over it.
    by_roll = slopes[..., -1, :]
    by_roll[..., LinkScene.ORIENTATION] = offsets[..., Facing.RIS_AT_BS, :] * curvatures[..., Facing.RIS_AT_BS, None]
    for cosines, moving, facing in [
        (at_ris, rows[..., Channel.RIS_COSINES, :] - rows[..., Channel.ARRIVAL_COSINES, :], Facing.BS_AT_RIS),
        (at_bs, rows[..., Channel.REFLECTED_COSINES, :], Facing.RIS_AT_BS),
    ]:
        twist = cosines[..., :1] * moving[..., 1, :] - cosines[..., 1:] * moving[..., 0, :]
        by_roll += twist / (1 + abs(plane.facing[..., facing, None]))
    roll = roll_between(ends.ris_rotation, ends.bs_rotation, at_ris, at_bs)
    return np.concatenate([curvatures, roll[..., None]], -1), slopes
