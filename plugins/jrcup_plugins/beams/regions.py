"""Scenes drawn in the regions that a design is given, and what each array sees of them."""

import math
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import (
    AnyArray,
    Array,
    Channel,
    Facing,
    LinkScene,
    PlanarArray,
    array_field,
    box_field,
    link_geometry,
    rotation_matrix,
)
from jrcup_framework.toolkit import unit

SAFE_GAP, OUTSIDE_THE_LOBE = 0.15, 0.6
"""Two directions that are so many beamwidths apart are aliases if `1 − |correlation|²` is under this gap."""
_IN_FRONT = 0.02


@attrs.frozen(eq=False)
class OverRegions(jf.BeamDesign):
    """The options of a design for rough regions. What a survey gives of the RIS's pose need not be given."""

    ue_region: Array = box_field(attrs.NOTHING, key="ue_region_m")
    ris_region: Array | None = box_field(None, key="ris_region_m")
    yaw_range: Array | None = array_field((2,), None, key="yaw_range_deg")
    tilt: Array = array_field((2,), (0, 0), key="tilt_deg")

    def __attrs_post_init__(self) -> None:
        if self.yaw_range is not None and not 0 <= self.yaw_range[1] - self.yaw_range[0] <= math.tau + 1e-9:
            raise jf.InputError("yaw_range must be the low end, then the high end, at most a turn apart")

    def corners(self, request: jf.BeamRequest) -> tuple[tuple[float, ...], ...]:
        """The low and the high end (9,) of the UE's position, the RIS's position and its Euler angles."""
        if not all(isinstance(array, PlanarArray) for array in (request.bs_array, request.ris_array, request.ue_array)):
            raise jf.InputError("beams for a region need arrays on a regular grid; give their shapes, or other beams")
        # Without a RIS, a stand-in only has to keep clear of the devices.
        region = _range_of("ris_region", self.ris_region, request.known_ris_position if request.has_ris else [1e3] * 3)
        yaws = _range_of("yaw_range", self.yaw_range, request.known_ris_yaw if request.has_ris else 0.0)
        tilt = self.tilt if self.tilt.any() or request.known_ris_tilt is None else np.array(request.known_ris_tilt)
        return tuple(map(tuple, np.column_stack([self.ue_region, region, [tilt] * 2, yaws]).tolist()))


def _range_of(name: str, given: Array | None, surveyed: object) -> Array:
    if given is None and surveyed is None:
        raise jf.InputError(f"beams for a region need {name}, unless the scenario has that surveyed")
    return np.array([surveyed] * 2) if given is None else given


class PathView(NamedTuple):
    """The direct path or the RIS's, from one BS, in S scenes."""

    cosines: Array
    """(S, 3, 2) at the transmitter, at the RIS and at the receiver."""
    slopes: Array
    """(S, 7, 13) of those cosines and the path's length: by the `LinkScene`, with the bias in m, and the UE's turn."""
    legs: Array
    """(S, 1 or 2) the lengths in m, from the transmitter on."""
    is_heard: Array
    """(S,)"""

    def seen_at(self, end: int) -> Array:
        """(heard, 2) the cosines at `SENDER`, `AT_RIS` or `RECEIVER`."""
        return self.cosines[self.is_heard, end]


SENDER, AT_RIS, RECEIVER = range(3)


def ends_of(request: jf.BeamRequest) -> tuple[AnyArray, AnyArray]:
    """The transmitter's array and the receiver's."""
    return (request.bs_array, request.ue_array) if request.downlink else (request.ue_array, request.bs_array)


