"""The `true_*` keys of a capture's file. They never reach a `Capture`."""

from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.fields import Array, array_field
from ..model.scene import Scene
from ..model.setup import Setup
from ..options import from_si, to_si
from .axes import Fields
from .files import PathLike, reading
from .variables import read_variables

_KEYS = {
    "ue_positions": "true_ue_position_m",
    "ris_positions": "true_ris_position_m",
    "ris_orientations": "true_ris_orientation_deg",
    "clock_biases": "true_clock_bias_s",
}
_OPTIONAL = {"ue_velocities": "true_ue_velocity_m_s", "ue_orientations": "true_ue_orientation_deg"}
_OPTIONAL |= {"bs_positions": "true_bs_position_m", "bs_orientations": "true_bs_orientation_deg"}


@attrs.frozen(kw_only=True, eq=False)
class PartlyKnown(Scene):
    clock_biases: Array = array_field(("U",), finite=False)


def load_truth(path: PathLike, setup: Setup) -> Scene | None:
    """With NaN for what the file leaves out. None without the UEs' positions."""
    with reading(path) as file:
        fields, parts = Fields(read_variables(file, [*_KEYS.values(), *_OPTIONAL.values()]).values), []
        if _KEYS["ue_positions"] not in fields:
            return None
        for name, key in _KEYS.items():
            shape = setup.parameters[name].shape
            layout = dict(zip(("U" if name in ("ue_positions", "clock_biases") else "R", "xyz"), shape, strict=False))
            layouts = [layout, {}] if name == "clock_biases" else [layout]
            given = to_si(key, fields.array(key, *layouts, finite=False)) if key in fields else np.nan
            parts.append(np.broadcast_to(given, shape))
        if not np.isfinite(parts[0]).all():
            raise InputError("true_ue_position_m holds NaN or infinity; give every UE's position")
        layouts_of = {"ue": {"U": setup.ue_count, "xyz": 3}, "bs": {"B": setup.bs_count, "xyz": 3}}
        optional = {
            name: to_si(key, fields.array(key, layouts_of[name[:2]], finite=False))
            for name, key in _OPTIONAL.items()
            if key in fields
        }
        vector = np.concatenate(parts, axis=None)
        return PartlyKnown.from_vector(vector, ris_count=setup.pose_count, **optional)


def variables(truth: Scene, setup: Setup) -> dict[str, Any]:
    if not isinstance(truth, Scene) or len(truth.vector) != 4 * setup.ue_count + 6 * setup.pose_count:
        raise InputError("truth must be a Scene with this capture's UEs and RISs, such as scenario.scene")
    values = {key: from_si(key, getattr(truth, name)) for name, key in (_KEYS | _OPTIONAL).items()}
    values = {key: value for key, value in values.items() if setup.ris_count or "ris" not in key}
    return {key: value[0] if len(value) == 1 else value for key, value in values.items() if value is not None}
