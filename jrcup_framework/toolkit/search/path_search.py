"""Where in a link's residual a path lies."""

import math
from collections.abc import Hashable, Sequence
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from ...model.atoms import Aperture
from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.setup import Setup
from ...model.waves import Accuracy
from ..algebra import energy, unit
from ..chance import MARGIN, noise_ceiling
from ..likelihood.noise import Fitted, LinkNoise
from ..likelihood.path_model import ModelFit
from ..likelihood.residual import LinkResidual
from ..signal.delays import delay_peaks
from ..signal.ends import Elements, Ends
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, RayKind, RayTable
from ..signal.samples import WhitenedSamples
from .axes import Axis, DopplerAxis, FixedAxis
from .directions import direction_scan
from .found_path import FoundPath, centre_phases, leaves_much
from .search import Match, PathAxes
from .surfaces import FocusAxis, can_defocus, coupled_axis

OPEN = np.nan
"""Marks an entry of a place that is to be searched for."""
_LEFT_TO_OTHERS = 0.9
"""Of the RISs' own directions: the search across them passes over this share, to find a ray close beside them."""
_SIDELOBES = 0.1
"""A delay with less than this share of the loudest one's energy may be only its sidelobe."""
_IN_VAIN = 0.9
"""How often noise alone may make a delay loud enough for a search of its directions."""
_FINE_WORK, _MOST_WORK = 2**24, 2**31
"""In products of a sample and a signature. A joint grid has three points a lobe up to the first, and else two. Past
the second, which takes about a second, it does not span the Doppler shifts as well."""
_ON_THE_GRID = 0.5
"""Of a moving path's energy: so much shows on the grid of shifts, in the direction of a RIS's path at its delay."""

Wave = Literal["plane", "near"]


