"""The true walls and scatterers, and which of them each ray has passed."""

from __future__ import annotations

from collections import defaultdict
from itertools import compress, permutations
from typing import TYPE_CHECKING

import numpy as np

from ..model.features import with_features
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.path import NO_RIS
from ..model.propagation import Rays
from ..model.routes import SCATTERERS, WALLS, Route, Routes, Stop, legs_of, sightline
from .algebra import unit

if TYPE_CHECKING:
    from ..simulation.scenario import Scenario

_SAME = 1e-6
"""In m."""


class TrueMap:
    """From the channel's `Propagation`, for one draw of a scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, realization = scenario, scenario.realization
        walls, points = (
            np.vstack([getattr(rays, kind) for rays in realization.propagations]) for kind in (WALLS, SCATTERERS)
        )
        walls, points = (rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])] for rows in (walls, points))
        self.scene = with_features(scenario.scene.parameters(realization.truth), walls, points)
        """The true scene, with them all as unknowns."""
        self._walls = [
            *((Stop(WALLS, row),) for row in range(len(walls))),
            *permutations([Stop(WALLS, row) for row in range(len(walls))], 2),
        ]

    def ways_of(self, rays: Rays, start: Array, end: Array) -> list[tuple[Stop, ...] | None]:
        """For each ray of a hop: its stops from the `start` on, or None if it has more than two or others."""
        walls, points = self.scene[WALLS], self.scene[SCATTERERS]
        ways = [(), *self._walls, *((Stop(SCATTERERS, row),) for row in range(len(points)))]
        mirrored = [sightline(start, end, [walls[stop.row] for stop in way]) for way in ways[: 1 + len(self._walls)]]
        lengths = np.linalg.norm(points - start, axis=1) + np.linalg.norm(points - end, axis=1)
        offsets = np.vstack([mirrored, unit(points - start) * lengths[:, None]])
        found: list[tuple[Stop, ...] | None] = []
        for departure, length in zip(rays.departures, rays.delays * SPEED_OF_LIGHT, strict=True):
            near = np.flatnonzero((abs(offsets - departure * length).max(1) < _SAME) & (length > 0))
            found.append(next((ways[index] for index in near if self._is_in_order(ways[index], start, end)), None))
        return found

    def _bounces(self, rays: Rays, start: Array, end: Array) -> list[tuple[Stop, ...]]:
        """The ways of a hop's rays that have one stop."""
        return [way for way in self.ways_of(rays, start, end) if way and len(way) == 1]

    def _is_in_order(self, way: tuple[Stop, ...], start: Array, end: Array) -> bool:
        """Two walls at a right angle give one image in either order, and the ray meets only one of them first."""
        if len(way) < 2:
            return True
        first, offset = (
            self.scene[WALLS][way[0].row],
            sightline(start, end, [self.scene[WALLS][stop.row] for stop in way]),
        )
        second = self.scene[WALLS][way[1].row]
        share = (first[3] - first[:3] @ start) / (first[:3] @ offset)
        return bool(
            0 < share < 1
            and (second[:3] @ (start + share * offset) - second[3]) * (second[:3] @ start - second[3]) >= 0
        )

    def heard_by(self, hops: int) -> dict[str, list[int]]:
        """The rows of the walls whose single bounces so many hops hear, and of the scatterers that any hop does."""
        scenario, legs = self._scenario, defaultdict(set)
        setup, routes = scenario.realization.truth, []
        for bs, ue, face in np.ndindex(setup.bs_count, setup.ue_count, setup.face_count):
            owner = setup.face_owners[face]
            rays, ris = scenario.realization.propagations[owner], scenario.by_ris[owner].ris_position
            station, user = scenario.bs_positions[bs], scenario.ue_positions[ue]
            routes += [Route(bs, ue, face, arriving=way) for way in self._bounces(rays.ris_to_bs[bs], ris, station)]
            routes += [Route(bs, ue, face, inbound=way) for way in self._bounces(rays.ue_to_ris[ue], user, ris)]
            if face == 0:
                direct = self._bounces(rays.ue_to_bs[bs][ue], user, station)
                routes += [Route(bs, ue, NO_RIS, arriving=way) for way in direct]
        if routes:
            facing = Routes(setup, self.scene, routes).measure(self.scene, slopes=False).facing.min(1)
            for route in compress(routes, facing > 0):
                for leg, stops in legs_of(setup, route).items():
                    for stop in stops:
                        legs[stop].add(leg)
        return {
            kind: [stop.row for stop in sorted(legs) if stop.kind == kind and len(legs[stop]) >= least]
            for kind, least in ((WALLS, hops), (SCATTERERS, 1))
        }
