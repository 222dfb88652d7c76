"""Which of a hop's rays is its line of sight, from a statistical model of the echoes.

An echo's excess delay and its level in dB are uniform under an envelope, which starts at the line of sight's level and
falls by `_DECAY_DB` over a delay period. Above the envelope the density falls as a normal one of `_SHADOWING_DB`.
"""

import numpy as np
from scipy.special import log_ndtr

from ..model.fields import Array
from ..model.geometry import wrap
from .algebra import TINY

_DECAY_DB = 40.0
"""OFDM is laid out for echoes that die away well within a symbol, which lasts one delay period."""
_SHADOWING_DB = 5.0
"""Within the 3 to 6 dB by which clusters scatter about their mean decay in 3GPP TR 38.901."""


def line_of_sight_costs(delays: Array, covariance: Array, powers: Array, absent: Array | float = np.inf) -> Array:
    """(n,) the nats against each of a hop's n rays being the line of sight, and all others its echoes.

    A ray that seems to be earlier is an echo whose delay was measured short, or that is so late that it has wrapped,
    or it is not there at all.

    Args:
        delays: (n,) in delay periods, with their `covariance` (n, n).
        powers: (m, n) measures of each ray's power. An echo is as weak as the least of them makes it, since beams can
            favour a ray, and an alias in their gaps can seem strong.
        absent: (n,) the nats that the fit would lose without each ray. They count only for the weaker of two, which
            could otherwise claim to stand in for the stronger.
    """
    decibels = 10 * np.log10(powers + TINY)
    levels, lags = (decibels[:, None] - decibels[..., None]).min(0), wrap(delays - delays[:, None], 1.0)
    variances = covariance.diagonal()
    scores = lags / np.sqrt(np.maximum(variances + variances[:, None] - 2 * covariance, 1e-24))

    def above_envelope(excess: Array) -> Array:
        return (np.maximum(levels + _DECAY_DB * excess, 0) / _SHADOWING_DB) ** 2 / 2

    in_order = log_ndtr(scores) - above_envelope(np.maximum(lags, 0))
    wrapped = log_ndtr(-scores) - above_envelope(1 + np.minimum(lags, 0))
    costs = np.minimum(-np.logaddexp(in_order, wrapped), np.where(levels < 0, absent, np.inf))
    np.fill_diagonal(costs, 0)
    return costs.sum(1)
