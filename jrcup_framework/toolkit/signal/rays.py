"""The rays of one link as a table. Each path by way of a RIS is a pair of them: an inbound and an outbound one."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel, Ray
from ...model.path import NO_RIS
from ...model.setup import Setup
from .samples import WhitenedSamples

SAME_WAY = 0.15
"""In main lobes: paths whose directions differ by less come the very same way, as a filter's copies of a path do."""
SAME_ARRIVAL = 0.05
"""In main lobes. A path's misfit keeps its delay if an array is at fault, and its direction if a filter is."""
AT_THE_PATH = 0.5
"""In main lobes: what is left this near a path is taken to be that path's own misfit."""
_HARDLY_MOVING = 1e-12
"""In main lobes."""


class RayKind:
    """Which of the three hops a ray belongs to."""

    STATIC: Final = 0
    """From the UE to the BS."""
    OUTBOUND: Final = 1
    """From the RIS to the BS."""
    INBOUND: Final = 2
    """From the UE to the RIS."""


RAY_KINDS = RayKind.STATIC, RayKind.OUTBOUND, RayKind.INBOUND


class Pairs(NamedTuple):
    """P paths, each as two rows of a table of rays."""

    arriving: Array
    """(P,) the static or the outbound ray."""
    inbound: Array
    """(P,) the inbound ray; for a static path, a row with the place 0 and the gain 1."""

    @property
    def from_ue(self) -> Array:
        """(P,) the ray by which each path leaves the UE."""
        return np.where(self.inbound == NO_RAY, self.arriving, self.inbound)

    def take(self, chosen: Array | Sequence[int]) -> "Pairs":
        """The paths that a mask or a list of indices has `chosen`."""
        return Pairs(self.arriving[chosen], self.inbound[chosen])


NO_RAY = -1
_HELD_BY = np.zeros((len(RAY_KINDS), Ray.SIZE), bool)
"""The entries of a path's place that a ray of each kind holds, or adds to."""
_HELD_BY[RayKind.STATIC, np.r_[Ray.AT_BS, Ray.DOPPLER, Ray.UE_COSINES]] = True
_HELD_BY[RayKind.OUTBOUND, np.r_[Ray.PLANE, Ray.DOPPLER]] = True
_HELD_BY[RayKind.INBOUND, np.r_[Ray.DELAY, Ray.RIS_COSINES, Ray.DOPPLER, Ray.UE_COSINES]] = True


def _by_channels() -> Array:
    """(kinds, 2, 11, 20) how an echo's place, and a leading ray's, follows its RIS's channel parameters."""
    table, unit = np.zeros((len(RAY_KINDS), 2, Ray.SIZE, Channel.WITH_UE_SIZE)), np.eye(Channel.WITH_UE_SIZE)
    (_, direct), outbound, inbound = table
    direct[Ray.AT_BS], direct[Ray.BS_CURVATURE] = unit[Channel.DIRECT], unit[Channel.DIRECT_CURVATURE]
    inbound[:, Ray.RIS_COSINES], inbound[1, Ray.RIS_CURVATURE] = (
        unit[Channel.ARRIVAL_COSINES],
        unit[Channel.INCOMING_CURVATURE],
    )
    outbound[:, Ray.DELAY] = unit[Channel.REFLECTED_DELAY]
    outbound[:, Ray.RIS_COSINES] = unit[Channel.RIS_COSINES] - unit[Channel.ARRIVAL_COSINES]
    outbound[1, Ray.BS_COSINES], outbound[1, Ray.ROLL] = unit[Channel.REFLECTED_COSINES], unit[Channel.ROLL]
    outbound[1, Ray.BS_CURVATURE] = unit[Channel.OUTGOING_CURVATURE]
    direct[Ray.UE_COSINES], direct[Ray.ROLL] = unit[Channel.DIRECT_UE_COSINES], unit[Channel.DIRECT_ROLL]
    inbound[1, Ray.UE_COSINES], inbound[1, Ray.ROLL] = unit[Channel.REFLECTED_UE_COSINES], unit[Channel.INCOMING_ROLL]
    return table


def _to_channels() -> Array:
    """(kinds, 20, 11) what a leading ray's place adds to its RIS's channel parameters."""
    table, unit = _BY_CHANNELS[:, 1].mT.copy(), np.eye(Ray.SIZE)
    table[RayKind.OUTBOUND, Channel.ARRIVAL_COSINES] = 0
    table[RayKind.INBOUND, Channel.REFLECTED_DELAY] = unit[Ray.DELAY]
    table[RayKind.INBOUND, Channel.RIS_COSINES] = unit[Ray.RIS_COSINES]
    return table


_BY_CHANNELS = _by_channels()
_TO_CHANNELS = _to_channels()