class PathSearch:
    """For what these `rays` leave of a link's samples. The kind of ray that is looked for says where it shows."""

    def __init__(self, signal: RaySignal, rays: RayTable, residual: LinkResidual, noise: LinkNoise) -> None:
        self.signal, self.rays, self.residual, self.noise, self.samples = signal, rays, residual, noise, signal.samples
        self._axes: dict[Hashable, PathAxes] = {}

    @classmethod
    def of_samples(cls, samples: WhitenedSamples, factors: Factors) -> "PathSearch":
        """With no path taken out, and under the effects that give these `factors`."""
        none = RayTable.empty()
        signal = RaySignal(samples, factors, Accuracy(0.01, 0.01))
        residual = LinkResidual(signal.samples, np.outer(signal.response, signal.drift))
        fitted = Fitted(
            none.kinds, np.zeros(0), np.zeros(0), none.is_line_of_sight, np.zeros((0, samples.rank)), signal.drift
        )
        return cls(signal, none, residual, LinkNoise(residual, fitted))

    @classmethod
    def of(cls, fit: ModelFit) -> "PathSearch":
        """For the residual of a fit's first link. Those who search the latest fit share what is prepared for it."""
        if (search := _SEARCHES.get(fit)) is None:
            _SEARCHES.clear()
            search = _SEARCHES[fit] = cls(fit.point.signal, fit.point.rays, fit.residuals[0], fit.noise)
        return search

    def loud_delays(self, kind: int, limit: int) -> list[float]:
        """Up to `limit` delays in s at which this kind's part of the residual peaks above the noise."""
        power, noise = self.noise.powers[kind], self.noise.dimensions[kind]
        if noise and len(self.samples.band.used) == 1:
            # No other delay shows what the noise alone is like, so only the search itself can tell.
            return [0.0]
        loud = max(noise_ceiling(max(noise, 1), len(power), _IN_VAIN), noise + _SIDELOBES * (power.max() - noise))
        if not noise or power.max() < loud:
            return []
        return [delay for _, (delay,) in delay_peaks(self.samples.band, power, power.max() - loud, limit)]

    def loudest_delay(self) -> float:
        """In s: where most of the residual varies over the transmissions, whatever the noise is taken to be."""
        spectrum = self.residual.varying_spectrum
        power = energy(spectrum.reshape(len(spectrum), -1)).astype(float)
        return delay_peaks(self.samples.band, power, 0, 1)[0].place[0]

    def open_place(self, kind: int, ris: int) -> Array:
        """(11,) what is known of a new ray's path with the other hop's leading ray, and `OPEN` for the rest.

        It is taken to move as the line of sight of its hop does, or else as the direct path.
        """
        rays, place = self.rays, np.where(self.samples.lobes.is_measured[ris], OPEN, 0)
        from_ue, to_bs = rays.lead(RayKind.INBOUND, ris), rays.lead(RayKind.OUTBOUND, ris)
        moves_as = from_ue if from_ue != NO_RAY else rays.lead(RayKind.STATIC, NO_RIS)
        place[Ray.DELAY], place[Ray.DOPPLER] = 0, 0 if moves_as == NO_RAY else rays.places[moves_as, Ray.DOPPLER]
        if kind == RayKind.INBOUND and to_bs != NO_RAY:
            place[Ray.BS_COSINES] = rays.places[to_bs, Ray.BS_COSINES]
        if kind == RayKind.OUTBOUND and from_ue != NO_RAY:
            place[Ray.UE_COSINES] = rays.places[from_ue, Ray.UE_COSINES]
        return place

    def best_paths(
        self, kind: int, ris: int, delays: Sequence[float], put_back: Array | None = None
    ) -> list[FoundPath]:
        """At each of the `delays`, the path by which a new ray of this kind would explain most.

        It is a plane wave that moves as the others do, unless that leaves much and a richer one is far likelier. That
        may have a shift of its own, and a RIS's first path may be curved.
        """
        place = self.open_place(kind, ris)
        is_echo = ris in self.rays.detected_riss or (ris == NO_RIS and self.rays.lead(RayKind.STATIC, NO_RIS) != NO_RAY)
        across = is_echo and put_back is None and kind != RayKind.STATIC and bool(self.noise.shows_across[kind])
        found = [paths[0] for paths in self.paths(ris, delays, place, put_back=put_back, across=across)]
        richer: list[tuple[Array, Wave]] = []
        if ris != NO_RIS and not is_echo and can_defocus(self.samples.setup.by_ris[ris]):
            richer.append((place, "near"))
        # Without sweeping beams, a static path that moves shows where a RIS's does. See `moving_paths`.
        may_move = (ris != NO_RIS or self.samples.setup.antennas.sweep) and (not is_echo or self.rays.has_doppler.any())
        if may_move and self._work(ris, moving := _with_open_shift(place), 2) <= (
            _FINE_WORK if is_echo else _MOST_WORK
        ):
            richer.append((moving, "plane"))
        for index, delay in enumerate(delays):
            for other_place, wave in richer:
                if leaves_much(found[index]):
                    other = self.paths(ris, [delay], other_place, wave=wave, put_back=put_back, across=across)[0][0]
                    found[index] = other if other.odds > found[index].odds + MARGIN / 2 else found[index]
        return found

    def may_be_moving(self, path: FoundPath) -> bool:
        """Whether a Doppler shift may explain more of what arrives with a RIS's path than the RIS's profiles do."""
        if path.left < path.nats:
            return False
        gains = path.gains[: len(self.residual.amplitudes)]
        return bool(
            energy(gains) * DopplerAxis(self.samples.setup).scan(unit(gains)[None]).max() > _ON_THE_GRID * path.nats
        )

    def moving_paths(self, delays: Sequence[float], put_back: Array | None = None) -> list[FoundPath]:
        """At each of the `delays`, the path without a RIS that varies most over the transmissions by its shift."""
        place = _with_open_shift(self.open_place(RayKind.STATIC, NO_RIS))
        return [paths[0] for paths in self.paths(NO_RIS, delays, place, put_back=put_back)]

    def paths(
        self,
        ris: int,
        delays: Sequence[float],
        place: Array,
        *,
        wave: Wave = "plane",
        put_back: Array | None = None,
        across: bool = False,
        margin: float = 0.0,
        limit: int = 1,
    ) -> list[list[FoundPath]]:
        """At each of the `delays`, up to `limit` paths within `margin` nats of the best, which comes first.

        Args:
            ris: The RIS that they touch, or −1.
            place: (11,) what is held, and `OPEN` for what is searched.
            put_back: (P,) marks the fitted paths that count as not yet found.
            across: Whether to pass over what arrives from the RISs' directions.
        """
        if not len(delays):
            return []
        matrices = np.array([self.residual.at_delay(delay, put_back) for delay in delays])
        key = ris, place.tobytes(), wave, across
        if key not in self._axes:
            self._axes[key] = self._path_axes(ris, place, wave, across)
        axes = self._axes[key]
        if self._is_steady(ris, place):
            matrices = (self.residual.constant @ matrices)[:, None]
        found = axes.search(matrices, margin, limit, in_notch=ris != NO_RIS and not across)
        return [
            [self._found(ris, delay, place, match, axes.gains(matrix, match)) for match in matches]
            for delay, matrix, matches in zip(delays, matrices, found, strict=True)
        ]

    def straight_gains(self, rays: RayTable, ris: int) -> Array:
        """(G,) the measured gains of the path that leads a RIS's hops in `rays`, with any fitted one put back."""
        place, pairs = rays.path_places(rays.main_pairs())[rays.lead(RayKind.OUTBOUND, ris)], self.residual.pairs
        put_back = None if pairs is None else self.rays.is_straight(pairs) & (self.rays.riss[pairs.arriving] == ris)
        return self.gains_from(place, put_back)[0]

    def gains_from(self, place: Array, put_back: Array | None = None) -> tuple[Array, Array]:
        """(G,) what varies over the transmissions at a path's delay and directions at both ends, in units of the noise.

        Also (G or 1, 1) the size in those units of a path of unit gain there.
        """
        ends, whitening = self.signal.ends, self.noise.whitening_by_transmission
        sender, receiver = (place[None, columns] for columns in _sender_and_receiver(self.samples.setup))
        response = ends.sent(ends.transmitter.plane(sender)).T * ends.received(ends.receiver.plane(receiver))[0]
        response, matrix = (
            (rows[:, None] @ whitening)[:, 0] for rows in (response, self.residual.at_delay(place[Ray.DELAY], put_back))
        )
        gains, constant = np.vecdot(unit(response), matrix), self.residual.constant
        return gains - constant * (constant @ gains), np.sqrt(energy(response))[:, None]

    def arrival(self, delay: float, put_back: Array | None = None) -> Array:
        """(2,) the direction at a fixed combiner from which most varies at this delay, whatever its gains are."""
        matrix, constant = self.residual.at_delay(delay, put_back), self.residual.constant
        is_across = put_back is None and bool(self.rays.detected_riss)
        varying, whitening = matrix - np.outer(constant, constant @ matrix), self._whitening(across=is_across).mean(0)
        pattern = np.linalg.svd(varying @ whitening, full_matrices=False)[0][:, :1]
        axes = PathAxes([], axes_of_ends(self.signal.ends, 3)[1], np.ones(1), whitening[None])
        ((best,),) = axes.search((pattern.conj().T @ varying)[None], in_notch=not is_across)
        (direction,) = best.points
        return direction if len(direction) else np.zeros(2)

    def _whitening(self, *, across: bool) -> Array:
        """(1 or G, r, r) as the noise's own, or with little weight `across` left on the RISs' directions."""
        whitening, onto, levels = self.noise.whitening_by_transmission, self.noise.to_riss, self.noise.levels
        if not across:
            return whitening
        kept = math.sqrt(
            min(1 - _LEFT_TO_OTHERS, levels[self.noise.shows_across].max(initial=1) / levels[RayKind.OUTBOUND :].max())
        )
        return whitening @ (np.eye(len(onto)) - (1 - kept) * onto @ onto.conj().T)

    def _is_steady(self, ris: int, place: Array) -> bool:
        """Whether such a path is the same in all transmissions, so that only their mean counts."""
        return ris == NO_RIS and place[Ray.DOPPLER] == 0 and not self.samples.setup.antennas.sweep

    def _path_axes(self, ris: int, place: Array, wave: Wave, across: bool) -> PathAxes:
        residual, setup = self.residual, self.samples.setup
        is_joint = setup.antennas.sweep or np.isnan(place[Ray.DOPPLER])
        per_lobe = 4 if not is_joint else 3 if self._work(ris, place, 3) <= _FINE_WORK else 2
        sender, receiver = _sender_and_receiver(setup)
        at_sender, at_receiver = axes_of_ends(self.signal.ends, min(per_lobe, 3))
        at_sender, at_receiver = _unless_held(at_sender, place[sender]), _unless_held(at_receiver, place[receiver])
        if self._is_steady(ris, place):
            amplitude = np.sqrt(energy(residual.amplitudes))[None]
            return PathAxes([_NO_FACTOR] * 4, at_receiver, amplitude, self.noise.whitening[None])
        swept: Axis = _NO_FACTOR
        if self.samples.rank == 1 and self.signal.ends.combiner_sweeps:
            # One chain's beams act on the transmissions just as a transmitter's do.
            swept, at_receiver = at_receiver, _NO_FACTOR
        over_time = [
            _unless_held(DopplerAxis(setup), place[Ray.DOPPLER, None]),
            at_sender,
            swept,
            _NO_FACTOR if ris == NO_RIS else self._axis_of_ris(ris, place, wave, per_lobe),
        ]
        static = None if setup.antennas.sweep else residual.constant
        return PathAxes(over_time, at_receiver, residual.amplitudes, self._whitening(across=across), static)

    def _axis_of_ris(self, ris: int, place: Array, wave: Wave, per_lobe: int) -> Axis:
        surface = self.signal.surfaces[ris]
        if not np.isnan(place[Ray.RIS_COSINES]).any():
            return FixedAxis(surface.aperture.response(place[Ray.RIS_COSINES]))
        if wave == "near":
            return FocusAxis(surface.aperture, surface.setup)
        is_alone = not (self.samples.setup.antennas.sweep or np.isnan(place[Ray.DOPPLER]))
        if is_alone and surface.coupled and (axis := coupled_axis(surface.coupling)).is_affordable:
            return axis
        return direction_scan(surface.aperture, 2.0, per_lobe)

    def _counts(self, ris: int, place: Array, per_lobe: float) -> Array:
        """(11,) the points of a grid along each entry that is open."""
        lobes = self.samples.lobes
        spans = np.minimum(lobes.periods[ris], 2.0)
        spans[Ray.RIS_COSINES] = np.minimum(lobes.periods[ris, Ray.RIS_COSINES], 4)
        spans[Ray.DOPPLER] = lobes.periods[ris, Ray.DOPPLER]
        return np.where(np.isnan(place), np.maximum(per_lobe * spans / lobes.widths[ris], 1), 1)

    def _work(self, ris: int, place: Array, per_lobe: int) -> float:
        """The products that a search takes. Several outputs show the receiver's direction without the others."""
        counts = self._counts(ris, place, per_lobe)
        if self.samples.rank > 1:
            counts[Ray.UE_COSINES if self.samples.setup.downlink else Ray.BS_COSINES] = 1
        return float(counts.prod()) * len(self.residual.amplitudes)

    def _found(self, ris: int, delay: float, held: Array, match: Match, gains: Array) -> FoundPath:
        setup, place = self.samples.setup, held.copy()
        shift, at_sender, swept, at_ris, at_receiver = match.points
        sender, receiver = _sender_and_receiver(setup)
        is_coupled, is_near = len(at_ris) == 4, len(at_ris) == 5
        arrival = at_ris[2:] if is_coupled else None
        sums = at_ris[:2] if arrival is None else at_ris[:2] + arrival
        for entries, point in [
            (slice(Ray.DOPPLER, Ray.DOPPLER + 1), wrap(shift, 1 / setup.interval)),
            (sender, at_sender),
            (receiver, swept),
            (receiver, at_receiver),
            (Ray.RIS_COSINES, sums),
        ]:
            if len(point):
                place[entries] = point
        place = np.nan_to_num(place)
        place[Ray.DELAY] = delay
        # The axes count a wave's phase from an array's first element, and the table of rays from its centre.
        gain = match.gain * centre_phases(setup, ris, place)
        counts = self._counts(ris, held, 1)
        trials = math.prod(np.delete(counts, np.r_[Ray.RIS_COSINES, receiver])) * min(
            counts[Ray.RIS_COSINES].prod(), 4 * len(gains)
        )
        trials *= counts[receiver].prod() if len(swept) else 1
        trials *= _PLACES_OF_A_FURTHER_PARAMETER ** max(len(at_ris) - 2, 0)
        return FoundPath(ris, place, gain, match.nats, gains, trials, arrival, is_near)


