"""What noise alone can bring, in nats. Every test on the samples takes its threshold from here."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from ..model.fields import Array
from .algebra import TINY

FALSE_ALARM = 1e-5
"""How often each test may doubt a model that is right."""
LENIENT_ALARM = 0.02
"""The same where a miss costs more than a false alarm, as for one more echo on a link that is known to have some."""
MARGIN = 14.0
"""Candidates this many nats behind the best, at odds of a million to one, are not worth carrying."""
AMBIGUITY_MARGIN = 9.0
"""Solutions within this many nats of the best are declared. The truth trails by more once in 10⁵."""
SURE_NATS = 30.0
"""Noise never brings so many, wherever it is searched."""
BETWEEN_PLACES = 20
"""A search that refines its peaks meets about so many times the maxima that its independent places would give."""
MEDIAN_DEVIATION = 0.6745
"""Of a Gaussian, in standard deviations."""
UNEVEN = 4.0
"""A packet or subcarrier that leaves less than so many times the usual energy is cheaper to count as noise."""
FEW = 0.25
"""Where more than this share of the packets or subcarriers stands out, it is a trait of the radio and no accident."""
_LEAST_DIMENSIONS = 0.5
"""One real number for each item, such as a packet's phase, scatters most."""
_DETECTION_ALARM = 1e-3
"""How often noise alone may pass for a line of sight. One that passes narrowly is still doubted."""


@lru_cache(maxsize=256)
def noise_ceiling(dimensions: float, tries: int, false_alarm: float = FALSE_ALARM) -> float:
    """The energy in `dimensions` complex dimensions that unit noise passes in none of `tries` looks."""
    return float(gammainccinv(dimensions, false_alarm / tries))


def best_of_places(places: float, false_alarm: float = _DETECTION_ALARM) -> float:
    """The nats that one path explains in noise at the best of so many independent `places`, but for a false alarm."""
    return math.log(BETWEEN_PLACES * places / false_alarm)


def few_standing_out(energies: Array, counted: Array) -> Array:
    """Marks the `energies` (n,) that lie beyond what chance gives, by the scatter of those that are `counted` (n,).

    They are taken to follow a gamma law, whose log has a variance of about one over its complex dimensions. Only half
    as many are counted, as the scatter is itself measured on few items. If more than a `FEW` stand out, none is marked.
    """
    logs = np.log(energies[counted] + TINY)
    middle = np.median(logs)
    dimensions = max((MEDIAN_DEVIATION / (np.median(abs(logs - middle)) + 1e-3)) ** 2 / 2, _LEAST_DIMENSIONS)
    ratio = noise_ceiling(dimensions, len(logs)) / gammaincinv(dimensions, 0.5)
    marks = counted & (energies > np.exp(middle) * max(ratio, UNEVEN))
    return marks if marks.sum() <= FEW * counted.sum() else np.zeros(len(marks), bool)
