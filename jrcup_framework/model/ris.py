"""What the receiver knows of one RIS."""

import attrs

from .atoms import AnyArray, layout_field
from .fields import Array, array_field, number_field, std_field


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Ris:
    """What the receiver knows of one RIS. A `Setup` has these fields for its first RIS, with `ris_` in each name."""

    profiles: Array = array_field(("G", "N_R"), dtype=complex)
    """(G, N_R) each cell's reflection in each transmission, amplification included."""
    array: AnyArray = layout_field()
    """The layout of its elements."""
    tilt: Array = array_field((2,), (0.0, 0.0), finite=False)
    """(2,) its Euler angles about x and y in rad. NaN asks for an angle to be estimated."""
    known_yaw: float | None = number_field(None)
    """Its yaw in rad, or None if that is unknown."""
    known_position: Array | None = array_field((3,), None, finite=False)
    """(3,) its position in m, or None if that is unknown."""
    scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    """(N_R, N_R) its coupling matrix `S`, or None."""
    tilt_std: Array = std_field()
    """The std of the error in `tilt`, in rad."""
    known_yaw_std: Array = std_field()
    """The std of the error in `known_yaw`, in rad."""
    known_position_std: Array = std_field()
    """The std of the error in each entry of `known_position`, in m."""

    def __repr__(self) -> str:
        return f"Ris({self.array.label})"


IN_SETUP = {
    name: name.replace("known_", "known_ris_") if name.startswith("known_") else f"ris_{name}"
    for name in attrs.fields_dict(Ris)
}
"""Each field's name in a `Setup`."""
