"""Lower bounds on the RMSE, and the names under which bounds and errors are reported."""

import math
from typing import Any

import attrs
import numpy as np

from .features import Scatterer, Wall
from .fields import Array, array_field

LOCATION_QUANTITIES = ("ue_position_m", "ris_position_m", "ris_yaw_deg", "ris_orientation_deg", "clock_bias_s")
CHANNEL_QUANTITIES = ("direct_aoa_deg", "reflected_aoa_deg", "direct_delay_s", "reflected_delay_s", "ris_cosines")
UE_ORIENTATION = "ue_orientation_deg"
"""Reported only for a UE with an array."""
QUANTITIES = (*LOCATION_QUANTITIES, *CHANNEL_QUANTITIES, UE_ORIENTATION)


def _bound_field() -> Any:
    """NaN is for a RIS where there is none."""
    return attrs.field(converter=float)


@attrs.frozen(kw_only=True, eq=False)
class Bounds:
    """Lower bounds on the RMSE, each the root of a trace of the inverse information.

    A bound is infinite where the data cannot determine the quantity, and zero where it is known.
    """

    ue_positions: Array = array_field(("U",), stacked=True, finite=False)
    """(U,) the bound on each UE's position, in m."""
    ris_position: float = _bound_field()
    """The bound on the first RIS's position, in m."""
    ris_yaw: float = _bound_field()
    """The bound on the first RIS's yaw, in rad."""
    ris_orientation: float = _bound_field()
    """The bound on the angle between the first RIS's true and estimated orientation, in rad."""
    clock_biases: Array = array_field(("U",), stacked=True, finite=False)
    """(U,) the bound on each UE's clock bias, in s."""
    channel: Array = array_field(("B", "U", 5), finite=False)
    """(B, U, 5) the bounds on the direct and the reflected direction in rad, on their delays in s, and on `ϑ`."""
    solutions: int | None = None
    """How many scenes give these same channel parameters, which no bound shows. None if not counted."""
    solutions_in_room: int | None = None
    """How many of those `solutions` lie within the room. None if not counted."""
    other_riss: Array | None = array_field(("R-1", 3), None, finite=False)
    """(R − 1, 3) each further RIS's bound on its position in m, and on its yaw and orientation in rad."""
    bias: "Bounds | None" = None
    """The part of a misspecified bound that no averaging removes. None for other bounds."""
    spread: "Bounds | None" = None
    """The part of a misspecified bound that the noise causes. Its square and that of `bias` add up to the bound's."""
    ue_velocities: Array | None = array_field(("U",), None, stacked=True, finite=False)
    """(U,) the bound on each UE's velocity in m/s, from the Doppler shifts of one burst. None if nothing moves."""
    information: Array | None = attrs.field(default=None, repr=False)
    """What the samples alone tell of `setup.parameters.vector`, which begins with `Scene.vector`.

    Entries that are known exactly have zeros. Over the others, add `setup.parameters.prior_information` and invert, to
    get the covariance behind these bounds.
    """
    ue_orientations: Array | None = array_field(("U",), None, stacked=True, finite=False)
    """(U,) the bound on the angle between each UE's true and estimated orientation, in rad. None without arrays."""
    bs_positions: Array | None = array_field(("B",), None, stacked=True, finite=False)
    """(B,) the bound on each BS's position in m. None if all are known exactly."""
    walls: tuple[Wall, ...] = ()
    """From `map-crlb`: the true walls that are heard, each with its bound as its `std`."""
    scatterers: tuple[Scatterer, ...] = ()
    """From `map-crlb`: the true scatterers likewise."""

    @property
    def _riss(self) -> Array:
        others = () if self.other_riss is None else self.other_riss
        return np.array([(self.ris_position, self.ris_yaw, self.ris_orientation), *others])

    @property
    def ris_positions(self) -> Array:
        """(R,) the bound on each RIS's position, in m."""
        return self._riss[:, 0]

    def to_dict(self) -> dict[str, float]:
        """The bounds by their keys in files, which name the units. Several devices or links give their RMS."""
        channel = np.sqrt((self.channel**2).mean((0, 1))).tolist()
        position, *angles = np.sqrt((self._riss**2).mean(0)).tolist()
        values = [
            math.sqrt((self.ue_positions**2).mean()),
            position,
            *map(math.degrees, angles),
            math.sqrt((self.clock_biases**2).mean()),
            *map(math.degrees, channel[:2]),
            *channel[2:],
        ]
        if self.ue_orientations is not None:
            values.append(math.degrees(math.sqrt((self.ue_orientations**2).mean())))
        return dict(zip(QUANTITIES, values, strict=False))
