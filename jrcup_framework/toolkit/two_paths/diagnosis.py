"""Whether two fitted paths are really there, and whether they explain the data."""

import math
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.reasons import Doubt
from ..algebra import TINY, energy, unit
from ..chance import UNEVEN, noise_ceiling
from ..signal.delays import delay_spectrum
from ..signal.samples import WhitenedSamples, detection_threshold

_WEAK = 10.0
"""Within this many nats of the detection threshold, a sidelobe may still beat the main lobe."""
_FOLLOWS_PROFILES = 18.0
"""The nats that the best of all `ϑ` explains in noise about one time in a million."""


class TwoPaths(NamedTuple):
    """The fitted direct and reflected path."""

    time: Array
    band: Array
    space: Array
    """(2, G), (2, K) and (2, r), with the gains in `space`."""
    across: float
    along: float
    """The noise level across the RIS's direction, and along it."""


class Presence(NamedTuple):
    direct_found: bool
    reflected_found: bool
    doubt: str


def weak_path(samples: WhitenedSamples, direct: float, reflected: float, varying: float) -> str:
    """A doubt about two paths that bring these nats, of which the RIS's has `varying` that follow its profiles."""
    if direct < detection_threshold(samples, reflected=False) + _WEAK:
        return Doubt.WEAK_DIRECT
    if reflected < detection_threshold(samples, reflected=True) + _WEAK:
        return Doubt.WEAK_REFLECTED
    return Doubt.NO_PROFILES if varying < _FOLLOWS_PROFILES else ""


def presence(samples: WhitenedSamples, strengths: Array, varying: float) -> Presence:
    """Judges the two paths by their nats (2,), and the RIS by the nats of the reflected path's part that varies."""
    # With few samples the noise level is itself uncertain, which the likelihood ratio allows for.
    count = samples.pilots.used
    direct, reflected, varying = (count * math.log1p(value / count) for value in (*strengths, varying))
    has_direct = direct > detection_threshold(samples, reflected=False)
    has_reflected = reflected > detection_threshold(samples, reflected=True)
    of_ris = (reflected, varying) if has_reflected else (math.inf, math.inf)
    return Presence(has_direct, has_reflected, weak_path(samples, direct if has_direct else math.inf, *of_ris))


def diagnose(samples: WhitenedSamples, fit: TwoPaths, strengths: Array) -> Presence:
    """Looks for a path left in the residual: at any delay, static or by way of the RIS."""
    power, (_, ris_gains), (_, ris_band), (_, to_ris) = samples.pilots.power, fit.time, fit.band, fit.space
    direction = unit(to_ris)
    per_transmission = power.sum(1) / fit.along + TINY
    weights = np.sqrt(per_transmission)

    # Along the RIS's direction, with any gains over the transmissions.
    beam = samples.matched @ direction.conj() - power.T * ((fit.band.T * (fit.space @ direction.conj())) @ fit.time)
    beam /= weights * fit.along
    # Across it, with the gains of either path.
    overlap = (fit.time.conj()[:, None] * fit.time) @ power * fit.band
    others = fit.time.conj() @ samples.matched - overlap.transpose(2, 0, 1) @ fit.space
    others -= (others @ direction.conj())[..., None] * direction
    others /= np.sqrt(abs(fit.time) ** 2 @ power.sum(1) * fit.across + TINY)[:, None]

    fitted = ris_gains * weights
    pattern = unit(fitted - weights * (weights @ fitted) / per_transmission.sum())
    measured = ris_band.conj() @ beam + fitted * np.vdot(direction, to_ris)
    verdict = presence(samples, strengths, abs(np.vdot(pattern, measured)) ** 2)
    ramp = fitted * samples.setup.burst_times
    ramp = unit(ramp - unit(fitted) * np.vdot(unit(fitted), ramp))
    if np.vdot(ramp, ris_band.conj() @ beam).imag ** 2 > noise_ceiling(1 / 2, 1):
        # A slight Doppler shift turns the RIS's path against the direct one.
        return verdict._replace(doubt=Doubt.MISFIT)
    for part in (beam, others):
        left = energy(delay_spectrum(samples.band, part, 2))
        if left.max() > noise_ceiling(part.shape[-1], 2 * left.size):
            return verdict._replace(doubt=Doubt.MISFIT)
    return verdict._replace(doubt=Doubt.MISFIT) if _is_uneven(samples, fit) else verdict


def _is_uneven(samples: WhitenedSamples, fit: TwoPaths) -> bool:
    """Whether some packet or subcarrier is left with far more than the others, as an interferer would leave it."""
    sent = np.sqrt(samples.pilots.power.T)
    paths = (fit.band.T[:, None] * fit.time.T * sent[..., None]).reshape(-1, 2)
    left = energy(samples.values.reshape(len(paths), -1) - paths @ fit.space).reshape(sent.shape)
    for axis in (0, 1):
        counts = np.count_nonzero(sent, axis)
        levels = left.sum(axis)[counts > 0] / counts[counts > 0] + samples.noise_floor
        # An active RIS's noise has only one dimension in each sample.
        least = int(counts[counts > 0].min())
        if levels.max() > levels.mean() * max(noise_ceiling(least, len(levels)) / least, UNEVEN / 2):
            return True
    return False
