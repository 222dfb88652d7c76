"""From a scene that explains some paths to one that explains all that it can: match, propose, fit and prune in turn."""

import math
from collections.abc import Hashable

import attrs
import numpy as np

from ...model.fields import Array
from ...model.layout import OF_PLANE_WAVES, Seen
from ..deadline import is_out_of_time
from ..scene.evidence import Hop
from ..scene.solving import if_released
from .matching import matched, proposed
from .sources import BEND, STOP_PENALTY, Sources
from .table import excess_factor, misfit_nats

_ROUNDS, _PRUNINGS = 8, 12
_UNBENT = math.log(20)
_HOPELESS = 100.0
"""A χ² for each value that no path alone is to blame for, and that no further path can mend."""


def grown(sources: Sources, covariance: Array | None = None) -> Sources:
    """Matches, proposes, fits and prunes until no further path is explained.

    Sources that explain nothing yet need the `covariance` of their scene's free entries.
    """
    tried = set()
    for _ in range(_ROUNDS):
        if covariance is None:
            if not (sources := pruned(sources)).explained:
                break
            if sources.fit.misfit > _HOPELESS * len(sources.fit.residual):
                return sources
            scene, covariance = sources.fitted, sources.covariance()
        else:
            scene = sources.scene
        if (key := outline(sources)) in tried or is_out_of_time():
            return _with_bends(sources)
        tried.add(key)
        larger = proposed(matched(sources, scene, covariance), scene, covariance)
        if larger.routes == sources.routes:
            return _with_bends(sources)
        sources, covariance = larger, None
    return _with_bends(pruned(sources))


def _with_bends(sources: Sources) -> Sources:
    """An obstructed ray's direction counts in full only where the other paths show that it has not been bent."""
    table, bent = sources.table, set()
    for row, path in enumerate(sources.explained if not table.setup.known_line_of_sight else ()):
        if table.is_obstructed[path] and sources.routes[path] == table.routes[path]:
            scales = BEND * math.sqrt(math.tau) / table.spans[path] * (OF_PLANE_WAVES != Seen.DELAY)
            squares, _, gain = if_released(sources.fit, sources.columns[row] * scales)
            bent |= {path} if gain - squares / 2 < _UNBENT else set()
    return attrs.evolve(sources, scene=sources.fitted, bent=frozenset(bent)) if bent else sources


def outline(sources: Sources) -> Hashable:
    """What is explained, without the numbers of the stops. It comes again if a path is taken and pruned in turn."""
    return tuple(
        route and tuple(stop.kind for stop in sources.own_stops(path)) for path, route in enumerate(sources.routes)
    )


def pruned(sources: Sources) -> Sources:
    """Fitted. One by one, a path that the others contradict counts for less, or is left unexplained."""
    table = sources.table
    for _ in range(_PRUNINGS):
        if not sources.explained:
            break
        squares, counts, volumes = if_released(sources.fit, sources.columns)
        factors = excess_factor(squares, counts)
        if table.setup.known_line_of_sight:
            factors[table.hops[sources.explained] == Hop.FIRST] = 1
        if (factors == 1).all():
            break
        worst = int(np.where(factors > 1, squares - counts, -np.inf).argmax())
        path, scaled = sources.explained[worst], sources.factors.copy()
        scaled[path] *= factors[worst]
        penalty = STOP_PENALTY * max(len(sources.own_stops(path)), 1) + math.log(sources.factors[path])
        if volumes[worst] - misfit_nats(squares[worst], counts[worst]) < penalty or scaled[path] > 1e4:
            sources = sources.with_routes({path: None}, sources.fitted)
        else:
            sources = attrs.evolve(sources, scene=sources.fitted, factors=scaled)
    return sources
