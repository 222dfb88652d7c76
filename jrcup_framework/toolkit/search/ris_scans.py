"""The directions at a RIS from a path's gain in each transmission, where it is plain, close by, coupled or moving."""

import copy
import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter

from ...model.atoms import Aperture
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix, wrap
from ...model.layout import Channel
from ...model.motion import doppler_phases
from ...model.parameters import Parameter, Parameters
from ...model.setup import Setup
from ...model.waves import Surface
from ..algebra import TINY, energy, unit
from ..chance import MARGIN, best_of_places
from ..fitting import Linearisation, fit
from ..geometry.triangle import triangles
from ..signal.samples import WhitenedSamples
from .directions import direction_scan
from .peaks import Peak
from .shifts import explains_far_more, shifted_ris_peak

_MAX_PEAKS, _MAX_STARTS = 64, 12
_EXPLAINED = 0.8
"""If plane waves explain this share of the gains, their peak is the right lobe."""
_FOCUSED_LEAVES = 1 / 3
"""Of what plane waves leave. Three more parameters explain a little more of anything, but not so much."""
_NEAREST = 1.0
"""In m: how near the RIS the UE and the BS are looked for."""
_FOCUS_STEP, _MAX_FOCUSES = 1.5, 3000
"""In rad at the RIS's edge: half of it loses a tenth of the peak along an axis."""
_GRID_STEP, _WIDEST_STEP = 0.2, 0.05
"""Of a coupled RIS's grid: in beamwidths, and at most so many rad."""
_NUDGE = 1e-7


class RisPeak(NamedTuple):
    score: float
    """The nats of the gains that it explains."""
    vector: Array
    """A whole `ChannelEstimate.vector`."""
    pattern: Array
    """(G,) its gains, as `GainScan.gains` would show them."""
    focused: bool = False
    """Whether only curved waves explained the gains."""
    doppler: float = 0.0


def _deepest_focus(setup: Setup) -> float:
    """The phase in rad by which a UE and a BS at `_NEAREST` bend the wave at the RIS's edge."""
    offsets = setup.ris_array.offsets
    return 2 * math.pi * max(offsets.real.max(), offsets.imag.max()) ** 2 * SPEED_OF_LIGHT / setup.carrier / _NEAREST


def can_defocus(setup: Setup) -> bool:
    """Whether the first RIS is so large that a search for plane waves may miss a near UE."""
    return _deepest_focus(setup) > _FOCUS_STEP


def weighted_aperture(aperture: Aperture, weights: Array) -> Aperture:
    """With a weight (G,) for each transmission. They are rounded, so that captures of one set-up share their scan."""
    weights = (weights / weights.max()).round(2)
    return aperture if (weights == 1).all() else Aperture(aperture.array, aperture.weights * weights[:, None])


