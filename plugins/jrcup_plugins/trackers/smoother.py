"""The tracker that looks ahead."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework import Observation
from jrcup_framework.model import Array, number_field, process_noise_field
from jrcup_framework.toolkit import AMBIGUITY_MARGIN, StateSpace, Step, Walk, energy, fit_walk, verdict, without_bias

from .branch import Branch
from .filtering import Branches
from .points import NO_TRACK, Point, track_point
from .process_noise import ProcessNoise
from .stamps import NOTE

_MAX_RIVALS = 4
_ROUNDS, _SETTLED = 10, 0.05
"""The walk and its process noise are fitted in turn, until neither moves by this share of a variance."""


@attrs.frozen(eq=False)
class Smoother(jf.Tracker):
    """The likeliest track and poses for a whole recording. Its options are those of `filter`.

    A filter first runs backwards, which leaves the poses and the map known at the start. It then runs forwards, to
    choose each capture's candidates and outliers. Last, all states are fitted together, with each capture counted once.
    """

    process_noise: Array | None = process_noise_field()
    clock_noise: float | None = number_field(None, at_least=0, at_most=1e-9, key="clock_noise_s2_s3")

    def track(self, observations: Iterable[jf.Observation]) -> Iterator[jf.Fix]:
        if not (recording := list(observations)):
            return
        space, intervals = StateSpace(recording[0].setup, self.clock_noise), np.diff([seen.time for seen in recording])
        backward = Branches(space, ProcessNoise.of(self.process_noise, space.setup.ue_count))
        for observation, interval in zip(recording[::-1], [0, *intervals[::-1]], strict=True):
            backward.add(observation, interval)
        if not backward.branches:
            yield from (verdict(None, doubts=[NO_TRACK, observation.fix.reason]) for observation in recording)
            return
        # One that began late trails only by the captures that it has not seen, and may yet explain them all.
        ends = backward.leaders()[:_MAX_RIVALS]
        forward = (_forward(end, recording, [0, *intervals], backward.slack) for end in ends)
        best, *others = sorted(map(_fitted, forward), key=lambda smoothed: -smoothed.branch.support)
        rivals = [best]
        for other in others:
            is_new = not any(other.branch.covers(kept.branch) for kept in rivals)
            if is_new and other.branch.lag_behind(best.branch) < AMBIGUITY_MARGIN:
                rivals.append(other)
        notes, doubted, rejected = [NOTE] if backward.slack else [], _undecided(best.steps), _rejections(best.steps)
        for index in range(len(recording)):
            points = [
                Point(branch, steps[index], walk.states[index + 1], walk.chain.covariances[index + 1])
                for branch, steps, walk in rivals
            ]
            yield track_point(points, is_contradicted=doubted[index], rejected=rejected[index], notes=notes)


class _Smoothed(NamedTuple):
    branch: Branch
    steps: list[Step]
    walk: Walk


def _forward(backward: Branch, recording: Sequence[Observation], intervals: Sequence[float], slack: float) -> Branch:
    """From where a filter that ran backwards has ended."""
    space, signs = backward.space, np.ones(backward.space.size + 1)
    signs[space.rates] = -1
    running, belief = Branches(space, backward.noise, keeps_past=True), backward.belief * signs
    start = Branch(space, belief, belief, [backward.states[-1] * signs[:-1]], 0, backward.noise, backward.reference)
    running.branches, running.slack = [start], slack
    for observation, interval in zip(recording, intervals, strict=True):
        running.add(observation, interval, may_start=False)
    return running.branches[0]


def _fitted(forward: Branch) -> _Smoothed:
    (steps, states), space, noise = forward.whole(), forward.space, forward.noise._replace(earlier=0.0)
    prior = space.prior(states[0])
    walk = fit_walk(space, prior, steps, states, noise.density)
    for _ in range(_ROUNDS):
        before, walk = walk, without_bias(space, prior, steps, walk, noise.density)
        fitted, noise = noise, noise.learnt(space, walk, steps)
        shift = walk.chain.beliefs[-1, :, :-1] @ (walk.states[-1] - before.states[-1])
        if np.allclose(noise.density, fitted.density, rtol=_SETTLED, atol=0) and energy(shift) < _SETTLED:
            break
    support = sum(step.credit for step in steps) - walk.cost
    return _Smoothed(
        attrs.evolve(forward, past=None, earlier_support=0.0, recent_support=support, noise=fitted), steps, walk
    )


def _undecided(steps: Sequence[Step]) -> list[bool]:
    """Marks a capture that does not fit, a jump that the next one does not follow, and a gap that may hide a jump."""
    marks, used = [False] * len(steps), [index for index, step in enumerate(steps) if step.is_measured]
    for before, after in pairwise([-1, *used, len(steps)]):
        ends_in_a_jump = after < len(steps) and steps[after].contradicts
        if before >= 0 and steps[before].contradicts:
            marks[before] = after == len(steps) or ends_in_a_jump
        # One capture that does not fit, between two that do, says nothing against its neighbours.
        misfits = sum(step.contradicts for step in steps[before + 1 : after])
        is_unexplained = misfits > (1 if before >= 0 and after < len(steps) else 0)
        for index in range(before + 1, after):
            marks[index] = ends_in_a_jump or is_unexplained or steps[index].contradicts
    return marks


def _rejections(steps: Sequence[Step]) -> list[int]:
    """For each capture that is left out: the trusted fixes among all that are left out in a row with it."""
    is_used, is_trusted = np.array([(step.is_measured, step.trusted) for step in steps]).T
    runs = np.cumsum(is_used)
    return (np.bincount(runs, is_trusted & ~is_used).astype(int)[runs] * ~is_used).tolist()
