"""The way of a path through a scene, and what the arrays then see of it, with derivatives.

A *wall* is the plane `n · x = d`, given as `[n, d]` at any scale. A *scatterer* is a point. Each leg of a path, from
one device to the next, runs straight, bounces off some walls, or passes one scatterer.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .fields import Array
from .geometry import SPEED_OF_LIGHT, euler_axes, rotation_matrix
from .hops import Sight, roll_between
from .layout import Channel, RouteEnd, Seen
from .parameters import Parameters
from .path import NO_RIS

if TYPE_CHECKING:
    from .setup import Setup

WALLS, SCATTERERS = "walls", "scatterers"
"""The names of those parameters of a scene."""


class Stop(NamedTuple):
    """One row of a scene's walls or scatterers."""

    kind: str
    """"walls" or "scatterers"."""
    row: int
    """Counted from 0."""


class Route(NamedTuple):
    """The devices, walls and scatterers that a path touches, in the uplink's order."""

    bs: int
    """The BS, counted from 0."""
    ue: int
    """The UE, counted from 0."""
    ris: int = NO_RIS
    """The RIS, counted from 0; or −1."""
    arriving: tuple[Stop, ...] = ()
    """The stops on the last leg, which ends at the BS."""
    inbound: tuple[Stop, ...] = ()
    """The stops on the leg from the UE to the RIS."""


class Leg(NamedTuple):
    """Between two devices. The one that it does not touch is −1."""

    ue: int
    ris: int
    bs: int

    def __str__(self) -> str:
        names = (("UE", self.ue), ("RIS", self.ris), ("BS", self.bs))
        return " to ".join(f"{name} {index}" for name, index in names if index >= 0)


def legs_of(setup: "Setup", route: Route) -> dict[Leg, tuple[Stop, ...]]:
    """The route's one or two legs, with their stops."""
    if route.ris == NO_RIS:
        return {Leg(route.ue, NO_RIS, route.bs): route.arriving}
    ris = setup.face_owners[route.ris]
    return {Leg(route.ue, ris, -1): route.inbound, Leg(-1, ris, route.bs): route.arriving}


class Shown(NamedTuple):
    """What P routes show in one or many scenes."""

    values: Array
    """(..., P, 13) with the columns of `Seen`."""
    jacobian: Array
    """(..., P, 13, free entries of the scene)"""
    facing: Array
    """(..., P, 4) for each `RouteEnd`: a cosine, which is below 0 if the ray comes from behind the array or a wall."""


def mirrored(points: Array, walls: Array) -> Array:
    """The images (..., 3) of `points` (..., 3) in `walls` (..., 4). A wall of zeros leaves a point where it is."""
    normals = walls[..., :3]
    heights = (np.vecdot(normals, points) - walls[..., 3]) / (np.vecdot(normals, normals) + 1e-300)
    return points - 2 * heights[..., None] * normals


def sightline(origin: Array, target: Array, walls: Sequence[Array] = ()) -> Array:
    """(..., 3) from an `origin` to where a `target` seems to be, in `walls` (..., 4) of which the nearest comes first.

    It points along the ray at the origin, and is as long as the ray. The simulator, the solver and the bounds all take
    a ray's delay and directions from here.
    """
    for wall in reversed(walls):
        target = mirrored(target, wall)
    return target - origin


def image_slopes(points: Array, walls: Array) -> tuple[Array, Array]:
    """The derivatives of `mirrored` by the points (..., 3, 3), and by the walls (..., 3, 4)."""
    normals = walls[..., :3]
    # A wall of zeros stands for none, and has no slopes.
    size = np.vecdot(normals, normals)[..., None]
    size = np.where(size > 0, size, np.inf)
    heights = (np.vecdot(normals, points) - walls[..., 3])[..., None] / size
    of_heights = np.concatenate([points - 2 * heights * normals, np.full(heights.shape, -1.0)], -1) / size
    by_walls = -2 * (normals[..., None] * of_heights[..., None, :] + heights[..., None] * np.eye(3, 4))
    return np.eye(3) - 2 * normals[..., None] * (normals / size)[..., None, :], by_walls


