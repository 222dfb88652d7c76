"""What a channel model returns: the rays of every hop, and how the RIS reflects."""

import math
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array, array_field, as_tuple, checked_array, converted_field, number_field
from .geometry import SPEED_OF_LIGHT
from .routes import sightline

_SIONNA_SCATTERS = 2 | 8 | 16
"""Of its `InteractionType`, those from which a new wave spreads: diffuse, diffraction and sensing."""


def _ranges(source: Array, vertices: Array, scatters: Array, lengths: Array) -> Array:
    """(rays, 2) along each ray from either end to the nearest of its `vertices` (depth, rays, 3) that `scatters`."""
    legs = np.linalg.norm(np.diff(vertices, axis=0, prepend=np.broadcast_to(source, vertices[:1].shape)), axis=2)
    along = legs.cumsum(0)
    return np.column_stack([np.where(scatters, distances, lengths).min(0) for distances in (along, lengths - along)])


def _rows(rows: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, rows))


def _per_ray(shape: tuple[int, ...], dtype: type = float) -> Any:
    def convert(value: Any, name: str) -> Array:
        if np.size(value) == 0:
            return np.zeros((0, *shape), dtype)
        return checked_array(value, name, ("rays", *shape), dtype, stacked=True)

    return converted_field(convert, ())


@attrs.frozen(kw_only=True, eq=False)
class Rays:
    """The rays of one hop, in the uplink's direction. `Rays()` is a blocked hop."""

    gains: Array = _per_ray((), complex)
    """(rays,) complex amplitudes at the carrier."""
    delays: Array = _per_ray(())
    """(rays,) in s, without the clock bias."""
    departures: Array = _per_ray((3,))
    """(rays, 3) global unit vectors that point away from the hop's first end, along the ray."""
    arrivals: Array = _per_ray((3,))
    """(rays, 3) global unit vectors that point away from its last end, back along the ray."""
    ranges: Array = _per_ray((2,))
    """(rays, 2) in m: how far from the first and from the last end the wave seems to come. Only curved waves show it.

    It is the distance to a scattering point, or by default the ray's whole length, as after mirror-like bounces.
    """
    dopplers: Array = _per_ray(())
    """(rays,) in Hz, positive as the ray shortens; 0 by default. The scenario's `ue_velocities` add to them."""

    def __attrs_post_init__(self) -> None:
        counts = [len(self.gains), len(self.delays), len(self.departures), len(self.arrivals)]
        if len(set(counts)) > 1:
            raise InputError(f"gains, delays, departures and arrivals must have one entry a ray, not {counts}")
        if not len(self.ranges):
            object.__setattr__(self, "ranges", np.outer(self.delays, [SPEED_OF_LIGHT] * 2))
        if len(self.ranges) != len(self.gains):
            raise InputError(f"ranges must have one row a ray, not {len(self.ranges)} for {len(self.gains)}")
        if not len(self.dopplers):
            object.__setattr__(self, "dopplers", np.zeros(len(self.gains)))
        if len(self.dopplers) != len(self.gains):
            raise InputError(f"dopplers must have one entry a ray, not {len(self.dopplers)} for {len(self.gains)}")
        vectors = np.concatenate([self.departures, self.arrivals])
        if (abs((vectors * vectors).sum(1) - 1) > 1e-4).any():
            raise InputError("departures and arrivals must be unit vectors; Rays.from_angles takes angles")

    @classmethod
    def from_angles(
        cls, gains: Any, delays: Any, departure_angles: Any, arrival_angles: Any, dopplers: Any = ()
    ) -> Self:
        """Rays from global angles (rays, 2) in rad: azimuth from +x towards +y, and elevation from the horizon."""

        def vectors(angles: Any) -> Array:
            azimuth, elevation = np.reshape(angles, (-1, 2)).T
            level = np.cos(elevation)
            return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)

        departures, arrivals = vectors(departure_angles), vectors(arrival_angles)
        return cls(gains=gains, delays=delays, departures=departures, arrivals=arrivals, dopplers=dopplers)

    @classmethod
    def from_sionna(cls, paths: Any, *, transmitter: int | None = None, receiver: int | None = None) -> Self:
        """From the `Paths` of Sionna RT's `PathSolver`, with the hop's first end as the transmitter.

        Trace with one antenna at each end, as the arrays are applied here. The gains keep its pattern and
        polarisation. Among several transmitters or receivers, give the index, in the order of the scene's. A wave
        seems to come from the nearest point at which it was scattered or diffracted. Each ray keeps its Doppler shift.
        """
        if not all(hasattr(paths, name) for name in ("cir", "valid", "theta_t")):
            raise InputError(f"paths must be what Sionna RT's PathSolver returns, not {paths!r:.60}")
        gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
        receivers, rx_antennas, transmitters, tx_antennas, count, _ = gains.shape
        if (rx_antennas, tx_antennas) != (1, 1):
            raise InputError(
                f"the trace has {tx_antennas} transmitting and {rx_antennas} receiving antennas; give the scene arrays "
                "of one antenna with one polarisation, as the BS's and the RIS's arrays are applied here"
            )
        for name, index, size in [("transmitter", transmitter, transmitters), ("receiver", receiver, receivers)]:
            if index not in range(size) and (index is not None or size > 1):
                raise InputError(f"the trace has {size} {name}s; give {name} as an index from 0 to {size - 1}")
        if not count:
            return cls()

        def of_pair(values: Any) -> Array:
            return np.reshape(np.asarray(values), (receivers, transmitters, count))[receiver or 0, transmitter or 0]

        def angles(azimuth: Any, zenith: Any) -> Array:
            return np.column_stack([of_pair(azimuth), np.pi / 2 - of_pair(zenith).astype(float)])[valid]

        valid = of_pair(paths.valid).astype(bool)
        departures, arrivals = angles(paths.phi_t, paths.theta_t), angles(paths.phi_r, paths.theta_r)
        dopplers = of_pair(paths.doppler)[valid] if hasattr(paths, "doppler") else ()
        rays = cls.from_angles(of_pair(gains)[valid], of_pair(delays)[valid], departures, arrivals, dopplers)
        if not hasattr(paths, "interactions") or not (kinds := np.asarray(paths.interactions)).size:
            return rays
        corners = np.moveaxis(np.asarray(paths.vertices), -1, 1)
        vertices = np.array([[of_pair(coordinate)[valid] for coordinate in corner] for corner in corners]).swapaxes(
            1, 2
        )
        source = np.reshape(np.asarray(paths.sources), (3, -1))[:, transmitter or 0]
        scatters = np.array([of_pair(kind)[valid] for kind in kinds]) & _SIONNA_SCATTERS != 0
        return attrs.evolve(rays, ranges=_ranges(source, vertices, scatters, rays.delays * SPEED_OF_LIGHT))

    @classmethod
    def between(cls, start: Array, end: Array, gain: complex, doppler: float = 0.0) -> Self:
        """One straight ray, from `start` to `end` (m)."""
        distance = float(np.linalg.norm(offset := sightline(np.asarray(start), np.asarray(end))))
        direction = offset / distance
        gains, delays, dopplers = map(np.array, (gain, distance / SPEED_OF_LIGHT, doppler))
        return cls(gains=gains, delays=delays, departures=direction, arrivals=-direction, dopplers=dopplers)

    def __len__(self) -> int:
        return len(self.gains)

    def __add__(self, other: "Rays") -> "Rays":
        names = attrs.fields_dict(Rays)
        return Rays(**{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names})

    def line_of_sight(self, start: Array, end: Array) -> int | None:
        """The index of the ray that runs straight from `start` to `end` (m), if there is one."""
        distance = math.dist(start, end)
        misses = abs(self.delays * SPEED_OF_LIGHT - distance)
        # Ray lists are rounded, perhaps to whole degrees and three digits.
        straight = (self.departures @ (end - start) > (1 - 2e-4) * distance) & (misses < 0.01 * distance)
        return int(np.where(straight, misses, np.inf).argmin()) if straight.any() else None

    def straight(self, start: Array, end: Array) -> "Rays":
        """The ray that runs straight from `start` to `end` (m), with its exact delay and directions; or no ray."""
        index = self.line_of_sight(start, end)
        return Rays() if index is None else Rays.between(start, end, self.gains[index], self.dopplers[index])

    def line_of_sight_gain(self, start: Array, end: Array) -> complex:
        """The complex gain of the ray that runs straight from `start` to `end` (m), or 0 if there is none."""
        index = self.line_of_sight(start, end)
        return 0j if index is None else complex(self.gains[index])


