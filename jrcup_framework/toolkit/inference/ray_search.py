"""Where in a link's residual a path lies: its direction at the BS and at a RIS, given its delay."""

import math
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from ...model.atoms import Aperture
from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.waves import centre_phase
from ..algebra import TINY, energy, unit
from ..chance import LENIENT_ALARM, MARGIN, noise_ceiling
from ..search.delays import delay_peaks
from ..search.directions import direction_scan
from ..search.peaks import Peak, best_peaks
from ..search.residual import LinkResidual
from ..search.ris_scans import GainScan, weighted_aperture
from ..search.shifts import explains_far_more, shifted_ris_peak, strongest_shift
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, NO_RIS, Pairs, Ray, RayKind, RayTable
from .noise import LinkNoise

_LEFT_TO_INBOUND = 0.9
"""Of the RISs' own directions: the search for outbound rays passes over this share, to find one close beside them."""
_SIDELOBES = 0.1
"""A delay with less than this share of the loudest one's energy may be only its sidelobe."""
_ALIASED = 0.5
"""Where another `ϑ` explains this share of the strongest path, a weak path's `ϑ` cannot be trusted."""
_IN_VAIN = 0.9
"""How often noise alone may make a delay loud enough for a scan of its directions."""
_SECOND_LOOK = 4
"""The peaks at the BS that are scored for a path that is put back: itself, and its nearest aliases."""
_MAX_TIES, _TIE = 64, 0.001
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""
_AHEAD = np.zeros(2)


class FoundPath(NamedTuple):
    ris: int
    place: Array
    """(5,) its cosines at the BS, its delay and `ϑ`."""
    gain: complex
    nats: float
    """What it would explain, in units of the noise without the diffuse power."""
    doppler: float = 0.0
    at_ue: Array = _AHEAD
    """(2,) its direction at the UE."""


