"""Whether two fitted paths are really there, and whether they explain the data."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from ...model.estimates import Doubt
from ...model.fields import Array
from ..algebra import TINY, energy, unit
from ..signal.samples import WhitenedSamples
from .delays import delay_spectrum

FALSE_ALARM = 1e-5
"""How often each test may doubt a model that is right."""
_BETWEEN_PLACES = 10.0
"""Nats: 7 for odds of a thousand to one, and 3 for the places between the independent ones."""
_WEAK = 10.0
"""Within this many nats of the detection threshold, a sidelobe may still beat the main lobe."""
_FOLLOWS_PROFILES = 18.0
"""The nats that the best of all `ϑ` explains in noise about one time in a million."""
_QUADRATURE_ALARM = 0.05
"""How often noise alone may widen a covariance among echoes."""


class TwoPaths(NamedTuple):
    """The fitted direct and reflected path."""

    time: Array
    band: Array
    space: Array
    """(2, G), (2, K) and (2, r), with the gains in `space`."""
    across: float
    along: float
    """The noise level across the RIS's direction, and along it."""


class Verdict(NamedTuple):
    direct_found: bool
    reflected_found: bool
    doubt: str


@lru_cache(maxsize=256)
def noise_ceiling(dimensions: float, tries: int, false_alarm: float = FALSE_ALARM) -> float:
    """The energy in `dimensions` complex dimensions that unit noise passes in none of `tries` looks."""
    return float(gammainccinv(dimensions, false_alarm / tries))


def unresolved_factor(quadrature: Array, information: Array, widths: Array) -> float:
    """On the covariance of a path's place (m,), for echoes that are too close to fit. `widths` are its main lobes.

    Such an echo adds to the score a complex number of any phase. The real part moves the path, and the imaginary part
    stays in the residual. So where that `quadrature` is more than noise, the factor is its χ² over m. Else it is 1.
    """
    score, size = quadrature * widths, len(widths)
    squares = float(score @ np.linalg.solve(information * np.outer(widths, widths) + np.eye(size), score))
    return squares / size if squares / 2 > noise_ceiling(size / 2, 1, _QUADRATURE_ALARM) else 1.0


def detection_threshold(samples: WhitenedSamples, *, reflected: bool) -> float:
    """The nats that the best of all places explains in noise about one time in a thousand."""
    places = len(samples.band.used) * samples.rank * (4 * samples.matched.shape[1] if reflected else 1)
    return math.log(places) + _BETWEEN_PLACES


def presence(samples: WhitenedSamples, strengths: Array, varying: float) -> Verdict:
    """Judges the two paths by their nats (2,), and the RIS by the nats of the reflected path's part that varies."""
    # With few samples the noise level is itself uncertain, which the likelihood ratio allows for.
    count = samples.pilots.used
    direct, reflected, varying = (count * math.log1p(value / count) for value in (*strengths, varying))
    direct -= detection_threshold(samples, reflected=False)
    reflected -= detection_threshold(samples, reflected=True)
    doubt = ""
    if 0 < direct < _WEAK:
        doubt = Doubt.WEAK_DIRECT
    elif 0 < reflected < _WEAK:
        doubt = Doubt.WEAK_REFLECTED
    elif reflected > 0 and varying < _FOLLOWS_PROFILES:
        doubt = Doubt.NO_PROFILES
    return Verdict(direct > 0, reflected > 0, doubt)


def diagnose(samples: WhitenedSamples, fit: TwoPaths, strengths: Array) -> Verdict:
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
    for part in (beam, others):
        left = energy(delay_spectrum(samples.band, part, 2))
        if left.max() > noise_ceiling(part.shape[-1], 2 * left.size):
            return verdict._replace(doubt=Doubt.MISFIT)
    return verdict