class GainScan:
    """For the gains of one path in each transmission. Their mean is left out, as a static path may have added to it.

    Args:
        weights: (G,) what turns the RIS's gains into units of the noise, in which `gains` (G,) are given.
        at_bs: (6,) the cosines at the BS and the delay of the direct path, and of this one. NaN for no direct path.
    """

    def __init__(self, samples: WhitenedSamples, surface: Surface, gains: Array, weights: Array, at_bs: Array) -> None:
        self._samples, self._surface, self._weights, self._at_bs = samples, surface, weights, at_bs
        self._setup, self._array, self._constant = surface.setup, surface.array, unit(weights)
        self.gains = gains - self._constant * (self._constant @ gains)
        self._doppler, self._turns = 0.0, np.ones(len(gains))

    @property
    def energy(self) -> float:
        return float(energy(self.gains))

    def peaks(self, *, curved: bool, limit: int = _MAX_PEAKS, may_move: bool = False) -> list[RisPeak]:
        """Best first. Those are kept that the right model might prefer, with up to `limit` of plane waves.

        With `may_move`, they have a Doppler shift if that explains far more of the gains.
        """
        peaks = (self._coupled() if self._surface.coupled else []) or self._plane(limit)
        beyond_noise = self.energy - len(self.gains)
        leaves_much = peaks[0].score < _EXPLAINED * beyond_noise - MARGIN
        if leaves_much and may_move and (moving := self._moving(max(peak.score for peak in peaks))):
            return moving.peaks(curved=curved, limit=limit)
        if leaves_much and curved and can_defocus(self._setup) and not self._surface.coupled:
            focused = self._focused()
            if focused and self.energy - focused[0].score < _FOCUSED_LEAVES * (self.energy - peaks[0].score):
                peaks = [peak._replace(focused=True) for peak in focused]
            else:
                peaks += focused[:2]
        peaks.sort(key=lambda peak: -peak.score)
        return [peak for peak in peaks if peak.score > peaks[0].score - self._slack(peaks[0].score)]

    def _moving(self, at_rest: float) -> "GainScan | None":
        """The scan for a path with the likeliest shift, unless chance could beat the score `at_rest` by as much."""
        aperture, count = weighted_aperture(self._surface.aperture, self._weights), len(self.gains) - 1
        price = best_of_places(count * min(4 * count, self._array.size))
        if not explains_far_more(self.energy, at_rest, self.gains, price):
            return None
        peak = shifted_ris_peak(self._setup, aperture, direction_scan(aperture, 2.0), self.gains, self._constant)
        if not explains_far_more(peak.score, at_rest, self.gains, price):
            return None
        moving = copy.copy(self)
        moving._doppler, moving._turns = peak.place[0], doppler_phases(peak.place[0], self._setup.burst_times)
        return moving

    def _peak(self, score: float, place: Any, gains: Array) -> RisPeak:
        return RisPeak(score, np.array(place), self._as_measured(gains), doppler=self._doppler)

    def _as_measured(self, gains: Array) -> Array:
        """A RIS's gains (..., G) as `gains` would show them."""
        gains = gains * self._turns
        return gains * self._weights - (gains @ (self._weights * self._constant))[..., None] * self._constant

    def _slack(self, best: float) -> float:
        return 2 * MARGIN + 2 * max(self.energy - best - len(self.gains), 0)

    def _plane(self, limit: int) -> list[RisPeak]:
        aperture = self._surface.aperture
        scan = direction_scan(weighted_aperture(aperture, self._weights), 2.0)
        gains, constant = self.gains * self._turns.conj(), self._constant * self._turns.conj()
        peaks = scan.peaks(gains, 0, 1, constant, 1.0)
        if limit > 1:
            peaks = scan.peaks(gains, self._slack(peaks[0].score), limit, constant, 1.0)
        scores, places = zip(*peaks, strict=True)
        vectors = [(*self._at_bs, *cosines) for cosines in places]
        return list(map(self._peak, scores, vectors, aperture.response(places)))

    def _focused(self) -> list[RisPeak]:
        """Tries a grid of quadratic phases `a y² + b z² + c y z` over the RIS, the weakest first."""
        array, profiles = self._array, self._surface.profiles
        y, z = array.offsets.real, array.offsets.imag
        bends = np.array([bend / (bend.max() + TINY) for bend in (y**2, z**2, y * z)])
        bends -= bends.mean(1, keepdims=True)
        steps = [range(int(_deepest_focus(self._setup) / _FOCUS_STEP) + 2 if count > 2 else 1) for count in array.shape]
        # A wavefront's curvature is positive in every direction, which bounds the cross term.
        grid = [(a, b, c) for a, b in product(*steps) for c in range(-math.isqrt(a * b), math.isqrt(a * b) + 1)]
        focuses = _FOCUS_STEP * np.array(sorted(grid, key=lambda focus: sum(map(abs, focus)))[:_MAX_FOCUSES])
        matched, padded = self._as_measured(profiles.T).conj() @ self.gains, 2 * np.array(array.shape)
        starts: list[tuple[float, list[float]]] = []
        for some in np.array_split(focuses, len(focuses) // 128 + 1):
            flattened = (matched * np.exp(1j * (some @ bends).astype(np.float32))).astype(np.complex64)
            power = abs(scipy.fft.fft2(flattened.reshape(-1, *array.shape), padded)).reshape(len(some), -1)
            bins = np.transpose(np.unravel_index(power.argmax(1), padded))
            starts += zip(
                power.max(1).tolist(), np.hstack([wrap(bins / padded, 1) / array.spacings, some]).tolist(), strict=True
            )

        def response(points: Array) -> Array:
            return (array.steering(points[:, :2]) * np.exp(-1j * points[:, 2:] @ bends)) @ profiles.T

        best = np.array([start for _, start in sorted(starts, reverse=True)[:_MAX_STARTS]])
        ends = self._refined(response, best, np.array([*array.beamwidths, *[2 * _FOCUS_STEP] * 3]))
        return [self._peak(score, (*self._at_bs, *place[:2]), response(np.array([place]))[0]) for score, place in ends]

    def _coupled(self) -> list[RisPeak]:
        """Over the yaw and the triangle's angle β, or where there is no triangle over both directions at the RIS."""
        setup, samples = self._setup, self._samples
        step, vector = min(_WIDEST_STEP, _GRID_STEP * self._array.beamwidths.min()), np.append(self._at_bs, [0, 0])
        if np.isnan([*setup.ris_tilt, *self._at_bs]).any() or not setup.measurable.all():
            axis = np.linspace(
                -1, 1, int(2 / min(3 * _WIDEST_STEP, 1.5 * _GRID_STEP * self._array.beamwidths.min())) + 2
            )
            plane = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
            return self._on_grid(plane, plane, lambda ends, starts: (ends, starts), self._at_bs)
        peaks = []
        for triangle in triangles(setup, samples.bs_index, samples.ue_index, vector, wrapped=False):

            def cosines(
                yaws: Array, betas: Array, to_ris: Array = triangle.to_ris, normal: Array = triangle.normal
            ) -> tuple[Array, Array]:
                frames = rotation_matrix(
                    np.concatenate([np.broadcast_to(setup.ris_tilt, (*yaws.shape[:-1], 2)), yaws], -1)
                )
                local = (
                    -to_ris @ frames,
                    ((np.sin(betas) * normal - np.cos(betas) * to_ris)[..., None, :] @ frames)[..., 0, :],
                )
                departure, arrival = (np.where(vector[..., :1] > -step, vector[..., 1:], np.nan) for vector in local)
                return departure, arrival

            yaws = math.atan2(-triangle.to_ris[1], -triangle.to_ris[0]) + np.linspace(
                -math.pi, math.pi, int(math.tau / step)
            )
            betas = np.linspace(0, math.pi - triangle.gamma, int((math.pi - triangle.gamma) / step) + 3)
            at_bs = self._at_bs.copy()
            local = np.array([triangle.to_ue, triangle.to_ris]) @ setup.bs_rotations[samples.bs_index]
            at_bs[Channel.DIRECT_COSINES], at_bs[Channel.REFLECTED_COSINES] = local[:, 1:]
            peaks += self._on_grid(yaws[:, None], betas[:, None], cosines, at_bs)
        return peaks

    def _on_grid(
        self, outer: Array, inner: Array, cosines: Callable[[Array, Array], tuple[Array, Array]], at_bs: Array
    ) -> list[RisPeak]:
        """The maxima of `|a(φ_D)ᵀ Γ̃_g a(φ_A)|` matched to the gains.

        `cosines` gives φ_D from an `outer` point (..., d), and φ_A from that and an `inner` one; NaN behind the RIS.
        """
        steering, size, shape = self._array.steering, outer.shape[-1], outer.shape[:-1] + inner.shape[:-1]
        outer, inner = outer.reshape(-1, size), inner.reshape(-1, size)
        departures, arrivals = cosines(outer[:, None], inner[None])
        seen = np.flatnonzero(np.hypot(*departures[:, 0].T) <= 1 + _WIDEST_STEP)
        rows = self._as_measured(self._surface.towards(steering(departures[seen, 0])).transpose(1, 2, 0))
        shared, scores = steering(arrivals[0]) if len(arrivals) == 1 else None, np.zeros((len(outer), len(inner)))
        for index, row in zip(seen, rows, strict=True):
            own = arrivals[index % len(arrivals)]
            front = np.hypot(*own.T) <= 1 + _WIDEST_STEP
            scores[index, front] = (
                abs(unit((steering(own[front]) if shared is None else shared[front]) @ row) @ self.gains.conj()) ** 2
            )
        grid = scores.reshape(shape)
        tops = np.flatnonzero((grid == maximum_filter(grid, 3, mode="constant")) & (grid > 0.5 * grid.max()))
        at_outer, at_inner = np.divmod(tops[np.argsort(-scores.flat[tops])[: _MAX_STARTS * size**2]], len(inner))

        def response(points: Array) -> Array:
            departure, arrival = (steering(np.nan_to_num(each)) for each in cosines(*np.split(points, 2, 1)))
            return np.vecdot(arrival.conj(), self._surface.towards(departure)).T

        widths = np.full(2 * size, min(self._array.beamwidths.min(), 0.5))
        peaks = []
        for score, point in self._refined(response, np.hstack([outer[at_outer], inner[at_inner]]), widths):
            departure, arrival = cosines(*np.split(np.array(point), 2))
            if np.isfinite(departure + arrival).all():
                vector = *at_bs, *(departure + arrival), *arrival
                peaks.append(self._peak(score, vector, response(np.array([point]))[0]))
        return peaks

    def _refined(self, response: Callable[[Array], Array], starts: Array, widths: Array) -> list[Peak]:
        """The distinct maxima from `starts` (n, d), for a `response` (n, G) to points (n, d). Best first."""
        nudges, found = _NUDGE * np.eye(len(widths) + 1, len(widths), -1), list[Peak]()

        def model(parameters: Parameters) -> Linearisation:
            rows = self._as_measured(response(parameters.vector + nudges))
            pattern, slopes = unit(rows[0]), (rows[1:] - rows[0]) / _NUDGE
            amount = np.vdot(pattern, self.gains)
            slopes = (slopes - np.outer(slopes @ pattern.conj(), pattern)) * (
                amount / math.sqrt(energy(rows[0]) + TINY)
            )
            real = (
                math.sqrt(2) * np.ascontiguousarray(part).view(float)
                for part in (self.gains - amount * pattern, slopes)
            )
            residual, jacobian = real
            return Linearisation.of_residual(residual, jacobian.T)

        for start in starts:
            give_up = self.energy - found[0].score + self._slack(found[0].score) if found else math.inf
            end = fit(
                model,
                Parameters({"point": Parameter(start)}),
                widths=widths,
                stiffness=1,
                tolerance=0.1,
                give_up=give_up,
                max_iterations=20,
            )
            offsets = [end.parameters.vector - peak.place for peak in found]
            if end.cost < give_up and all(offset @ end.information @ offset > 2 for offset in offsets):
                found = sorted([*found, Peak(self.energy - end.cost, tuple(end.parameters.vector))], reverse=True)
        return found
