"""One way to give each path a source: straight, a wall, two walls, a scatterer, or none."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise, product

import attrs
import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import OF_PLANE_WAVES, Seen
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import SCATTERERS, WALLS, Leg, Route, Routes, Stop, legs_of
from ..algebra import pick, triangle_of
from ..chance import MARGIN, SURE_NATS
from ..scene.evidence import Hop
from ..scene.multistart import roughened
from ..scene.problem import SceneProblem
from ..scene.solving import SceneFit, if_released, solve
from ..select.lines_of_sight import TIED, WRAPPED
from .table import PathTable

STOP_PENALTY = 2.0
"""The nats against each bounce off a confirmed stop, as there are several that the path could have taken."""
_ODD_PENALTY = math.log(20)
"""The nats against an obstructed or blocked straight ray, and against a strongest ray of many bounces."""
BEND = 0.1
"""In rad: the std of the angle by which an edge turns a ray that it leaves strong enough to hear."""
_EARLY_PENALTY = MARGIN / 2
"""The nats against a scene for each sure path that arrives before a straight one could."""
_MAX_PAIRED = 10
"""A path may bounce on both of its legs while the scene has fewer stops than this."""
_ROUGH = 0.003
"""In main lobes."""
_VAGUE = 10.0
"""Times an entry's scale: stands for the std of one that nothing determines."""


