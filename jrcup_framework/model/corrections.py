"""What a calibration tells the receiver beyond poses and profiles."""

import attrs
import numpy as np

from .fields import Array, array_field, flag_field, number_field
from .layout import Channel

SHARED_NAMES = ("ris_positions", "ris_orientations", "bs_positions", "bs_orientations", "channel_offsets")
"""The parameters that stay fixed over many captures."""
_RANGE_MARGIN = 1.5
"""A factor on the calibrated ranges. A RIS's response changes far more slowly with range than with direction."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Corrections:
    """For one RIS. The offsets and the scatter are added to the channel parameters that the geometry gives."""

    offsets: Array = array_field(("B", 8), stacked=True)
    """Ordered as `ChannelEstimate.vector`: extra delays, and what phase slopes over chains or elements add."""
    offset_stds: Array = array_field(("B", 8), stacked=True)
    correlation: Array | None = array_field(("n", "n"), None)
    """Among the errors of the `SHARED_NAMES`, and then of any walls and scatterers."""
    scatter: Array = array_field((8,), np.zeros(8))
    """The stds of further errors, which differ from place to place."""
    misfit: float = number_field(0.0, at_least=0)
    """The share of the RIS path's energy that the model is known to miss. It is treated as noise."""
    places: Array | None = array_field(("P", 3), None)
    """Where the UE stood during the calibration, in the RIS's frame."""
    local: bool = flag_field(False)
    """Whether the response that was learnt holds only near those places."""
    walls: Array | None = array_field(("W", 4), None)
    wall_stds: Array | None = array_field(("W", 4), None)
    """The map's planes `[n, d]`, each scaled as in `wall_parameters`."""
    scatterers: Array | None = array_field(("S", 3), None)
    scatterer_stds: Array | None = array_field(("S", 3), None)

    def __repr__(self) -> str:
        return f"Corrections(extra delay {self.offsets[0, Channel.REFLECTED_DELAY]:.4g} s)"

    def covers(self, place: Array, beamwidths: Array) -> bool:
        """Whether a place in the RIS's frame lies among the calibrated ones, or within half a beam of them."""
        if self.places is None:
            return True
        ranges, reach = np.linalg.norm(self.places, axis=1), float(np.linalg.norm(place))
        lobes = ((self.places / ranges[:, None])[:, 1:] - place[1:] / reach) / beamwidths
        among = (lobes.min(0) < 0.5).all() and (lobes.max(0) > -0.5).all()
        # Elements and poses hold across a gap. A response to each profile is known only within a beam of a place.
        near = not self.local or np.linalg.norm(lobes, axis=1).min() < 1
        return bool(among and near and ranges.min() / _RANGE_MARGIN < reach < ranges.max() * _RANGE_MARGIN)
