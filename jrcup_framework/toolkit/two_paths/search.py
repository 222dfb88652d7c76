"""A global matched search that keeps every candidate the data cannot rule out."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.capture import Link
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ..algebra import TINY, energy, unit
from ..chance import MARGIN
from ..search.directions import direction_scan
from ..signal.delays import delay_peaks, delay_spectrum
from ..signal.peaks import DELAY_SLACK, SLACK, Peak
from ..signal.samples import WhitenedSamples, whitened
from .fit import maximise_two_paths

_USUAL, _CLEAR = 48, 40.0
"""More candidates than this are kept only if both paths bring this many nats: aliases, not the peaks of noise."""
_STRONG = 300.0
"""With this many nats in what varies, the reflected path's direction is known to a few percent of a beamwidth."""
_NEARLY_ALL = 0.95
"""Of what varies. By chance, the best of all directions explains so much of nine gains hardly ever."""
_MAX_DIRECTIONS, _MAX_DELAYS = 12, 4
"""The most peaks that are followed up for one path at the BS."""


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


def search_two_paths(samples: WhitenedSamples, max_candidates: int = 256) -> list[ChannelEstimate]:
    """Searches all directions, delays and `ϑ`, and returns every candidate that the data cannot rule out, best first.

    Only the reflected path varies over the transmissions, so it is found first, free of the direct one.
    The direct path is then found in the mean, and removed before the search over `ϑ`.
    """
    totals, varying = samples.pilots.power.sum(0), samples.varying_covariance
    arrival = _arrival(samples, varying, samples.mean, samples.pilots.used - len(samples.band.used))
    directs = _direct_paths(samples, arrival, totals)
    fitted, loss = _fit_direct(samples, arrival, directs[0], totals)
    if arrival.evidence < _STRONG or len(samples.pilots.over_time) > 1:
        # Little varies, so the reflected path's share of the mean is needed too.
        rest = samples.mean - fitted
        arrival = _arrival(samples, varying + rest.T @ (totals[:, None] * rest).conj(), fitted, samples.pilots.used)
        directs = _direct_paths(samples, arrival, totals)
        fitted, loss = _fit_direct(samples, arrival, directs[0], totals)

    at_bs = direction_scan(samples.bs, 1.0).peaks(arrival.unit * math.sqrt(arrival.evidence), MARGIN, _MAX_DIRECTIONS)
    at_ris, limit = _ris_peaks(samples, arrival, fitted, loss, _USUAL), max_candidates
    if min(directs[0].score, at_ris[0].score) < _CLEAR:
        limit = min(limit, _USUAL)
    if len(at_ris) == _USUAL < limit:
        at_ris = _ris_peaks(samples, arrival, fitted, loss, limit)
    ranked = sorted(
        (direct_loss + bs_loss + ris_loss, direct + cosines + rest)
        for (direct_loss, direct), (bs_loss, cosines), (ris_loss, rest) in product(
            *map(_shortfalls, (directs, at_bs, at_ris))
        )
    )
    return [ChannelEstimate.from_vector(place, log_likelihood=-shortfall) for shortfall, place in ranked[:limit]]


def follows_profiles(samples: WhitenedSamples, candidate: ChannelEstimate) -> bool:
    """Whether its RIS's path explains nearly all that varies at its delay and direction, so that nothing hides it."""
    band, bs = samples.band.response(candidate.reflected_delay), samples.bs.response(candidate.reflected_cosines)
    totals = samples.pilots.power.sum(1)
    gains = band.conj() @ (samples.matched @ bs.conj()) / (totals + TINY)
    measured, fitted = (
        (values - totals @ values / totals.sum()) * np.sqrt(totals)
        for values in (gains, samples.ris.response(candidate.ris_cosines))
    )
    return bool(abs(np.vdot(unit(fitted), unit(measured))) ** 2 > _NEARLY_ALL)


def global_maxima(link: Link) -> list[ChannelEstimate]:
    """The likelihood's highest maxima, best first: what another estimate can be checked against."""
    samples = whitened(link)
    return maximise_two_paths(samples, [candidate.vector for candidate in search_two_paths(samples)])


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


def _arrival(samples: WhitenedSamples, covariance: Array, static: Array, count: int) -> _Arrival:
    """The strongest arrival in the data less `static` (K, r), whose `covariance` sums `count` terms."""
    power, rank, count = samples.pilots.power.T, samples.rank, max(count, 1)
    weights = 1 / np.sqrt(power.sum(0) + 1e-300)
    unit, value = _principal_direction(covariance)
    across = max((covariance.trace().real - value) / (count * max(rank - 1, 1)), samples.noise_floor)
    evidence = value / across - count
    # Twice the noise's own eigenvalue, and six of its standard deviations.
    if evidence < 2 * count + 6 * math.sqrt(count * rank):
        # It does not stand out over all subcarriers, so look within the best delay bin alone.
        spectrum = delay_spectrum(
            samples.band, (samples.matched - power[..., None] * static[:, None]) * weights[:, None], 2
        )
        gated = spectrum[energy(spectrum.reshape(len(spectrum), -1)).argmax()]
        excess = np.clip(1 - count / (value / across + 1e-300) * (1 + math.sqrt(rank / count)) ** 2, 0, 1)
        unit, value = _principal_direction((1 - excess) * gated.T @ gated.conj() + excess * covariance)
        evidence = max(value / across - excess * count - (1 - excess) * len(gated), 1.0)
    beam = samples.matched @ unit.conj()
    spectrum = energy(delay_spectrum(samples.band, (beam - power * (static @ unit.conj())[:, None]) * weights, 4))
    total = np.vdot(unit, covariance @ unit).real
    margin = MARGIN + 2 * math.sqrt(len(weights))
    delays = delay_peaks(samples.band, spectrum, margin * max(total / count, across), _MAX_DELAYS)
    along = max((total - delays[0].score) / max(count - len(weights), 1), across)
    delays = [peak for peak in delays if peak.score >= (1 - DELAY_SLACK) * delays[0].score - margin * along]
    return _Arrival(unit, evidence, across, along, beam, delays)