@attrs.frozen(kw_only=True, eq=False)
class Propagation:
    """One draw of a channel. Rays behind an array may be included; they are not received."""

    ue_to_bs: tuple[tuple[Rays, ...], ...] = attrs.field(converter=_rows)
    """The rays of each direct hop, by BS and then by UE."""
    ue_to_ris: tuple[Rays, ...] = attrs.field(converter=as_tuple)
    """The rays from each UE to the RIS."""
    ris_to_bs: tuple[Rays, ...] = attrs.field(converter=as_tuple)
    """The rays from the RIS to each BS."""
    amplification: float = number_field(1.0, above=0)
    """The RIS's amplitude gain `p`, which multiplies the profiles."""
    scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    """(N_R, N_R) the RIS's coupling matrix `S`, or None."""
    scattering_known: bool = True
    """Whether the receiver is told `S`."""
    blocked_links: tuple[tuple[int, int], ...] = ()
    """(BS, UE) pairs that receive only noise."""
    walls: Array = _per_ray((4,))
    """(W, 4) the planes `[n, d]` that the rays bounce off, for bounds and scores of a map."""
    scatterers: Array = _per_ray((3,))
    """(S, 3) the points that they pass, likewise."""


def free_space_gain(distance: Any, carrier: float) -> Any:
    """The amplitude `λ / (4π d)`, for a distance in m and a carrier in Hz."""
    return SPEED_OF_LIGHT / (4 * math.pi * carrier * distance)


def amplification(ris_power: float, elements: int, incident_power: Any) -> Any:
    """The RIS's amplitude gain `p` from `P_R = (p² − 1) N_R P_in`, where `P_in` is signal and noise at one element.

    Powers are in W.
    """
    return np.sqrt(ris_power / (elements * incident_power) + 1)
