"""The track from a whole recording, in time and memory that grow in proportion to its length."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...model.fields import Array
from ...model.fix import Fix, Status
from ..algebra import energy
from ..chance import AMBIGUITY_MARGIN
from ..scene.verdict import verdict
from .filtering import NO_TRACK, Filter, doubts_about, track_point
from .hypothesis import Hypothesis, with_last_poses
from .observation import Observation
from .process_noise import ProcessNoise
from .state import StateSpace
from .walk import Step, Walk, fit_walk, without_bias

_MAX_RIVALS = 4
_ROUNDS, _SETTLED = 10, 0.05
"""The walk and its process noise are fitted in turn, until neither moves by this share of a variance."""


class _Smoothed(NamedTuple):
    hypothesis: Hypothesis
    steps: list[Step]
    walk: Walk
    noise: ProcessNoise


def smooth_track(
    observations: Iterable[Observation], process_noise: Array | None = None, clock_noise: float | None = None
) -> Iterator[Fix]:
    """A fix for each observation, from all of them. The arguments are those of `filter_track`.

    A filter first runs backwards, which leaves the poses known at the start. It then runs forwards, to choose each
    capture's candidates and outliers. Last, all states are fitted together, with each capture counted once.
    """
    if not (recording := list(observations)):
        return
    space, intervals = StateSpace(recording[0].setup, clock_noise), np.diff([own.time for own in recording])
    backward = Filter(space, ProcessNoise.of(process_noise, space.setup.ue_count))
    for observation, interval in zip(recording[::-1], [0, *intervals[::-1]], strict=True):
        backward.add(observation, interval)
    if not backward.hypotheses:
        yield from (verdict(None, doubts=[NO_TRACK, own.fix.reason]) for own in recording)
        return
    # One that began late trails only by the captures that it has not seen, and may yet explain them all.
    best, *others = sorted(
        (_fitted(_forward(own, recording, [0, *intervals])) for own in backward.leaders()[:_MAX_RIVALS]),
        key=lambda own: -own.hypothesis.support,
    )
    rivals = [best]
    for own in others:
        is_new = not any(own.hypothesis.covers(kept.hypothesis) for kept in rivals)
        if is_new and own.hypothesis.lag_behind(best.hypothesis) < AMBIGUITY_MARGIN:
            rivals.append(own)
    for index, (step, rejected) in enumerate(
        zip(best.steps, _contradictions(recording, best.steps).tolist(), strict=True), 1
    ):
        solutions = [space.solution(own.walk.states[index], own.walk.chain.covariances[index]) for own in rivals]
        yield track_point(space, solutions, doubts_about(best.hypothesis, rejected), step.note, best.noise)


def _forward(backward: Hypothesis, recording: Sequence[Observation], intervals: Sequence[float]) -> Hypothesis:
    """From where a filter that ran backwards has ended."""
    space, signs = backward.space, np.ones(backward.space.size + 1)
    signs[space.rates] = -1
    running, belief = Filter(space, backward.noise, keeps_past=True), backward.belief * signs
    running.hypotheses = [Hypothesis(space, belief, belief, [backward.states[-1] * signs[:-1]], 0, backward.noise)]
    for observation, interval in zip(recording, intervals, strict=True):
        running.add(observation, interval, may_start=False)
    return running.hypotheses[0]


def _fitted(forward: Hypothesis) -> _Smoothed:
    (steps, states), space, noise = forward.whole(), forward.space, forward.noise._replace(earlier=0.0)
    prior, states = space.prior(states[0]), with_last_poses(space, states)
    walk = fit_walk(space, prior, steps, states, noise.density)
    for _ in range(_ROUNDS):
        before, walk = walk, without_bias(space, prior, steps, walk, noise.density)
        fitted, noise = noise, noise.learnt(space, walk, steps)
        shift = walk.chain.beliefs[-1, :, :-1] @ (walk.states[-1] - before.states[-1])
        if np.allclose(noise.density, fitted.density, rtol=_SETTLED, atol=0) and energy(shift) < _SETTLED:
            break
    support = sum(own.credit for own in steps) - walk.cost
    return _Smoothed(attrs.evolve(forward, past=None, earlier_support=0.0, recent_support=support), steps, walk, fitted)


def _contradictions(recording: Sequence[Observation], steps: Sequence[Step]) -> Array:
    """(T,) for each capture that is left out: the trusted fixes among all that are left out in a row with it."""
    is_used = np.array([own.is_measured for own in steps])
    is_trusted = np.array([own.fix.status in (Status.OK, Status.AMBIGUOUS) for own in recording])
    runs = np.cumsum(is_used)
    return np.bincount(runs, is_trusted & ~is_used).astype(int)[runs] * ~is_used
