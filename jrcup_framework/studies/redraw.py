"""Scenes and beams drawn anew for each trial."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, unknown_name
from ..options import option_keys
from ..simulation.scenario import Scenario

Redraw: TypeAlias = str | Callable[[Scenario, np.random.Generator], Scenario]
_SCENE = ("ue", "ris", "clock", "phases")
_NAMES = ("beams", "scene", *_SCENE)
_FIELDS = {
    "beams": ["seed"],
    "ue": ["ue_positions"],
    "ris": ["ris_position", "ris_orientation"],
    "clock": ["clock_biases"],
    "phases": ["direct_phase", "reflected_phase"],
}
_ATTEMPTS = 10_000


def checked(redraw: Redraw | Sequence[Redraw]) -> tuple[Redraw, ...]:
    """The names in a fixed order with "scene" spelt out, then the functions."""
    items = [redraw] if isinstance(redraw, str) or callable(redraw) else list(redraw)
    for item in items:
        if not callable(item) and item not in _NAMES:
            raise unknown_name("thing to redraw", item, _NAMES)
    names = [name for name in ("beams", *_SCENE) if name in items or (name in _SCENE and "scene" in items)]
    return *names, *(item for item in items if callable(item))


def check_against(redraw: Sequence[Redraw], scenario: Scenario, swept: Sequence[str]) -> None:
    if scenario.room is None and ("ue" in redraw or "ris" in redraw):
        raise InputError("positions are redrawn within the room, but the scenario has none; give room_m")
    keys = option_keys(Scenario)
    for name, fields in _FIELDS.items():
        for key in swept:
            if name in redraw and any(key in (field, keys[field]) for field in fields):
                raise InputError(f"{key} is swept, but redrawing {name!r} would replace it; drop one of the two")


def redrawn(scenario: Scenario, redraw: Sequence[Redraw], seed: int) -> Scenario:
    """The scenario of the trial with this seed."""
    rng = np.random.default_rng([seed, 3])
    changes: dict[str, Any] = {}
    if "beams" in redraw:
        changes["seed"] = seed
    if "clock" in redraw and not scenario.monostatic:
        changes["clock_biases"] = rng.random(len(scenario.ue_positions)) / scenario.subcarrier_spacing
    if "phases" in redraw:
        changes["direct_phase"], changes["reflected_phase"] = rng.uniform(0, math.tau, 2)
    scenario = scenario.replace(**changes) if changes else scenario
    if "ue" in redraw or "ris" in redraw:
        scenario = _placed(scenario, redraw, rng)
    for function in redraw:
        if callable(function) and not isinstance(scenario := function(scenario, rng), Scenario):
            raise InputError(f"a redraw function must return a Scenario, not {scenario!r:.60}")
    return scenario


def _placed(scenario: Scenario, redraw: Sequence[Redraw], rng: np.random.Generator) -> Scenario:
    """Uniform over the room and over the RIS's yaw, among the placements in front of the arrays."""
    assert scenario.room is not None
    low, high = scenario.room
    for _ in range(_ATTEMPTS):
        # One UE stands in for all until the RIS is placed, or many UEs would hardly ever all be valid.
        changes: dict[str, Any] = {}
        if "ue" in redraw:
            changes["ue_positions"] = np.tile(rng.uniform(low, high), (len(scenario.ue_positions), 1))
        if "ris" in redraw and len(scenario.ris_positions):
            changes["ris_position"] = [rng.uniform(low, high) for _ in scenario.by_ris]
            tilts = (alone.ris_orientation[:2] for alone in scenario.by_ris)
            changes["ris_orientation"] = [[*tilt, rng.uniform(-math.pi, math.pi)] for tilt in tilts]
        if (placed := _valid(scenario, changes)) is not None:
            break
    else:
        raise InputError("no place in the room is in front of both the BS and the RIS; check room_m")
    ue = 1 if "ue" in redraw else len(placed.ue_positions)
    while ue < len(placed.ue_positions):
        positions = placed.ue_positions.copy()
        positions[ue] = rng.uniform(low, high)
        if (moved := _valid(placed, {"ue_positions": positions})) is not None:
            placed, ue = moved, ue + 1
    return placed


def _valid(scenario: Scenario, changes: dict[str, Any]) -> Scenario | None:
    try:
        return scenario.replace(**changes)
    except InputError:
        return None
