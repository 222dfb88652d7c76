"""The oscillators' phase in each transmission. It multiplies both paths alike, so the direct path is a reference."""

import math
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import fdtri

from ...model.capture import Link
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.layout import Channel, Place
from ...model.motion import doppler_phases
from ..algebra import TINY, energy, leading_vectors, regular_inverse, unit
from ..chance import STEADY
from ..signal.samples import WhitenedSamples, whitened
from .delays import delay_peaks, delay_spectrum
from .shifts import shift_spectrum
from .two_path_search import global_maxima

_FALSE_ALARM = 1e-4
_SAME_PATH = 0.9
"""Two paths that overlap this much are a drifting direct path, which was taken for the RIS's too."""
_CONSTANT_MODULUS_STEPS, _SEARCHED = 15, 16


class PhaseReference(NamedTuple):
    phases: Array
    """(G,) in rad."""
    link: Link
    candidates: list[ChannelEstimate]
    """The link and its paths with those phases removed."""


class _DirectGains(NamedTuple):
    gains: Array
    weights: Array
    """(G,) the direct path's gain in each transmission, and the pilots' share there."""

    @property
    def amplitude_variance(self) -> float:
        """Relative to the amplitude squared. Noise and leaks from other paths add as much to the phase."""
        sizes = abs(self.gains)
        return float(self.weights @ (sizes / (self.weights @ sizes + TINY) - 1) ** 2)

    @property
    def drifts(self) -> bool:
        """Whether the phase varies by more than the amplitude does, as a whole or in a ramp."""
        freedom, spread = max(np.count_nonzero(self.weights) - 1, 1), self.amplitude_variance + 1e-14
        phases, ramp = np.angle(self.gains * np.conj(self.weights @ self.gains)), np.arange(len(self.gains))
        ramp = unit((ramp - self.weights @ ramp) * np.sqrt(self.weights))
        in_ramp = (ramp * np.sqrt(self.weights)) @ phases
        return bool(
            self.weights @ phases**2 > fdtri(freedom, freedom, 1 - _FALSE_ALARM) * spread
            or in_ramp**2 * freedom > fdtri(1, freedom, 1 - _FALSE_ALARM) * spread
        )


def _gains(samples: WhitenedSamples, paths: Array) -> list[_DirectGains]:
    """Of paths (P, 3) with a direction at the BS and a delay, each with a free gain in every transmission."""
    power = samples.pilots.power
    band, space = samples.band.response(paths[:, Place.DELAY]), samples.bs.response(paths[:, Place.BS_COSINES])
    matched = np.vecdot(space[:, None], np.tensordot(band.conj(), samples.matched, 1))
    gram = np.moveaxis(band.conj()[:, None] * band @ power.T, -1, 0) * (space.conj() @ space.T)
    total = gram.sum(0)
    if (np.triu(abs(total) ** 2, 1) > _SAME_PATH * np.outer(*[total.diagonal().real] * 2)).any():
        gram *= np.eye(len(paths))
    gains = np.vecdot(regular_inverse(gram).conj(), matched.T[:, None])
    return [_DirectGains(own, power.sum(1) / power.sum()) for own in gains.T]


def _both_gains(samples: WhitenedSamples, candidate: ChannelEstimate) -> list[_DirectGains]:
    return _gains(samples, candidate.vector[Channel.AT_BS].reshape(2, -1))


def _steadiest(*options: _DirectGains) -> _DirectGains:
    return min(options, key=lambda option: option.amplitude_variance)


