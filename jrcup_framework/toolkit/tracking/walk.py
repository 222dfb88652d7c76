"""The likeliest states at some captures in a row: the scene's factors at each, solved along their chain."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import attrs
import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Seen
from ...model.parameters import Parameter, Parameters
from ...model.routes import Stop
from ..algebra import energy
from ..fitting import Linearisation
from ..scene.evidence import Evidence
from ..scene.factors import Rows, SceneFactor
from ..scene.solving import solve
from .chain import Chain
from .state import EXACT, StateSpace

_LINEAR = 0.05
"""The nats for each capture that a step may still promise where the fit has converged."""
_ITERATIONS = 15


@attrs.frozen(eq=False)
class Step:
    """One capture in a track."""

    interval: float
    """The seconds since the capture before."""
    told: tuple[Array, Array]
    """From `StateSpace.told`."""
    links: Sequence[Evidence] = ()
    """Its lines of sight, each link with one candidate."""
    rows: Array | None = None
    """In their place `[A | b]` on the state: what all its paths say, once its own walls and scatterers are eliminated.
    """
    stops: frozenset[Stop] = frozenset()
    """The walls and scatterers of the track's map that those paths pass."""
    blocked: Sequence[str] = ()
    """The hops that have no straight ray."""
    credit: float = 0.0
    """The nats that speak for a track which explains this capture exactly, against one that leaves it out."""
    usual_cost: float = 0.0
    """The nats by which the right track misses it on average."""
    turn: float = 0.0
    """The variance that a sharp turn adds to the velocity, in (m/s)²."""
    jump: float = 0.0
    """The variance that a jump adds to the position, in m²."""
    contradicts: bool = False
    """Whether the capture is not where the track expected it."""
    trusted: bool = False
    """Whether its own fix can be trusted."""
    note: str = ""
    """For the point's reason."""

    @property
    def is_measured(self) -> bool:
        """Whether the track uses any of its paths."""
        return bool(self.links) or self.rows is not None


def flat_entries(space: StateSpace, link: Evidence) -> Array:
    """(m,) for `StateSpace.straight`."""
    return np.array([space.routes.index(route) for route in link.routes])[link.paths] * Seen.SIZE + link.entries


class Captures(SceneFactor):
    """The factors of T captures, as (T, rows) on the states (T + 1, n) after the first. The links' rows come first."""

    def __init__(self, space: StateSpace, steps: Sequence[Step]) -> None:
        self._space, count = space, len(steps)
        size = max(sum(len(link.paths) for link in step.links) for step in steps)
        self._entries, self._roots = np.zeros((count, size), int), np.zeros((count, size, size))
        self._vectors, self._periods = np.zeros((count, size)), np.ones((count, size))
        self._linear = np.zeros(
            (count, max(0 if step.rows is None else len(step.rows) for step in steps), space.size + 1)
        )
        for index, step in enumerate(steps):
            end = 0
            for link in step.links:
                of_link = slice(end, end := end + len(link.paths))
                self._entries[index, of_link], self._periods[index, of_link] = flat_entries(space, link), link.periods
                self._vectors[index, of_link], self._roots[index, of_link, of_link] = link.vectors[0], link.roots[0]
            if step.rows is not None:
                # The map may have grown since.
                self._linear[index][: len(step.rows), np.r_[: step.rows.shape[1] - 1, -1]] = step.rows
        self._told = np.array([step.told for step in steps]).swapaxes(0, 1)

    def linearise(self, scene: Parameters) -> Rows:
        space, states = self._space, scene["states"][1:]
        slopes = self._linear[..., :-1]
        parts = [(self._linear[..., -1] - np.vecdot(slopes, states[:, None]), slopes)]
        if self._entries.size:
            implied, slopes = space.straight(states, self._entries)
            parts.insert(
                0, (np.vecdot(self._roots, wrap(self._vectors - implied, self._periods)[:, None]), self._roots @ slopes)
            )
        if np.isfinite(self._told[1]).any():
            parts.append(space.told_rows(states, *self._told))
        for constraint in space.setup.constraints:
            residual, jacobian, *_ = constraint.linearise(space.scene_of(states))
            parts.append((residual, space.by_state(jacobian)))
        return Rows(*(np.concatenate(part, 1) for part in zip(*parts, strict=True)))

    def spread_pulls(self, states: Array, covariances: Array) -> Array:
        """(T, n) the gradient of `−½ tr(P JᵀJ)`, for the links' derivatives J at states with `covariances` P.

        The likeliest walk is too near the arrays, as a smaller walk needs less acceleration to give the same angles.
        Averaging over all walks adds `−½ log det` of their information, with this gradient, which takes that bias away.
        """
        space, pulls = self._space, np.zeros(states.shape)
        if not self._entries.size:
            return pulls
        slopes = space.straight(states, self._entries)[1]
        weights = self._roots.mT @ (self._roots @ slopes @ covariances)
        for entry in np.r_[space.positions, space.own.stop : space.told_size]:
            if slopes[..., entry].any():
                moved = space.straight(states + EXACT * np.eye(space.size)[entry], self._entries)[1]
                pulls[:, entry] = (weights * (slopes - moved)).sum((1, 2)) / EXACT
        return pulls


