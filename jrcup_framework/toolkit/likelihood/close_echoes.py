"""Echoes within the main lobe of a line of sight, where the matched filter is nearly blind.

The fitted rays take up most of such an echo by changing their gains and by moving, which is what biases them. So its
score `h` is set against the part that they cannot take up: `hᵀ (J_cc − J_cp J_pp⁻¹ J_pc)⁻¹ h / 2`, where `c` is the
echo's complex gain and `p` stands for all fitted unknowns.
"""

from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import softmax

from ...model.fields import Array
from ...model.layout import Ray
from ..signal.rays import NO_RAY, Pairs, RayTable
from .evaluation import Evaluation
from .likelihood import Likelihood
from .path_model import ModelFit
from .pruning import LinearisedFit

_LAGS, _ASIDE = np.linspace(0, 1, 6), np.linspace(-1, 1, 7)
"""In main lobes: where an echo is tried, behind the line of sight in delay, and beside it on each axis."""
_ASIDE_AT_BOTH_ENDS = np.array([-0.4, 0, 0.4])
"""Likewise, where there are four axes."""
_GAINS = np.array([0.03, 0.1, 0.3])
"""Of the line of sight's: the echo's gain is complex normal with one of these stds, from 30 to 10 dB down."""


def _tried(point: Evaluation, arriving: int, inbound: int) -> tuple[Array, Array]:
    """For a path of these rays: the ray (n,) beside which each echo is tried, and its offsets (n, 11) in main lobes."""
    is_shown = point.live[arriving]

    def grid(axes: Array, steps: Array) -> Array:
        offsets = np.zeros((len(steps) ** len(axes), Ray.SIZE))
        offsets[:, axes] = list(product(steps, repeat=len(axes)))
        return offsets

    at_bs, at_ris = (np.r_[axes][is_shown[axes]] for axes in (Ray.BS_COSINES, Ray.RIS_COSINES))
    if inbound == NO_RAY:
        offsets = grid(at_bs, _ASIDE)
        return np.full(len(offsets), arriving), offsets
    before = grid(at_ris if len(at_ris) else np.r_[Ray.RIS_COSINES], _ASIDE)
    # An echo between the RIS and the BS lies aside at both ends. Without that at the BS, it is one of those before.
    after = grid(np.append(at_bs, at_ris), _ASIDE_AT_BOTH_ENDS)
    # Under curved waves it would stand in for what the exact straight hop has beyond a ray's signal.
    after = after[after[:, Ray.BS_COSINES].any(1) & (not point.signal.curved)]
    return np.repeat([inbound, arriving], [len(before), len(after)]), np.vstack([before, after])


class CloseEchoes:
    """The posterior of one more echo beside a `path`, at one of the places of `_tried`.

    Before the residual is seen, there is such an echo as likely as not.
    """

    def __init__(self, likelihood: Likelihood, point: Evaluation, path: int) -> None:
        linear = LinearisedFit.of(point)
        rays, ((arriving,), (inbound,)) = point.rays, point.pairs.take(np.array([path]))
        rows, offsets = _tried(point, arriving, inbound)
        widths = rays.widths(likelihood.samples)[rows[0]]
        places = np.tile(rays.places[rows] + offsets * widths, (len(_LAGS), 1, 1))
        places[..., Ray.DELAY] += _LAGS[:, None] * widths[Ray.DELAY]
        self._rays, self._linear = rays, linear
        self._rows, self._places = np.tile(rows, len(_LAGS)), places.reshape(-1, Ray.SIZE)

        new = len(rays.kinds) + np.arange(len(rows))
        table = rays.take(np.r_[: len(rays.kinds), rows])
        table.places[new] = places[0]
        pairs = Pairs(np.where(rows == arriving, new, arriving), np.where(rows == inbound, new, inbound))
        terms = point.signal.rough().terms(table, pairs, slopes=False, far_bs=True)
        terms = terms.delayed(np.exp(np.outer(_LAGS * widths[Ray.DELAY], likelihood.samples.delay_slopes)))
        size = rays.path_gains(point.pairs)[path]
        terms = terms._replace(space=terms.space * size)

        ascents, cross, taken = likelihood.beside(point, terms)
        cross *= linear.scale[:, None]
        self._pulls = np.tensordot(linear.covariance, cross, (1, 1)).swapaxes(0, 1)
        """(echoes, unknowns, 2) how far the fitted unknowns move for a unit of each echo's gain."""
        scores, priors = ascents - linear.mean @ cross, 2 / _GAINS[:, None, None, None] ** 2
        is_split = len(terms.paths) > len(ascents)
        energies = likelihood.path_gram(terms).diagonal().real if is_split else likelihood.weighting.energies(terms)
        with_itself = 2 * energies[:, None, None] * (1 + 1e-10)
        precisions = (with_itself + priors) * np.eye(2) - taken - cross.mT @ self._pulls
        self._covariances = np.linalg.inv(precisions)
        self._means = np.vecdot(self._covariances, scores[..., None, :])
        self._nats = np.vecdot(self._means, scores) / 2
        self._log_ratios = self._nats - np.log(abs(np.linalg.det(precisions / priors))) / 2
        """The likelihood of each echo, for each of `_GAINS`, over that of none."""

    @classmethod
    def of(cls, fit: ModelFit, path: int, link: int = 0) -> "CloseEchoes":
        """Those beside one path of a fit. They are worked out once."""
        known = _KNOWN.setdefault(fit, {})
        if (link, path) not in known:
            known[link, path] = cls(fit.model.links[link].likelihood, fit.points[link], path)
        return known[link, path]

    def likeliest(self) -> RayTable:
        """The rays with the echo that would explain most."""
        best, rays = np.unravel_index(self._nats.argmax(), self._nats.shape), self._rays
        row = self._rows[best[1]]
        gain = complex(*self._means[best]) * rays.gains[row]
        return rays.with_ray(rays.kinds[row], rays.riss[row], self._places[best[1]], gain)

    def spread(self, weights: Array) -> Array:
        """(m, m) the second moment of the bias that such an echo gives to m sums `weights` (m, n, 11) of the places."""
        slots, odds = self._linear.slots[:, : Ray.SIZE], self._log_ratios.ravel() - np.log(self._log_ratios.size)
        weights = (weights * self._linear.reach)[:, slots >= 0]
        chances = softmax(np.append(odds, 0))[:-1].reshape(*self._nats.shape, 1, 1)
        moments = chances * (self._covariances + self._means[..., None] * self._means[..., None, :])
        pulls = self._pulls[:, slots[slots >= 0]]
        of_places = np.tensordot(pulls @ moments.sum(0), pulls, ([0, 2], [0, 2]))
        return weights @ of_places @ weights.T


_KNOWN: WeakKeyDictionary[ModelFit, dict[tuple[int, int], CloseEchoes]] = WeakKeyDictionary()
