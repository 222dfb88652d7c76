"""The rays of one link as a table. Each path by way of a RIS is a pair of them: an inbound and an outbound one."""

import enum
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.layout import Channel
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


class RayKind(enum.IntEnum):
    """Which of the three hops a ray belongs to."""

    STATIC = 0
    """From the UE to the BS."""
    OUTBOUND = 1
    """From the RIS to the BS."""
    INBOUND = 2
    """From the UE to the RIS."""


class Ray:
    """Entries of one ray's row in `RayTable.places`."""

    BS_COSINES: Final = slice(0, 2)
    DELAY: Final = 2
    RIS_COSINES: Final = slice(3, 5)
    """The ray's own direction at the RIS. A path's `ϑ` is the sum over its two rays."""
    BS_CURVATURE: Final = 5
    RIS_CURVATURE: Final = 6
    """The inverse distance, in 1/m, to where the wave seems to start or end, from the BS and from the RIS."""
    ROLL: Final = 7
    """How far the RIS is turned against the BS, about the straight ray between them, in rad.

    For a straight ray from a UE's array, it is that array's turn against the far one.
    """
    DOPPLER: Final = 8
    """The ray's shift, as `Path.doppler`. With exactly 0 the ray stands still, and its shift is no unknown."""
    UE_COSINES: Final = slice(9, 11)
    """The direction of a static or an inbound ray at the UE's array."""
    SIZE: Final = 11
    GAIN: Final = 11
    """The log of the ray's gain, where it follows the place as one more unknown."""

    AT_BS: Final = slice(0, 3)
    PLANE: Final = slice(0, 5)
    """All that plane waves show."""
    CURVED: Final = slice(5, 8)
    """What curved waves add."""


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

    def take(self, chosen: Array) -> "Pairs":
        """The paths that a mask or a list of indices has `chosen`."""
        return Pairs(self.arriving[chosen], self.inbound[chosen])


NO_RAY = NO_RIS = -1


def _by_channels() -> Array:
    """(kinds, 2, 11, 20) how an echo's place, and a leading ray's, follows its RIS's channel parameters."""
    table, unit = np.zeros((len(RayKind), 2, Ray.SIZE, Channel.WITH_UE_SIZE)), np.eye(Channel.WITH_UE_SIZE)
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


