"""The keys of a capture on what is known of the BSs, the UEs and the room."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.fields import Array
from ..model.setup import SURVEYED, Setup
from ..options import from_si, to_si
from . import corrections
from .axes import Fields

TOLD_KEYS = {
    "bs_positions": "bs_position_m",
    "bs_orientations": "bs_orientation_deg",
    "known_clock_biases": "known_clock_bias_s",
    "room": "room_m",
    "known_ue_positions": "known_ue_position_m",
    "bs_position_std": "bs_position_std_m",
    "bs_orientation_std": "bs_orientation_std_deg",
    "known_ue_position_std": "known_ue_position_std_m",
    "known_clock_bias_std": "known_clock_bias_std_s",
    "known_ue_orientations": "known_ue_orientation_deg",
    "known_ue_orientation_std": "known_ue_orientation_std_deg",
    "known_correlation": "known_correlation",
    "monostatic": "monostatic",
    "known_line_of_sight": "known_line_of_sight",
}


def read_bs_positions(fields: Fields) -> Array:
    """(B, 3) with NaN for what is unknown."""
    if not fields.flag("monostatic"):
        return fields.array("bs_position_m", {"B": None, "xyz": 3}, finite=False)
    if "bs_position_m" in fields:
        raise InputError("bs_position_m is given, but a monostatic BS is at the UE; give known_ue_position_m instead")
    return np.full((1, 3), np.nan)


def read_told(fields: Fields, ue_count: int, *, bs_turns: bool, ue_turns: bool) -> dict[str, Any]:
    """The fields of a `Setup`. The orientation of a device counts only if it measures directions."""
    positions = read_bs_positions(fields)
    of_bss, of_ues = {"B": len(positions), "xyz": 3}, {"U": ue_count, "xyz": 3}
    fields = fields if bs_turns else fields.with_defaults(bs_orientation_deg=np.zeros(positions.shape))
    told: dict[str, Any] = {name: fields.flag(name) for name in ("monostatic", "known_line_of_sight")}
    told |= {
        "bs_positions": positions,
        "bs_orientations": np.radians(fields.array("bs_orientation_deg", of_bss, finite=False)),
    }
    values = {"known_clock_biases": {"U": ue_count}, "known_ue_positions": of_ues}
    stds = {
        "bs_position_std": of_bss,
        "bs_orientation_std": of_bss,
        "known_ue_position_std": of_ues,
        "known_clock_bias_std": {"U": ue_count},
    }
    if ue_turns:
        values["known_ue_orientations"] = stds["known_ue_orientation_std"] = of_ues
    for name, shape in values.items():
        if (key := TOLD_KEYS[name]) in fields:
            known = to_si(key, fields.array(key, shape, shape | {"U": 1}, finite=False))
            told[name] = np.broadcast_to(known, tuple(shape.values()))
    told |= {
        name: to_si(key, fields.stds(key, shape)) for name, shape in stds.items() if (key := TOLD_KEYS[name]) in fields
    }
    for name, layout in {
        "room": {"corners": 2, "xyz": 3},
        "known_correlation": {"rows": None, "columns": None},
    }.items():
        if TOLD_KEYS[name] in fields:
            told[name] = fields.array(TOLD_KEYS[name], layout)  # type: ignore[arg-type]
    return told | {"corrections": corrections.read(fields)}


def told_variables(setup: Setup) -> dict[str, Any]:
    if setup.constraints:
        raise InputError("the set-up's constraints are code, and cannot be saved; add them again after loading")
    variables = corrections.variables(setup.corrections)
    for name, key in TOLD_KEYS.items():
        value = getattr(setup, name)
        if value is not None and value is not False and (name not in SURVEYED or np.any(value)):
            variables[key] = from_si(key, value)
    return {key: value for key, value in variables.items() if not (setup.monostatic and key == "bs_position_m")}