@attrs.frozen(eq=False, slots=False)
class Sources:
    """A scene, and the route in it of each path of the `table`. A path without one does not move the scene."""

    table: PathTable
    """The N measured paths."""
    scene: Parameters
    """Where a fit starts."""
    routes: tuple[Route | None, ...]
    """Each path's route, or None if it is unexplained."""
    factors: Array
    """(N,) on each path's covariance."""
    bent: frozenset[int] = frozenset()
    """The straight paths that may have passed round an obstacle, so that their directions are off by `BEND`."""

    @classmethod
    def straight(cls, table: PathTable, scene: Parameters, *, is_assumed: bool = True) -> "Sources":
        """With the first arrivals as lines of sight, if that `is_assumed`, and nothing else explained."""
        routes = [
            route if hop == Hop.FIRST and is_assumed else None
            for route, hop in zip(table.routes, table.hops, strict=True)
        ]
        return cls(table, scene, tuple(routes), np.ones(len(routes)))

    def with_routes(self, changes: Mapping[int, Route | None], scene: Parameters | None = None) -> "Sources":
        """An echo by way of a RIS shares its other leg with the first arrival, and so follows that."""
        routes, factors = [changes.get(path, route) for path, route in enumerate(self.routes)], self.factors.copy()
        for path, (route, hop) in enumerate(zip(routes, self.table.hops, strict=True)):
            if route is not None and route.ris != NO_RIS and hop in (Hop.ARRIVING, Hop.INBOUND):
                lead = routes[self.table.first_arrival[path]]
                stops_of_hop = {"arriving": route.arriving} if hop == Hop.ARRIVING else {"inbound": route.inbound}
                routes[path] = lead and lead._replace(**stops_of_hop)  # type: ignore[arg-type]
        factors[list(changes)] = 1
        return Sources(
            self.table, self.scene if scene is None else scene, tuple(routes), factors, self.bent - changes.keys()
        )

    def own_stops(self, path: int) -> tuple[Stop, ...]:
        """Those on the legs that the path does not share."""
        route, hop = self.routes[path], self.table.hops[path]
        return (
            () if route is None else route.arriving * int(hop != Hop.INBOUND) + route.inbound * int(hop != Hop.ARRIVING)
        )

    def options(self, path: int, ways: Sequence[tuple[Stop, ...]]) -> list[Route]:
        """The routes on which one of its own legs takes one of these `ways`."""
        straight, hop, lead = (
            self.table.routes[path],
            self.table.hops[path],
            self.routes[self.table.first_arrival[path]],
        )
        if straight.ris == NO_RIS:
            return [straight._replace(arriving=way) for way in ways if way or not self.table.setup.monostatic]
        singles = [way for way in ways if len(way) == 1 and way[0].row >= 0] * int(hop in (Hop.EITHER, Hop.BOTH))
        on_both = [
            straight._replace(inbound=one, arriving=other)
            for one, other in product(singles, repeat=2)
            if len(singles) < _MAX_PAIRED
        ]
        if hop == Hop.BOTH:
            return on_both
        if lead is None and hop in (Hop.ARRIVING, Hop.INBOUND):
            return []
        lead = straight if lead is None or hop == Hop.FIRST else lead
        arriving = [lead._replace(arriving=way) for way in ways if hop != Hop.INBOUND]
        return list(
            dict.fromkeys([*(lead._replace(inbound=way) for way in ways if hop != Hop.ARRIVING), *arriving, *on_both])
        )

    @cached_property
    def explained(self) -> list[int]:
        """The paths that have a route."""
        return [path for path, route in enumerate(self.routes) if route is not None]

    @cached_property
    def stored(self) -> set[Stop]:
        """The walls and scatterers that earlier captures have shown."""
        is_told = np.isfinite(self.scene.std)
        for belief in self.table.beliefs:
            is_told[belief.entries(self.scene)] = True
        rows = ((kind, np.flatnonzero(self.scene.part(kind, is_told).all(1)).tolist()) for kind in (WALLS, SCATTERERS))
        return {Stop(kind, row) for kind, of_kind in rows for row in of_kind}

    @cached_property
    def legs(self) -> dict[Stop, set[Leg]]:
        """For each wall and scatterer in use, the legs that pass it."""
        found = defaultdict(set)
        for route in filter(None, self.routes):
            for leg, stops in legs_of(self.table.setup, route).items():
                for stop in stops:
                    found[stop].add(leg)
        return dict(found)

    @cached_property
    def blocked(self) -> list[Leg]:
        """The legs on which every explained path bounces."""
        setup, ways = self.table.setup, defaultdict(list)
        for route in filter(None, self.routes):
            for leg, stops in legs_of(setup, route).items():
                ways[leg].append(stops)
        return [leg for leg, on_leg in ways.items() if all(on_leg) and not (setup.monostatic and leg.ris == NO_RIS)]

    @cached_property
    def confirmed(self) -> set[Stop]:
        """Those that were stored, or that two legs pass."""
        return self.stored | {stop for stop, legs in self.legs.items() if len(legs) > 1}

    @cached_property
    def loose(self) -> list[int]:
        """The paths that a better source may take: unexplained, on a lone stop, or far off a stored one."""
        return [
            path
            for path, route in enumerate(self.routes)
            if route is None
            or not self.confirmed.issuperset(stops := self.own_stops(path))
            or (self.factors[path] > 1 and not self.stored.isdisjoint(stops))
        ]

    @cached_property
    def problem(self) -> SceneProblem:
        """Those paths on their routes."""
        links = []
        for link, (first, end) in zip(self.table.links, pairwise(self.table.firsts), strict=True):
            if paths := [path for path in self.explained if first <= path < end]:
                kept = link.take(np.array(paths) - first, [self.routes[path] for path in paths])  # type: ignore[misc]
                if (excess := self.factors[paths] - 1).any():
                    rows = np.isin(link.paths, np.array(paths) - first)
                    kept = kept.widened(
                        pick(link.covariance, np.flatnonzero(rows)) * np.diag(excess)[kept.paths][:, kept.paths]
                    )
                if is_bent := [path in self.bent for path in paths] * bool(self.bent):
                    kept = kept.widened(
                        np.diag(BEND**2 * (np.array(is_bent)[kept.paths] & (kept.entries != Seen.DELAY)))
                    )
                links.append(kept)
        return SceneProblem(self.table.setup, links, self.scene, self.table.beliefs)

    @cached_property
    def fit(self) -> SceneFit:
        """The scene that fits those best."""
        problem, effort = self.problem, partial(solve, tolerance=0.01, max_iterations=10)
        if (found := effort(problem.factors, problem.start)).converged:
            return found
        # Strong paths make the valley so narrow that a fit can hardly follow its bends.
        rough = problem.with_links([roughened(problem.setup, link, _ROUGH) for link in problem.links])
        return effort(problem.factors, effort(rough.factors, found.scene).scene)

    @cached_property
    def fitted(self) -> Parameters:
        """The scene with its fitted values, and nothing held that the receiver does not know."""
        return self.scene.at(self.fit.scene.vector)

    def covariance(self) -> Array:
        """(free entries, free entries) of `fitted`. It is large but finite where the paths leave the scene open."""
        scene, moves = self.scene, self.fit.scene.free[self.scene.free]
        scale = _VAGUE * scene.scale[scene.free]
        rows = np.zeros((len(self.fit.jacobian), len(scale)))
        rows[:, moves] = self.fit.jacobian
        told = np.where(moves, np.inf, scene.std[scene.free])
        root = (
            np.linalg.inv(triangle_of(np.vstack([rows * scale, np.diag(np.maximum(scale / told, 1))]))) * scale[:, None]
        )
        return root @ root.T

    def whole_covariance(self) -> Array:
        """`covariance` in the layout of the scene's vector, with zeros for what is known."""
        covariance = np.zeros((len(self.scene.free),) * 2)
        covariance[np.ix_(self.scene.free, self.scene.free)] = self.covariance()
        return covariance

    @cached_property
    def columns(self) -> Array:
        """(explained paths, the paths' rows of the fit, 7) how those rows change if one path lies anywhere."""
        links, spans = self.problem.links, np.zeros((len(self.explained), Seen.SIZE))
        spans[:, OF_PLANE_WAVES] = self.table.spans[self.explained] / math.sqrt(math.tau)
        columns, row = np.zeros((len(spans), sum(link.roots.shape[1] for link in links), Seen.SIZE)), 0
        for link, first in zip(links, self.problem.paths.firsts, strict=False):
            paths, rows = first + link.paths, slice(row, row := row + link.roots.shape[1])
            columns[paths, rows, link.entries] = (link.roots[0] * spans[paths, link.entries]).T
        return columns[..., OF_PLANE_WAVES]

    @property
    def cost(self) -> float:
        """All nats against it."""
        return self.fit.cost + self.penalty

    @cached_property
    def penalty(self) -> float:
        """The nats against it beyond the fit's own: below 0 by the odds against a chance fit as good as this."""
        columns = np.hstack(list(self.columns))
        gain = float(if_released(self.fit, columns[:, columns.any(0)])[2])
        table, is_left = self.table, np.array([route is None for route in self.routes])
        is_straight = np.array([route == straight for route, straight in zip(self.routes, table.routes, strict=True)])
        stops = sum(stop in self.confirmed for path in self.explained for stop in self.own_stops(path))
        oddities = (table.is_obstructed & is_straight).sum() + (table.is_strongest & is_left).sum() + len(self.blocked)
        penalties = STOP_PENALTY * stops + _ODD_PENALTY * oddities + _EARLY_PENALTY * self.early_paths
        return float(penalties + np.log(self.factors[self.explained]).sum() - gain)

    @cached_property
    def early_paths(self) -> int:
        """How many sure ones arrive before a straight one could."""
        table, scene = self.table, self.fit.scene
        paths = [
            path
            for path, route in enumerate(self.routes)
            if route != table.routes[path] and table.nats[path] > SURE_NATS
        ]
        if (
            not paths
            or table.setup.monostatic
            or np.isinf(variance := scene.part("ue_positions", self.fit.covariance().diagonal()).sum(1).max())
        ):
            return 0
        straight = Routes(table.setup, scene, [table.routes[path] for path in paths]).measure(scene, slopes=False)
        earlier_by, spans = -table.misses(paths, straight.values)[:, Seen.DELAY], table.spans[paths, Seen.DELAY]
        stds = np.sqrt(table.covariances[paths, Seen.DELAY, Seen.DELAY] + variance / (SPEED_OF_LIGHT * spans) ** 2)
        is_reached = self.problem.located[scene.index("ris_positions")[list(table.setup.face_owners)]].sum(1) == 3
        is_placed = [table.routes[path].ris == NO_RIS or is_reached[table.routes[path].ris] for path in paths]
        return int(
            (
                (earlier_by > 2 * TIED * stds)
                & (earlier_by * spans < WRAPPED * table.periods[paths, Seen.DELAY])
                & is_placed
            ).sum()
        )
