"""One path of a link, as the stages hand it on."""

import math

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array, array_field, flag_field, number_field
from .layout import Seen

NO_RIS = -1
"""Stands for the RIS of a path that touches none."""


@attrs.frozen(kw_only=True, eq=False)
class Path:
    """One path of a link: its delay, and whatever else the link can measure of it."""

    bs_cosines: Array | None = array_field((2,), None)
    """Its direction at the BS, or None where that was not measured, as with one antenna.

    For an array that is not flat, this and `ue_cosines` hold the azimuth and the elevation in rad.
    """
    delay: float = number_field()
    """The path's delay in s, clock bias included."""
    ris_cosines: Array | None = array_field((2,), None)
    """(2,) `ϑ`, the sum of the path's two directions at a RIS; None for a path that touches none."""
    gain: complex = attrs.field(default=0j, converter=complex)
    """The path's complex amplitude, in the scale of the samples."""
    ris_index: int = number_field(0, whole=True, at_least=0)
    """The RIS that the path touches, counted from 0."""
    ue_range: float | None = number_field(None, above=0)
    """The UE's distance from the RIS in m, where the wave is curved enough to show it."""
    arrival_cosines: Array | None = array_field((2,), None)
    """(2,) the UE's direction at the RIS, where mutual coupling tells it apart from the sum `ϑ`."""
    line_of_sight: bool = flag_field(False)
    """Marks the direct path, or a RIS's straight one. Where none is marked, the earliest is taken."""
    rays: tuple[int, int] | None = None
    """For an echo by way of a RIS: numbers for its ray from the UE and its ray to the BS, with 0 for a line of sight.

    Paths with the same number share that ray.
    """
    curvatures: Array | None = array_field((3,), None)
    """For an echo of curved waves, in 1/m: at the BS, as it leaves the RIS, and as it reaches the RIS."""
    doppler: float | None = number_field(None)
    """Its shift in Hz, or in turns a transmission where the set-up gives no times. None for a path that stands still.

    The oscillator's offset adds to all paths alike, so only the differences within a link tell of motion.
    """
    ue_cosines: Array | None = array_field((2,), None)
    """(2,) the path's direction at a UE that has an array: towards the BS, the RIS or the echo's scatterer."""
    error_root: Array | None = array_field((Seen.SIZE, "k"), None)
    """(13, k) the errors of its `seen` values, as sums over k unit errors that the paths of one candidate share.

    The localizers work it out from the samples where it is None. A row of zeros marks what is not measured.
    """
    nats: float = number_field(math.inf, finite=False)
    """What the fit would lose without this path."""

    def __attrs_post_init__(self) -> None:
        if self.ris_cosines is None and (self.ris_index or self.ue_range or self.arrival_cosines is not None):
            raise InputError("ris_index, ue_range and arrival_cosines are for a RIS's path; give ris_cosines too")

    @property
    def ris(self) -> int:
        """The `ris_index` of a path by way of a RIS, and −1 for any other."""
        return NO_RIS if self.ris_cosines is None else self.ris_index

    @property
    def seen(self) -> Array:
        """(13,) its values in the order of `jf.model.Seen`, with 0 for what it does not state."""
        values = np.zeros(Seen.SIZE)
        stated: list[tuple[int | slice, Array | float | None]] = [
            (Seen.BS_COSINES, self.bs_cosines),
            (Seen.DELAY, self.delay),
            (Seen.RIS_COSINES, self.ris_cosines),
            (Seen.UE_COSINES, self.ue_cosines),
            (Seen.ARRIVAL_COSINES, self.arrival_cosines),
            (Seen.RIS_CURVATURE, self.ue_range and 1 / self.ue_range),
        ]
        for entries, value in stated:
            if value is not None:
                values[entries] = value
        return values
