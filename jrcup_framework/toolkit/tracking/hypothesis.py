"""One way to explain the captures so far. Its latest steps are fitted again as the RISs' poses settle."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ...model.fields import Array
from ...model.fix import Status
from ...model.geometry import wrap
from ...model.scene import Solution
from ..algebra import energy
from ..chance import LENIENT_ALARM, MARGIN, noise_ceiling
from .association import Expectation, coasted, explained
from .chain import covariance_of
from .observation import Observation
from .process_noise import ProcessNoise
from .state import StateSpace
from .walk import Step, Walk, cost_of, fit_walk, without_bias

_WINDOW = 64
"""The most steps that are fitted again. The older half is then summed up in a belief, so a step's cost is bounded."""
_GROWTH = 1.25
"""The first steps are fitted again whenever their number has grown by this factor."""
_BY_CHANCE = 3.0
"""In stds of the right track's cost, whose variance equals its mean."""
_STRAYED = 2
"""After so many captures in a row that do not fit, the UE is looked for anywhere."""
_STARTS = 3
"""Of a capture's own solutions, so many are tried as places to find the UE at."""
_CONFIRMING = 10
"""So many captures confirm a track even where none of them has a fix that can be trusted, as in a blind area."""


class Past(NamedTuple):
    """Steps that have left the window, with their states, and all before them."""

    steps: Sequence[Step]
    states: Array
    before: "Past | None"


