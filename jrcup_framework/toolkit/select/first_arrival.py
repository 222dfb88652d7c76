"""Which of a hop's rays is its line of sight, from a statistical model of the echoes.

An echo's excess delay and its level in dB are uniform under an envelope, which starts at the line of sight's level and
falls by `_DECAY_DB` over a delay period. Above the envelope the density falls as a normal one of `_SHADOWING_DB`.
A line of sight may also be obstructed. The envelope then starts at the strongest ray, and only the delays tell.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Ray
from ..algebra import TINY
from ..chance import LENIENT_ALARM, SURE_NATS, noise_ceiling
from ..signal.rays import SAME_ARRIVAL, SAME_WAY

_DECAY_DB = 40.0
"""OFDM is laid out for echoes that die away well within a symbol, which lasts one delay period."""
_SHADOWING_DB = 5.0
"""Within the 3 to 6 dB by which clusters scatter about their mean decay in 3GPP TR 38.901."""
OBSTRUCTED = 0.05
"""How often a line of sight is taken to have passed through something, with a loss of any size."""
_MEAN_DELAYS, _STRAYS = np.geomspace(0.01, 0.3, 5), 0.01
"""Excess delays are exponential, as in TR 38.901, with one of these means in periods. This share may lie anywhere."""
TIED = 4.0
"""Deviations: the odds of two delays being swapped by so little are already counted with their levels."""
_CLUSTERS = 10
"""Echoes come in clusters, and a RIS's paths share their rays. So no more than so many delays count as independent."""


def surely_there(lobes: Array, energies: Array, nats: Array) -> Array:
    """(n,) which rays can be neither noise nor the misfit of one with more energy.

    `lobes` (n, n, 11) are the distances between their places, and `nats` what the fit would lose without each.
    """
    alike = (lobes[..., Ray.DELAY] < SAME_ARRIVAL) | (np.delete(lobes, Ray.DELAY, -1).max(-1) < SAME_WAY)
    return (nats > SURE_NATS) & ~(alike & (energies > energies[:, None])).any(1)


def line_of_sight_costs(
    delays: Array, covariance: Array, powers: Array, absent: Array | float = np.inf, sure: Array | None = None
) -> Array:
    """(n,) the nats against each of a hop's n rays being the line of sight, and all others its echoes.

    A ray that seems to be earlier is an echo whose delay was measured short, or that is so late that it has wrapped,
    or it is not there at all.

    Args:
        delays: (n,) in delay periods, with their `covariance` (n, n).
        powers: (m, n) measures of each ray's power. An echo is as weak as the least of them makes it, since beams can
            favour a ray, and an alias in their gaps can seem strong.
        absent: (n,) the nats that the fit would lose without each ray. They count only for the weaker of two, which
            could otherwise claim to stand in for the stronger.
        sure: (n,) from `surely_there`. Only those rays may be an obstructed line of sight.
    """
    decibels = 10 * np.log10(powers + TINY)
    levels, lags = (decibels[:, None] - decibels[..., None]).min(0), wrap(delays - delays[:, None], 1.0)
    variances = covariance.diagonal()
    scores = lags / np.sqrt(np.maximum(variances + variances[:, None] - 2 * covariance, 1e-24))

    def against(over_start: Array) -> Array:
        """For the echoes' levels in dB over the envelope's start."""

        def above_envelope(excess: Array) -> Array:
            return (np.maximum(over_start + _DECAY_DB * excess, 0) / _SHADOWING_DB) ** 2 / 2

        in_order = log_ndtr(scores) - above_envelope(np.maximum(lags, 0))
        wrapped = log_ndtr(-scores) - above_envelope(1 + np.minimum(lags, 0))
        costs = np.minimum(-np.logaddexp(in_order, wrapped), np.where(levels < 0, absent, np.inf))
        np.fill_diagonal(costs, 0)
        return costs.sum(1)

    if sure is None or sure.sum() < 2:
        return against(levels)
    obstructed = np.where(sure, against(levels - levels.max(1, keepdims=True)) - np.log(OBSTRUCTED), np.inf)
    return np.minimum(against(levels), obstructed) + _delay_costs(lags, scores, sure)


def _delay_costs(lags: Array, scores: Array, sure: Array) -> Array:
    """(n,) the nats against the `sure` rays' excess delays over each ray, which are `scores` deviations from zero."""
    means, echoes = _MEAN_DELAYS[:, None, None], sure & ~np.eye(len(sure), dtype=bool)
    in_order = np.exp(log_ndtr(scores + TIED) - np.maximum(lags, 0) / means)
    densities = (in_order + (lags < 0) * np.exp(-(1 + lags) / means)) / means + _STRAYS
    counted = min(sure.sum() - 1, _CLUSTERS)
    return -logsumexp(counted * np.log(densities).mean(-1, where=echoes), 0)


def unresolved_factor(quadrature: Array, information: Array, widths: Array) -> float:
    """On the covariance of a path's place (m,), for echoes that are too close to fit. `widths` are its main lobes.

    Such an echo adds to the score a complex number of any phase. The real part moves the path, and the imaginary part
    stays in the residual. So where that `quadrature` is more than noise, the factor is its χ² over m. Else it is 1.
    """
    score, size = quadrature * widths, len(widths)
    squares = float(score @ np.linalg.solve(information * np.outer(widths, widths) + np.eye(size), score))
    return squares / size if squares / 2 > noise_ceiling(size / 2, 1, LENIENT_ALARM) else 1.0
