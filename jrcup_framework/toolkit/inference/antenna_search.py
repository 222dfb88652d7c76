"""The search for a path with any antennas: over its directions at the BS, at the UE and at a RIS, all at once.

Where beams sweep, each of those directions changes the path's gain in each transmission, so none can be found alone.
At one delay the path's *signature* `s[g] = ris[g] · sent[g] · received[g]` is matched to the samples `m[g]`, as
`|sᴴm|² / |s|²`: first on a grid, and then by Gauss-Newton steps from the grid's peaks.
"""

import math
from functools import cached_property
from typing import Final

import numpy as np

from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.waves import centre_phase
from ..algebra import TINY, energy, newton_steps
from ..chance import MARGIN, best_of_places
from ..search.grids import direction_grid, distinct_peaks
from ..search.peaks import Peak, best_peaks
from ..search.residual import LinkResidual
from ..search.shifts import explains_far_more
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, NO_RIS, Ray, RayKind, RayTable
from .noise import LinkNoise
from .ray_search import FoundPath, RaySearch

_FINE_WORK, _MOST_WORK = 2**24, 2**29
"""In products of a sample and a signature. A grid has three points a lobe up to the first, and else two.

Past the second, which takes some tenths of a second, it does not span the Doppler shifts as well.
"""
_AT_ONCE = 2**17
"""The most scores that are held at a time. More would not fit in the cache."""
_KEPT_SHARE, _STARTS = 0.5, 3
"""Between the points of the grid a peak may lose half its score. So many more peaks than are wanted are refined."""
_ITERATIONS, _STEP = 8, 1e-5
"""Of Gauss-Newton; and the step of its forward differences, in main lobes."""
_SAME_PEAK = 0.15
"""In main lobes."""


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
        may_move = is_affordable and (ris != NO_RIS or self.samples.setup.antennas.sweep)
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
        return widths, np.concatenate([*(own.periods for own in arrays), [1 / setup.interval]])

    def _grids(self, ris: int, point: Array, steps_a_lobe: int) -> list[Array]:
        """(n, 2) at the receiver, at the transmitter and at the RIS; and the shifts (n,)."""
        ends, (sender, receiver), setup = self.signal.ends, self._entries_of_ends, self.samples.setup
        axes = [(ends.receiver, receiver, 1.0), (ends.transmitter, sender, 1.0), (ends.riss[ris], _Entry.RIS, 2.0)]
        grids = [
            direction_grid(own.array, radius, steps_a_lobe) if np.isnan(point[entries]).any() else point[None, entries]
            for own, entries, radius in axes
        ]
        shifts = np.fft.fftfreq(steps_a_lobe * len(setup.burst_times), setup.interval)
        return [*grids, shifts if np.isnan(point[_Entry.DOPPLER]) else point[[_Entry.DOPPLER]]]

    def _work(self, ris: int, point: Array, steps_a_lobe: int) -> int:
        at_receiver, *others = map(len, self._grids(ris, point, steps_a_lobe))
        return min(at_receiver, self._receiver_peaks(1)) * math.prod(others) * len(self.residual.amplitudes)

    def _receiver_peaks(self, limit: int) -> int:
        """How many directions at the receiver are followed. Several chains show them without the other directions."""
        if self.samples.rank == 1:
            return np.iinfo(int).max
        return limit + _STARTS * (_STARTS if self.signal.ends.combiner_sweeps else 1)

    @cached_property
    def _responses(self) -> dict[tuple[bool, bytes], Array]:
        """Those on the grids, which several searches of one residual share."""
        return {}

    def _on_grid(self, grid: Array, *, is_receiver: bool) -> Array:
        if (key := (is_receiver, grid.tobytes())) not in self._responses:
            ends = self.signal.ends
            rows = ends.received(ends.receiver.plane(grid)) if is_receiver else ends.sent(ends.transmitter.plane(grid))
            self._responses[key] = (rows / (abs(rows).max() + TINY)).astype(np.complex64)
        return self._responses[key]

    def _starts(self, matrix: Array, ris: int, point: Array, limit: int) -> Array:
        """(n, 7) the distinct peaks on the grid, as if the noise were white: a RIS's would hide its own direction."""
        steps = 3 if self._work(ris, point, 3) <= _FINE_WORK else 2
        (at_receiver, at_sender, sums, shifts), (widths, periods) = self._grids(ris, point, steps), self._lobes(ris)
        received, (sender, receiver) = self._on_grid(at_receiver, is_receiver=True), self._entries_of_ends
        matrix = (matrix / (abs(matrix).max() + TINY)).astype(np.complex64)
        beams = np.vecdot(received, matrix) if received.shape[1] > 1 else received[:, 0].conj() @ matrix.T
        sizes = energy(received) + np.float32(1e-12)
        if (count := self._receiver_peaks(limit)) < len(at_receiver):
            power = (abs(beams) ** 2 / sizes).sum(1)
            high = np.flatnonzero(power - power.min() >= _KEPT_SHARE**2 * np.ptp(power))
            high = high[distinct_peaks(power[high], at_receiver[high], widths[receiver] / 2, periods[receiver], count)]
            at_receiver, beams, sizes = at_receiver[high], beams[high], sizes[high]
        sent, shape = self._on_grid(at_sender, is_receiver=False), (-1, len(matrix))
        rows = (beams[:, None] * sent.conj()).reshape(shape)
        weights = np.broadcast_to(sizes[:, None] * abs(sent) ** 2, (len(beams), len(sent), len(matrix))).reshape(shape)
        columns = self._over_time(ris, sums.repeat(len(shifts), 0), np.tile(shifts, len(sums)))
        cells, scores = _high_scores(rows, weights, (columns / (abs(columns).max() + TINY)).astype(np.complex64))
        counts = len(at_receiver), len(at_sender), len(sums), len(shifts)
        by_receiver, by_sender, by_sum, by_shift = np.unravel_index(cells, counts)
        points = np.empty((len(cells), _Entry.SIZE))
        points[:, receiver], points[:, sender] = at_receiver[by_receiver], at_sender[by_sender]
        points[:, _Entry.RIS], points[:, _Entry.DOPPLER] = sums[by_sum], shifts[by_shift]
        return points[distinct_peaks(scores, points, 0.8 * widths, periods, limit + _STARTS)]

    def _peaks(self, matrix: Array, ris: int, point: Array, delay: float, limit: int = 1) -> list[FoundPath]:
        """Up to `limit`, best first."""
        matrix, (widths, periods), is_open = self._part(matrix, ris), self._lobes(ris), np.isnan(point)
        points = self._climbed(matrix, ris, self._starts(matrix, ris, point, limit), is_open)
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
            for own in distinct_peaks(nats, points, _SAME_PEAK * widths, periods, limit)
        ]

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
            active = active[~is_done & (reached + 2 * promised > _KEPT_SHARE * scores.max() - 2 * MARGIN)]
        return best


