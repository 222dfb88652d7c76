"""What the receiver knows of one RIS."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .atoms import AnyArray, layout_field
from .fields import Array, array_field, checked_array, number_field, std_field

USUAL_TILT_STD = math.radians(1)
"""A RIS that is mounted by eye or with a spirit level leans by about this much."""
_ALIKE = 1 - 1e-6
"""The correlation of two sets of profiles that differ only by a factor and by rounding."""


def with_usual_tilt(record: Any, name: str) -> None:
    """A tilt that nobody gave is not known exactly."""
    if getattr(record, name) is None:
        object.__setattr__(record, name, checked_array((0, 0), name, None))
        if not getattr(record, f"{name}_std").any():
            object.__setattr__(record, f"{name}_std", checked_array(USUAL_TILT_STD, name, None))


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Ris:
    """What the receiver knows of one RIS. A `Setup` has these fields for its first RIS, with `ris_` in each name."""

    profiles: Array = array_field(("G", "N_R"), dtype=complex)
    """(G, N_R) each cell's reflection in each transmission, amplification included."""
    array: AnyArray = layout_field()
    """The layout of its elements."""
    tilt: Any = array_field((2,), None, finite=False)
    """(2,) its Euler angles about x and y in rad. NaN asks for an angle to be estimated. By default they are 0 ± 1°."""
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
    transmission_profiles: Array | None = array_field(("G", "N_R"), None, dtype=complex)
    """(G, N_R) for a RIS that also transmits: what a ray gets that leaves on the other side."""

    def __attrs_post_init__(self) -> None:
        with_usual_tilt(self, "tilt")

    def __repr__(self) -> str:
        return f"Ris({self.array.label})"


IN_SETUP = {
    name: name.replace("known_", "known_ris_") if name.startswith("known_") else f"ris_{name}"
    for name in attrs.fields_dict(Ris)
}
"""Each field's name in a `Setup`."""


def faces_of(reflected: Sequence[Array], transmitted: Sequence[Array | None]) -> list[tuple[int, int]]:
    """The RIS and the side of each *face*, from each RIS's two sets of profiles. See `Setup.face_sides`.

    Where the two sets differ only by a factor, the samples cannot tell the sides apart, so they are one face.
    """
    fronts, backs = [], []
    for ris, (front, back) in enumerate(zip(reflected, transmitted, strict=True)):
        is_alike = back is not None and abs(np.vdot(front, back)) > _ALIKE * np.linalg.norm(front) * np.linalg.norm(
            back
        )
        fronts.append((ris, 0 if is_alike else 1))
        if back is not None and back.any() and not is_alike:
            backs.append((ris, -1))
    return fronts + backs
