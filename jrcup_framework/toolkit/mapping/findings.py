"""What a fix states of its echoes: the walls, the scatterers and the blocked hops."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.features import with_features
from ...model.fields import Array
from ...model.parameters import Parameters
from ...model.reasons import Doubt
from ...model.routes import SCATTERERS, WALLS, Leg, Routes, Stop, mirrored, sightline
from ...model.setup import Setup
from ..algebra import energy, unit
from ..chance import LENIENT_ALARM, SURE_NATS, noise_ceiling
from ..scene.evidence import Hop
from ..scene.hypotheses import Hypothesis, weigh
from ..scene.solutions import stated_features
from ..scene.solving import solve
from .bounces import bounces_of, own_legs
from .matching import proposed
from .sources import Sources

LONE_GAIN = -3.0
"""In nats: a sure ray that nothing else explains is given a scatterer unless its own values speak against one."""
_BEYOND = 0.1
"""In m: a bounce that lies so far behind a wall is hidden by it, and stands for two."""
_PARALLEL, _MOVED = math.cos(math.radians(10)), 1.0
"""A new wall within this angle and distance in m of a stored one that is not heard is that wall, moved."""
_SAME_WALL = 0.02
"""In m: a stored wall that is missed by less has not moved."""
_STRAINED = 4.0
"""If half of the paths need their variances raised by this factor, it is the model that does not fit."""


class Findings(NamedTuple):
    """Of one `Hypothesis`."""

    sources: Sources
    fields: dict[str, Any]
    """Of its `Solution`."""
    notes: list[str]
    uses_echoes: bool
    """Whether the scene rests on more, or on other, than the first arrivals."""
    is_strained: bool
    doubt: str


def hypothesis_of(sources: Sources) -> Hypothesis:
    """Weighed, with the odds that its paths would fit so well by chance."""
    found = sources.fit if sources.fit.converged else solve(sources.problem.factors, sources.fit.scene)
    hypothesis = weigh(sources.problem, found, sources.penalty)
    uses_echoes = sources.routes != Sources.straight(sources.table, sources.scene).routes
    doubt = Doubt.EARLIER_PATH if sources.early_paths else ""
    is_strained = bool(np.median(sources.factors[sources.explained]) > _STRAINED)
    return hypothesis._replace(findings=Findings(sources, {}, [], uses_echoes, is_strained, doubt))


def with_map(hypothesis: Hypothesis) -> Hypothesis:
    """With the fields of its solution. A scatterer that only one ray shows is among them, and does not move the fix."""
    sources = hypothesis.findings.sources
    whole = (
        proposed(sources, sources.fitted, sources.covariance(), lone_gain=LONE_GAIN)
        if not hypothesis.confined
        else sources
    )
    factor = scatter_factor(sources)
    scene, covariance = whole.fit.scene, whole.fit.covariance() * factor
    walls = stated_walls(whole)
    scatterers = [
        stop.row for stop in sorted(whole.legs) if stop.kind == SCATTERERS and _is_a_target(whole, stop, walls)
    ]
    fields = stated_features(scene, covariance, walls, scatterers) | {"blocked": list(map(str, sources.blocked))}
    findings = hypothesis.findings._replace(fields=fields, notes=list(moved_walls(whole).values()))
    return hypothesis._replace(findings=findings, covariance=hypothesis.covariance * factor)


def scatter_factor(sources: Sources) -> float:
    """On the covariance, where the paths miss their routes by more than chance: χ² over its degrees of freedom."""
    count = len(sources.fit.residual) - sources.fit.jacobian.shape[1]
    is_more = count > 0 and sources.fit.misfit / 2 > noise_ceiling(count / 2, 1, LENIENT_ALARM)
    return sources.fit.misfit / count if is_more else 1.0


def _ends(scene: Parameters, setup: Setup, leg: Leg) -> list[Array]:
    bss = scene["ue_positions" if setup.monostatic else "bs_positions"]
    places = zip((scene["ue_positions"], scene["ris_positions"], bss), leg, strict=True)
    return [positions[index] for positions, index in places if index >= 0]


def _depths(scene: Parameters, walls: Sequence[int], point: Array) -> Array:
    """In m, how far a point lies behind each of these walls, as the first UE sees them."""
    planes = scene[WALLS][list(walls)]
    heights = [
        (planes[:, :3] @ place - planes[:, 3]) / np.sqrt(energy(planes[:, :3]))
        for place in (point, scene["ue_positions"][0])
    ]
    return -heights[0] * np.sign(heights[1])


def stated_walls(sources: Sources) -> list[int]:
    """The confirmed walls in use, but for those whose every bounce lies behind another."""
    scene = sources.fit.scene
    walls = [stop for stop in sorted(sources.legs) if stop.kind == WALLS and stop in sources.confirmed]

    def is_hidden(wall: Stop, leg: Leg) -> bool:
        (first, last), plane = _ends(scene, sources.table.setup, leg), scene[WALLS][wall.row]
        ray = sightline(first, last, [plane])
        bounce = first + ray * (plane[3] - plane[:3] @ first) / (plane[:3] @ ray)
        return bool((_depths(scene, [other.row for other in walls if other != wall], bounce) > _BEYOND).any())

    def is_real(wall: Stop) -> bool:
        if all(is_hidden(wall, leg) for leg in sources.legs[wall]):
            return False
        # The UE's two hops also share the image of a double bounce, which the RIS's hop to the BS would belie.
        has_doubles = any(len(sources.own_stops(path)) > 1 for path in sources.explained)
        has_doubles |= (sources.table.nats[sources.loose] > SURE_NATS).sum() > len(walls)
        is_shared = all(leg.ue >= 0 for leg in sources.legs[wall])
        return not (has_doubles and is_shared and _hops_that_hear(sources, scene, wall) > len(sources.legs[wall]))

    return [wall.row for wall in walls if wall in sources.stored or is_real(wall)]


def _hops_that_hear(sources: Sources, scene: Parameters, wall: Stop) -> int:
    routes = {route for path in sources.explained for route in sources.options(path, [(wall,)])}
    return int((Routes(sources.table.setup, scene, list(routes)).measure(scene, slopes=False).facing.min(1) > 0).sum())


def _is_a_target(sources: Sources, stop: Stop, walls: Sequence[int]) -> bool:
    """One ray alone may as well come off a wall. In a room, it is a scatterer only if that wall would have shown."""
    if stop in sources.confirmed:
        return True
    table, scene = sources.table, sources.fit.scene
    path = next(path for path in sources.explained if stop in sources.own_stops(path))
    if (
        table.nats[path] < SURE_NATS
        or table.measured[path].sum() < 3 - table.setup.planar
        or table.hops[path] in (Hop.FIRST, Hop.BOTH)
    ):
        return False
    if not walls:
        return True
    if (_depths(scene, walls, scene[SCATTERERS][stop.row]) > -_BEYOND).any():
        return False
    mirror = with_features(scene, walls=bounces_of(table, scene, own_legs(sources, [path])[:1]).walls)
    return _hops_that_hear(sources, mirror, Stop(WALLS, len(scene[WALLS]))) > 1


def moved_walls(sources: Sources) -> dict[int, str]:
    """By the row of each stored wall that is no longer heard, and that has a new one beside it: a note."""
    scene, found = sources.fit.scene, {}
    ue, planes = scene["ue_positions"][0], scene[WALLS]
    feet = (mirrored(ue, planes) - ue) / 2
    for old in (stop.row for stop in sorted(sources.stored - sources.legs.keys()) if stop.kind == WALLS):
        for new in (stop.row for stop in sources.confirmed - sources.stored if stop.kind == WALLS):
            apart = math.dist(feet[old], feet[new])
            if unit(feet[old]) @ unit(feet[new]) > _PARALLEL and _SAME_WALL < apart < _MOVED:
                found[old] = f"wall {old} of the map has moved by {apart:.2g} m, and is not used; calibrate again"
    return found
