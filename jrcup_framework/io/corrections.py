"""What `Calibration.apply` adds to a capture, as variables of its file."""

from typing import Any

import attrs

from ..model.corrections import Corrections
from .axes import Fields, Layout

_LAYOUTS: dict[str, Layout] = {
    "offsets": {"B": None, "parameters": 8},
    "offset_stds": {"B": None, "parameters": 8},
    "correlation": {"rows": None, "columns": None},
    "scatter": {"parameters": 8},
    "misfit": {},
    "places": {"P": None, "xyz": 3},
    "local": {},
    "walls": {"W": None, "plane": 4},
    "wall_stds": {"W": None, "plane": 4},
    "scatterers": {"S": None, "xyz": 3},
    "scatterer_stds": {"S": None, "xyz": 3},
}
KEYS = {name: f"calibration_{name}" for name in _LAYOUTS}
MAP_KEYS = [key for name, key in KEYS.items() if name.startswith(("wall", "scatterer"))]


def read(fields: Fields) -> Corrections | None:
    if not any(key in fields for key in KEYS.values()):
        return None
    found: dict[str, Any] = {
        name: fields.array(key, _LAYOUTS[name]) for name, key in KEYS.items() if key in fields or "offset" in name
    }
    found["local"] = bool(found.get("local"))
    return Corrections(**found)


def variables(corrections: Corrections | None) -> dict[str, Any]:
    values = {} if corrections is None else attrs.asdict(corrections)
    return {KEYS[name]: value for name, value in values.items() if value is not None}
