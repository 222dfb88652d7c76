"""The search for a path with any antennas: over its directions at the BS, at the UE and at a RIS, all at once.

Where beams sweep, each of those directions changes the path's gain in each transmission, so none can be found alone.
At one delay the path's *signature* `s[g] = ris[g] · sent[g] · received[g]` is matched to the samples `m[g]`, as
`|sᴴm|² / |s|²`: first on a grid, and then by Gauss-Newton steps from the grid's peaks.
"""

import math
from functools import cached_property
from typing import Final

import numpy as np

from ...model.atoms import Aperture
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.motion import doppler_phases
from ...model.waves import centre_phase
from ..algebra import TINY, energy, newton_steps
from ..chance import MARGIN, best_of_places
from ..search.grids import KEPT_SHARE, Axis, axis_on_grid, distinct_peaks, high_scores, in_single_precision
from ..search.peaks import Peak, best_peaks
from ..search.residual import LinkResidual
from ..search.shifts import explains_far_more
from ..signal.ends import Elements
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, NO_RIS, SAME_WAY, Ray, RayKind, RayTable
from .noise import LinkNoise
from .ray_search import FoundPath, RaySearch

_FINE_WORK, _MOST_WORK = 2**24, 2**29
"""In products of a sample and a signature. A grid has three points a lobe up to the first, and else two.

Past the second, which takes some tenths of a second, it does not span the Doppler shifts as well.
"""
_STARTS = 3
"""So many more of the grid's peaks than are wanted are refined, as the best may lie between its points."""
_ITERATIONS, _STEP = 8, 1e-5
"""Of Gauss-Newton; and the step of its forward differences, in main lobes."""
_OTHER_LOBE = 0.8
"""In main lobes: a point of the grid that is so far from a higher one may belong to another peak."""


class _Entry:
    """Of the numbers that a signature depends on."""

    BS: Final = slice(0, 2)
    UE: Final = slice(2, 4)
    RIS: Final = slice(4, 6)
    DOPPLER: Final = 6
    SIZE: Final = 7