class RaySearch:
    """For the `residual` of these `rays`. The kind of ray that is looked for says which part of it is searched."""

    def __init__(
        self, signal: RaySignal, rays: RayTable, residual: LinkResidual, noise: LinkNoise, ray_nats: Array
    ) -> None:
        self.ray_nats = ray_nats
        self.signal, self.rays, self.residual, self.noise, self.samples = signal, rays, residual, noise, signal.samples
        self._weights = np.broadcast_to(np.sqrt(noise.over_time), residual.amplitudes.shape)

    def loud_delays(self, kind: RayKind, limit: int) -> list[float]:
        """Up to `limit` delays at which this kind's part of the residual peaks above the noise."""
        power, noise = self.noise.powers[kind], self.noise.dimensions[kind]
        loud = max(noise_ceiling(max(noise, 1), len(power), _IN_VAIN), noise + _SIDELOBES * (power.max() - noise))
        if not noise or power.max() < loud:
            return []
        return [delay for _, (delay,) in delay_peaks(self.samples.band, power, power.max() - loud, limit)]

    @cached_property
    def _beside_riss(self) -> Array:
        onto, (_, across, along) = self.noise.to_riss, self.noise.levels
        kept = math.sqrt(min(1 - _LEFT_TO_INBOUND, across / along))
        return self.noise.whitening @ (np.eye(len(onto)) - (1 - kept) * onto @ onto.conj().T)

    def at_bs(self, cosines: object) -> Array:
        """(..., r) with the phase 0 at the array's centre."""
        array, cosines = self.samples.bs.array, np.asarray(cosines)
        return array.steering(cosines) @ self.signal.outputs / centre_phase(array, cosines)[..., None]

    def at_rest(self, matrix: Array, doppler: float) -> Array:
        """A `matrix` (G, ...) turned back, so that a path with this shift seems to stand still."""
        return (matrix.T * doppler_phases(-doppler, self.samples.setup.burst_times)).T if doppler else matrix

    def bs_peaks(
        self, matrix: Array, is_static: bool, whitening: Array, margin: float = 0.0, limit: int = 1
    ) -> list[Peak]:
        """The cosines at the BS of the strongest static, or varying, part of a `matrix` (G, r). Best first."""
        constant, white = self.residual.constant, matrix @ whitening
        row = constant @ white
        if not is_static:
            white -= np.outer(constant, row)
            row = _leading_pattern(white).conj() @ white
        if len(row) == 1:
            return [Peak(float(energy(row)), (0.0, 0.0))]
        # The scan allows for the loudest direction only, so its peaks are scored again.
        precision, loudest = whitening @ whitening.conj().T, self._loudest
        level = 1 / self.noise.white
        loss = 1 - np.vdot(loudest, precision @ loudest).real / level
        scan, vector = direction_scan(self.samples.bs, 1.0), row @ whitening.conj().T / math.sqrt(level)
        places = [peak.place for peak in scan.peaks(vector, margin, limit, loudest.conj(), loss)]
        if self.noise.to_riss.shape[1] > 1:
            places += [peak.place for peak in scan.peaks(np.linalg.solve(whitening.T, row), 0, 1)]
        scores = abs(unit(self.at_bs(places) @ whitening).conj() @ row) ** 2
        return best_peaks(list(map(Peak, scores.tolist(), places)), margin, limit)

    @cached_property
    def _loudest(self) -> Array:
        """(r,) rows of samples times this give what arrives from the first RIS."""
        onto = self.noise.to_riss
        return unit(np.linalg.solve(self.noise.whitening.conj().T, onto[:, 0])) if onto.size else np.zeros(len(onto))

    def gains_from(self, matrix: Array, bs_cosines: object, whitening: Array | None = None) -> tuple[Array, Array]:
        """What a `matrix` holds of one direction in units of the noise (G,), and a gain's weights (G,) there."""
        whitening = self.noise.whitening if whitening is None else whitening
        response = self.at_bs(bs_cosines) @ whitening
        size = math.sqrt(energy(response) + TINY)
        return matrix @ (
            whitening @ response.conj()
        ) / size * self._weights, size * self.residual.amplitudes * self._weights

    def places_of(self, matrix: Array, ris: int, here: Array, margin: float, limit: int) -> list[Peak]:
        """The places (5,) within `margin` nats of the best for a path at rest, which was fitted `here`. Best first.

        The `matrix` (G, r) is that of its delay. Its direction at the UE may follow in a place, as two more numbers.
        """
        at_bs = self.bs_peaks(matrix, ris == NO_RIS, self.noise.whitening, margin, limit)
        at_ris = [Peak(0.0, tuple(here[Ray.RIS_COSINES]))]
        if ris != NO_RIS and not self.signal.surfaces[ris].coupled:
            gains, weights = self.gains_from(matrix, here[Ray.BS_COSINES])
            at_ris = self.ris_peaks(ris, RayKind.INBOUND, gains, weights, margin, _MAX_TIES)
        options = [
            Peak(bs.score + own.score, (*bs.place, here[Ray.DELAY], *own.place)) for bs, own in product(at_bs, at_ris)
        ]
        options.sort(reverse=True)
        return options[:limit] + [own for own in options[limit:_MAX_TIES] if own.score > (1 - _TIE) * options[0].score]

    def straight_gains(self, ris: int, rays: RayTable | None = None) -> Array:
        """(G,) the measured gains of a RIS's leading path: the fitted one, or that in `rays` if none is fitted."""
        rays, pairs = self.rays if rays is None else rays, self.residual.pairs
        place = rays.path_places(rays.main_pairs())[rays.lead(RayKind.OUTBOUND, ris)]
        put_back = None if pairs is None else rays.is_straight(pairs) & (rays.riss[pairs.arriving] == ris)
        return self.gains_from(self.residual.at_delay(place[Ray.DELAY], put_back), place[Ray.BS_COSINES])[0]

    def gain_scan(self, ris: int, matrix: Array, at_bs: Array) -> GainScan:
        """The search for a RIS's first path, whose cosines at the BS and delay end `at_bs` (6,)."""
        gains, weights = self.gains_from(matrix, at_bs[Ray.AT_BS.stop :][Ray.BS_COSINES])
        return GainScan(self.samples, self.signal.surfaces[ris], gains, weights, at_bs)

    def ris_peaks(
        self, ris: int, kind: int, gains: Array, weights: Array, margin: float = 0.0, limit: int = 1
    ) -> list[Peak]:
        """`ϑ` for `gains` with these `weights`, where the ray of this `kind` is new and the other leads its hop."""
        (aperture, radius, partner), constant = self._ris_aperture(ris, kind, weights), unit(weights)
        scan = direction_scan(aperture, radius)
        peaks = scan.peaks(gains - constant * (constant @ gains), margin, limit, constant, 1.0)
        return [Peak(score, tuple(partner + place)) for score, place in peaks]

    def _ris_aperture(self, ris: int, kind: int, weights: Array) -> tuple[Aperture, float, Array]:
        """What is scanned for such a ray, the reach of its cosines, and what must be added to those to give `ϑ`."""
        surface, partner = self.signal.surfaces[ris], np.zeros(2)
        aperture, radius = surface.aperture, 2.0
        if surface.coupled:
            # The reflection then depends on each direction, so the known ray's goes into the weights.
            other = self.rays.lead(RayKind.OUTBOUND if kind == RayKind.INBOUND else RayKind.INBOUND, ris)
            partner, radius = self.rays.places[other, Ray.RIS_COSINES], 1.0
            wave = surface.array.steering((partner / surface.array.beamwidths).round(1) * surface.array.beamwidths)
            through = surface.towards(wave[None])[:, 0] if kind == RayKind.INBOUND else surface.reflected(wave)
            aperture = Aperture(surface.array, through)
        # The RIS's noise changes a little with every fit, and a scan is dear to prepare.
        return weighted_aperture(aperture, 2 ** np.log2(weights / weights.max() + 1e-3).round(1)), radius, partner

    def _best_at_ris(self, ris: int, kind: int, gains: Array, weights: Array) -> Peak:
        """The path's shift and `ϑ`. It moves as the RIS's straight path does, unless a shift of its own pays."""
        doppler, setup = self.rays.places[self.rays.lead(RayKind.INBOUND, ris), Ray.DOPPLER], self.samples.setup
        nats, at_ris = self.ris_peaks(ris, kind, self.at_rest(gains, doppler), weights)[0]
        if self.rays.moves.any():
            (aperture, radius, partner), constant = self._ris_aperture(ris, kind, weights), unit(weights)
            varying = gains - constant * (constant @ gains)
            score, (shift, *place) = shifted_ris_peak(
                setup, aperture, direction_scan(aperture, radius), varying, constant
            )
            if score > nats + math.log(len(gains) / LENIENT_ALARM) * self.noise.levels[kind]:
                return Peak(score, (shift, *(partner + place)))
        return Peak(nats, (doppler, *at_ris))

    @cached_property
    def has_aliases(self) -> bool:
        """Whether one path alone cannot tell `ϑ`: under coupling, or with profiles that are too few or too alike."""
        rays, weights = self.rays, self.residual.amplitudes
        if not rays.heard_riss or any(self.signal.surfaces[ris].coupled for ris in rays.heard_riss):
            return bool(rays.heard_riss)
        place = rays.path_places(rays.main_pairs())[rays.lead(RayKind.OUTBOUND, ris := rays.heard_riss[0])]
        gains = self.signal.surfaces[ris].aperture.response(place[Ray.RIS_COSINES]) * weights
        gains = 1e3 * unit(gains - unit(weights) * (unit(weights) @ gains))
        return len(self.ris_peaks(ris, RayKind.INBOUND, gains, weights, (1 - _ALIASED) * 1e6, 2)) > 1

    def direction(self, kind: int, matrix: Array) -> Array:
        """(2,) the cosines at the BS of a new ray of this kind, in a `matrix` (G, r)."""
        whitening = self._beside_riss if kind == RayKind.OUTBOUND else self.noise.whitening
        return np.array(self.bs_peaks(matrix, kind == RayKind.STATIC, whitening)[0].place)

    @property
    def _searchable_riss(self) -> list[int]:
        """A coupled one is searched through the rays that it has."""
        return [ris for ris, own in enumerate(self.signal.surfaces) if not own.coupled or ris in self.rays.heard_riss]

    def moving_path(self, delay: float, put_back: Array | None = None) -> FoundPath | None:
        """The path without a RIS that varies most at this delay, by its Doppler shift; None if no such one stands out.

        Its `nats` are those of the part that varies.
        """
        matrix, constant = self.residual.at_delay(delay, put_back), self.residual.constant
        at_bs = self.bs_peaks(matrix, False, self.noise.whitening)[0].place
        gains, weights = self.gains_from(matrix, at_bs)
        varying = (even := gains / self._weights) - constant * (constant @ even)
        nats, (doppler,) = strongest_shift(self.samples.setup, varying, constant)
        # Structured profiles can turn a RIS's gains as a shift does, so any RIS's path must explain far less.
        at_rest = (self.ris_peaks(ris, RayKind.INBOUND, gains, weights)[0].score for ris in self._searchable_riss)
        if not all(explains_far_more(nats, own, varying, MARGIN) for own in chain([0.0], at_rest)):
            return None
        return FoundPath(NO_RIS, np.array([*at_bs, delay, 0, 0]), 0, nats, doppler)

    def best_path(
        self, kind: int, delay: float, put_back: Array | None = None, ris: int | None = None, doppler: float = 0.0
    ) -> FoundPath:
        """The path by which a ray of this kind would explain most at this delay: by way of this `ris`, or of any.

        A static ray has the shift `doppler`. That of any other is searched for.
        """
        matrix, rays = self.at_rest(self.residual.at_delay(delay, put_back), doppler), self.rays
        whitening = self._beside_riss if kind == RayKind.OUTBOUND and put_back is None else self.noise.whitening
        if kind != RayKind.INBOUND:
            # The scan takes the RIS's noise to come by the fitted path. If that is in doubt, more peaks are scored.
            among = (0.0, 1) if put_back is None else (math.inf, _SECOND_LOOK)
            at_bs = self.bs_peaks(matrix, kind == RayKind.STATIC, whitening, *among)[0].place
        if kind == RayKind.STATIC:
            response = self.at_bs(at_bs) @ whitening
            matched = np.vdot(response, self.residual.constant @ matrix @ whitening)
            gain = matched / (energy(response) * math.sqrt(energy(self.residual.amplitudes)) + TINY)
            return FoundPath(
                NO_RIS, np.array([*at_bs, delay, 0, 0]), gain, abs(matched) ** 2 / (energy(response) + TINY), doppler
            )
        options = []
        for own in rays.heard_riss if ris is None else [ris]:
            if kind == RayKind.INBOUND:
                at_bs = tuple(rays.places[rays.lead(RayKind.OUTBOUND, own), Ray.BS_COSINES])
            gains, weights = self.gains_from(matrix, at_bs, whitening)
            nats, (shift, *at_ris) = self._best_at_ris(own, kind, gains, weights)
            options.append((FoundPath(own, np.array([*at_bs, delay, *at_ris]), 1, nats, shift), gains, weights))
        path, gains, weights = max(options, key=lambda option: option[0].nats)
        table = self.with_found(kind, path)
        pair = table.main_pairs().take(np.array([len(table.kinds) - 1]))
        pattern = self._pattern(table, pair) * weights
        pattern -= unit(weights) * (unit(weights) @ pattern)
        return path._replace(gain=np.vdot(pattern, gains) / (energy(pattern) + TINY))

    def _pattern(self, rays: RayTable, pair: Pairs) -> Array:
        """(G,) the RIS's gains for one path."""
        terms = self._rough.terms(rays, pair, slopes=False, far_bs=True)
        return terms.time[0] / self.signal.drift

    @cached_property
    def _rough(self) -> RaySignal:
        return self.signal.rough()

    def with_found(self, kind: int, path: FoundPath, rays: RayTable | None = None) -> RayTable:
        """The `rays` with one more of this kind, whose path with the other hop's leading ray is this one."""
        rays = self.rays if rays is None else rays
        if kind != RayKind.INBOUND:
            rays = rays.with_path(path.ris, path.place, path.gain)
        else:
            outbound = rays.lead(RayKind.OUTBOUND, path.ris)
            assert outbound != NO_RAY
            place = path.place - rays.places[outbound, Ray.PLANE]
            place[Ray.BS_COSINES] = 0
            rays = rays.with_ray(kind, path.ris, place, path.gain / (rays.gains[outbound] or 1))
        return rays.with_newest_shift(path.doppler).with_newest_at_ue(path.at_ue)


def _leading_pattern(matrix: Array) -> Array:
    """(G,) the first left singular vector, nearly: a few power steps from the loudest column."""
    pattern = matrix[:, energy(matrix.T).argmax()]
    for _ in range(4):
        pattern = unit(matrix @ (pattern.conj() @ matrix).conj())
    return pattern