def _high_scores(rows: Array, weights: Array, columns: Array) -> tuple[Array, Array]:
    """Of all `|row · conj(column)|² / (weights · |column|²)`, those near the best: their flat indices and values."""
    conjugate, powers = np.ascontiguousarray(columns.conj().T), np.ascontiguousarray(abs(columns.T) ** 2)
    floor, step = np.float32(1e-3 * weights.mean(0) @ powers.mean(1) + 1e-30), max(_AT_ONCE // len(columns), 1)
    cells, values, top = [], [], 0.0
    for start in range(0, len(rows), step):
        scores = np.abs(rows[start : start + step] @ conjugate).ravel()
        scores *= scores
        scores /= (weights[start : start + step] @ powers).ravel() + floor
        top = max(top, float(scores.max()))
        high = np.flatnonzero(scores >= _KEPT_SHARE * top)
        cells.append(start * len(columns) + high)
        values.append(scores[high])
    is_high = (scores := np.concatenate(values)) >= _KEPT_SHARE * top
    return np.concatenate(cells)[is_high], scores[is_high]


def search_for(signal: RaySignal, rays: RayTable, residual: LinkResidual, noise: LinkNoise, nats: Array) -> RaySearch:
    """The search that suits the link's antennas. The paper's let it take the directions one at a time."""
    return (RaySearch if signal.ends.are_plain else AntennaSearch)(signal, rays, residual, noise, nats)
