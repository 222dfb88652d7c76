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
_HALVINGS = 5
"""Of a step that raises the cost."""


class Step(NamedTuple):
    """One capture in a track."""

    interval: float
    """The seconds since the capture before."""
    reading: Reading
    credit: float = 0.0
    """The nats that speak for a track which explains this reading exactly, against one that leaves it out."""
    turn: float = 0.0
    jump: float = 0.0
    """The variances that a sharp turn adds to the velocity in (m/s)², and a new start to the position in m²."""
    note: str = ""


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


def transitions_of(space: StateSpace, steps: Sequence[Step], process_noise: Array) -> Array:
    """For a `process_noise` (U, 3) in m²/s³."""
    intervals, turns, jumps = np.array([(own.interval, own.turn, own.jump) for own in steps]).T
    sharp = np.divide(turns, intervals, out=np.zeros(len(steps)), where=intervals > 0)
    return space.transitions(intervals, process_noise.ravel() + sharp[:, None], jumps[:, None])


def accelerations(transitions: Array, states: Array) -> Array:
    """(T, rows) the noise in each transition, in its stds."""
    changing = transitions.shape[-1] - states.shape[1]
    return np.vecdot(transitions, np.hstack([states[:-1, :changing], states[1:]])[:, None])


def fit_walk(
    space: StateSpace,
    prior: Array,
    steps: Sequence[Step],
    start: Array,
    process_noise: Array,
    *,
    iterations: int = 12,
    give_up: float = math.inf,
) -> Walk:
    """From the `prior` belief before the first step, and the states (T + 1, n) to `start` from."""
    transitions, readings = transitions_of(space, steps, process_noise), [own.reading for own in steps]

    def evaluated(states: Array) -> tuple[float, Array, Array]:
        residuals, jacobians = space.linearised(states[1:], readings)
        misses = prior[:, :-1] @ states[0] - prior[:, -1], accelerations(transitions, states), residuals
        return sum(float(energy(own.ravel())) for own in misses) / 2, residuals, jacobians

    states, (cost, residuals, jacobians) = start, evaluated(start)
    for iteration in range(iterations):
        sums = residuals + np.vecdot(jacobians, states[1:, None])
        chain = Chain(prior, transitions, np.concatenate([jacobians, sums[..., None]], -1))
        step, promised, tolerance = chain.means() - states, chain.misfits.sum(), _LINEAR * math.sqrt(len(steps))
        for share in 0.5 ** np.arange(_HALVINGS):
            if (trial := evaluated(states + share * step))[0] < cost + tolerance:
                states, (cost, residuals, jacobians) = states + share * step, trial
                break
        else:
            break
        if cost < promised + tolerance or (iteration and promised > give_up):
            break
    return Walk(states, cost, residuals, chain, transitions)
