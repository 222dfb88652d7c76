"""Where a ray has bounced, if it did so once: from its direction at one end of a leg, and from the leg's length."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.atoms import AnyArray
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix, wrap
from ...model.layout import RouteEnd, Seen
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import WALLS, Route, Routes, Stop, device_entries
from ..algebra import TINY, energy, unit
from ..scene.drawing import in_front
from ..select.lines_of_sight import WRAPPED
from .sources import Sources
from .table import PathTable


class Bounces(NamedTuple):
    """n legs in one or many scenes. All is NaN for a leg whose direction is measured at neither end."""

    origins: Array
    """(..., n, 3) the end at which the direction is measured."""
    directions: Array
    """(..., n, 3) unit vectors from there, in the room's axes."""
    targets: Array
    """(..., n, 3) the other end."""
    excesses: Array
    """(..., n) in m: by how much the leg is longer than the straight line. A wrong scene can make that negative."""

    @property
    def lengths(self) -> Array:
        return np.sqrt(energy(self.targets - self.origins)) + self.excesses

    @property
    def images(self) -> Array:
        """(..., n, 3) where the target seems to be."""
        return self.origins + self.lengths[..., None] * self.directions

    @property
    def walls(self) -> Array:
        """(..., n, 4) halfway between the target and its image."""
        normals = unit(self.images - self.targets)
        return np.concatenate([normals, np.vecdot(normals, self.images + self.targets)[..., None] / 2], -1)

    @property
    def points(self) -> Array:
        """(..., n, 3) where the ray meets the ellipsoid of the leg's length."""
        straight, lengths = self.targets - self.origins, self.lengths
        reach = (lengths**2 - energy(straight)) / (2 * (lengths - np.vecdot(self.directions, straight)) + TINY)
        return self.origins + reach[..., None] * self.directions


def bounces_of(table: PathTable, scene: Parameters, legs: Sequence[tuple[int, Route, bool]]) -> Bounces:
    """Each of the `legs` is a path, its route with that leg straight, and whether that leg ends at the RIS."""
    setup, paths = table.setup, [path for path, *_ in legs]
    routes, (positions, angles) = Routes(setup, scene, [route for _, route, _ in legs]), device_entries(setup, scene)
    misses = table.misses(paths, routes.measure(scene, slopes=False).values) * table.spans[paths]
    straight, lead = routes.sightlines(scene), scene.vector.shape[:-1]
    rotations = rotation_matrix(np.concatenate([scene.vector, np.zeros((*lead, 1))], -1)[..., angles])
    origins, directions, targets = np.full((3, *lead, len(legs), 3), np.nan)
    for row, (path, route, is_inbound) in enumerate(legs):
        if (seen := _seen_end(table, path, route, is_inbound)) is None:
            continue
        (end, array, entries), device = seen, routes.devices[row, seen[0]]
        origins[..., row, :], rotation = scene.vector[..., positions[device]], rotations[..., device, :, :]
        targets[..., row, :] = origins[..., row, :] + straight[..., row, end, :]
        local = np.vecdot(rotation.mT, unit(straight[..., row, end, :])[..., None, :])
        turned = in_front(
            array, wrap(array.directions(local) + misses[..., row, entries], np.maximum(array.periods, 2))
        )
        if end == RouteEnd.REACHING:
            turned[..., 0] *= setup.face_sides[route.ris] or np.sign(local[..., 0])
        directions[..., row, :] = np.vecdot(rotation, turned[..., None, :])
    periods = table.periods[paths, Seen.DELAY]
    delays = np.where(
        misses[..., Seen.DELAY] < -WRAPPED * periods, misses[..., Seen.DELAY] + periods, misses[..., Seen.DELAY]
    )
    return Bounces(
        origins, directions, targets, np.where(table.measured[paths, Seen.DELAY], delays * SPEED_OF_LIGHT, np.nan)
    )


def _seen_end(table: PathTable, path: int, route: Route, is_inbound: bool) -> tuple[int, AnyArray, slice] | None:
    """The end that measures the leg's direction, with its array and its two entries of the table. The UE comes last."""
    setup, at_ris = table.setup, table.setup.by_ris[route.ris].ris_array
    at_bs, at_ue = (RouteEnd.BS, setup.bs_array, Seen.BS_COSINES), (RouteEnd.UE, setup.ue_array, slice(-2, None))
    if route.ris == NO_RIS:
        ends = [at_bs, at_ue]
    elif is_inbound:
        ends = [(RouteEnd.REACHING, at_ris, Seen.RIS_COSINES), at_ue]
    else:
        ends = [at_bs, (RouteEnd.LEAVING, at_ris, Seen.RIS_COSINES)]
    return max(
        (end for end in ends if table.measured[path, end[2]].any()),
        key=lambda end: table.measured[path, end[2]].sum(),
        default=None,
    )


def own_legs(sources: Sources, paths: Iterable[int]) -> list[tuple[int, Route, bool]]:
    """For `bounces_of`: each leg that one of these paths may have to itself."""
    marker, found = (Stop(WALLS, -1),), []
    for path in paths:
        for route in sources.options(path, [marker]):
            is_inbound = route.inbound == marker
            found.append((path, with_way(route, (), is_inbound), is_inbound))
    return found


def with_way(route: Route, way: tuple[Stop, ...], is_inbound: bool) -> Route:
    return route._replace(inbound=way) if is_inbound else route._replace(arriving=way)
