"""GOSPA (Rahmathullah, García-Fernández and Svensson, 2017) with p = 2 and α = 2, for walls and for scatterers."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..model.capture import Capture
from ..model.fields import Array
from ..model.fix import Fix
from ..model.routes import SCATTERERS, WALLS
from ..simulation.scenario import Scenario
from ..toolkit.true_map import TrueMap

CUTOFF = 1.0
"""In m. A stated feature that is further off counts as one that is false and one that is missed."""
_COLUMNS = {"total": "gospa_{}_m", "misplaced": "misplaced_{}_m", "missed": "missed_{}", "false": "false_{}"}
PARTS_OF_GOSPA = tuple(_COLUMNS[part].format(kind) for part in list(_COLUMNS)[1:] for kind in (WALLS, SCATTERERS))


class Gospa(NamedTuple):
    total: float
    """`√(misplaced² + (missed + false) c² / 2)`, in m."""
    misplaced: float
    """The root of the summed squared distances of the pairs, in m."""
    missed: int
    false: int


def gospa(stated: Array, true: Array, cutoff: float = CUTOFF) -> Gospa:
    """Between two sets of points, (n, 3) and (m, 3)."""
    from scipy.optimize import linear_sum_assignment

    squares = np.minimum(((stated[:, None] - true) ** 2).sum(-1), cutoff**2)
    paired = squares[linear_sum_assignment(squares)]
    paired = paired[paired < cutoff**2]
    missed, false = len(true) - len(paired), len(stated) - len(paired)
    return Gospa(math.sqrt(paired.sum() + (missed + false) * cutoff**2 / 2), math.sqrt(paired.sum()), missed, false)


@lru_cache(maxsize=1)
def _heard(scenario: Scenario) -> dict[str, Array]:
    true_map = TrueMap(scenario)
    return {kind: true_map.scene[kind][rows] for kind, rows in true_map.heard_by(1).items()}


def _score(kind: str, part: str, scenario: Scenario, capture: Capture, fix: Fix) -> float:
    true = _heard(scenario)[kind]
    if kind == SCATTERERS:
        return getattr(gospa(np.reshape([point.position for point in fix.scatterers], (-1, 3)), true), part)
    stated = np.reshape([wall.plane for wall in fix.walls], (-1, 4))
    ue = scenario.ue_positions[0]
    return getattr(gospa(_feet(stated, ue), _feet(true, ue)), part)


def _feet(planes: Array, place: Array) -> Array:
    """A wall counts as its point that is nearest to the first UE, so that a wrong direction is an error too."""
    normals = planes[:, :3]
    return normals * ((planes[:, 3] - normals @ place) / (normals**2).sum(1))[:, None]


def map_metrics(scenario: Scenario) -> dict[str, Callable[..., Any]]:
    """For each kind of feature that the scenario's own draw has."""
    try:
        propagations = scenario.realization.propagations
    except Exception:  # It will raise again in each trial, which keeps the message.
        return {}
    kinds = [kind for kind in (WALLS, SCATTERERS) if any(len(getattr(rays, kind)) for rays in propagations)]
    return {column.format(kind): partial(_score, kind, part) for kind in kinds for part, column in _COLUMNS.items()}
