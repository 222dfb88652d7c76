"""A move, and the one score by which all moves are compared before any is fitted."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...model.fields import Array
from ..algebra import TINY, energy
from ..chance import LENIENT_ALARM, noise_ceiling
from ..likelihood.measured_gains import MeasuredGains
from ..likelihood.path_model import ROUGH, Effort, ModelFit, PathModel
from ..likelihood.pruning import LinearisedFit
from ..search.path_search import PathSearch
from ..signal.rays import Pairs, RayTable
from ..signal.terms import Terms

_AMOUNTS = 0.1, 3.0
"""Of a proposed change to each path. A fit can adjust one that is about as large, but not one that is far smaller."""
_GAIN_SPREAD = 3.0
"""Of a new path's proposed gain: the std of the one that a fit would end with."""


class Move(NamedTuple):
    """A change to a link's model that may be worth a fit."""

    name: Hashable
    """The cause that it stands for, such as "echoes". Of the moves of one name, only the best is fitted."""
    model: PathModel
    """The changed model, with the values that its fit starts from."""
    change: Terms | None = None
    """What that start adds to the signal of each path, if it is at hand.

    The move is then scored without evaluating its model.
    """
    score: float | None = None
    """The nats that it is expected to gain beyond its penalty, in place of the score that would be worked out."""
    effort: Effort = ROUGH
    """How finely its model is fitted before it is judged."""
    new_paths: Terms | None = None
    """In place of a `change`: the signals of the paths that it adds, whose gains are free."""


Moves = Callable[[ModelFit], Iterable[Move]]
"""Proposes moves from a fit."""


def expected_gain(fit: ModelFit, move: Move) -> float:
    """The nats by which a move would lower the fit's cost, to second order. This is Rao's score test.

    All cases are that same quantity, each by the quickest way.
    """
    if move.new_paths is not None:
        score, information = _beside(fit, move.new_paths)
        return float(score @ np.linalg.solve(information + np.eye(len(score)) / _GAIN_SPREAD**2, score)) / 2
    if move.change is not None:
        score, information = _beside(fit, move.change)
        # The change has its phase already, so only the real parts count.
        score, information = score[::2], information[::2, ::2]
        sizes = np.maximum(information.diagonal(), TINY)
        amounts = np.clip(score / sizes, *_AMOUNTS)
        return float(amounts @ score - amounts @ information @ amounts / 2)
    if (gain := MeasuredGains.of(fit).gain(move.model)) is not None:
        return gain
    return fit.cost - move.model.fit(Effort(np.inf, 0)).cost


def _beside(fit: ModelFit, paths: Terms) -> tuple[Array, Array]:
    """The score (2 n,) and the information (2 n, 2 n) of the real and imaginary parts of n further paths' gains.

    What the fitted unknowns could take up is removed from both: `h − J_cp J_pp⁻¹ h_p` and `J_cc − J_cp J_pp⁻¹ J_pc`.
    """
    likelihood, linear = fit.model.links[0].likelihood, LinearisedFit.of(fit.point)
    ascents, cross, taken = likelihood.beside(fit.point, paths)
    cross = cross.mT.reshape(ascents.size, -1) * linear.scale
    gram = likelihood.path_gram(paths)
    information = 2 * (np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0, -1], [1, 0]]))
    information -= scipy.linalg.block_diag(*taken) + cross @ linear.covariance @ cross.T
    return ascents.ravel() - cross @ linear.mean, information


def signal_of(fit: ModelFit, rays: RayTable, pairs: Pairs) -> Terms:
    """These paths with their gains, under a fit's effects and at the band's middle: the `change` that they make."""
    terms = fit.point.signal.rough().terms(rays, pairs, slopes=False, far_bs=True)
    return terms.times(rays.path_gains(pairs)[terms.paths])


def leaves_only_noise(fit: ModelFit) -> bool:
    """One test in place of all scores: the residual is noise at every delay, and in each line of sight's gains."""
    noise, rays, pairs = fit.noise, fit.point.rays, fit.point.pairs
    ceilings = [noise_ceiling(max(count, 1), noise.powers.shape[1], LENIENT_ALARM) for count in noise.dimensions]
    if noise.is_diffuse or (noise.powers.max(1) > ceilings).any():
        return False
    gains = (PathSearch.of(fit).gains_from(place)[0] for place in rays.path_places(pairs.take(rays.is_straight(pairs))))
    return all(energy(left) < noise_ceiling(len(left), 1, LENIENT_ALARM) for left in gains)
