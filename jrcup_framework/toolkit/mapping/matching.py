"""Paths for the walls and scatterers that a scene has, and new ones for the paths that are left."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, permutations
from typing import Any, NamedTuple

import numpy as np

from ...model.features import wall_parameters, with_features
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import OF_PLANE_WAVES, Seen
from ...model.parameters import Parameters
from ...model.routes import SCATTERERS, WALLS, Route, Routes, Stop, mirrored
from ..algebra import as_rows, energy
from ..chance import AMBIGUITY_MARGIN
from ..scene.evidence import Hop
from .bounces import bounces_of, own_legs, with_way
from .sources import STOP_PENALTY, Sources
from .table import gain_of

_MAX_PROPOSALS = 40
"""In one round, from the surest paths."""
_FAINT = 8.0
"""In nats: a path with less proposes nothing, though it may confirm what another proposes."""
_BEHIND = -0.05
"""A route that reaches an array or a wall from further behind is impossible."""
_ODDS = 2.0
"""The nats by which a match must beat the best of as many chance ones as were tried."""
_NEW_STOP = AMBIGUITY_MARGIN
"""The same for a new stop. Stray echoes crowd where the real ones are, so they agree more often than a span says."""
_WELL_MATCHED = 4.0
"""The nats beyond that with which two known walls must explain a path, to make a third one needless."""


def _pairs(
    sources: Sources, paths: Iterable[int], ways: Sequence[tuple[Stop, ...]]
) -> tuple[list[Route], Array, Array]:
    """The distinct routes that the paths may take, and each pair of a path and the index of such a route."""
    table, routes, known, pairs = sources.table, dict[Route, int](), dict[tuple, list[int]](), list[tuple[int, int]]()
    for path in paths:
        if (key := (table.routes[path], table.hops[path])) not in known:
            known[key] = [routes.setdefault(route, len(routes)) for route in sources.options(path, ways)]
        pairs += [(path, index) for index in known[key]]
    first, second = np.array(pairs, int).reshape(-1, 2).T
    return list(routes), first, second


def matched(sources: Sources, scene: Parameters, covariance: Array) -> Sources:
    """With loose paths on the routes that the scene already has, and without a wall that two others can stand for."""
    table, stops = sources.table, sorted(sources.stored | sources.legs.keys())
    walls = [stop for stop in stops if stop.kind == WALLS and stop in sources.confirmed]
    ways = [(), *((stop,) for stop in stops), *permutations(walls, 2)]
    routes, paths, indices = _pairs(sources, range(len(table.routes)) if len(walls) > 2 else sources.loose, ways)
    if not routes:
        return sources
    values, slopes, facing = Routes(table.setup, scene, routes).measure(scene)
    slopes = slopes[:, OF_PLANE_WAVES]
    gains = table.gains(paths, values[indices], (slopes @ covariance @ slopes.mT)[indices])
    depths = np.array([max(len(route.arriving), len(route.inbound)) for route in routes])[indices]
    gains -= np.array([_ODDS, _ODDS + math.log(len(stops) + 1), _ODDS + math.log(len(ways))])[depths]
    gains[
        (facing.min(1)[indices] < _BEHIND)
        | (~table.may_be_straight[paths] & _skips_own_leg(sources, paths, routes, indices))
    ] = -np.inf
    order = np.argsort(-gains)[: (gains > 0).sum()]
    offers = [(gains[pair], int(paths[pair]), routes[indices[pair]]) for pair in order]
    changes, taken, loose = dict[int, Route | None](), set(sources.routes), set(sources.loose)
    for _, path, route in offers:
        is_its_own = set(route.arriving + route.inbound) & set(sources.own_stops(path))
        if path in loose and route not in taken and not is_its_own and not _is_pinned(sources, path):
            changes[path] = route
            taken.add(route)
            # A lone stop that has found a second path keeps its first.
            loose -= {
                path,
                *(other for other in loose if set(sources.own_stops(other)) & set(route.arriving + route.inbound)),
            }
    return sources.with_routes(changes or _without_needless_wall(sources, offers), scene)


def _skips_own_leg(sources: Sources, paths: Array, routes: Sequence[Route], indices: Array) -> Array:
    """Marks the pairs in which a path would run straight on all that it does not share."""
    arriving, inbound = np.array([(len(route.arriving), len(route.inbound)) for route in routes])[indices].T
    hops = sources.table.hops[paths]
    return arriving * (hops != Hop.INBOUND) + inbound * (hops != Hop.ARRIVING) == 0


def _is_pinned(sources: Sources, path: int) -> bool:
    return (
        sources.table.setup.known_line_of_sight
        and sources.table.hops[path] == Hop.FIRST
        and sources.routes[path] is not None
    )


def _without_needless_wall(sources: Sources, offers: Sequence[tuple[float, int, Route]]) -> dict[int, Route | None]:
    """A double bounce that two legs share looks like one more wall, further away than either real one."""
    scene = sources.scene
    walls = [stop for stop in sources.confirmed - sources.stored if stop.kind == WALLS]
    distances = np.sqrt(energy(mirrored(scene["ue_positions"][0], scene[WALLS]) - scene["ue_positions"][0]))
    for wall in sorted(walls, key=lambda stop: -distances[stop.row]):
        singles = [path for path in sources.explained if sources.own_stops(path) == (wall,)]
        others: dict[int, Route | None] = {}
        for gain, path, route in reversed(offers):
            stops = route.arriving + route.inbound
            is_nearer = all(stop.kind == WALLS and distances[stop.row] < distances[wall.row] for stop in stops)
            if path in singles and gain > _WELL_MATCHED and is_nearer:
                others[path] = route
        if len(others) == len(singles):
            return {path: others.get(path) for path in sources.explained if wall in sources.own_stops(path)}
    return {}


class _Proposal(NamedTuple):
    kind: str
    value: Array
    own_gain: float
    routes: dict[int, Route]
    """By path, the one that proposes it first. Their new stop has the row −1."""
    gain: float


def proposed(sources: Sources, scene: Parameters, covariance: Array, *, lone_gain: float = _ODDS) -> Sources:
    """With a new wall or scatterer wherever loose paths agree on one.

    A path alone gets a scatterer only if its own spare values bring `lone_gain` nats, as those from a RIS to a BS can.
    """
    proposals = _proposals(sources, scene, covariance)
    needed, changes = _NEW_STOP + math.log(len(proposals) + 1), dict[int, Route | None]()
    new: dict[str, Any] = {WALLS: [], SCATTERERS: []}

    def accept(proposal: _Proposal, routes: dict[int, Route]) -> None:
        stop = Stop(proposal.kind, len(scene[proposal.kind]) + len(new[proposal.kind]))
        new[proposal.kind].append(proposal.value)
        changes.update({path: with_way(route, (stop,), _is_inbound(route)) for path, route in routes.items()})

    for proposal in sorted(proposals, key=lambda proposal: -proposal.gain):
        # Where each ray would get a scatterer anyway, two need little to share one.
        slack = (_NEW_STOP - _ODDS) * (proposal.kind == SCATTERERS and lone_gain < 0)
        if len(proposal.routes) > 1 and proposal.gain > needed - slack and changes.keys().isdisjoint(proposal.routes):
            accept(proposal, proposal.routes)
    for proposal in sorted(proposals, key=lambda proposal: -proposal.own_gain):
        path, route = next(iter(proposal.routes.items()))
        # The RIS's other echoes are known only beside its first arrival, so that needs a source of any kind.
        carries = sources.table.hops[path] == Hop.FIRST and _is_inbound(route)
        is_enough = proposal.own_gain > (min(lone_gain, -_ODDS) if carries else lone_gain)
        if proposal.kind == SCATTERERS and is_enough and sources.routes[path] is None and path not in changes:
            accept(proposal, {path: route})
    return (
        sources.with_routes(changes, with_features(scene, **new, planar=sources.table.setup.planar))
        if changes
        else sources
    )


def _is_inbound(route: Route) -> bool:
    return any(stop.row < 0 for stop in route.inbound)


def _proposals(sources: Sources, scene: Parameters, covariance: Array) -> list[_Proposal]:
    table, loose = sources.table, [path for path in sources.loose if not _is_pinned(sources, path)]
    surest = sorted((path for path in loose if table.nats[path] > _FAINT), key=lambda path: -table.nats[path])
    if not (legs := own_legs(sources, surest)[:_MAX_PROPOSALS]):
        return []
    bounces = bounces_of(table, scene, legs)
    stds = np.sqrt(table.covariances[:, Seen.DELAY, Seen.DELAY]) * table.spans[:, Seen.DELAY] * SPEED_OF_LIGHT
    is_valid = (bounces.excesses > stds[[path for path, *_ in legs]]) & np.isfinite(bounces.directions.sum(1))
    if not (legs := list(compress(legs, is_valid))):
        return []
    found: list[_Proposal] = []
    for kind, values in ((WALLS, wall_parameters(bounces.walls[is_valid])[0]), (SCATTERERS, bounces.points[is_valid])):
        found += _supported(sources, scene, covariance, kind, values, legs, loose)
    return found


def _supported(
    sources: Sources,
    scene: Parameters,
    covariance: Array,
    kind: str,
    values: Array,
    legs: Sequence[tuple[int, Route, bool]],
    loose: Sequence[int],
) -> Iterator[_Proposal]:
    """Each of Q new stops, as its own path places it, with the other paths that it then explains."""
    table, stop, count = sources.table, Stop(kind, -1), len(legs)
    added: dict[str, Any] = {kind: values[:1]}
    trial = with_features(scene, **added).all_free()
    entries, is_old = trial.index(kind)[-1], np.ones(len(trial.free), bool)
    is_old[entries] = False
    is_free = ~is_old
    is_free[is_old], is_free[entries[2]] = scene.free, not table.setup.planar
    vectors = np.tile(trial.vector, (count, 1))
    vectors[:, entries] = values
    trial, is_new = trial.holding(~is_free).at(vectors), ~is_old[is_free]
    routes, paths, indices = _pairs(sources, loose, [(stop,)])
    implied, slopes, facing = Routes(table.setup, trial, routes).measure(trial)

    each, owners = np.arange(count), np.array([path for path, *_ in legs])
    own_routes = [with_way(route, (stop,), is_inbound) for _, route, is_inbound in legs]
    index = each, [routes.index(route) for route in own_routes]
    own_slopes, own_misses = table.slopes(owners, slopes[index]), table.misses(owners, implied[index])
    placing = np.linalg.pinv(own_slopes[..., is_new], rtol=1e-9)
    taken = own_slopes[..., is_new] @ placing
    spare = np.eye(len(OF_PLANE_WAVES)) * table.measured[owners, None] - taken
    errors = table.covariances[owners] + own_slopes[..., ~is_new] @ covariance @ own_slopes[..., ~is_new].mT
    own_gains = gain_of(
        np.vecdot(spare, own_misses[:, None]), spare @ errors @ spare.mT + 1e3 * (np.eye(len(OF_PLANE_WAVES)) - spare)
    )

    # The stop follows its own path's errors and the scene's, and passes both on to the other routes.
    passed = slopes[:, :, OF_PLANE_WAVES][..., is_new] @ placing[:, None]
    by_scene = slopes[:, :, OF_PLANE_WAVES][..., ~is_new] - passed @ own_slopes[:, None][..., ~is_new]
    spread = by_scene @ covariance @ by_scene.mT + passed @ table.covariances[owners, None] @ passed.mT
    implied[..., OF_PLANE_WAVES] += np.vecdot(passed, own_misses[:, None, None])
    gains = table.gains(
        np.tile(paths, count), as_rows(implied[:, indices]), spread[:, indices].reshape(-1, *spread.shape[2:])
    )
    gains = gains.reshape(count, -1) - np.log(np.bincount(indices))[indices] - STOP_PENALTY
    gains[(facing.min(2)[:, indices] < _BEHIND) | (paths == owners[:, None])] = -np.inf
    for row in np.flatnonzero(facing[index].min(1) > _BEHIND):
        members, total = {int(owners[row]): own_routes[row]}, own_gains[row]
        for pair in np.argsort(-gains[row])[: (gains[row] > 0).sum()]:
            if paths[pair] not in members and routes[indices[pair]] not in members.values():
                members[int(paths[pair])], total = routes[indices[pair]], total + gains[row, pair]
        yield _Proposal(kind, values[row], own_gains[row], members, total)