def views_of(request: jf.BeamRequest, scenes: Array, rng: np.random.Generator) -> list[tuple[PathView, PathView]]:
    """For each BS, in scenes (S, 9) between the `corners`. A UE of unknown orientation faces any way that is heard."""
    ues, riss, angles = np.split(scenes, 3, axis=1)
    if request.known_ue_orientation is not None:
        turns = np.broadcast_to(rotation_matrix(np.array(request.known_ue_orientation)), (len(ues), 3, 3))
    else:
        tried = rotation_matrix(rng.uniform(-math.pi, math.pi, (16, len(ues), 3)))
        ends = [np.array(request.bs_positions[0]), *[riss] * request.has_ris]
        faces_all = np.all([np.vecdot(tried[..., 0], unit(end - ues)) > _IN_FRONT for end in ends], 0)
        turns = tried[faces_all.argmax(0), np.arange(len(ues))]
    views = [_link(request, bs, ues, riss, angles, turns) for bs in range(len(request.bs_positions))]
    if blind := [str(bs) for bs, paths in enumerate(views) if not paths[request.has_ris].is_heard.any()]:
        raise jf.InputError(
            f"nowhere in ue_region, ris_region and yaw_range do the UE, the RIS and BS {', '.join(blind)} face "
            "each other; check the regions"
        )
    return views


def _link(
    request: jf.BeamRequest, bs: int, ues: Array, riss: Array, angles: Array, turns: Array
) -> tuple[PathView, PathView]:
    station, rotation = np.array(request.bs_positions[bs]), rotation_matrix(np.array(request.bs_orientations[bs]))
    values, jacobian, facing = link_geometry(station, rotation, ues, riss, rotation_matrix(angles), 0.0)
    jacobian = np.pad(jacobian, [(0, 0), (0, 0), (0, 3)])
    jacobian[:, Channel.DELAYS, : LinkScene.BIAS] *= jf.model.SPEED_OF_LIGHT
    # One antenna has no back.
    in_front = facing > _IN_FRONT
    in_front[:, [Facing.UE_AT_BS, Facing.RIS_AT_BS]] |= request.bs_array.size == 1
    views = []
    for via, at_bs, delay, is_heard in [
        (None, Channel.DIRECT_COSINES, Channel.DIRECT_DELAY, in_front[:, Facing.UE_AT_BS]),
        (riss, Channel.REFLECTED_COSINES, Channel.REFLECTED_DELAY, in_front[:, Facing.REFLECTED].all(1)),
    ]:
        local, by_ue = _at_the_ue(ues, turns, station if via is None else via, moves=via is not None)
        cosines = [local[:, 1:], values[:, Channel.RIS_COSINES], values[:, at_bs]]
        slopes = [by_ue, jacobian[:, Channel.RIS_COSINES], jacobian[:, at_bs]]
        stops = [ues, station] if via is None else [ues, via, station]
        legs = [np.linalg.norm(end - start, axis=-1) for start, end in pairwise(stops)]
        order = slice(None, None, -1 if request.downlink else 1)
        views.append(
            PathView(
                np.stack(cosines[order], 1),
                np.concatenate([*slopes[order], jacobian[:, [delay]]], 1),
                np.stack(legs[order], 1),
                is_heard
                & ((local[:, 0] > _IN_FRONT) | (request.ue_array.size == 1))
                & (via is None or request.has_ris),
            )
        )
    return views[0], views[1]


def _at_the_ue(ues: Array, turns: Array, ends: Array, *, moves: bool) -> tuple[Array, Array]:
    """The direction (S, 3) to the `ends` in the UE's axes, and its cosines' slopes (S, 2, 13). A RIS `moves` too."""
    ranges = np.linalg.norm(ends - ues, axis=1)[:, None]
    directions, axes = (ends - ues) / ranges, turns.mT[:, 1:]
    local, slopes = np.vecdot(turns.mT, directions[:, None]), np.zeros((len(ues), 2, LinkScene.SIZE + 3))
    by_end = (axes - local[:, 1:, None] * directions[:, None]) / ranges[..., None]
    slopes[..., LinkScene.UE], slopes[..., LinkScene.RIS] = -by_end, by_end * moves
    slopes[..., LinkScene.SIZE :] = np.cross(axes, directions[:, None])
    return local, slopes
