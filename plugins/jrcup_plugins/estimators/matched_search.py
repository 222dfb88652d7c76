"""A global matched search that keeps every candidate the data cannot rule out."""

import math
from itertools import product
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field

from ..shared.algebra import energy
from ..shared.delays import delay_peaks, delay_spectrum
from ..shared.directions import direction_scan
from ..shared.likelihood import MARGIN, maximise
from ..shared.objections import too_few_measurements
from ..shared.peaks import SLACK, Peak
from ..shared.view import View, weighted_profiles, whitened

_USUAL, _CLEAR = 48, 40.0
"""More candidates than this are kept only if both paths bring this many nats: aliases, not the peaks of noise."""


class _Arrival(NamedTuple):
    """The reflected path at the BS, with no assumption on the array's or the RIS's response."""

    unit: Array
    """(r,) its spatial signature."""
    evidence: float
    """The nats behind that signature."""
    across: float
    along: float
    """The noise level across and along it."""
    beam: Array
    """(K, G) the matched data along it."""
    delays: list[Peak]


@attrs.frozen
class MatchedSearch(jf.ChannelEstimator):
    """Searches all directions, delays and `ϑ` on whitened data, for any beams, and returns the aliases too.

    Only the reflected path varies over the transmissions, so it is found first, free of the direct one.
    The direct path is then found in the mean, and removed before the search over `ϑ`.
    """

    max_candidates: int = number_field(256, whole=True, at_least=1)
    """Two beams along an axis of the RIS give an exact alias for about every element on it."""

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        view = whitened(link)
        totals = view.pilots.power.sum(0)
        shares = (1 / np.where(totals > 0, totals, np.inf))[:, None]
        mean = view.summed * shares
        varying = view.covariance - mean.T @ view.summed.conj()
        arrival = _arrival(view, varying, mean, view.pilots.used - len(view.band.used))
        directs = _direct_paths(view, arrival, totals)
        fitted, loss = _fit_direct(view, arrival, directs[0], totals)
        if arrival.evidence < 300 or len(view.pilots.over_time) > 1:
            # Little varies, so the reflected path's share of the mean is needed too.
            rest = mean - fitted
            arrival = _arrival(view, varying + rest.T @ (totals[:, None] * rest).conj(), fitted, view.pilots.used)
            directs = _direct_paths(view, arrival, totals)
            fitted, loss = _fit_direct(view, arrival, directs[0], totals)

        scan = direction_scan(view.bs, 1.0)
        reflections = scan.peaks(arrival.unit * math.sqrt(arrival.evidence), MARGIN, 12)
        turns, limit = _turns(view, arrival, fitted, loss, _USUAL), self.max_candidates
        if min(directs[0].score, turns[0].score) < _CLEAR:
            limit = min(limit, _USUAL)
        if len(turns) == _USUAL < limit:
            turns = _turns(view, arrival, fitted, loss, limit)
        choices = product(*map(_shortfalls, (directs, reflections, turns)))
        ranked = sorted((one[0] + other[0] + turn[0], one[1] + other[1] + turn[1]) for one, other, turn in choices)
        return [jf.ChannelEstimate.from_vector(place, log_likelihood=-shortfall) for shortfall, place in ranked[:limit]]


def global_maxima(link: jf.Link) -> list[jf.ChannelEstimate]:
    """The likelihood's highest maxima, best first: what another estimate can be checked against."""
    return maximise(whitened(link), [candidate.vector for candidate in MatchedSearch().estimate(link)])


def _shortfalls(peaks: list[Peak]) -> list[tuple[float, tuple[float, ...]]]:
    """How far each trails the first, in nats, discounted for how far a strong path's scores can be trusted."""
    scale = MARGIN / (MARGIN + SLACK * peaks[0].score)
    return [((peaks[0].score - score) * scale, place) for score, place in peaks]


def _principal_direction(covariance: Array) -> tuple[Array, float]:
    """The top eigenvector and eigenvalue: by power iteration where one stands out, as is usual."""
    trace = covariance.trace().real
    if trace > 0:
        scaled = covariance / trace
        square = scaled @ scaled
        if square.trace().real > 0.3:
            vector = square @ (square @ (square @ square[:, square.diagonal().real.argmax()]))
            vector /= math.sqrt(energy(vector))
            image = covariance @ vector
            value = np.vdot(vector, image).real
            if energy(image - value * vector) < 1e-8 * (trace - value) * value:
                return vector, value
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, -1], max(values[-1], 0.0)


