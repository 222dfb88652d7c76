"""From the scene's named parameters to the channel parameters of several links, with the derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .fields import Array
from .geometry import LinkGeometry, euler_axes, rotation_matrix
from .hops import UE_TURN, Poses, as_seen, with_all_entries
from .layout import CURVED_PERIODS, Channel, LinkScene
from .parameters import Parameters
from .setup import Setup


class LinkMap:
    """Turns a scene's parameters into the channel parameters of L links, each (BS, UE) or (BS, UE, RIS)."""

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
        self._ue_columns = scene.index("ue_orientations")[self.ues] if "ue_orientations" in scene else None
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
        for entries in [*self._additions, *([] if self._ue_columns is None else [self._ue_columns])]:
            reached[entries[heard]] = True
        return reached

    def _poses(self, vector: Array) -> Poses:
        own, setup = vector[..., self.columns], self._setup
        bs, bs_rotation = setup.bs_positions[self.bss], setup.bs_rotations[self.bss]
        if self._bs_moves:
            bs, angles = np.split(vector[..., self._bs_columns], 2, -1)
            bs_rotation = rotation_matrix(angles)
        rotation = rotation_matrix(own[..., LinkScene.ORIENTATION])
        at_ue = None if self._ue_columns is None else rotation_matrix(vector[..., self._ue_columns])
        ue, ris, bias = own[..., LinkScene.UE], own[..., LinkScene.RIS], own[..., LinkScene.BIAS]
        return Poses(bs, bs_rotation, ue, ris, rotation, bias, at_ue)

    def geometry(self, scene: Parameters, *, curved: bool = False, by_rotation: bool = False) -> LinkGeometry:
        """The channel parameters (..., L, m) and their `jacobian` (..., L, m, free entries), for one or many scenes.

        `curved` adds four parameters: the inverse lengths of the three hops, in the order of `Facing`, and the roll.
        For a UE whose array shows directions it adds six more; see `Channel`.
        With `by_rotation` the RIS's orientation changes by a small global rotation, not by its Euler angles.
        """
        vector = scene.vector
        poses, columns = self._poses(vector), self.columns
        plane = as_seen(self._setup, poses)
        parameters, own, facing = with_all_entries(self._setup, poses, plane) if curved else plane
        ue_columns = self._ue_columns if curved else None
        if ue_columns is not None:
            columns = np.hstack([columns, ue_columns])
        if self._bs_moves:
            by_angles = euler_axes(vector[..., self._bs_columns[:, 3:]])
            own = np.concatenate([own, *_by_bs(poses, own, by_angles)], -1)
            columns = np.hstack([columns, self._bs_columns])
        if ue_columns is not None:
            own[..., UE_TURN] @= euler_axes(vector[..., ue_columns])
        if self._tilt_moves and not by_rotation:
            own[..., LinkScene.ORIENTATION] @= euler_axes(vector[..., self.columns[:, LinkScene.ORIENTATION]])
        jacobian = np.zeros((*own.shape[:-1], vector.shape[-1]))
        for link, places in enumerate(columns):
            jacobian[..., link, :, :][..., places] = own[..., link, :, :]
        for entries in self._additions:
            parameters[..., Channel.TWO_PATHS] += vector[..., entries]
            jacobian[..., np.arange(len(entries))[:, None], np.r_[Channel.TWO_PATHS], entries] = 1
        return LinkGeometry(parameters, jacobian[..., scene.free], facing)


def geometric_part(setup: Setup, bs: int, parameters: Array) -> Array:
    """Measured channel parameters (8 or more), less the offsets that a calibration has found."""
    if setup.corrections is None:
        return parameters
    return parameters - np.pad(offsets := setup.corrections.offsets[bs], (0, len(parameters) - len(offsets)))


def channel_periods(setup: Setup, ue: int, ris: int) -> Array:
    """(14 or 20,) what each channel parameter of a link is known modulo."""
    return _for_all_entries(CURVED_PERIODS, setup.by_ris[ris].periods[ue], setup.antennas.ue_periods)[
        : setup.channel_size
    ]


def channel_lobes(setup: Setup, ue: int, ris: int) -> Array:
    """(14 or 20,) the main lobe's width in each. A curvature of 1/m, or a roll of a radian, is as large as any."""
    return _for_all_entries(1.0, setup.by_ris[ris].main_lobes[ue], setup.ue_array.beamwidths)[: setup.channel_size]


def _for_all_entries(others: Any, two_paths: Array, at_ue: Array) -> Array:
    values = np.full(Channel.WITH_UE_SIZE, others)
    values[Channel.TWO_PATHS], values[Channel.ARRIVAL_COSINES] = two_paths, two_paths[Channel.RIS_COSINES]
    values[Channel.DIRECT_UE_COSINES] = values[Channel.REFLECTED_UE_COSINES] = at_ue
    return values


def _by_bs(poses: Poses, jacobian: Array, axes: Array) -> tuple[Array, Array]:
    """The derivatives by the BS's position and Euler angles: to move or turn the whole room changes nothing."""
    by_ue, by_ris = jacobian[..., LinkScene.UE], jacobian[..., LinkScene.RIS]
    to_ue, to_ris = ((device - poses.bs)[..., None, :] for device in (poses.ue, poses.ris))
    by_rotation = np.cross(by_ue, to_ue) + np.cross(by_ris, to_ris) - jacobian[..., LinkScene.ORIENTATION]
    if jacobian.shape[-1] > LinkScene.SIZE:
        by_rotation -= jacobian[..., UE_TURN]
    return -by_ue - by_ris, by_rotation @ axes