class RayTable(NamedTuple):
    """n rays. A path's delay, `ϑ` and shift are the sums over its two rays, and its gain is their product.

    The samples show only those sums and products. So each RIS's leading inbound ray has the delay 0 and the gain 1.
    """

    places: Array
    """(n, 11) with the columns of `Ray`."""
    kinds: Array
    """(n,) of `RayKind`."""
    riss: Array
    """(n,) the RIS that each ray touches, or `NO_RIS`."""
    gains: Array
    """(n,) with the phases at the middle of the band and of the arrays, where a small move leaves them as they are."""
    is_line_of_sight: Array
    """(n,) marks one ray on each hop: the one that is taken to be its line of sight."""

    @classmethod
    def empty(cls) -> "RayTable":
        """A table without any ray."""
        return cls(np.zeros((0, Ray.SIZE)), *(np.zeros(0, kind) for kind in (int, int, complex, bool)))

    def with_ray(self, kind: int, ris: int, place: Any, gain: complex = 0) -> "RayTable":
        """With one more ray, from the first entries of its place. The first ray on a hop leads it."""
        row = np.zeros(Ray.SIZE)
        row[: len(place)] = place
        new: tuple[Any, ...] = [row], [kind], [ris], [gain], [not len(self.on_hop(kind, ris))]
        return RayTable(*map(np.concatenate, zip(self, new, strict=True)))

    def with_path(self, ris: int, place: Any, gain: complex = 0, kind: int = RayKind.OUTBOUND) -> "RayTable":
        """With one more ray, whose path with the other hop's leading ray has this `place` and `gain`.

        By way of a RIS, the ray is of this `kind`. A RIS's first path brings a ray for each hop.
        """
        place = np.pad(place, (0, Ray.SIZE - len(place)))
        if ris == NO_RIS:
            return self.with_ray(RayKind.STATIC, ris, place * _HELD_BY[RayKind.STATIC], gain)
        table = self
        if self.lead(RayKind.INBOUND, ris) == NO_RAY:
            from_ue = place * _HELD_BY[RayKind.INBOUND]
            from_ue[Ray.PLANE] = 0
            table = self.with_ray(RayKind.INBOUND, ris, from_ue, 1)
        partner = table.lead(RayKind.INBOUND if kind == RayKind.OUTBOUND else RayKind.OUTBOUND, ris)
        return table.with_ray(
            kind, ris, (place - table.places[partner]) * _HELD_BY[kind], gain / (table.gains[partner] or 1)
        )

    def with_arrival(self, ris: int, cosines: Array) -> "RayTable":
        """The same paths, with the UE at these cosines as the RIS sees it. Plane waves show only the sum `ϑ`."""
        places = self.places.copy()
        shift = cosines - places[self.lead(RayKind.INBOUND, ris), Ray.RIS_COSINES]
        places[self.on_hop(RayKind.INBOUND, ris), Ray.RIS_COSINES] += shift
        places[self.on_hop(RayKind.OUTBOUND, ris), Ray.RIS_COSINES] -= shift
        return self._replace(places=places)

    def moving(self, chosen: Array, samples: WhitenedSamples) -> "RayTable":
        """With the shifts of the rays in a mask among the unknowns. Those that stood still get a negligible one."""
        places = self.places.copy()
        places[chosen & ~self.has_doppler, Ray.DOPPLER] = _HARDLY_MOVING * samples.setup.doppler_resolution
        return self._replace(places=places)

    def take(self, chosen: Array | Sequence[int]) -> "RayTable":
        """The rays that a mask or a list of rows has `chosen`."""
        return RayTable(*(column[chosen] for column in self))

    def on_hop(self, kind: int, ris: int) -> Array:
        """The rows of one hop's rays."""
        return np.flatnonzero((self.kinds == kind) & (self.riss == ris))

    def lead(self, kind: int, ris: int) -> int:
        """The row of a hop's leading ray, or `NO_RAY`."""
        rows = np.flatnonzero((self.kinds == kind) & (self.riss == ris) & self.is_line_of_sight)
        return int(rows[0]) if len(rows) else NO_RAY

    @property
    def lead_rows(self) -> Array:
        """(n,) for each ray, the row of the one that leads its hop; its own if none does."""
        leading = (self.kinds[:, None] == self.kinds) & (self.riss[:, None] == self.riss) & self.is_line_of_sight
        return np.where(leading.any(1), leading.argmax(1), np.arange(len(self.kinds)))

    @property
    def is_reference(self) -> Array:
        """(n,) marks the leading inbound rays, whose delay and gain are no unknowns."""
        return self.is_line_of_sight & (self.kinds == RayKind.INBOUND)

    @property
    def has_doppler(self) -> Array:
        """(n,) marks the rays that have a Doppler shift."""
        return self.places[:, Ray.DOPPLER] != 0

    @property
    def has_echoes(self) -> bool:
        """Whether any ray does not lead its hop."""
        return not self.is_line_of_sight.all()

    @property
    def detected_riss(self) -> list[int]:
        """The RISs that have a path."""
        return sorted(self.riss[self.is_reference].tolist())

    def pairs(self) -> Pairs:
        """Every path: the static ones, then those by way of a RIS."""
        static = np.flatnonzero(self.kinds == RayKind.STATIC)
        joined = (self.kinds == RayKind.OUTBOUND)[:, None] & (self.kinds == RayKind.INBOUND)
        outbound, inbound = np.nonzero(joined & (self.riss[:, None] == self.riss))
        return Pairs(np.concatenate([static, outbound]), np.concatenate([np.full(len(static), NO_RAY), inbound]))

    def is_straight(self, pairs: Pairs) -> Array:
        """(P,) marks the paths that are made of leading rays alone."""
        return self.is_line_of_sight[pairs.arriving] & (
            self.is_line_of_sight[pairs.inbound] | (pairs.inbound == NO_RAY)
        )

    def path_places(self, pairs: Pairs) -> Array:
        """(P, 11) the paths' places. Their curvatures and rolls mean nothing."""
        return self.places[pairs.arriving] + self.places[pairs.inbound] * (pairs.inbound != NO_RAY)[:, None]

    def path_gains(self, pairs: Pairs) -> Array:
        """(P,) the paths' complex amplitudes."""
        return self.gains[pairs.arriving] * np.where(pairs.inbound == NO_RAY, 1, self.gains[pairs.inbound])

    def main_pairs(self) -> Pairs:
        """For each ray, its path with the leading ray of the RIS's other hop."""
        rows, is_inbound = np.arange(len(self.kinds)), self.kinds == RayKind.INBOUND
        other_hop = (self.riss[:, None] == self.riss) & (is_inbound[:, None] != is_inbound) & self.is_line_of_sight
        partners = np.where(self.kinds == RayKind.STATIC, NO_RAY, other_hop.argmax(1) if len(rows) else rows)
        return Pairs(np.where(is_inbound, partners, rows), np.where(is_inbound, rows, partners))

    def led_by(self, row: int) -> "RayTable":
        """The same paths, with this ray leading its hop."""
        places, gains, leads, ris = self.places.copy(), self.gains.copy(), self.is_line_of_sight.copy(), self.riss[row]
        leads[self.on_hop(self.kinds[row], ris)] = False
        leads[row] = True
        if self.kinds[row] == RayKind.INBOUND:
            inbound, outbound = self.on_hop(RayKind.INBOUND, ris), self.on_hop(RayKind.OUTBOUND, ris)
            delay, gain = self.places[row, Ray.DELAY], self.gains[row] or 1
            places[inbound, Ray.DELAY] -= delay
            places[outbound, Ray.DELAY] += delay
            gains[inbound] /= gain
            gains[outbound] *= gain
            gains[row] = 1
        return self._replace(places=places, gains=gains, is_line_of_sight=leads)

    def with_path_at(self, pair: Pairs, place: Array) -> "RayTable":
        """With one path moved to another place (11,). The paths that share only its arriving ray keep their `ϑ`."""
        places, (arriving,), (inbound,) = self.places.copy(), *pair
        shift = place - self.path_places(pair)[0]
        places[arriving, Ray.PLANE] += shift[Ray.PLANE]
        places[pair.from_ue[0], Ray.DOPPLER :] += shift[Ray.DOPPLER :]
        if inbound != NO_RAY:
            others = self.on_hop(RayKind.INBOUND, self.riss[inbound])
            places[others[others != inbound], Ray.RIS_COSINES] -= shift[Ray.RIS_COSINES]
        return self._replace(places=places)

    def by_channels(self, ris_count: int, size: int) -> Array:
        """(n, 11, R, size) how the rays' places follow the channel parameters that a scene gives for each RIS.

        The leading rays are the lines of sight. A RIS's echoes keep their offsets from those in delay and at the RIS.
        """
        slopes = np.zeros((*self.places.shape, ris_count, size))
        by_channels = _BY_CHANNELS[self.kinds, self.is_line_of_sight.astype(int), :, :size]
        slopes[np.arange(len(self.kinds)), :, self.riss.clip(0)] = by_channels
        return slopes

    def channels(self, setup: Setup) -> Array:
        """(R, 14 or 20) the channel parameters of the leading rays, and 0 for a hop that has none."""
        return self._channels(setup.face_count, setup.channel_size)

    def _channels(self, ris_count: int, size: int) -> Array:
        channels, leads = np.zeros((ris_count, size)), self.is_line_of_sight
        shares = (_TO_CHANNELS[self.kinds[leads], :size] @ self.places[leads, :, None])[..., 0]
        np.add.at(channels, self.riss[leads].clip(0), shares)
        return channels

    def channel_weights(self, pair: Pairs) -> Array:
        """(20, n, 11) the channel parameters of one path as a line of sight, as sums over the rays' places."""
        weights = np.zeros((Channel.WITH_UE_SIZE, *self.places.shape))
        for row in np.ravel(pair):
            if row != NO_RAY:
                weights[:, row] = _TO_CHANNELS[self.kinds[row]]
        return weights

    def at_channels(self, channels: Array) -> "RayTable":
        """With the leading rays moved to these channel parameters (R, 14 or 20)."""
        shift = np.tensordot(self.by_channels(*channels.shape), channels - self._channels(*channels.shape))
        return self._replace(places=self.places + shift)

    def widths(self, samples: WhitenedSamples) -> Array:
        """(n, 11) the main lobe's width in each entry."""
        return samples.lobes.widths[self.riss]