def device_entries(setup: "Setup", scene: Parameters) -> tuple[Array, Array]:
    """(B + faces + U, 3) twice: where the BSs', the RISs' and the UEs' positions and angles stand in the vector.

    −1 stands for the angles of a UE that has none.
    """
    ues, owners = scene.index("ue_positions"), list(setup.face_owners)
    bss = ues if setup.monostatic else scene.index("bs_positions")
    headings = scene.index("ue_orientations") if "ue_orientations" in scene else np.full(ues.shape, -1)
    angles = scene.index("bs_orientations"), scene.index("ris_orientations")[owners], headings
    return np.concatenate([bss, scene.index("ris_positions")[owners], ues]), np.concatenate(angles)


def _sums() -> Array:
    """(2, 13, 4, 4) for a path without and with a RIS: its `Seen` values, but for the delay and the rolls.

    They are sums over its ends' two directions, distance and inverse distance.
    """
    sums, (at_bs, leaving, reaching, at_ue) = np.zeros((2, Seen.SIZE, 4, 4)), range(4)
    sums[:, Seen.BS_COSINES, at_bs, :2] = sums[:, Seen.UE_COSINES, at_ue, :2] = np.eye(2)
    sums[1, Seen.RIS_COSINES, leaving, :2] = sums[1, Seen.RIS_COSINES, reaching, :2] = np.eye(2)
    sums[1, Seen.ARRIVAL_COSINES, reaching, :2] = np.eye(2)
    sums[:, Seen.BS_CURVATURE, at_bs, 3] = sums[1, Seen.RIS_CURVATURE, reaching, 3] = 1
    return sums


_SUMS = _sums()