@attrs.frozen(eq=False, slots=False)
class Hypothesis:
    """The `prior` belief is on `states[0]`, the state before the window's `steps`. `belief` is on the last state."""

    space: StateSpace
    prior: Array
    belief: Array
    states: Sequence[Array]
    origin: int
    """Hypotheses that began with the same solution share this number."""
    noise: ProcessNoise
    steps: Sequence[Step] = ()
    pulls: Sequence[Array] | Array = ()
    """Of the window's steps, as far as they have been fitted again."""
    earlier_support: float = 0.0
    recent_support: float = 0.0
    """The nats for it, against leaving all captures out: from before the window, and from within it."""
    usual_support: float = 0.0
    usual_cost: float = 0.0
    """The support and the cost that it would have on average if it were right."""
    next_fit: int = 2
    """The number of steps at which the window is fitted again."""
    rejected: int = 0
    """How many of the latest captures with a trusted fix did not fit it, in a row."""
    confirmations: int = 0
    past: Past | None = None

    @classmethod
    def at(
        cls, space: StateSpace, solution: Solution, origin: int, noise: ProcessNoise, support: float
    ) -> "Hypothesis":
        """Before the capture that has this solution. Devices that it does not place stand anywhere, apart."""
        state = space.state_of(solution.vector)
        prior = space.prior(state := np.where(np.isnan(state), np.arange(len(state)), state))
        return cls(space, prior, prior, [state], origin, noise, earlier_support=support, usual_support=support)

    @property
    def support(self) -> float:
        return self.earlier_support + self.recent_support - min(self.outside, 2 * MARGIN)

    @cached_property
    def outside(self) -> float:
        """The nats against it for a device outside the room."""
        return self.space.outside(self.states[-1], self.covariance)

    def lag_behind(self, best: "Hypothesis") -> float:
        """The nats by which it trails, beyond what chance allows the right track.

        Of two solutions, the smaller fits more of the noise with the same motion. So nothing is gained by fitting
        better than the right one would, and a rival is ruled out only by its own misfit.
        """
        return min(best.support, best.usual_support) - self.support - _BY_CHANCE * math.sqrt(self.usual_cost)

    @property
    def is_confirmed(self) -> bool:
        return self.confirmations >= _CONFIRMING

    @cached_property
    def covariance(self) -> Array:
        return covariance_of(self.belief)

    def covers(self, other: "Hypothesis") -> bool:
        """Whether the other's state is one that this hypothesis allows."""
        offset = wrap(other.states[-1] - self.states[-1], self.space.periods)
        return bool(energy(self.belief[:, :-1] @ offset) / 2 < noise_ceiling(len(offset) / 2, 1, LENIENT_ALARM))

    def successors(
        self, observation: Observation, interval: float, start: Solution | None = None
    ) -> Iterator["Hypothesis"]:
        """After one more capture. Where that takes a sharp turn it may as well be an outlier, so there are two."""
        fix, space = observation.fix, self.space
        expected = Expectation(
            space, self.belief, self.states[-1], space.is_lost(self.covariance), interval, self.noise.density
        )
        solutions = [start] if start else [own for own in (fix.solution, *fix.alternatives) if own][:_STARTS]
        found = explained(expected, observation, solutions, may_jump=self.rejected >= _STRAYED)
        is_trusted = fix.status in (Status.OK, Status.AMBIGUOUS)
        if found is not None:
            confirmations = self.confirmations + (_CONFIRMING if is_trusted else 1)
            yield self._with_step(*found, rejected=0, confirmations=confirmations)
        if found is None or found[0].turn:
            why = "does not fit the track" if observation.links else f"gives no path to trust ({fix.reason or 'none'})"
            step, walk = coasted(expected, observation, f"predicted, as this capture {why}")
            yield self._with_step(step, walk, rejected=self.rejected + is_trusted, confirmations=self.confirmations)

    def _with_step(self, step: Step, walk: Walk, *, rejected: int, confirmations: int) -> "Hypothesis":
        return attrs.evolve(
            self,
            belief=walk.chain.beliefs[-1],
            states=(*self.states, walk.states[-1]),
            steps=(*self.steps, step),
            recent_support=self.recent_support + step.credit - walk.cost,
            usual_support=self.usual_support + step.credit - step.usual_cost,
            usual_cost=self.usual_cost + step.usual_cost,
            rejected=rejected,
            confirmations=confirmations,
        )

    def refitted(self, *, keeps_past: bool) -> "Hypothesis":
        """With its window and its process noise fitted again, if that is due."""
        if len(self.steps) < self.next_fit:
            return self
        space, steps, pulls = self.space, self.steps, np.zeros((len(self.steps), self.space.size))
        pulls[: len(self.pulls)] = np.reshape(self.pulls, (-1, space.size))
        walk = fit_walk(space, self.prior, steps, with_last_poses(space, self.states), self.noise.density, pulls)
        leaving = _WINDOW // 2 * (len(steps) >= _WINDOW)
        noise = self.noise.learnt(space, walk, steps, leaving)
        walk = without_bias(space, self.prior, steps, walk, noise.density)
        assert walk.pulls is not None
        prior, states = walk.chain.beliefs[leaving].copy(), walk.states[leaving:]
        recent = sum(own.credit for own in steps[leaving:])
        recent -= cost_of(prior, walk.transitions[leaving:], states, walk.residuals[leaving:])
        return attrs.evolve(
            self,
            prior=prior,
            belief=walk.chain.beliefs[-1].copy(),
            states=list(states),
            steps=steps[leaving:],
            pulls=walk.pulls[leaving:],
            noise=noise,
            earlier_support=self.earlier_support + sum(own.credit for own in steps) - walk.cost - recent,
            recent_support=recent,
            next_fit=_WINDOW if leaving else min(int(len(steps) * _GROWTH) + 1, _WINDOW),
            past=Past(steps[:leaving], walk.states[:leaving], self.past) if leaving and keeps_past else self.past,
        )

    def whole(self) -> tuple[list[Step], Array]:
        """All T steps that it has kept, and their states (T + 1, n)."""
        parts = [Past(self.steps, np.array(self.states), self.past)]
        while (before := parts[-1].before) is not None:
            parts.append(before)
        return [step for own in parts[::-1] for step in own.steps], np.concatenate([own.states for own in parts[::-1]])


def with_last_poses(space: StateSpace, states: Sequence[Array] | Array) -> Array:
    """(T, n) with what stands still as the last state has it."""
    same = np.array(states)
    same[:, space.own.stop :] = same[-1, space.own.stop :]
    return same