_PLACES_OF_A_FURTHER_PARAMETER = 4
_NO_FACTOR = FixedAxis(np.ones(1))
_SEARCHES: WeakKeyDictionary[ModelFit, PathSearch] = WeakKeyDictionary()


def _sender_and_receiver(setup: Setup) -> tuple[slice, slice]:
    """The columns of a place that hold their directions."""
    if setup.downlink:
        return Ray.BS_COSINES, Ray.UE_COSINES
    return Ray.UE_COSINES, Ray.BS_COSINES


def _with_open_shift(place: Array) -> Array:
    return np.where(np.arange(Ray.SIZE) == Ray.DOPPLER, OPEN, place)


def _unless_held(axis: Axis, point: Array) -> Axis:
    return axis.held_at(point) if len(axis.lobes) and not np.isnan(point).any() else axis


def axes_of_ends(ends: Ends, per_lobe: float) -> tuple[Axis, Axis]:
    """The transmitter's axis over the transmissions, and the receiver's over the whitened outputs."""
    at_sender: Axis = _NO_FACTOR
    if ends.precoder is not None:
        at_sender = _axis_of_end(ends.transmitter, ends.precoder.T, per_lobe)
    return at_sender, _axis_of_end(ends.receiver, np.hstack(list(ends.combiners)).T, per_lobe)


def _axis_of_end(end: Elements, beams: Array, per_lobe: float) -> Axis:
    """One element, or one fixed beam, only scales each path and shows no direction."""
    if end.array.size == 1 or len(beams) == 1:
        return FixedAxis(beams @ end.array.steering(np.zeros(2)))
    return direction_scan(Aperture(end.array, beams), 1.0, per_lobe, pattern=end.pattern)
