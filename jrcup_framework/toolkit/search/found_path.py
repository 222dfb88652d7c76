"""One peak of a search, and how sure it is."""

import math
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..algebra import energy
from ..chance import LENIENT_ALARM, MARGIN, best_of_places
from ..signal.rays import RayKind, RayTable

_EXPLAINED = 0.8
"""A path that explains this share of what arrives with it is in the right lobe, and needs no richer search."""


class FoundPath(NamedTuple):
    """One peak of a search."""

    ris: int
    """The RIS that it touches, or −1."""
    place: Array
    """(11,) with the columns of `Ray`."""
    gain: complex
    """As in `RayTable.gains`."""
    nats: float
    """What it would explain, in units of the noise without the diffuse power."""
    gains: Array
    """(G,) all that arrives with it in each transmission, in those units."""
    trials: float
    """How many independent places it was the best of, at its delay."""
    arrival: Array | None = None
    """(2,) the UE's cosines at a coupled RIS."""
    is_near: bool = False
    """Whether it is a curved wave."""

    @property
    def left(self) -> float:
        """What it leaves of its `gains`, and no less than noise would."""
        return max(float(energy(self.gains)) - self.nats, len(self.gains) - 1, 1)

    @property
    def odds(self) -> float:
        """The nats against its being chance, with all else that arrives with it taken as noise."""
        count = max(len(self.gains) - 1 - self.is_near, 1)
        return count * math.log1p(self.nats / self.left) - best_of_places(self.trials, LENIENT_ALARM)

    def added_to(self, rays: RayTable, kind: int = RayKind.OUTBOUND) -> RayTable:
        """The rays with one more, which by way of a RIS is of this `kind`."""
        more = rays.with_path(self.ris, self.place, self.gain, kind)
        return (
            more
            if self.arrival is None or self.ris in rays.detected_riss
            else more.with_arrival(self.ris, self.arrival)
        )


def leaves_much(path: FoundPath) -> bool:
    """Whether so much arrives with a path, beyond it and the noise, that another kind of path may be the right one."""
    beyond_noise = float(energy(path.gains)) - len(path.gains)
    return path.nats < _EXPLAINED * beyond_noise - MARGIN


def centre_phases(setup: Setup, ris: int, place: Array) -> complex:
    """A plane path's phase factor between the arrays' centres, over that between their first elements."""
    slope = place[Ray.BS_COSINES] @ setup.bs_array.centre_slopes + place[Ray.UE_COSINES] @ setup.ue_array.centre_slopes
    if ris != NO_RIS:
        slope += place[Ray.RIS_COSINES] @ setup.by_ris[ris].ris_array.centre_slopes
    return complex(np.exp(1j * slope))
