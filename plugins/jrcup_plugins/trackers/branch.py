"""One way to explain the captures so far. Its latest steps are fitted again as the RISs' poses settle."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from jrcup_framework import Observation, Solution, Status
from jrcup_framework.model import WALLS, Array, Stop, wrap
from jrcup_framework.toolkit import (
    LENIENT_ALARM,
    MARGIN,
    Glimpse,
    Sources,
    StateSpace,
    Step,
    Walk,
    cost_of,
    covariance_of,
    energy,
    fit_walk,
    glimpses_of,
    moved_walls,
    noise_ceiling,
    outside_nats,
    pick,
    recurring,
    triangle_of,
    without_bias,
)

from .association import Expectation, explained
from .echoes import explained_with_echoes
from .process_noise import ProcessNoise

_WINDOW = 64
"""The most steps that are fitted again. The older half is then summed up in a belief, so a step's cost is bounded."""
_GROWTH = 1.25
"""The first steps are fitted again whenever their number, or what they tell of the poses, has grown by this factor."""
_BY_CHANCE = 3.0
"""In stds of the right track's cost, whose variance equals its mean."""
_STRAYED = 2
"""After so many captures in a row that do not fit, the UE is looked for anywhere, even without a fix to trust."""
_STARTS = 3
"""Of a capture's own solutions, so many are tried as places to find the UE at."""
_CONFIRMING = 10
"""So many captures confirm a track even where none of them has a fix that can be trusted, as in a blind area."""
_RECURRING, _REMEMBERED, _MAX_STOPS = 3, 16, 24
"""A wall or scatterer joins the map once so many of so many recent captures agree on it, up to so many in all."""
_SPENT = 0.01
"""It starts with this share of their information. Later rays can then find it, and little counts twice."""


class Past(NamedTuple):
    """Steps that have left the window, with their states, and all before them."""

    steps: Sequence[Step]
    states: Array
    before: "Past | None"


