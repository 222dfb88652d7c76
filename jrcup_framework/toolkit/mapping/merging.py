"""Walls and scatterers that several captures agree on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...model.features import wall_parameters, with_features
from ...model.fields import Array
from ...model.parameters import Parameters
from ...model.routes import SCATTERERS, WALLS, Stop, image_slopes, mirrored
from ..algebra import pick
from ..chance import SURE_NATS
from .bounces import bounces_of, with_way
from .findings import LONE_GAIN, stated_walls
from .matching import proposed
from .sources import Sources

_SAME = 14.0
"""A χ² over three coordinates up to which two captures show the same thing."""
_VAGUE = 1.0
"""In m: a glimpse that is known worse than this agrees with too much."""
_MAP_ERROR = 0.01
"""In m: two walls or scatterers that lie within a few times this are one."""
_UNEVEN = 0.003
"""In m: no wall is flatter than this, and no scatterer smaller."""


class Glimpse(NamedTuple):
    """A wall or a scatterer as one capture shows it. A lone ray gives one of each kind."""

    capture: int
    """The capture's number."""
    kind: str
    """"walls" or "scatterers"."""
    place: Array
    """(3,) a scatterer's position, or a reference point's image in a wall."""
    covariance: Array
    """(3, 3) of `place`, in m²."""
    paths: frozenset[int]
    """Those of the capture's table that show it."""
    is_confirmed: bool
    """Whether that capture alone has checked it."""


class Cluster(NamedTuple):
    """The glimpses of one wall (4,) or scatterer (3,)."""

    kind: str
    value: Array
    information: Array
    """On that value."""
    glimpses: list[Glimpse]


def glimpses_of(sources: Sources, capture: int, reference: Array) -> list[Glimpse]:
    """Of all that is not stored yet. The `reference` (3,) is a point inside the room, the same for all captures."""
    whole = proposed(sources, sources.fitted, sources.covariance(), lone_gain=LONE_GAIN)
    users = defaultdict(list)
    for path in whole.explained:
        for stop in whole.own_stops(path):
            users[stop].append(path)
    # A ray that passes two lone stops places neither.
    lone = {
        stop: path
        for stop, (path, *_) in users.items()
        if set(whole.own_stops(path)) - whole.confirmed == {stop} and whole.table.nats[path] > SURE_NATS
    }
    real = {Stop(WALLS, row) for row in stated_walls(whole)} | {
        stop for stop in whole.confirmed if stop.kind == SCATTERERS
    }
    found = _glimpses(whole, {stop: users[stop] for stop in [*(real - whole.stored), *lone]}, capture, reference)
    legs = [
        (path, with_way(route, (), inbound), inbound)
        for stop, path in lone.items()
        for route in filter(None, [whole.routes[path]])
        for inbound in [stop in route.inbound]
    ]
    if not legs:
        return found
    walls = [Stop(WALLS, len(whole.scene[WALLS]) + row) for row in range(len(legs))]
    scene = with_features(
        whole.fitted,
        walls=np.nan_to_num(bounces_of(whole.table, whole.fitted, legs).walls, nan=1),
        planar=whole.table.setup.planar,
    )
    changes = {
        path: with_way(route, (wall,), inbound) for (path, route, inbound), wall in zip(legs, walls, strict=True)
    }
    as_walls = whole.with_routes(changes, scene)
    return found + _glimpses(
        as_walls, {wall: [path] for wall, path in zip(walls, changes, strict=True)}, capture, reference
    )


def _glimpses(sources: Sources, users: Mapping[Stop, list[int]], capture: int, reference: Array) -> list[Glimpse]:
    scene, covariance, found = sources.fitted, sources.whole_covariance(), []
    for stop, paths in users.items():
        value, spread = scene[stop.kind][stop.row], pick(covariance, scene.index(stop.kind)[stop.row])
        if stop.kind == WALLS:
            value, slopes = mirrored(reference, value), image_slopes(reference, value)[1]
            spread = slopes @ spread @ slopes.T
        if np.trace(spread) < (_VAGUE * (1 + (stop.kind == WALLS))) ** 2:
            spread = spread + _UNEVEN**2 * np.eye(3)
            found.append(Glimpse(capture, stop.kind, value, spread, frozenset(paths), stop in sources.confirmed))
    return found


def recurring(glimpses: Sequence[Glimpse], reference: Array, least: int, scene: Parameters) -> list[Cluster]:
    """What at least so many captures agree on and the `scene` lacks, the best supported first. No path counts twice.

    Lone rays count only where the UE has moved enough to tell a wall from a scatterer.
    """
    if len(glimpses) < least:
        return []
    places, covariances = (
        np.array([getattr(glimpse, name) for glimpse in glimpses]) for name in ("place", "covariance")
    )
    kinds, captures = (np.array([getattr(glimpse, name) for glimpse in glimpses]) for name in ("kind", "capture"))

    def squares(place: Array, covariance: Array, kind: str) -> Array:
        offsets = places - place
        found = np.vecdot(offsets, np.linalg.solve(covariances + covariance, offsets[..., None])[..., 0])
        return np.where(kinds == kind, found, np.inf)

    agrees = np.array([squares(*seen) < _SAME for seen in zip(places, covariances, kinds, strict=True)])
    weights = 1.0 + np.array([glimpse.is_confirmed for glimpse in glimpses])
    is_left, is_tried, clusters = np.ones(len(glimpses), bool), np.zeros(len(glimpses), bool), []
    for kind, stored in ((WALLS, mirrored(reference, scene[WALLS])), (SCATTERERS, scene[SCATTERERS])):
        for place in stored:
            is_left &= squares(place, _MAP_ERROR**2 * np.eye(3), kind) > _SAME
    while (support := (agrees & is_left) @ weights * (is_left & ~is_tried)).max() >= least:
        seed = int(support.argmax())
        is_tried[seed], members = True, np.flatnonzero(agrees[seed] & is_left)
        for _ in range(2):
            informations = np.linalg.inv(covariances[members])
            covariance = np.linalg.inv(informations.sum(0))
            place = covariance @ np.vecdot(informations, places[members, None]).sum(0)
            misses = np.where(is_left, squares(place, covariance, kinds[seed]), np.inf)
            near = np.argsort(misses)[: max((misses < _SAME).sum(), 1)]
            members = near[np.unique(captures[near], return_index=True)[1]]
        paths = {(glimpses[member].capture, path) for member in members.tolist() for path in glimpses[member].paths}
        shares = np.array([any((glimpse.capture, path) in paths for path in glimpse.paths) for glimpse in glimpses])
        rivals = shares & (kinds != kinds[seed])
        if len(members) >= least and (weights[members] > 1).any() | (
            (agrees[rivals] & rivals).sum(1).max(initial=0) < len(members)
        ):
            value, slopes = place, np.eye(3)
            if kinds[seed] == WALLS:
                value = wall_parameters(np.append(place - reference, (place - reference) @ (place + reference) / 2))[0]
                slopes = image_slopes(reference, value)[1]
            information = slopes.T @ np.linalg.solve(covariance, slopes)
            clusters.append(
                Cluster(str(kinds[seed]), value, information, [glimpses[member] for member in members.tolist()])
            )
            is_left &= ~shares & (misses > _SAME)
    return clusters
