"""How finely a link tells places apart."""

from typing import Any, NamedTuple

import numpy as np

from ...model.arrays import NO_PERIOD
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.layout import Ray
from ...model.setup import Setup


class Lobes(NamedTuple):
    """Each array has the columns of `Ray`, a row for each RIS, and a last one for the paths that touch none."""

    widths: Array
    """Of the main lobe. A curvature of 1/m or a roll of a radian is as large as any."""
    periods: Array
    """What each entry is known modulo."""
    is_measured: Array
    """Marks the entries of a plane path that the link can show."""

    @classmethod
    def of(cls, setup: Setup, ue: int) -> "Lobes":
        """For the links of one UE."""
        shape, band = (setup.face_count + 1, Ray.SIZE), setup.bands[ue]
        widths, periods, is_measured = np.ones(shape), np.full(shape, NO_PERIOD), np.zeros(shape, bool)
        by_axis: list[tuple[Any, ...]] = [
            (Ray.BS_COSINES, setup.bs_array.beamwidths, setup.bs_array.periods, setup.antennas.at_bs),
            (Ray.DELAY, band.resolution, band.delay_period, len(band.used) > 1),
            (Ray.DOPPLER, setup.doppler_resolution, 1 / setup.interval, True),
            (Ray.UE_COSINES, setup.ue_array.beamwidths, setup.ue_array.periods, setup.antennas.at_ue),
        ]
        for entries, width, period, shown in by_axis:
            widths[:, entries], periods[:, entries], is_measured[:, entries] = width, period, shown
        for ris, array in enumerate(alone.ris_array for alone in setup.by_ris):
            widths[ris, Ray.RIS_COSINES], periods[ris, Ray.RIS_COSINES] = array.beamwidths, array.periods
            is_measured[ris, Ray.RIS_COSINES] = array.extends
            widths[ris, Ray.BS_CURVATURE : Ray.ROLL] = 1 / max(array.radius**2 * SPEED_OF_LIGHT / setup.carrier, 1)
        return cls(widths, periods, is_measured)

    def apart(self, ris: int | Array, first: Array, second: Array) -> Array:
        """(..., 11) how far the places of two paths by way of this RIS are apart, in main lobes; 0 if not measured."""
        return abs(wrap(first - second, self.periods[ris])) * (self.is_measured[ris] / self.widths[ris])
