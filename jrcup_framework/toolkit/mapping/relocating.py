"""Where a UE is, once the RISs and perhaps some walls are known, without taking any ray for a line of sight.

Each ray from the UE puts it on a line, straight or unfolded in a wall, and the clock bias says where on it. Two rays
that cross give the bias. They cross at the UE, or else at its image in a wall that is not known yet.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...model.features import with_features
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.headings import turned
from ...model.layout import Seen
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import SCATTERERS, WALLS, Route, Stop, mirrored
from ..algebra import as_rows, energy, unit
from ..scene.evidence import Hop
from .bounces import Bounces, bounces_of, with_way
from .sources import Sources

_MAX_PLACES, _MAX_CROSSINGS = 6, 32
_SAME = 0.3
"""In m: starts so near each other end in one place."""
_NEAR = 0.03
"""A ray passes a place if it comes within this share of its length."""
_ENOUGH = 1.3
"""Votes for a place: one ray, and another that passes near."""

Legs = Sequence[tuple[int, Route, bool]]


class Place(NamedTuple):
    """Where a UE may be."""

    votes: float
    position: Array
    sources: Callable[[], Sources]


def relocated(seeds: Iterable[Sources]) -> Iterator[Sources]:
    """With the UEs where most of their rays cross, in whichever of the seeds they do so best."""
    places = []
    for sources in seeds:
        for ue in range(sources.table.setup.ue_count - 1):
            best = max(_places(sources, ue), key=lambda place: place.votes, default=None)
            sources = best.sources() if best else sources
        places += _places(sources, sources.table.setup.ue_count - 1)
    seen: list[Array] = []
    for place in sorted(places, key=lambda place: -place.votes):
        if len(seen) < _MAX_PLACES and all(math.dist(place.position, other) > _SAME for other in seen):
            seen.append(place.position)
            yield place.sources()


def _places(sources: Sources, ue: int) -> list[Place]:
    table = sources.table
    legs = [
        (path, route, route.ris != NO_RIS)
        for path, route in enumerate(table.routes)
        if route.ue == ue
        and (route.ris == NO_RIS or table.hops[path] not in (Hop.ARRIVING, Hop.BOTH))
        and table.measured[path, Seen.BS_COSINES if route.ris == NO_RIS else Seen.RIS_COSINES].any()
    ]
    return _Lines(sources, ue, legs).places() if len(legs) > 1 else []


class _Lines:
    """L rays of one UE, straight and in W walls. As the clock bias falls by 1 m, it moves from `starts` by `steps`.

    A lone echo from a RIS to a BS offers both a wall and a scatterer.
    """

    def __init__(self, sources: Sources, ue: int, legs: Legs) -> None:
        self._sources, self._ue, self._legs, table, scene = sources, ue, legs, sources.table, sources.scene
        lone = [
            path for path in sources.loose if (route := sources.routes[path]) and route.ris != NO_RIS and route.arriving
        ]
        self._lone = [(path, table.routes[path], False) for path in lone]
        both = bounces_of(table, scene, [*legs, *self._lone])
        self._bounces, self._new_walls = Bounces(*(part[: len(legs)] for part in both)), both.walls[len(legs) :]
        walls = [stop for stop in sorted(sources.confirmed) if stop.kind == WALLS]
        points = [stop for stop in sorted(sources.confirmed | sources.legs.keys()) if stop.kind == SCATTERERS]
        self._planes = np.vstack([np.zeros(4), scene[WALLS][[wall.row for wall in walls]], self._new_walls])
        self._points = scene[SCATTERERS][[point.row for point in points]]
        self._lone_walls = [Stop(WALLS, len(scene[WALLS]) + row) for row in range(len(lone))]
        self._ways = [(), *((stop,) for stop in [*walls, *self._lone_walls, *points])]
        self.starts = mirrored(self._bounces.images[:, None], self._planes)
        self.steps = mirrored((self._bounces.images + self._bounces.directions)[:, None], self._planes) - self.starts
        self._barred = np.zeros((len(legs), len(self._ways)))
        self._barred[:, 0] = np.where(table.may_be_straight[[leg[0] for leg in legs]], 0, np.inf)
        offsets = self._points - self._bounces.origins[:, None]
        self._left = self._bounces.lengths[:, None] - np.sqrt(energy(offsets))
        self._aside = energy(unit(offsets) - self._bounces.directions[:, None]) / _NEAR**2
        """(L, S) the ray's length past each scatterer, and by how much its direction misses that."""

    def places(self) -> list[Place]:
        shifts, crossings = self._crossings()
        misses = self._misses(shifts, crossings)
        votes = np.exp(-(misses + self._barred).min(2) / 2).sum(1)
        # The rays of any image tell the bias as well as the UE's own do.
        ends, lengths = (
            self.starts[:, 0] + shifts[:, None, None] * self.steps[:, 0],
            self._bounces.lengths + shifts[:, None],
        )
        pairs = np.exp(-energy(ends[:, :, None] - ends[:, None]) / (_NEAR * lengths[..., None]) ** 2 / 2)
        agreement, origins = (pairs.sum((1, 2)) - len(self._legs)) / 2, self._bounces.origins
        found = [
            Place(votes[index] + agreement[index], crossings[index], partial(self._at, crossings[index], shifts[index]))
            for index in np.flatnonzero(votes > _ENOUGH)
        ]
        firsts = [row for row, leg in enumerate(self._legs) if self._sources.table.hops[leg[0]] == Hop.FIRST]
        for index, row in product(np.flatnonzero(np.exp(-misses[..., 0] / 2).sum(1) > _ENOUGH), firsts):
            place, image = ends[index, row], crossings[index]
            if (
                lengths[index, row] > 0
                and misses[index, row, 0] > 4
                and (energy(place - origins) < energy(image - origins)).all()
            ):
                found.append(Place(_ENOUGH + agreement[index], place, partial(self._at, place, shifts[index], image)))
        return found

    def _crossings(self) -> tuple[Array, Array]:
        """The shifts (n,) in m and the places (n, 3) where a line is nearest to another, or meets a scatterer's ray."""
        scene, starts, steps = self._sources.scene, as_rows(self.starts), as_rows(self.steps)
        one, other = np.triu_indices(len(starts), 1)
        is_pair = one // len(self._planes) != other // len(self._planes)
        is_barred, is_plain = (
            np.isinf(self._barred[:, : len(self._planes)]).ravel(),
            np.arange(len(starts)) % len(self._planes) == 0,
        )
        is_pair &= ~(is_barred[one] | is_barred[other]) | (is_plain[one] & is_plain[other])
        one, other, may_shift = one[is_pair], other[is_pair], scene.part("clock_biases", scene.free)[self._ue]
        gaps, closing = starts[other] - starts[one], steps[one] - steps[other]
        shifts = np.vecdot(gaps, closing) / (energy(closing) + 1e-4) * may_shift
        best = np.argsort(np.nan_to_num(energy(gaps - shifts[:, None] * closing), nan=np.inf))[:_MAX_CROSSINGS]
        rays, points = np.nonzero(self._aside < 4)
        offsets, left = self.starts[:, 0] - self._points[points, None], self._left[rays, points, None]
        on_spheres = (
            (left**2 - energy(offsets)) / (2 * (np.vecdot(offsets, self.steps[:, 0]) - left) + 1e-9) * may_shift
        )
        lines = np.append(one[best], np.resize(np.arange(len(self._legs)) * len(self._planes), on_spheres.size))
        shifts = np.append(shifts[best], on_spheres)
        return shifts, starts[lines] + shifts[:, None] * steps[lines]

    def _misses(self, shifts: Array, places: Array) -> Array:
        """(n, L, ways) squared, in units of `_NEAR`; infinite for a place beyond the wall."""
        lengths, planes = (self._bounces.lengths + shifts[:, None])[..., None], self._planes
        misses = (
            energy(self.starts + shifts[:, None, None, None] * self.steps - places[:, None, None])
            / (_NEAR * lengths) ** 2
        )
        here, there = (
            np.vecdot(planes[:, :3], points[:, None]) - planes[:, 3] for points in (places, self._bounces.origins)
        )
        misses[here[:, None] * there < 0] = np.inf
        short = self._left + shifts[:, None, None] - np.sqrt(energy(places[:, None] - self._points))[:, None]
        misses = np.concatenate([misses, self._aside + (short / (_NEAR * lengths)) ** 2], 2)
        return np.where((lengths < 0) | np.isnan(misses), np.inf, misses)

    def _at(self, place: Array, shift: float, image: Array | None = None) -> Sources:
        """With the UE there, each ray that passes it on its way, and a new wall for those that pass its `image`."""
        table, ways, walls, ue = self._sources.table, list(self._ways), list(self._new_walls), self._ue
        (misses,) = self._misses(np.array([shift]), place[None]) + self._barred
        if image is not None:
            misses = np.column_stack([misses, self._misses(np.array([shift]), image[None])[0, :, 0] + 1])
            ways.append((Stop(WALLS, len(self._sources.scene[WALLS]) + len(walls)),))
            walls.append(np.append(image - place, (image - place) @ (image + place) / 2))
        scene = with_features(self._sources.scene, np.nan_to_num(walls, nan=1), planar=table.setup.planar)
        scene["ue_positions"][ue] = np.where(
            scene.part("ue_positions", scene.free)[ue], place, scene["ue_positions"][ue]
        )
        scene["clock_biases"][ue] -= shift / SPEED_OF_LIGHT
        changes: dict[int, Route | None] = {}
        for row in np.argsort(misses.min(1)):
            path, route, is_inbound = self._legs[row]
            passing = with_way(route, ways[misses[row].argmin()], is_inbound)
            changes[path] = passing if misses[row].min() < 5 and passing not in changes.values() else None
        used = {stop for route in changes.values() if route for stop in route.arriving + route.inbound}
        for (path, route, _), wall in zip(self._lone, self._lone_walls, strict=True):
            if wall in used:
                changes[path] = route._replace(arriving=(wall,))
            elif changes.get(path, route) is None:
                del changes[path]
        return _with_carriers(self._sources, changes, scene, self._legs)


def _with_carriers(sources: Sources, changes: dict[int, Route | None], scene: Parameters, legs: Legs) -> Sources:
    """A RIS's first arrival that no wall explains gets a scatterer, as the RIS's other echoes are known beside it."""
    table = sources.table
    for leg in legs:
        if leg[2] and table.hops[leg[0]] == Hop.FIRST and changes[leg[0]] is None:
            bounce = bounces_of(table, scene, [leg])
            changes[leg[0]] = leg[1]._replace(inbound=(Stop(SCATTERERS, len(scene[SCATTERERS])),))
            scene = with_features(
                scene,
                scatterers=bounce._replace(excesses=np.maximum(bounce.excesses, 0.01)).points,
                planar=table.setup.planar,
            )
    moved = sources.with_routes(changes, scene)
    if not moved.explained:
        return moved
    routes: Any = [moved.routes[path] for path in moved.explained]
    return attrs.evolve(
        moved, scene=turned(table.setup, scene, routes, table.seen[moved.explained], np.isinf(scene.std))
    )
