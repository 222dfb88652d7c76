"""The rays of a link's three hops as a table. Each path by way of the RIS is a pair of two of them."""

from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Place
from ..signal.rays import Pairs, RayKind


class HopRays(NamedTuple):
    """A path's place is the sum of its two rays' places, and its gain the product of their gains.

    Only sums and products show in the samples. So the last row is the reference: an inbound ray with the place 0 and
    the gain 1. An outbound ray's row is then that of its path with the reference, and an inbound ray's is an offset.
    """

    places: Array
    """(n, 5) with the columns of `Place.PLANE`."""
    kinds: Array
    """(n,) of `RayKind`, in rising order."""
    gains: Array
    """(n,) with the phases at the middle of the band and of the RIS, where a small move leaves them as they are."""

    @classmethod
    def lines_of_sight(cls, direct: Array, reflected: Array) -> "HopRays":
        """From the places (3,) and (5,) of the two paths."""
        places = np.zeros((len(RayKind), len(reflected)))
        places[RayKind.STATIC, Place.AT_BS], places[RayKind.OUTBOUND] = direct, reflected
        return cls(places, np.array(RayKind), np.array([0, 0, 1], complex))

    @property
    def reference(self) -> int:
        return len(self.kinds) - 1

    @property
    def live(self) -> Array:
        """(n, 5) the entries of the places that are unknown."""
        live = np.ones(self.places.shape, bool)
        live[self.kinds == RayKind.STATIC, Place.RIS_COSINES] = False
        live[self.kinds == RayKind.INBOUND, Place.BS_COSINES] = False
        live[self.reference] = False
        return live

    def of_kind(self, kind: int) -> Array:
        return np.flatnonzero(self.kinds == kind)

    def take(self, chosen: Array) -> "HopRays":
        return HopRays(self.places[chosen], self.kinds[chosen], self.gains[chosen])

    def joined(self, places: Any, kinds: Any, gains: Any) -> "HopRays":
        """With more rays, each before those of its kind."""
        both = HopRays(*map(np.concatenate, zip((places, kinds, gains), self, strict=True)))
        return both.take(np.argsort(both.kinds, kind="stable"))

    def referred_to(self, inbound: int) -> "HopRays":
        """The same paths, with another inbound ray as the reference. The two change rows."""
        order, signs = np.arange(len(self.kinds)), np.array([0, 1, -1])[self.kinds]
        order[[inbound, self.reference]] = self.reference, inbound
        places = self.places + signs[:, None] * self.places[inbound]
        return HopRays(places, self.kinds, self.gains * self.gains[inbound] ** signs).take(order)

    def pairs(self) -> Pairs:
        """Every path, in the order of the arriving rays."""
        arriving, inbound = np.flatnonzero(self.kinds != RayKind.INBOUND), self.of_kind(RayKind.INBOUND)
        rows, columns = np.nonzero((self.kinds[arriving, None] == RayKind.OUTBOUND) | (inbound == self.reference))
        return Pairs(arriving[rows], inbound[columns])

    def paths(self, pairs: Pairs) -> tuple[Array, Array]:
        """The places (P, 5) and the gains (P,) of these paths."""
        arriving, inbound = pairs
        return self.places[arriving] + self.places[inbound], self.gains[arriving] * self.gains[inbound]

    def with_path_at(self, arriving: int, inbound: int, place: Array) -> "HopRays":
        """With one path moved to an alias. The paths that share only one of its rays keep their `ϑ`."""
        places, shift = self.places.copy(), place - self.places[arriving] - self.places[inbound]
        places[arriving] += shift
        if self.kinds[arriving] == RayKind.OUTBOUND:
            others = self.of_kind(RayKind.INBOUND)
            places[others[others != inbound], Place.RIS_COSINES] -= shift[Place.RIS_COSINES]
        return self._replace(places=places).referred_to(self.reference)
