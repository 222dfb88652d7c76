"""What the receiver knows of one RIS."""

import attrs

from .atoms import AnyArray, layout_field
from .fields import Array, array_field, number_field, std_field


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Ris:
    """The fields that a `Setup` has for its first RIS, without `ris_` in their names. SI units and radians."""

    profiles: Array = array_field(("G", "N_R"), dtype=complex)
    array: AnyArray = layout_field()
    tilt: Array = array_field((2,), (0.0, 0.0), finite=False)
    known_yaw: float | None = number_field(None)
    known_position: Array | None = array_field((3,), None, finite=False)
    scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    tilt_std: Array = std_field()
    known_yaw_std: Array = std_field()
    known_position_std: Array = std_field()

    def __repr__(self) -> str:
        return f"Ris({self.array.label})"


IN_SETUP = {
    name: name.replace("known_", "known_ris_") if name.startswith("known_") else f"ris_{name}"
    for name in attrs.fields_dict(Ris)
}
"""Each field's name in a `Setup`."""