class Walk(NamedTuple):
    """Where a fit of T steps ended."""

    states: Array
    """(T + 1, n) with that of the prior first."""
    cost: float
    """In nats."""
    residuals: Array
    """(T, rows) as from `Captures`."""
    chain: Chain
    """The linear chain at those states."""
    transitions: Array
    """The motion between them."""
    pulls: Array | None = None
    """Those that it was fitted with."""


def transitions_of(space: StateSpace, steps: Sequence[Step], process_noise: Array) -> Array:
    """For a `process_noise` (U, 3) in m²/s³."""
    intervals, turns, jumps = np.array([(step.interval, step.turn, step.jump) for step in steps]).T
    sharp = np.divide(turns, intervals, out=np.zeros(len(steps)), where=intervals > 0)
    return space.transitions(intervals, process_noise.ravel() + sharp[:, None], jumps[:, None])


def accelerations(transitions: Array, states: Array) -> Array:
    """(T, rows) the noise in each transition, in its stds."""
    changing = transitions.shape[-1] - states.shape[1]
    return np.vecdot(transitions, np.hstack([states[:-1, :changing], states[1:]])[:, None])


def cost_of(prior: Array, transitions: Array, states: Array, residuals: Array) -> float:
    """In nats."""
    misses = prior[:, :-1] @ states[0] - prior[:, -1], accelerations(transitions, states), residuals
    return sum(float(energy(miss.ravel())) for miss in misses) / 2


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

    The `pulls` are those of `Captures.spread_pulls`. It stops once a cost of `give_up` nats is out of reach.
    """
    transitions = transitions_of(space, steps, process_noise)

    def objective(states: Array, residuals: Array) -> float:
        pulled = 0.0 if pulls is None else float(np.vdot(pulls, (states - start)[1:]))
        return cost_of(prior, transitions, states, residuals) - pulled

    def along_the_chain(scene: Parameters, rows: Rows) -> Linearisation:
        states, sums = scene["states"], rows.residual + np.vecdot(rows.jacobian, scene["states"][1:, None])

        @cache
        def linear_walk() -> Walk:
            chain = Chain(prior, transitions, np.concatenate([rows.jacobian, sums[..., None]], -1), pulls)
            left = sums - np.vecdot(rows.jacobian, (means := chain.means())[1:, None])
            return Walk(means, cost_of(prior, transitions, means, left), left, chain, transitions, pulls)

        def solved() -> tuple[Array, float]:
            walk = linear_walk()
            return (walk.states - states).ravel(), cost - objective(walk.states, walk.residuals)

        cost = objective(states, rows.residual)
        return Linearisation(cost, np.zeros(0), np.zeros(0), rows._replace(detail=linear_walk), solved=solved)

    found = solve(
        [Captures(space, steps)],
        Parameters({"states": Parameter(start)}),
        eliminate=along_the_chain,
        give_up=give_up,
        tolerance=_LINEAR * math.sqrt(len(steps)),
        max_iterations=_ITERATIONS,
    )
    walk, states = found.detail(), found.scene["states"]
    if found.converged:
        return walk
    return walk._replace(
        states=states, cost=cost_of(prior, transitions, states, found.residual), residuals=found.residual
    )


def without_bias(space: StateSpace, prior: Array, steps: Sequence[Step], walk: Walk, process_noise: Array) -> Walk:
    """A walk fitted again, with the `spread_pulls` that it gives."""
    pulls = Captures(space, steps).spread_pulls(walk.states[1:], walk.chain.covariances_of_changing()[1:])
    return fit_walk(space, prior, steps, walk.states, process_noise, pulls)