def _trust(arrival: _Arrival) -> float:
    """The weight of what lies along the arrival, where its noise and the error of its fit remain."""
    return arrival.across / (arrival.along + 1e-4 * arrival.delays[0].score)


def _direct_paths(samples: WhitenedSamples, arrival: _Arrival, totals: Array) -> list[Peak]:
    """Cosines and delay of the static paths that could be the direct one, beside the reflected path."""
    unit, trust, total = arrival.unit, _trust(arrival), totals.sum()
    phases = samples.band.response(arrival.delays[0].place[0])
    reflected = totals * phases
    along = samples.summed @ unit.conj()
    cleaned = along - reflected * (np.vdot(phases, along) / total)
    columns = np.concatenate([samples.summed - along[:, None] * unit, cleaned[:, None], reflected[:, None]], 1)

    def parts(filtered: Array) -> tuple[Array, Array, Array]:
        """What lies across the arrival and along it, and the share there that the reflected path could take."""
        return filtered[..., :-2], filtered[..., -2], abs(filtered[..., -1] / total) ** 2

    across, along, overlap = parts(delay_spectrum(samples.band, columns, 4))
    power = (energy(across) + trust * abs(along) ** 2 / (1 + DELAY_SLACK - overlap)) / (total * arrival.across)
    found: list[Peak] = []
    for _, (delay,) in delay_peaks(samples.band, power, MARGIN + 2 * math.sqrt(samples.rank), _MAX_DELAYS):
        across, along, overlap = parts(samples.band.response(delay).conj() @ columns)
        vector = (across + trust * along * unit) / math.sqrt(total * arrival.across)
        peaks = direction_scan(samples.bs, 1.0).peaks(vector, MARGIN, _MAX_DIRECTIONS, unit, 1 - trust * (1 - overlap))
        found += [Peak(score, (*cosines, delay)) for score, cosines in peaks]
    return _contenders(found, _USUAL)


def _contenders(peaks: list[Peak], limit: int) -> list[Peak]:
    peaks.sort(reverse=True)
    return [peak for peak in peaks[:limit] if peak.score > (1 - DELAY_SLACK) * peaks[0].score - MARGIN]


def _fit_direct(samples: WhitenedSamples, arrival: _Arrival, direct: Peak, totals: Array) -> tuple[Array, float]:
    """The direct path's channel (K, r), and the share of the reflected path's mean that fitting it costs.

    The path's derivatives are fitted with it, so that what is left is of second order in the search's error.
    """
    unit, (*cosines, delay) = arrival.unit, direct.place
    response, by_y, by_z = samples.bs.derivatives(cosines)
    (phases, by_delay), (reflected, _) = samples.band.derivatives([delay, *arrival.delays[0].place])
    # The direct path and its three derivatives, and last the reflected path.
    space = np.array([response, by_y, by_z, response, unit])
    band = np.array([phases, phases, phases, by_delay * samples.band.resolution, reflected])
    weighted = (space - (1 - _trust(arrival)) * (space @ unit.conj())[:, None] * unit).conj()
    gram = ((band.conj() * totals) @ band.T) * (weighted @ space.T)
    gram[np.diag_indices_from(gram)] = gram.diagonal().real * (1 + 1e-10) + 1e-100
    inverse = np.linalg.inv(gram)
    amounts = inverse @ (band.conj() @ samples.summed * weighted).sum(1)
    return (band[:-1].T * amounts[:-1]) @ space[:-1], 1 - 1 / (inverse[-1, -1].real * gram[-1, -1].real)


def _ris_peaks(samples: WhitenedSamples, arrival: _Arrival, direct: Array, loss: float, limit: int) -> list[Peak]:
    """Delay and `ϑ` of the reflected path, from its gains once the `direct` channel (K, r) is removed."""
    power = samples.pilots.power
    weights = np.sqrt(power.sum(1) + 1e-300)
    constant = weights / math.sqrt(energy(weights))
    beam = arrival.beam - power.T * (direct @ arrival.unit.conj())[:, None]
    scan = direction_scan(samples.weighted_ris, 2.0)
    found: list[Peak] = []
    for _, (delay,) in arrival.delays:
        gains = samples.band.response(delay).conj() @ beam / (weights * math.sqrt(arrival.along))
        peaks = scan.peaks(gains - loss * constant * (constant @ gains), MARGIN, limit, constant, loss)
        found += [Peak(score, (delay, *cosines)) for score, cosines in peaks]
    return _contenders(found, limit)