class Routes:
    """Measures some routes in scenes that are laid out as this one, and have the same free entries."""

    def __init__(self, setup: "Setup", scene: Parameters, routes: Sequence[Route]) -> None:
        self._setup, self.routes, self._free = setup, routes, scene.free
        positions, self._angles = device_entries(setup, scene)
        bss, ues, riss = np.array([route[:3] for route in routes]).T
        self._has_ris = has_ris = riss != NO_RIS
        at_ue, at_ris = setup.bs_count + setup.face_count + ues, setup.bs_count + riss
        # A path without a RIS has the UE in the place of both of the RIS's ends.
        at_ris = np.where(has_ris, at_ris, at_ue)
        self.devices = np.array([bss, at_ris, at_ris, at_ue]).T
        """(P, 4) the row of `device_entries` that stands at each `RouteEnd`."""
        partners = np.array([at_ris, bss, np.where(has_ris, at_ue, bss), np.where(has_ris, at_ris, bss)]).T
        self._origins, self._targets = positions[self.devices], positions[partners]
        shares = np.where(has_ris[:, None], 0.5, [0.5, 0, 0, 0.5])
        depth = max(len(stops) for route in routes for stops in route[3:])
        self._walls = np.full((depth, len(routes), 4, 4), -1)
        if depth:
            self._add_stops(scene, shares)
        sums = _SUMS[has_ris.astype(int)]
        sums[:, Seen.DELAY, :, 2] = shares / SPEED_OF_LIGHT
        self._sums = sums.reshape(len(routes), Seen.SIZE, -1)
        self._sides = np.array(setup.face_sides)[riss]
        self._added = np.full((1 if setup.corrections is None else 3, len(routes), Seen.SIZE), -1)
        """The entries that add to the values: the clock bias, and a calibration's offsets and scatter."""
        self._added[0, :, Seen.DELAY] = scene.index("clock_biases")[ues]
        if setup.corrections is not None:
            entries = np.array([scene.index("channel_offsets")[bss], scene.index("channel_scatter")[bss, ues]])
            self._added[1:, ~has_ris, Seen.AT_BS] = entries[:, ~has_ris, Channel.DIRECT]
            self._added[1:, has_ris, Seen.PLANE] = entries[:, has_ris, Channel.REFLECTED]

    def _add_stops(self, scene: Parameters, shares: Array) -> None:
        walls, scatterers = scene.index(WALLS), scene.index(SCATTERERS)
        for row, route in enumerate(self.routes):
            legs = [(route.arriving, RouteEnd.UE, RouteEnd.BS)]
            if route.ris != NO_RIS:
                legs = [
                    (route.arriving, RouteEnd.LEAVING, RouteEnd.BS),
                    (route.inbound, RouteEnd.UE, RouteEnd.REACHING),
                ]
            for stops, first, last in legs:
                for nth, stop in enumerate(stops):
                    if stop.kind == SCATTERERS:
                        self._targets[row, [first, last]], shares[row, [first, last]] = scatterers[stop.row], 1
                    else:
                        self._walls[nth, row, first] = self._walls[len(stops) - 1 - nth, row, last] = walls[stop.row]

    def reached(self, measured: Array) -> Array:
        """A mask of the scene's entries on which the values that are `measured` (P, 13) may depend."""
        reached, is_used = np.zeros(len(self._free) + 1, bool), measured.any(1)
        for entries in (self._origins, self._targets, *self._walls):
            reached[entries[is_used]] = True
        reached[self._added[:, measured]] = True
        at_ris = self._has_ris & is_used
        for end, shows in enumerate([measured[:, Seen.BS_COSINES], at_ris, at_ris, measured[:, Seen.UE_COSINES]]):
            reached[self._angles[self.devices[shows.reshape(len(shows), -1).any(1), end]]] = True
        return reached[:-1]

    def sightlines(self, scene: Parameters) -> Array:
        """(..., P, 4, 3) the `sightline` from each `RouteEnd`, in the room's axes."""
        vector = np.concatenate([scene.vector, np.zeros((*scene.vector.shape[:-1], 1))], -1)
        return sightline(
            vector[..., self._origins], vector[..., self._targets], [vector[..., one] for one in self._walls]
        )

    @cached_property
    def _picks(self) -> Array:
        """(entries + 1, free entries) the derivative of each entry, and zeros for the entry −1."""
        return np.eye(len(self._free) + 1)[:, :-1][:, self._free]

    def measure(
        self, scene: Parameters, *, slopes: bool = True, rolls: bool = False, by_rotation: bool = False
    ) -> Shown:
        """The delay `Σ lengths / c + bias` and the directions in each array's own axes, for one or many scenes.

        Args:
            slopes: Without them, the Jacobian is empty.
            rolls: Whether to work out the rolls, which only curved waves show.
            by_rotation: Whether a RIS's orientation changes by a small global rotation, and not by its Euler angles.
        """
        lead, setup = scene.vector.shape[:-1], self._setup
        vector = np.concatenate([scene.vector, np.zeros((*lead, 1))], -1)
        origins, targets, walls = (
            vector[..., self._origins],
            vector[..., self._targets],
            [vector[..., one] for one in self._walls],
        )
        offsets = sightline(origins, targets, walls)
        distances = np.maximum(np.sqrt(np.vecdot(offsets, offsets)), 1e-12)[..., None]
        along, angles = offsets / distances, vector[..., self._angles]
        rotations = rotation_matrix(angles)[..., self.devices, :, :]
        local = (along[..., None, :] @ rotations)[..., 0, :]
        at_ends, across = np.concatenate([local[..., 1:], distances, 1 / distances], -1), rotations[..., 1:].mT
        facing = local[..., 0].copy()
        for end, array in ((RouteEnd.BS, setup.bs_array), (RouteEnd.UE, setup.ue_array)):
            facing[..., end] = array.facing(local[..., end, :])
            if not array.is_flat:
                at_ends[..., end, :2], across = array.directions(local[..., end, :]), across.copy()
                across[..., end, :, :] = array.direction_slopes(local[..., end, :]) @ rotations[..., end, :, :].mT
        self._mend_facing(facing, origins, offsets, walls)
        values = np.vecdot(self._sums, at_ends.reshape(*lead, -1, 1, 16)) + vector[..., self._added].sum(-3)
        jacobian = by_ends = turns = np.empty(0)
        if slopes:
            rows = (across - np.vecdot(across, along[..., None, :])[..., None] * along[..., None, :]) / distances[
                ..., None
            ]
            rows = np.concatenate([rows, along[..., None, :], -(along / distances**2)[..., None, :]], -2)
            by_ends, turns = rows @ self._offset_slopes(targets, walls), self._turns(angles, by_rotation)
            by_ends[..., :2, :] += _cross(across, along[..., None, :]) @ turns
            jacobian = self._sums @ by_ends.reshape(*values.shape[:-1], 16, by_ends.shape[-1]) + self._picks[
                self._added
            ].sum(0)
        if rolls:
            self._add_rolls(values, jacobian, at_ends, by_ends, rotations, along, turns)
        return Shown(values, jacobian, facing)

    def _mend_facing(self, facing: Array, origins: Array, offsets: Array, walls: Sequence[Array]) -> None:
        """A RIS may transmit, or be absent. A ray must reach its nearest wall before it ends."""
        reaching = facing[..., RouteEnd.REACHING]
        facing[..., RouteEnd.REACHING] = np.where(self._sides == 0, 1, self._sides * reaching)
        facing[..., ~self._has_ris, RouteEnd.LEAVING : RouteEnd.UE] = 1
        if walls:
            normals = walls[0][..., :3]
            towards = np.vecdot(normals, offsets)
            share = (walls[0][..., 3] - np.vecdot(normals, origins)) * towards / (towards**2 + 1e-300)
            np.minimum(facing, np.minimum(share, 1 - share), out=facing, where=self._walls[0, ..., 0] >= 0)

    def _offset_slopes(self, targets: Array, walls: Sequence[Array]) -> Array:
        """(..., P, 4, 3, free entries) of each end's `sightline`."""
        slopes = self._picks[self._targets]
        for wall, entries in zip(reversed(walls), self._walls[::-1], strict=True):
            by_target, by_wall = image_slopes(targets, wall)
            slopes, targets = by_target @ slopes + by_wall @ self._picks[entries], mirrored(targets, wall)
        return slopes - self._picks[self._origins]

    def _turns(self, angles: Array, by_rotation: bool) -> Array:
        """(..., P, 4, 3, free entries) the small global rotation of each end's array."""
        axes = euler_axes(angles)
        if by_rotation:
            axes[..., self._setup.bs_count : -self._setup.ue_count, :, :] = np.eye(3)
        return (axes @ self._picks[self._angles])[..., self.devices, :, :]

    def _add_rolls(
        self,
        values: Array,
        jacobian: Array,
        at_ends: Array,
        by_ends: Array,
        rotations: Array,
        along: Array,
        turns: Array,
    ) -> None:
        """Each array's frame twists as the ray moves over it, and turns with the array about the ray."""
        setup = self._setup
        arrays = setup.bs_array, setup.ris_array, setup.ris_array, setup.ue_array
        for entry, rows, ends in [
            (Seen.ROLL, ~self._has_ris, (RouteEnd.UE, RouteEnd.BS)),
            (Seen.ROLL, self._has_ris, (RouteEnd.LEAVING, RouteEnd.BS)),
            (Seen.INCOMING_ROLL, self._has_ris, (RouteEnd.UE, RouteEnd.REACHING)),
        ]:
            sights = [Sight(arrays[end], rotations[..., rows, end, :, :], at_ends[..., rows, end, :2]) for end in ends]
            values[..., rows, entry] = roll_between(*sights)
            for end, sight in zip(ends, sights, strict=True) if jacobian.size else ():
                twist = sight.array.twist(sight.direction)[..., None, :] @ by_ends[..., rows, end, :2, :]
                turn = along[..., rows, end, None, :] @ turns[..., rows, end, :, :]
                jacobian[..., rows, entry, :] += (twist - turn)[..., 0, :]


def _cross(first: Array, second: Array) -> Array:
    """`np.cross`, which takes five times as long on arrays this small."""
    return first[..., [1, 2, 0]] * second[..., [2, 0, 1]] - first[..., [2, 0, 1]] * second[..., [1, 2, 0]]