def _arrival(view: View, covariance: Array, static: Array, samples: int) -> _Arrival:
    """The strongest arrival in the data less `static` (K, r), whose `covariance` sums `samples` terms."""
    power, rank, samples = view.pilots.power.T, view.rank, max(samples, 1)
    weights = 1 / np.sqrt(power.sum(0) + 1e-300)
    unit, value = _principal_direction(covariance)
    across = max((covariance.trace().real - value) / (samples * max(rank - 1, 1)), view.noise_floor)
    evidence = value / across - samples
    if evidence < 2 * samples + 6 * math.sqrt(samples * rank):
        # It does not stand out over all subcarriers, so look within the best delay bin alone.
        spectrum = delay_spectrum(view.band, (view.matched - power[..., None] * static[:, None]) * weights[:, None], 2)
        gated = spectrum[energy(spectrum.reshape(len(spectrum), -1)).argmax()]
        excess = np.clip(1 - samples / (value / across + 1e-300) * (1 + math.sqrt(rank / samples)) ** 2, 0, 1)
        unit, value = _principal_direction((1 - excess) * gated.T @ gated.conj() + excess * covariance)
        evidence = max(value / across - excess * samples - (1 - excess) * len(gated), 1.0)
    beam = view.matched @ unit.conj()
    spectrum = energy(delay_spectrum(view.band, (beam - power * (static @ unit.conj())[:, None]) * weights, 4))
    total = np.vdot(unit, covariance @ unit).real
    margin = MARGIN + 2 * math.sqrt(len(weights))
    delays = delay_peaks(view.band, spectrum, margin * max(total / samples, across), 4)
    along = max((total - delays[0].score) / max(samples - len(weights), 1), across)
    delays = [peak for peak in delays if peak.score >= 0.98 * delays[0].score - margin * along]
    return _Arrival(unit, evidence, across, along, beam, delays)


def _trust(arrival: _Arrival) -> float:
    """The weight of what lies along the arrival, where its noise and the error of its fit remain."""
    return arrival.across / (arrival.along + 1e-4 * arrival.delays[0].score)


def _direct_paths(view: View, arrival: _Arrival, totals: Array) -> list[Peak]:
    """Cosines and delay of the static paths that could be the direct one, beside the reflected path."""
    unit, trust, total = arrival.unit, _trust(arrival), totals.sum()
    phases = view.band.response(arrival.delays[0].place[0])
    reflected = totals * phases
    along = view.summed @ unit.conj()
    cleaned = along - reflected * (np.vdot(phases, along) / total)
    columns = np.concatenate([view.summed - along[:, None] * unit, cleaned[:, None], reflected[:, None]], 1)
    spectrum = delay_spectrum(view.band, columns, 4)
    overlap = abs(spectrum[:, -1] / total) ** 2
    power = (energy(spectrum[:, :-2]) + trust * abs(spectrum[:, -2]) ** 2 / (1.02 - overlap)) / (total * arrival.across)
    found: list[Peak] = []
    for _, (delay,) in delay_peaks(view.band, power, MARGIN + 2 * math.sqrt(view.rank), 4):
        filtered = view.band.response(delay).conj() @ columns
        vector = (filtered[:-2] + trust * filtered[-2] * unit) / math.sqrt(total * arrival.across)
        loss = 1 - trust * (1 - abs(filtered[-1] / total) ** 2)
        peaks = direction_scan(view.bs, 1.0).peaks(vector, MARGIN, 12, unit, loss)
        found += [Peak(score, (*cosines, delay)) for score, cosines in peaks]
    return _contenders(found, _USUAL)


def _contenders(peaks: list[Peak], limit: int) -> list[Peak]:
    peaks.sort(reverse=True)
    return [peak for peak in peaks[:limit] if peak.score > 0.98 * peaks[0].score - MARGIN]


def _fit_direct(view: View, arrival: _Arrival, direct: Peak, totals: Array) -> tuple[Array, float]:
    """The direct path's channel (K, r), and the share of the reflected path's mean that fitting it costs.

    The path's derivatives are fitted with it, so that what is left is of second order in the search's error.
    """
    unit = arrival.unit
    space = np.concatenate([view.bs.derivatives(direct.place[:2]), unit[None]])[[0, 1, 2, 0, 3]]
    band = view.band.derivatives([direct.place[2], arrival.delays[0].place[0]]).reshape(4, -1)[[0, 0, 0, 1, 2]]
    band[3] /= view.band.spacing * len(totals)
    weighted = (space - (1 - _trust(arrival)) * (space @ unit.conj())[:, None] * unit).conj()
    gram = ((band.conj() * totals) @ band.T) * (weighted @ space.T)
    gram[np.diag_indices(5)] = gram.diagonal().real * (1 + 1e-10) + 1e-100
    inverse = np.linalg.inv(gram)
    amounts = inverse @ (band.conj() @ view.summed * weighted).sum(1)
    return (band[:4].T * amounts[:4]) @ space[:4], 1 - 1 / (inverse[4, 4].real * gram[4, 4].real)


def _turns(view: View, arrival: _Arrival, direct: Array, loss: float, limit: int) -> list[Peak]:
    """Delay and `ϑ` of the reflected path, from its gains once the `direct` channel (K, r) is removed."""
    power = view.pilots.power
    weights = np.sqrt(power.sum(1) + 1e-300)
    constant = weights / math.sqrt(energy(weights))
    beam = arrival.beam - power.T * (direct @ arrival.unit.conj())[:, None]
    scan = direction_scan(weighted_profiles(view.ris, view.band), 2.0)
    found: list[Peak] = []
    for _, (delay,) in arrival.delays:
        gains = view.band.response(delay).conj() @ beam / (weights * math.sqrt(arrival.along))
        peaks = scan.peaks(gains - loss * constant * (constant @ gains), MARGIN, limit, constant, loss)
        found += [Peak(score, (delay, *cosines)) for score, cosines in peaks]
    return _contenders(found, limit)