def _strongest_gains(samples: WhitenedSamples) -> _DirectGains:
    # A few transmissions are enough to find a path that can serve as a reference.
    some, totals = samples.matched[:, :: -(-samples.matched.shape[1] // _SEARCHED)], samples.pilots.power.sum(1)
    (delay,) = delay_peaks(samples.band, energy(delay_spectrum(samples.band, some, 2)).sum(1) + TINY, 0, 1)[0].place
    matrix = np.tensordot(samples.band.response(delay).conj(), samples.matched, 1)
    pattern = np.linalg.svd(matrix, full_matrices=False)[0][:, 0]
    return _DirectGains(pattern / np.where(totals > 0, totals, np.inf), totals / totals.sum())


def _coherent_gains(samples: WhitenedSamples) -> _DirectGains:
    """A direct path under a frequency offset adds up over the transmissions, and so outweighs a stronger RIS's."""
    rows, totals = samples.matched.swapaxes(0, 1).reshape(samples.matched.shape[1], -1), samples.pilots.power.sum(1)
    shifts, spectrum = shift_spectrum(samples.setup, rows)
    channel = doppler_phases(-shifts[energy(spectrum).argmax()], samples.setup.burst_times) @ rows
    return _DirectGains(rows @ unit(channel).conj() / np.where(totals > 0, totals, np.inf), totals / totals.sum())


def phase_reference(link: Link, best: ChannelEstimate | None, *, rough: bool = False) -> PhaseReference | None:
    """Each transmission's phase, if the phases drift. `best` is a candidate that did not allow for that.

    If `best` is in doubt and has no direct path of a steady amplitude, one is looked for anew. Without it the
    strongest path serves, if it is steady, and else the one that turns most evenly. Where beams sweep, no path is.
    """
    if link.setup.antennas.sweep:
        return None
    samples = whitened(link)
    if best is None:
        strongest = _strongest_gains(samples)
        return _if_drifting(link, strongest if strongest.amplitude_variance < STEADY else _coherent_gains(samples))
    direct, reflected = _both_gains(samples, best)
    is_doubtful = rough or best.doubt or not (best.direct_found and best.reflected_found)
    if direct.amplitude_variance > STEADY**2 and is_doubtful:
        guess = _constant_modulus(samples)
        direct = _steadiest(direct, _both_gains(samples, global_maxima(_without(link, guess))[0])[0])
    if direct.amplitude_variance > STEADY or not direct.drifts:
        return None
    # A drifting direct path is often taken for the RIS's, and a weak echo for the direct one.
    direct = _steadiest(direct, reflected)
    reference = _removed(link, direct)
    # With the reflected path now in its place, less of it leaks into the direct path's gains.
    again = _both_gains(samples, reference.candidates[0])[0]
    better = reference.candidates[0].doubt and again.amplitude_variance < direct.amplitude_variance / 2
    return _removed(link, again) if better else reference


def phase_reference_among(link: Link, places: Array) -> PhaseReference | None:
    """Each transmission's phase, from the steadiest of several paths (P, 11) that were fitted with free gains."""
    return _if_drifting(link, _steadiest(*_gains(whitened(link), places[:, Place.AT_BS])))


def phases_among_echoes(link: Link, phases: Array) -> tuple[Array, float]:
    """Better phases (G,) than these rough ones, from all static paths at once; and their standard deviation in rad.

    The static channel is the reference, behind a filter that shuts out the directions in which the RIS's paths arrive.
    """
    for _ in range(2):
        samples = whitened(_without(link, phases))
        levels, axes = np.linalg.eigh(samples.varying_covariance / samples.pilots.used)
        probe = samples.mean @ (axes.conj() / np.maximum(levels, samples.noise_floor)) @ axes.T
        gains = np.einsum("kr,kgr->g", probe.conj(), samples.matched)
        phases = phases + np.angle(gains)
    used = gains != 0
    # Noise and leaks from the RIS add as much to the gains' size as to their phase.
    sizes = abs(gains[used]) / (samples.pilots.power[used] @ np.vecdot(probe, samples.mean).real)
    return phases, float(sizes.std())


def _if_drifting(link: Link, direct: _DirectGains) -> PhaseReference | None:
    drifts, phases = direct.amplitude_variance < STEADY and direct.drifts, np.angle(direct.gains)
    return PhaseReference(phases, _without(link, phases), []) if drifts else None


def _removed(link: Link, direct: _DirectGains) -> PhaseReference:
    steady = _without(link, np.angle(direct.gains))
    return PhaseReference(np.angle(direct.gains), steady, global_maxima(steady))


def _without(link: Link, phases: Array) -> Link:
    return attrs.evolve(link, samples=link.samples * np.exp(-1j * phases)[:, None, None])


def _constant_modulus(samples: WhitenedSamples) -> Array:
    """The phases of the steadiest gains among the few leading singular vectors over the transmissions."""
    rows = samples.values.swapaxes(0, 1).reshape(samples.values.shape[1], -1)
    sizes = np.sqrt(samples.pilots.power.sum(1))
    # Few transmissions cannot tell a steady vector from a chance mixture of many.
    leading = leading_vectors(rows, int(np.clip(math.log2(len(rows)) - 1, 1, 4)))
    gains = leading
    for _ in range(_CONSTANT_MODULUS_STEPS):
        gains = leading @ (leading.conj().T @ (sizes[:, None] * np.exp(1j * np.angle(gains))))
    return np.angle(gains[:, energy(gains.T).argmax()])