class AntennaSearch(RaySearch):
    """In what follows, a *point* (7,) holds the `_Entry` of a path, and NaN marks one that is to be searched for."""

    has_aliases = False

    def moving_path(self, delay: float, put_back: Array | None = None) -> FoundPath | None:
        """None, as `best_path` searches the shifts itself."""
        return None

    def best_path(
        self, kind: int, delay: float, put_back: Array | None = None, ris: int | None = None, doppler: float = 0.0
    ) -> FoundPath:
        matrix, rays, options = self.residual.at_delay(delay, put_back), self.rays, []
        for own in [NO_RIS] if kind == RayKind.STATIC else rays.heard_riss if ris is None else [ris]:
            point = self._open_point(own)
            point[_Entry.DOPPLER] = doppler or point[_Entry.DOPPLER]
            if kind == RayKind.INBOUND:
                point[_Entry.BS] = rays.places[rays.lead(RayKind.OUTBOUND, own), Ray.BS_COSINES]
            if kind == RayKind.OUTBOUND and own in rays.heard_riss:
                point[_Entry.UE] = rays.places[rays.lead(RayKind.INBOUND, own), Ray.UE_COSINES]
            options.append(self._moving_or_not(matrix, own, point, delay))
        return max(options, key=lambda path: path.nats)

    def places_of(self, matrix: Array, ris: int, here: Array, margin: float, limit: int) -> list[Peak]:
        point = self._open_point(ris)
        point[_Entry.DOPPLER] = 0
        paths = self._peaks(matrix, ris, point, here[Ray.DELAY], limit)
        return best_peaks([Peak(own.nats, (*own.place, *own.at_ue)) for own in paths], margin, limit)

    def straight_gains(self, ris: int, rays: RayTable | None = None) -> Array:
        rays, pairs = self.rays if rays is None else rays, self.residual.pairs
        pair = rays.main_pairs().take(np.array([rays.lead(RayKind.OUTBOUND, ris)]))
        path = FoundPath(ris, rays.path_places(pair)[0], 0, 0, at_ue=rays.directions_at_ue(pair)[0])
        put_back = None if pairs is None else rays.is_straight(pairs) & (rays.riss[pairs.arriving] == ris)
        return self.gains_of(path, put_back)

    def gains_of(self, path: FoundPath, put_back: Array | None = None) -> Array:
        """(G,) what the residual holds of a path's delay and of its directions at both ends, in units of the noise."""
        return self._gains(self.residual.at_delay(path.place[Ray.DELAY], put_back), path)

    def _gains(self, matrix: Array, path: FoundPath) -> Array:
        point = np.r_[path.place[Ray.BS_COSINES], path.at_ue, 0, 0, 0]
        signature = self._whitened(self._signatures(NO_RIS, point[None]))[0]
        return np.vecdot(signature, self._whitened(self._part(matrix, path.ris))) / np.sqrt(energy(signature) + TINY)

    def _open_point(self, ris: int) -> Array:
        """A new path is taken to move as the line of sight of its hop does, or else as the direct path."""
        rays, antennas, point = self.rays, self.samples.setup.antennas, np.zeros(_Entry.SIZE)
        point[_Entry.BS], point[_Entry.UE] = (np.where(own, np.nan, 0) for own in (antennas.at_bs, antennas.at_ue))
        point[_Entry.RIS] = 0 if ris == NO_RIS else np.where(self.signal.surfaces[ris].array.extends, np.nan, 0)
        leads = [rays.lead(RayKind.INBOUND, ris), rays.lead(RayKind.STATIC, NO_RIS)]
        point[_Entry.DOPPLER] = next((rays.places[row, Ray.DOPPLER] for row in leads if row != NO_RAY), 0)
        return point

    def _moving_or_not(self, matrix: Array, ris: int, point: Array, delay: float) -> FoundPath:
        """With the point's shift, unless another explains far more than chance would."""
        path = self._peaks(matrix, ris, point, delay)[0]
        gains, moving = self._gains(matrix, path), np.where(np.arange(_Entry.SIZE) == _Entry.DOPPLER, np.nan, point)
        price = best_of_places(len(gains) * self.samples.swept_directions) + MARGIN / 2
        # Among echoes there are many such searches, so only the cheap ones are made.
        is_affordable = self._work(ris, moving, 2) <= (_FINE_WORK if self.rays.has_echoes else _MOST_WORK)
        if ris == NO_RIS:
            may_move = is_affordable and self.samples.setup.antennas.sweep
        else:
            may_move = is_affordable and (ris not in self.rays.heard_riss or bool(self.rays.moves.any()))
        if not (may_move and explains_far_more(float(energy(gains)), 2 * path.nats, gains, price)):
            return path
        other = self._peaks(matrix, ris, moving, delay)[0]
        return other if explains_far_more(other.nats, path.nats, self._gains(matrix, other), price) else path

    def _part(self, rows: Array, ris: int) -> Array:
        """Of `rows` (..., G, r): their mean for a static path, and the rest for a RIS's. With sweeping beams, all."""
        if self.samples.setup.antennas.sweep:
            return rows
        mean = self.residual.constant[:, None] * (self.residual.constant @ rows)[..., None, :]
        return mean if ris == NO_RIS else rows - mean

    def _whitened(self, rows: Array) -> Array:
        """For `rows` (..., G, r)."""
        whitening = self.noise.whitening_by_transmission
        return rows @ whitening[0] if len(whitening) == 1 else np.einsum("...gr,grs->...gs", rows, whitening)

    def _over_time(self, ris: int, sums: Array, shifts: Array) -> Array:
        """(n, G) the RIS's gains for `sums` (n, 2), turned by `shifts` (n,), at the pilots' amplitudes."""
        gains = self.residual.amplitudes * doppler_phases(shifts, self.samples.setup.burst_times)
        if ris == NO_RIS:
            return gains
        surface = self.signal.surfaces[ris]
        gains = gains * surface.aperture.response(sums) / centre_phase(surface.array, sums)[:, None]
        return self._part(gains[..., None], ris)[..., 0]

    def _signatures(self, ris: int, points: Array) -> Array:
        """(n, G, r) for `points` (n, 7)."""
        ends, (sender, receiver) = self.signal.ends, self._entries_of_ends
        gains = self._over_time(ris, points[:, _Entry.RIS], points[:, _Entry.DOPPLER])
        gains = gains * ends.sent(ends.transmitter.plane(points[:, sender]))
        return gains[..., None] * ends.received(ends.receiver.plane(points[:, receiver]))

    @property
    def _entries_of_ends(self) -> tuple[slice, slice]:
        """The transmitter's and the receiver's."""
        return (_Entry.BS, _Entry.UE) if self.signal.ends.downlink else (_Entry.UE, _Entry.BS)

    def _lobes(self, ris: int) -> tuple[Array, Array]:
        """(7,) the main lobe's width in each entry of a point, and its period."""
        setup = self.samples.setup
        arrays = setup.bs_array, setup.ue_array, setup.by_ris[max(ris, 0)].ris_array
        widths = np.concatenate([*(own.beamwidths for own in arrays), [setup.doppler_resolution]])
        return widths, np.r_[arrays[0].periods, setup.antennas.ue_periods, arrays[-1].periods, 1 / setup.interval]

    @cached_property
    def _apertures(self) -> tuple[Aperture, Aperture]:
        """The receiver's and the transmitter's beams of all transmissions in a row."""
        ends = self.signal.ends
        # A beam that never changes leaves no direction to search, and so its first element can stand for it.
        precoder = np.eye(ends.transmitter.array.size, 1) if ends.precoder is None else ends.precoder
        combiners = np.hstack(list(ends.combiners))
        return Aperture(ends.receiver.array, combiners.T), Aperture(ends.transmitter.array, precoder.T)

    def _axes(self, ris: int, point: Array, steps_a_lobe: int) -> list[Axis]:
        """The directions that are tried at the receiver, at the transmitter and at the RIS."""
        ends, (sender, receiver), reaches = self.signal.ends, self._entries_of_ends, self._lobes(ris)[1] / 2
        at_ris = Elements(ends.riss[ris].array), self.signal.surfaces[ris].aperture, _Entry.RIS, 2.0
        axes = []
        for elements, aperture, entries, radius in [
            (ends.receiver, self._apertures[0], receiver, 1.0),
            (ends.transmitter, self._apertures[1], sender, 1.0),
            at_ris,
        ]:
            if np.isnan(point[entries]).any():
                axes.append(axis_on_grid(elements, aperture, tuple(reaches[entries]), radius, steps_a_lobe))
            else:
                axes.append(Axis.at(elements, aperture, point[None, entries]))
        return axes

    def _shifts(self, point: Array, steps_a_lobe: int) -> Array:
        setup, shift = self.samples.setup, point[_Entry.DOPPLER]
        return np.fft.fftfreq(steps_a_lobe * len(setup.burst_times), setup.interval) if np.isnan(shift) else shift[None]

    def _work(self, ris: int, point: Array, steps_a_lobe: int) -> int:
        """The products that a search on this grid takes."""
        (sender, receiver), widths = self._entries_of_ends, self._lobes(ris)[0]
        counts = np.where(np.isnan(point), np.maximum(steps_a_lobe * 2 / widths, 1), 1)
        counts[_Entry.RIS] *= np.where(
            np.isnan(point[_Entry.RIS]), np.minimum(2, self._lobes(ris)[1][_Entry.RIS] / 2), 1
        )
        at_receiver = min(counts[receiver].prod(), self._receiver_peaks(1))
        others = counts[sender].prod() * counts[_Entry.RIS].prod() * len(self._shifts(point, steps_a_lobe))
        return round(at_receiver * others * len(self.residual.amplitudes))

    def _receiver_peaks(self, limit: int) -> int:
        """How many directions at the receiver are followed. Several chains show them without the other directions."""
        if self.samples.rank == 1:
            return np.iinfo(int).max
        return limit + _STARTS * (_STARTS if self.signal.ends.combiner_sweeps else 1)

    def _starts(self, matrix: Array, ris: int, point: Array, limit: int) -> Array:
        """(n, 7) the distinct peaks on the grid, as if the noise were white: a RIS's would hide its own direction."""
        steps, (widths, periods) = 3 if self._work(ris, point, 3) <= _FINE_WORK else 2, self._lobes(ris)
        (at_receiver, received), (at_sender, sent), (sums, gains) = self._axes(ris, point, steps)
        (sender, receiver), shifts = self._entries_of_ends, self._shifts(point, steps)
        received, matrix = received.reshape(len(received), -1, matrix.shape[1]), in_single_precision(matrix)
        beams = np.vecdot(received, matrix) if received.shape[1] > 1 else received[:, 0].conj() @ matrix.T
        sizes = energy(received) + np.float32(1e-12)
        if (count := self._receiver_peaks(limit)) < len(at_receiver):
            power = (abs(beams) ** 2 / sizes).sum(1)
            high = np.flatnonzero(power - power.min() >= KEPT_SHARE**2 * np.ptp(power))
            high = high[distinct_peaks(power[high], at_receiver[high], widths[receiver] / 2, periods[receiver], count)]
            at_receiver, beams, sizes = at_receiver[high], beams[high], sizes[high]
        rows = beams[:, None] * sent.conj()
        weights = np.broadcast_to(sizes[:, None] * abs(sent) ** 2, rows.shape).reshape(-1, len(matrix))
        columns = in_single_precision(self.residual.amplitudes[None]) * (1 if ris == NO_RIS else gains)
        if len(shifts) == 1 and not shifts[0]:
            columns = self._part(columns[..., None], ris)[..., 0].astype(np.complex64)
        turns = doppler_phases(shifts, self.samples.setup.burst_times).astype(np.complex64)
        cells, scores = high_scores(rows.reshape(weights.shape), weights, turns, columns)
        counts = len(at_receiver), len(at_sender), len(shifts), len(sums)
        by_receiver, by_sender, by_shift, by_sum = np.unravel_index(cells, counts)
        points = np.empty((len(cells), _Entry.SIZE))
        points[:, receiver], points[:, sender] = at_receiver[by_receiver], at_sender[by_sender]
        points[:, _Entry.RIS], points[:, _Entry.DOPPLER] = sums[by_sum], shifts[by_shift]
        return points[distinct_peaks(scores, points, _OTHER_LOBE * widths, periods, limit + _STARTS)]

    def _peaks(self, matrix: Array, ris: int, point: Array, delay: float, limit: int = 1) -> list[FoundPath]:
        """Up to `limit`, best first."""
        matrix, (widths, periods), is_open = self._part(matrix, ris), self._lobes(ris), np.isnan(point)
        points = self._climbed(matrix, ris, self._starts(matrix, ris, point, limit), is_open)
        points = self._within_horizon(points, is_open)
        signatures = self._whitened(self._signatures(ris, points)).reshape(len(points), -1)
        matched, sizes = signatures.conj() @ self._whitened(matrix).ravel(), energy(signatures) + TINY
        nats = abs(matched) ** 2 / sizes
        return [
            FoundPath(
                ris,
                np.r_[points[own, _Entry.BS], delay, points[own, _Entry.RIS]],
                matched[own] / sizes[own],
                float(nats[own]),
                float(points[own, _Entry.DOPPLER]),
                points[own, _Entry.UE],
            )
            for own in distinct_peaks(nats, points, SAME_WAY * widths, periods, limit)
        ]

    def _within_horizon(self, points: Array, is_open: Array) -> Array:
        """With the cosines that were searched for held to the unit circle, beyond which they are no direction.

        A grating copy out there fits a plane wave as well as the real direction does, but not a curved or squinted one.
        """
        setup, points = self.samples.setup, points.copy()
        for array, entries in ((setup.bs_array, _Entry.BS), (setup.ue_array, _Entry.UE)):
            if array.is_flat and is_open[entries].any():
                cosines = wrap(points[:, entries], self._lobes(NO_RIS)[1][entries])
                points[:, entries] = cosines / np.maximum(np.linalg.norm(cosines, axis=1, keepdims=True), 1)
        return points

    def _climbed(self, matrix: Array, ris: int, points: Array, is_open: Array) -> Array:
        """The `points` (n, 7) at their peaks. The steps are in main lobes, and at most a third of one."""
        moves = np.diag(self._lobes(ris)[0])[is_open]
        nudges, wanted = np.vstack([np.zeros(_Entry.SIZE), _STEP * moves]), matrix.ravel() / math.sqrt(self.noise.white)
        best, scores, active = points.copy(), np.full(len(points), -1.0), np.arange(len(points) * is_open.any())
        for _ in range(_ITERATIONS):
            if not len(active):
                break
            rows = self._signatures(ris, (points[active, None] + nudges).reshape(-1, _Entry.SIZE))
            rows = rows.reshape(len(active), len(nudges), -1)
            rows[:, 1:] -= rows[:, :1]
            gram, matched = rows.conj() @ rows.mT, rows.conj() @ wanted
            sizes, cross = gram[:, :1, 0].real + TINY, gram[:, 1:, 0]
            gains = matched[:, :1] / sizes
            is_higher = (reached := abs(gains[:, 0]) ** 2 * sizes[:, 0]) >= scores[active]
            best[active[is_higher]], scores[active[is_higher]] = points[active[is_higher]], reached[is_higher]
            ascents = (gains.conj() * (matched[:, 1:] - cross * gains)).real / _STEP
            curvatures = (gram[:, 1:, 1:] - cross[..., None] * (cross.conj() / sizes)[:, None]).real / _STEP**2
            ridge = (1e-6 * reached + 1e-100)[:, None, None] * np.eye(len(moves))
            steps = newton_steps(abs(gains[..., None]) ** 2 * curvatures + ridge, ascents, np.zeros(len(active)))
            promised = np.vecdot(steps, ascents)
            steps /= np.maximum(3 * abs(steps).max(1, keepdims=True), 1)
            points[active] = np.where(is_higher[:, None], points[active] + steps @ moves, (points + best)[active] / 2)
            is_done = is_higher & (promised < 1e-3 * reached + 0.05)
            best[active[is_done]] = points[active[is_done]]
            # A peak that cannot reach half the best one's score is neither the path nor an alias.
            active = active[~is_done & (reached + 2 * promised > KEPT_SHARE * scores.max() - 2 * MARGIN)]
        return best


def search_for(signal: RaySignal, rays: RayTable, residual: LinkResidual, noise: LinkNoise, nats: Array) -> RaySearch:
    """The search that suits the link's antennas. The paper's let it take the directions one at a time."""
    return (RaySearch if signal.ends.are_plain else AntennaSearch)(signal, rays, residual, noise, nats)
