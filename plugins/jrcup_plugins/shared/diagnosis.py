"""Whether two fitted paths are really there, and whether they explain the data."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from jrcup_framework.model import Array

from .algebra import energy
from .delays import delay_spectrum
from .view import View

FALSE_ALARM = 1e-5
"""How often each test may doubt a model that is right."""
MISFIT = "two paths do not explain the data, which suggests multipath, mutual coupling or a wrong set-up"


class Residual(NamedTuple):
    """The data less the direct and the reflected path."""

    time: Array
    band: Array
    space: Array
    """(2, G), (2, K) and (2, r), with the gains in `space`."""
    across: float
    along: float | Array
    """The noise level along the RIS's direction, perhaps for each transmission."""


class Verdict(NamedTuple):
    direct_found: bool
    reflected_found: bool
    doubt: str


@lru_cache(maxsize=256)
def noise_ceiling(dimensions: float, tries: int) -> float:
    """The energy in `dimensions` complex dimensions that unit noise passes in none of `tries` looks."""
    return float(gammainccinv(dimensions, FALSE_ALARM / tries))


def detection_threshold(view: View, *, reflected: bool) -> float:
    """The nats that the best of all places explains in noise about one time in a thousand.

    That is the log of the number of independent places, plus an allowance for those in between.
    """
    places = len(view.band.used) * view.rank * (4 * view.matched.shape[1] if reflected else 1)
    return math.log(places) + 10


def presence(view: View, strengths: Array, gains: Array, pattern: Array) -> Verdict:
    """Judges the paths by their `strengths` (2,) in nats, and the RIS by its mark on the reflected one.

    `gains` (G,) are that path's measured gains, and `pattern` (G,) the part of the predicted ones that
    varies over the transmissions, both in units of the noise.
    """
    # With few samples the noise level is itself uncertain, which the likelihood ratio allows for.
    samples = view.pilots.used
    direct, reflected, mark = (
        samples * math.log1p(value / samples)
        for value in (*strengths.tolist(), abs(np.vdot(pattern, gains)) ** 2 / (energy(pattern) + 1e-300))
    )
    direct -= detection_threshold(view, reflected=False)
    reflected -= detection_threshold(view, reflected=True)
    doubt = ""
    if 0 < direct < 10 or 0 < reflected < 10:
        doubt = f"the {'direct' if 0 < direct < 10 else 'RIS'} path is barely above the noise"
    elif reflected > 0 and mark < 18:
        doubt = "the reflected path hardly follows the RIS profiles, so it may be an echo from elsewhere"
    return Verdict(direct > 0, reflected > 0, doubt)


def diagnose(view: View, fit: Residual, strengths: Array) -> Verdict:
    """Looks for a path left in the residual: at any delay, static or by way of the RIS."""
    power = view.pilots.power
    unit = fit.space[1] / math.sqrt(energy(fit.space[1]) + 1e-300)
    per_transmission = power.sum(1) / fit.along + 1e-300
    weights = np.sqrt(per_transmission)

    # Along the RIS's direction, with any gains over the transmissions.
    beam = view.matched @ unit.conj() - power.T * ((fit.band.T * (fit.space @ unit.conj())) @ fit.time)
    beam /= weights * fit.along
    # Across it, with the gains of either path.
    overlap = (fit.time.conj()[:, None] * fit.time) @ power * fit.band
    others = fit.time.conj() @ view.matched - overlap.transpose(2, 0, 1) @ fit.space
    others -= (others @ unit.conj())[..., None] * unit
    others /= np.sqrt(abs(fit.time) ** 2 @ power.sum(1) * fit.across + 1e-300)[:, None]

    fitted = fit.time[1] * weights
    pattern = fitted - weights * (weights @ fitted) / per_transmission.sum()
    gains = fit.band[1].conj() @ beam + fitted * np.vdot(unit, fit.space[1])
    verdict = presence(view, strengths, gains, pattern)
    for part in (beam, others):
        left = energy(delay_spectrum(view.band, part, 2))
        if left.max() > noise_ceiling(part.shape[-1], 2 * left.size):
            return verdict._replace(doubt=MISFIT)
    return verdict
