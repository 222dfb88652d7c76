"""The likeliest states at some captures in a row, by Gauss-Newton steps on their chain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..algebra import energy
from .chain import Chain
from .state import Reading, StateSpace

_LINEAR = 0.05
"""The nats for each capture by which a step may miss what it promised, for the fit to have converged."""
_ITERATIONS, _HALVINGS = 12, 5
"""The most steps, and how often one that raises the cost is halved."""


class Step(NamedTuple):
    """One capture in a track."""

    interval: float
    """The seconds since the capture before."""
    reading: Reading
    credit: float = 0.0
    """The nats that speak for a track which explains this reading exactly, against one that leaves it out."""
    usual_cost: float = 0.0
    """The nats by which the right track misses it on average."""
    turn: float = 0.0
    jump: float = 0.0
    """The variances that a sharp turn adds to the velocity in (m/s)², and a new start to the position in m²."""
    note: str = ""

    @property
    def is_measured(self) -> bool:
        return bool(self.reading.roots.any())


class Walk(NamedTuple):
    """Where a fit of T steps ended."""

    states: Array
    """(T + 1, n) with that of the prior first."""
    cost: float
    """In nats."""
    residuals: Array
    """(T, rows) as from `StateSpace.linearised`."""
    chain: Chain
    transitions: Array
    pulls: Array | None = None


def transitions_of(space: StateSpace, steps: Sequence[Step], process_noise: Array) -> Array:
    """For a `process_noise` (U, 3) in m²/s³."""
    intervals, turns, jumps = np.array([(own.interval, own.turn, own.jump) for own in steps]).T
    sharp = np.divide(turns, intervals, out=np.zeros(len(steps)), where=intervals > 0)
    return space.transitions(intervals, process_noise.ravel() + sharp[:, None], jumps[:, None])


def accelerations(transitions: Array, states: Array) -> Array:
    """(T, rows) the noise in each transition, in its stds."""
    changing = transitions.shape[-1] - states.shape[1]
    return np.vecdot(transitions, np.hstack([states[:-1, :changing], states[1:]])[:, None])


def cost_of(prior: Array, transitions: Array, states: Array, residuals: Array) -> float:
    """In nats."""
    misses = prior[:, :-1] @ states[0] - prior[:, -1], accelerations(transitions, states), residuals
    return sum(float(energy(own.ravel())) for own in misses) / 2


def fit_walk(
    space: StateSpace,
    prior: Array,
    steps: Sequence[Step],
    start: Array,
    process_noise: Array,
    pulls: Array | None = None,
    give_up: float = math.inf,
) -> Walk:
    """From the `prior` belief before the first step, and the states (T + 1, n) to `start` from.

    The `pulls` are those of `StateSpace.spread_pulls`. It stops once a cost of `give_up` nats is out of reach.
    """
    transitions, readings = transitions_of(space, steps, process_noise), [own.reading for own in steps]

    def objective(states: Array, residuals: Array) -> float:
        pulled = 0.0 if pulls is None else float(np.vdot(pulls, (states - start)[1:]))
        return cost_of(prior, transitions, states, residuals) - pulled

    states, (residuals, jacobians) = start, space.linearised(start[1:], readings)
    cost, tolerance = objective(states, residuals), _LINEAR * math.sqrt(len(steps))
    for iteration in range(_ITERATIONS):
        sums = residuals + np.vecdot(jacobians, states[1:, None])
        chain = Chain(prior, transitions, np.concatenate([jacobians, sums[..., None]], -1), pulls)
        step = (means := chain.means()) - states
        promised = objective(means, sums - np.vecdot(jacobians, means[1:, None]))
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = space.linearised((moved := states + share * step)[1:], readings)
            if (reached := objective(moved, trial[0])) < cost + tolerance:
                states, cost, (residuals, jacobians) = moved, reached, trial
                break
        else:
            break
        if cost < promised + tolerance or (iteration and promised > give_up):
            break
    return Walk(states, cost_of(prior, transitions, states, residuals), residuals, chain, transitions, pulls)


def without_bias(space: StateSpace, prior: Array, steps: Sequence[Step], walk: Walk, process_noise: Array) -> Walk:
    """A walk fitted again, with the `spread_pulls` that it gives."""
    covariances = walk.chain.covariances_of_changing()[1:]
    pulls = space.spread_pulls(walk.states[1:], [own.reading for own in steps], covariances)
    return fit_walk(space, prior, steps, walk.states, process_noise, pulls)