@attrs.frozen(eq=False, slots=False)
class Branch:
    """The `prior` belief is on `states[0]`, the state before the window's `steps`. `belief` is on the last state."""

    space: StateSpace
    prior: Array
    belief: Array
    states: Sequence[Array]
    origin: int
    """Branches that began with the same solution share this number."""
    noise: ProcessNoise
    reference: Array
    """(3,) a point inside the room, by whose images the walls are compared."""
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
    fitted_spread: float = 0.0
    """The `spread` as that fit left it."""
    rejected: int = 0
    """How many of the latest captures with a trusted fix did not fit it, in a row."""
    confirmations: int = 0
    past: Past | None = None
    count: int = 0
    """Of all captures that it has seen."""
    glimpses: Sequence[Glimpse] = ()
    """What the recent ones have shown that is not in the map."""
    stops: frozenset[Stop] = frozenset()
    """The walls and scatterers of its map that hold."""

    @classmethod
    def at(cls, space: StateSpace, solution: Solution, origin: int, noise: ProcessNoise, support: float) -> "Branch":
        """Before the capture that has this solution. Devices that it does not place stand anywhere, apart."""
        state = space.state_of(solution.parameters(space.setup).vector)
        prior = space.prior(state := np.where(np.isnan(state), np.arange(len(state)), state))
        return cls(
            space,
            prior,
            prior,
            [state],
            origin,
            noise,
            state[space.positions][:3],
            earlier_support=support,
            usual_support=support,
        )

    @property
    def support(self) -> float:
        return self.earlier_support + self.recent_support - min(self.outside, 2 * MARGIN)

    @cached_property
    def outside(self) -> float:
        """The nats against it for a device outside the room."""
        if self.space.setup.room is None:
            return 0.0
        return outside_nats(
            self.space.setup, self.space.scene_of(self.states[-1]), self.space.scene_covariance(self.covariance)
        )

    def lag_behind(self, best: "Branch") -> float:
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

    @property
    def spread(self) -> float:
        """The summed variances of the poses that stand still, as far as they are determined."""
        return _spread(self.space, self.covariance)

    def covers(self, other: "Branch") -> bool:
        """Whether the other's state, without its own map, is one that this branch allows."""
        size = self.space.told_size
        offset = wrap(other.states[-1][:size] - self.states[-1][:size], self.space.periods[:size])
        root = triangle_of(np.roll(self.belief[:, :-1], -size, 1))[-size:, -size:]
        return bool(energy(root @ offset) / 2 < noise_ceiling(size / 2, 1, LENIENT_ALARM))

    def successors(
        self, observation: Observation, interval: float, slack: float, start: Solution | None = None
    ) -> Iterator["Branch"]:
        """After one more capture. Where that takes a turn or a jump it may as well be an outlier, so there are two.

        Args:
            slack: A variance in m² that adds to the UEs' motion, where the times cannot be trusted.
        """
        fix, space, is_trusted = observation.fix, self.space, has_trusted_fix(observation)
        blank = Step(interval, space.told(observation.told), jump=slack, trusted=is_trusted)
        expected = Expectation(
            space, self.belief, self.states[-1], space.is_lost(self.covariance), blank, self.noise.density
        )
        solutions = (
            [start] if start else [solution for solution in (fix.solution, *fix.alternatives) if solution][:_STARTS]
        )
        may_jump, mapped = is_trusted or self.rejected >= _STRAYED, None
        if any(link.has_echoes for link in observation.links):
            mapped = explained_with_echoes(expected, observation.links, solutions, may_jump=may_jump)
        straight = [link.first_arrivals for link in observation.links if not link.hops.all()]
        found = mapped[:2] if mapped else explained(expected, straight, solutions, may_jump=may_jump)
        if found is not None:
            # Among echoes, a whole walk of images may fit as well as the real one.
            bears_out = not any(link.among_echoes for link in observation.links) or space.setup.known_line_of_sight
            confirmations = self.confirmations + (_CONFIRMING if is_trusted else bears_out)
            later = self._with_step(*found, rejected=0, confirmations=confirmations)
            yield later._with_map(mapped.sources) if mapped else later
        if found is None or found[0].turn:
            why = "does not fit the track" if observation.links else f"gives no path to trust ({fix.reason or 'none'})"
            step = attrs.evolve(blank, note=f"predicted, as this capture {why}", contradicts=bool(observation.links))
            walk = expected.fitted(step, expected.predicted)
            yield self._with_step(step, walk, rejected=self.rejected + is_trusted, confirmations=self.confirmations)

    def _with_step(self, step: Step, walk: Walk, *, rejected: int, confirmations: int) -> "Branch":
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
            count=self.count + 1,
            stops=self.stops | step.stops,
        )

    def _with_map(self, sources: Sources) -> "Branch":
        """With the walls and scatterers that recur."""
        moved = moved_walls(sources)
        steps = (
            [*self.steps[:-1], attrs.evolve(self.steps[-1], note="; ".join(moved.values()))] if moved else self.steps
        )
        larger = attrs.evolve(self, steps=steps, stops=self.stops - {Stop(WALLS, row) for row in moved})
        if self.space.size >= self.space.told_size + 3 * _MAX_STOPS:
            return larger
        glimpses = [glimpse for glimpse in self.glimpses if glimpse.capture > self.count - _REMEMBERED]
        glimpses += glimpses_of(sources, self.count, self.reference)
        scene = self.space.scene_of(self.states[-1])
        for kind, value, information, members in recurring(glimpses, self.reference, _RECURRING, scene):
            space, values = larger.space.with_feature(kind, value)
            is_free = space.scene.part(kind, space.scene.free)[-1]
            information = _SPENT * pick(information, np.flatnonzero(is_free))
            spent = {(glimpse.capture, glimpse.paths) for glimpse in members}
            glimpses = [glimpse for glimpse in glimpses if (glimpse.capture, glimpse.paths) not in spent]
            larger = attrs.evolve(
                larger,
                space=space,
                prior=space.widened(larger.prior, values, information),
                belief=space.widened(larger.belief, values, information),
                states=[np.append(state, values) for state in larger.states],
                pulls=[np.append(pull, 0 * values) for pull in larger.pulls],
            )
        return attrs.evolve(larger, glimpses=glimpses)

    def refitted(self, *, keeps_past: bool) -> "Branch":
        """With its window and its process noise fitted again, if that is due."""
        # Steps that were linearised at different poses seem to tell more together than they do.
        if len(self.steps) < self.next_fit and _GROWTH * self.spread >= self.fitted_spread:
            return self
        space, steps, pulls = self.space, self.steps, np.zeros((len(self.steps), self.space.size))
        pulls[: len(self.pulls)] = np.reshape(self.pulls, (-1, space.size))
        walk = fit_walk(space, self.prior, steps, with_last_poses(space, self.states), self.noise.density, pulls)
        leaving = _WINDOW // 2 * (len(steps) >= _WINDOW)
        noise = self.noise.learnt(space, walk, steps, leaving)
        walk = without_bias(space, self.prior, steps, walk, noise.density)
        assert walk.pulls is not None
        prior, states = walk.chain.beliefs[leaving].copy(), walk.states[leaving:]
        recent = sum(step.credit for step in steps[leaving:])
        recent -= cost_of(prior, walk.transitions[leaving:], states, walk.residuals[leaving:])
        return attrs.evolve(
            self,
            prior=prior,
            belief=walk.chain.beliefs[-1].copy(),
            states=list(states),
            steps=steps[leaving:],
            pulls=walk.pulls[leaving:],
            noise=noise,
            earlier_support=self.earlier_support + sum(step.credit for step in steps) - walk.cost - recent,
            recent_support=recent,
            fitted_spread=_spread(space, covariance_of(walk.chain.beliefs[-1])),
            next_fit=_WINDOW if leaving else min(int(len(steps) * _GROWTH) + 1, _WINDOW),
            past=Past(steps[:leaving], walk.states[:leaving], self.past) if leaving and keeps_past else self.past,
        )

    def moved_to(self, solution: Solution, origin: int) -> "Branch":
        """The same steps, to be fitted again from where the latest capture alone puts the devices."""
        alone, states = self.space.state_of(solution.parameters(self.space.setup).vector), np.array(self.states)
        entries = self.space.slots[self.space.slots < self.space.told_size]
        states[:, entries] += np.nan_to_num(wrap(alone - states[-1], self.space.periods))[entries]
        return attrs.evolve(self, states=list(states), origin=origin, pulls=(), next_fit=0)

    def whole(self) -> tuple[list[Step], Array]:
        """All T steps that it has kept, and their states (T + 1, n)."""
        parts = [Past(self.steps, np.array(self.states), self.past)]
        while (before := parts[-1].before) is not None:
            parts.append(before)
        states = np.tile(self.states[-1], (sum(len(part.states) for part in parts), 1))
        changing = self.space.own.stop
        states[:, :changing] = np.concatenate([part.states[:, :changing] for part in parts[::-1]])
        return [step for part in parts[::-1] for step in part.steps], states


def _spread(space: StateSpace, covariance: Array) -> float:
    variances = covariance.diagonal()[space.own.stop : space.told_size]
    return float(variances[~space.is_lost(covariance)[space.own.stop : space.told_size]].sum())


def with_last_poses(space: StateSpace, states: Sequence[Array] | Array) -> Array:
    """(T, n) with what stands still as the last state has it."""
    same = np.array(states)
    same[:, space.own.stop :] = same[-1, space.own.stop :]
    return same


def has_trusted_fix(observation: Observation) -> bool:
    return observation.fix.status in (Status.OK, Status.AMBIGUOUS)
