"""Starts for a scene that do not take every first arrival for a line of sight.

An echo that measures more numbers than its bounce has unknowns checks the devices by itself. So do those from a RIS to
a BS's array, which give the RIS's pose and some walls without any UE.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ...model.features import with_features
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.headings import turned
from ...model.layout import Seen
from ...model.path import NO_RIS
from ...model.routes import SCATTERERS, Route, Stop
from ...model.triangle import JUST_BEHIND
from ..algebra import energy
from ..chance import AMBIGUITY_MARGIN
from ..scene.drawing import drawn
from ..scene.evidence import Evidence, Hop
from ..scene.multistart import descend, promising, roughened, unplaced
from ..scene.problem import SceneProblem
from .bounces import bounces_of
from .sources import Sources
from .table import PathTable

_MAX_ECHOES, _MAX_SEEDS = 12, 16
_SAME_PLACE, _SAME_ANGLE = 0.15, 0.03
"""In m and rad. Few echoes may leave the pose open along a valley, which the seeds then sample so finely."""
_DRAWS, _DESCENTS, _ITERATIONS = 256, 40, 8
_COARSE = 0.3
"""In main lobes: the errors under which the first descents go, so that they find their way from far off."""
_TRUSTED = 16.0
"""A rough χ² up to which an echo counts as a single bounce."""


def seeds(table: PathTable, *, with_direct: bool) -> Iterator[Sources]:
    """With the RISs' first arrivals straight, and `with_direct` the others too. Echoes count where they fit."""
    setup, told = table.setup, Sources.straight(table, table.setup.parameters)
    is_straight = (table.hops == Hop.FIRST) & [route.ris != NO_RIS or with_direct for route in table.routes]
    has_spare = (
        (table.measured.sum(1) > 3 - setup.planar) & ~np.isin(table.hops, [Hop.INBOUND, Hop.BOTH]) & ~is_straight
    )
    echoes = sorted(np.flatnonzero(has_spare).tolist(), key=lambda path: -table.nats[path])[:_MAX_ECHOES]
    legs, first = [(path, table.routes[path], False) for path in echoes], len(told.scene[SCATTERERS])
    routes = {path: table.routes[path] for path in np.flatnonzero(is_straight).tolist()}
    routes |= {path: route._replace(arriving=(Stop(SCATTERERS, first + n),)) for n, (path, route, _) in enumerate(legs)}
    if not routes:
        return
    scene = with_features(told.scene, scatterers=np.ones((len(legs), 3)), planar=setup.planar)
    alone = [_alone(table, path, route) for path, route in routes.items()]
    problem = SceneProblem(setup, [roughened(setup, link) for link in alone], scene, tolerant=True)
    coarse = problem.with_links([roughened(setup, link, _COARSE) for link in alone])
    rng = np.random.default_rng(0)
    # Each device that no straight path puts on a line needs many more draws.
    rounds = (
        1
        if {route.ue for route in table.routes} == {table.routes[path].ue for path in np.flatnonzero(is_straight)}
        else 4
    )
    draws = np.concatenate([_drawn(table, problem, legs, rng) for _ in range(rounds)])
    batch = descend(coarse, promising(coarse, draws, _DESCENTS * rounds), _ITERATIONS)
    batch = descend(problem, batch.vectors, _ITERATIONS)
    # Without a direct path the UE may only stand for its image, so it tells no two seeds apart.
    names = ["ris_positions", "ris_orientations", *["ue_positions"] * (with_direct or not setup.ris_count)]
    order = np.argsort(batch.costs)[: (batch.costs < batch.costs.min() + AMBIGUITY_MARGIN).sum()]
    ends, kept = problem.start.at(batch.vectors[order]), list[int]()
    for index in range(len(order)):
        offsets = ends.at(ends.vector[kept]).offset(ends.vector[index])
        apart = [
            abs(ends.part(name, offsets)).max((1, 2)) / (_SAME_ANGLE if "orient" in name else _SAME_PLACE)
            for name in names
        ]
        kept += [index] if len(kept) < _MAX_SEEDS and np.max(apart, 0).min(initial=2) > 1 else []
    shown = problem.paths.routes_in(ends).measure(ends.at(ends.vector[kept]), slopes=False)
    misfits = [energy(link.nearest(shown.values[:, path, link.entries])[1]) for path, link in enumerate(problem.links)]
    for index, fits in zip(kept, (np.transpose(misfits) < _TRUSTED) & (shown.facing.min(2) > JUST_BEHIND), strict=True):
        if fits.any():
            blank = Sources.straight(table, scene.at(ends.vector[index]), is_assumed=False)
            yield blank.with_routes(dict(compress(routes.items(), fits)))


def _alone(table: PathTable, path: int, route: Route) -> Evidence:
    link = int(np.searchsorted(table.firsts, path, "right")) - 1
    return table.links[link].take(np.array([path - table.firsts[link]]), [route])


def _drawn(
    table: PathTable, problem: SceneProblem, legs: Sequence[tuple[int, Route, bool]], rng: np.random.Generator
) -> Array:
    new, routes = unplaced(problem), problem.paths.routes
    scene = problem.start.at(drawn(problem, np.tile(problem.start.vector, (_DRAWS, 1)), new, rng))
    if not legs:
        return scene.vector
    bounces, is_unseen = bounces_of(table, scene, legs), np.zeros(len(new), bool)
    for ue in {route.ue for route in routes} - {route.ue for route in routes if not route.arriving}:
        # No straight path has set this UE's clock or turned its array.
        bias, of_ue = scene.index("clock_biases")[ue], [route.ue == ue for _, route, _ in legs]
        reach = bounces.lengths[:, of_ue][:, 0] - bounces.excesses[:, of_ue][:, 0]
        lags = table.misses([path for path, *_ in legs], table.seen[legs[of_ue.index(True)][0]])[of_ue, Seen.DELAY]
        first = table.seen[legs[of_ue.index(True)][0], Seen.DELAY] + (lags * table.spans[legs[0][0], Seen.DELAY]).min()
        if new[bias]:
            scene.vector[:, bias] = first - reach * (1 + 2 * rng.random(_DRAWS) ** 2) / SPEED_OF_LIGHT
        if "ue_orientations" in scene:
            is_unseen[scene.index("ue_orientations")[ue]] = True
    bounces = bounces_of(table, scene, legs)
    points = bounces._replace(excesses=np.maximum(bounces.excesses, 0.01)).points
    scene[SCATTERERS][:, -len(legs) :] = np.nan_to_num(points)
    if table.setup.planar:
        scene[SCATTERERS][:, -len(legs) :, 2] = scene["bs_positions"][:, :1, 2]
    seen = np.concatenate([link.by_path() for link in problem.links])
    return turned(table.setup, scene, routes, seen, new & is_unseen).vector