_BY_CHANNELS = _by_channels()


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
    leads: Array
    """(n,) marks one ray on each hop: the one that is taken to be its line of sight."""

    @classmethod
    def empty(cls) -> "RayTable":
        return cls(np.zeros((0, Ray.SIZE)), *(np.zeros(0, kind) for kind in (int, int, complex, bool)))

    def with_ray(self, kind: int, ris: int, place: Any, gain: complex = 0) -> "RayTable":
        """With one more ray, from the first entries of its place. The first ray on a hop leads it."""
        row = np.zeros(Ray.SIZE)
        row[: len(place)] = place
        new: tuple[Any, ...] = [row], [kind], [ris], [gain], [not len(self.on_hop(kind, ris))]
        return RayTable(*map(np.concatenate, zip(self, new, strict=True)))

    def with_path(self, ris: int, place: Any, gain: complex = 0) -> "RayTable":
        """With an arriving ray whose path has this place: its cosines at the BS, its delay, and `ϑ` if it has one."""
        if ris == NO_RIS:
            return self.with_ray(RayKind.STATIC, ris, place[Ray.AT_BS], gain)
        table = self if self.lead(RayKind.INBOUND, ris) != NO_RAY else self.with_ray(RayKind.INBOUND, ris, (), 1)
        outbound = np.array(place[Ray.PLANE])
        outbound[Ray.RIS_COSINES] -= table.places[table.lead(RayKind.INBOUND, ris), Ray.RIS_COSINES]
        return table.with_ray(RayKind.OUTBOUND, ris, outbound, gain)

    def with_newest_shift(self, doppler: float) -> "RayTable":
        """With this shift for the newest ray's main path. That of a RIS's straight path goes to its inbound ray."""
        if not (doppler or self.moves.any()):
            return self
        pair, places = self.main_pairs().take(np.array([-1])), self.places.copy()
        row = pair.inbound[0] if self.leads[-1] and self.kinds[-1] == RayKind.OUTBOUND else -1
        places[row, Ray.DOPPLER] += doppler - self.path_shifts(pair)[0]
        return self._replace(places=places)

    def with_newest_at_ue(self, direction: Any) -> "RayTable":
        """With this direction (2,) at the UE for the newest ray's main path, unless it shares that with older paths."""
        if not np.any(direction) or (self.kinds[-1] == RayKind.OUTBOUND and not self.leads[-1]):
            return self
        places = self.places.copy()
        places[self.main_pairs().from_ue[-1], Ray.UE_COSINES] = direction
        return self._replace(places=places)

    def moving(self, chosen: Array, samples: WhitenedSamples) -> "RayTable":
        """With the shifts of the rays in a mask among the unknowns. Those that stood still get a negligible one."""
        places = self.places.copy()
        places[chosen & ~self.moves, Ray.DOPPLER] = _HARDLY_MOVING * samples.setup.doppler_resolution
        return self._replace(places=places)

    def take(self, chosen: Array | Sequence[int]) -> "RayTable":
        return RayTable(*(column[chosen] for column in self))

    def on_hop(self, kind: int, ris: int) -> Array:
        """The rows of one hop's rays."""
        return np.flatnonzero((self.kinds == kind) & (self.riss == ris))

    def lead(self, kind: int, ris: int) -> int:
        """The row of a hop's leading ray, or `NO_RAY`."""
        rows = np.flatnonzero((self.kinds == kind) & (self.riss == ris) & self.leads)
        return int(rows[0]) if len(rows) else NO_RAY

    @property
    def own_leads(self) -> Array:
        """(n,) for each ray, the row of the one that leads its hop; its own if none does."""
        leading = (self.kinds[:, None] == self.kinds) & (self.riss[:, None] == self.riss) & self.leads
        return np.where(leading.any(1), leading.argmax(1), np.arange(len(self.kinds)))

    @property
    def is_reference(self) -> Array:
        """(n,) marks the leading inbound rays, whose delay and gain are no unknowns."""
        return self.leads & (self.kinds == RayKind.INBOUND)

    @property
    def moves(self) -> Array:
        """(n,) marks the rays that have a Doppler shift."""
        return self.places[:, Ray.DOPPLER] != 0

    @property
    def has_echoes(self) -> bool:
        return not self.leads.all()

    @property
    def heard_riss(self) -> list[int]:
        return sorted(self.riss[self.is_reference].tolist())

    def pairs(self) -> Pairs:
        """Every path: the static ones, then those by way of a RIS."""
        static = np.flatnonzero(self.kinds == RayKind.STATIC)
        joined = (self.kinds == RayKind.OUTBOUND)[:, None] & (self.kinds == RayKind.INBOUND)
        outbound, inbound = np.nonzero(joined & (self.riss[:, None] == self.riss))
        return Pairs(np.concatenate([static, outbound]), np.concatenate([np.full(len(static), NO_RAY), inbound]))

    def is_straight(self, pairs: Pairs) -> Array:
        """(P,) marks the paths that are made of leading rays alone."""
        return self.leads[pairs.arriving] & (self.leads[pairs.inbound] | (pairs.inbound == NO_RAY))

    def path_places(self, pairs: Pairs) -> Array:
        """(P, 5) each path's cosines at the BS, delay and `ϑ`."""
        inbound = self.places[pairs.inbound, Ray.PLANE] * (pairs.inbound != NO_RAY)[:, None]
        return self.places[pairs.arriving, Ray.PLANE] + inbound

    def directions_at_ue(self, pairs: Pairs) -> Array:
        """(P, 2)"""
        return self.places[pairs.from_ue, Ray.UE_COSINES]

    def path_shifts(self, pairs: Pairs) -> Array:
        """(P,) each path's Doppler shift."""
        shifts = np.append(self.places[:, Ray.DOPPLER], 0)
        return shifts[pairs.arriving] + shifts[pairs.inbound]

    def path_gains(self, pairs: Pairs) -> Array:
        return self.gains[pairs.arriving] * np.where(pairs.inbound == NO_RAY, 1, self.gains[pairs.inbound])

    def main_pairs(self) -> Pairs:
        """For each ray, its path with the leading ray of the RIS's other hop."""
        rows, is_inbound = np.arange(len(self.kinds)), self.kinds == RayKind.INBOUND
        other_hop = (self.riss[:, None] == self.riss) & (is_inbound[:, None] != is_inbound) & self.leads
        partners = np.where(self.kinds == RayKind.STATIC, NO_RAY, other_hop.argmax(1) if len(rows) else rows)
        return Pairs(np.where(is_inbound, partners, rows), np.where(is_inbound, rows, partners))

    def led_by(self, row: int) -> "RayTable":
        """The same paths, with this ray leading its hop."""
        places, gains, leads, ris = self.places.copy(), self.gains.copy(), self.leads.copy(), self.riss[row]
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
        return self._replace(places=places, gains=gains, leads=leads)

    def with_path_at(self, arriving: int, inbound: int, place: Array) -> "RayTable":
        """With one path moved to another place (5,). The paths that share only its arriving ray keep their `ϑ`.

        Its direction at the UE may follow in the place, as two more numbers.
        """
        places = self.places.copy()
        if len(at_ue := place[Ray.PLANE.stop :]):
            places[arriving if inbound == NO_RAY else inbound, Ray.UE_COSINES] = at_ue
        shift = place[Ray.PLANE] - self.path_places(Pairs(np.array([arriving]), np.array([inbound])))[0]
        places[arriving, Ray.PLANE] += shift
        if inbound != NO_RAY:
            others = self.on_hop(RayKind.INBOUND, self.riss[inbound])
            places[others[others != inbound], Ray.RIS_COSINES] -= shift[Ray.RIS_COSINES]
        return self._replace(places=places)

    def by_channels(self, ris_count: int, size: int) -> Array:
        """(n, 11, R, size) how the rays' places follow the channel parameters that a scene gives for each RIS.

        The leading rays are the lines of sight. A RIS's echoes keep their offsets from those in delay and at the RIS.
        """
        slopes = np.zeros((*self.places.shape, ris_count, size))
        own = _BY_CHANNELS[self.kinds, self.leads.astype(int), :, :size]
        slopes[np.arange(len(self.kinds)), :, self.riss.clip(0)] = own
        return slopes

    def channels(self, setup: Setup) -> Array:
        """(R, 14 or 20) the channel parameters of the leading rays, and 0 for a hop that has none."""
        return self._channels(setup.ris_count, setup.channel_size)

    def _channels(self, ris_count: int, size: int) -> Array:
        slopes = self.by_channels(ris_count, size)[self.leads].reshape(-1, ris_count * size)
        places, used = self.places[self.leads].ravel(), slopes.any(0)
        channels = np.zeros(slopes.shape[1])
        channels[used] = np.linalg.solve(slopes[np.ix_(slopes.any(1), used)], places[slopes.any(1)])
        return channels.reshape(ris_count, -1)

    def at_channels(self, channels: Array) -> "RayTable":
        """With the leading rays moved to these channel parameters (R, 14 or 20)."""
        shift = np.tensordot(self.by_channels(*channels.shape), channels - self._channels(*channels.shape))
        return self._replace(places=self.places + shift)

    def widths(self, samples: WhitenedSamples) -> Array:
        """(n, 11) the main lobe's width in each entry. A curvature of 1/m or a roll of a radian is as large as any."""
        setup, widths = samples.setup, np.ones(self.places.shape)
        widths[:, Ray.AT_BS], widths[:, Ray.DOPPLER] = samples.widths[Channel.DIRECT], setup.doppler_resolution
        widths[:, Ray.UE_COSINES] = setup.ue_array.beamwidths
        for ris, own in enumerate(setup.by_ris):
            focus = 1 / max(own.ris_array.radius**2 * SPEED_OF_LIGHT / setup.carrier, 1)
            widths[self.riss == ris, Ray.RIS_COSINES] = own.ris_array.beamwidths
            widths[self.riss == ris, Ray.BS_CURVATURE : Ray.ROLL] = focus
        return widths


def lobes_apart(samples: WhitenedSamples, ris: int, first: Array, second: Array) -> Array:
    """(..., 5) how far two places of paths by way of this RIS are apart, in main lobes; 0 in what is not measured."""
    own, ue, entries = samples.setup.by_ris[max(ris, 0)], samples.ue_index, Channel.REFLECTED
    offsets = wrap(first[..., Ray.PLANE] - second[..., Ray.PLANE], own.periods[ue, entries])
    return abs(offsets) * (own.measurable[entries] / own.main_lobes[ue, entries])


def lobes_at_ue(samples: WhitenedSamples, first: Array, second: Array) -> Array:
    """(...) how far two directions (..., 2) at the UE are apart, in main lobes."""
    setup = samples.setup
    return (abs(wrap(first - second, setup.antennas.ue_periods)) / setup.ue_array.beamwidths).max(-1)
