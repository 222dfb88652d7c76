"""The track from a whole recording, in time and memory that grow in proportion to its length."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...model.fields import Array
from ...model.fix import Fix, Status
from ..geometry.hypotheses import AMBIGUITY_MARGIN
from ..inference.verdict import verdict
from .filtering import NO_TRACK, Filter, doubts_about, track_point
from .hypothesis import Hypothesis, with_last_poses
from .observation import Observation
from .process_noise import ProcessNoise
from .state import StateSpace
from .walk import Step, Walk, fit_walk

_MAX_RIVALS = 4
_NOISE_ROUNDS, _SAME_NOISE = 10, 0.05
"""The walk and its process noise are fitted in turn, until that changes by less than this share."""


class _Smoothed(NamedTuple):
    support: float
    hypothesis: Hypothesis
    steps: list[Step]
    walk: Walk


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
    backward = Filter(space, ProcessNoise(process_noise, space))
    for observation, interval in zip(recording[::-1], [0, *intervals[::-1]], strict=True):
        backward.add(observation, interval)
    if not backward.hypotheses:
        yield from (verdict(None, doubts=[NO_TRACK, own.fix.reason]) for own in recording)
        return
    noise = ProcessNoise(process_noise, space)
    noise.density = backward.noise.density
    rivals = [_forward(own, recording, [0, *intervals], noise.density) for own in backward.rivals()[:_MAX_RIVALS]]
    best = max(rivals, key=lambda own: own.support)
    for _ in range(0 if noise.is_given else _NOISE_ROUNDS):
        before = noise.density
        noise.learn(best.walk, best.steps)
        rivals = [_fitted(own.hypothesis, own.steps, own.walk.states, noise.density) for own in rivals]
        best = max(rivals, key=lambda own: own.support)
        if np.allclose(noise.density, before, rtol=_SAME_NOISE, atol=0):
            break
    rivals = [best, *(own for own in rivals if own is not best and own.support > best.support - AMBIGUITY_MARGIN)]
    for index, (step, rejected) in enumerate(zip(best.steps, _contradictions(recording, best.steps).tolist(), strict=True), 1):
        solutions = [space.solution(own.walk.states[index], own.walk.chain.covariances[index]) for own in rivals]
        yield track_point(space, solutions, doubts_about(best.hypothesis, rejected), step.note, noise)


def _forward(
    backward: Hypothesis, recording: Sequence[Observation], intervals: Sequence[float], process_noise: Array
) -> _Smoothed:
    """From where a filter that ran backwards has ended."""
    space, signs = backward.space, np.ones(backward.space.size + 1)
    signs[space.rates] = -1
    noise, belief = ProcessNoise(np.zeros(3), space), backward.belief * signs
    noise.density = process_noise
    running = Filter(space, noise, keeps_past=True)
    running.hypotheses = [Hypothesis(space, belief, belief, [backward.states[-1] * signs[:-1]], 0)]
    for observation, interval in zip(recording, intervals, strict=True):
        running.add(observation, interval, may_start=False)
    steps, states = (forward := running.hypotheses[0]).whole()
    return _fitted(attrs.evolve(forward, past=None), steps, with_last_poses(space, states), process_noise)


def _fitted(hypothesis: Hypothesis, steps: list[Step], states: Array, process_noise: Array) -> _Smoothed:
    walk = fit_walk(hypothesis.space, hypothesis.space.prior(states[0]), steps, states, process_noise)
    return _Smoothed(sum(own.credit for own in steps) - walk.cost, hypothesis, steps, walk)


def _contradictions(recording: Sequence[Observation], steps: Sequence[Step]) -> Array:
    """(T,) for each capture that is left out: the trusted fixes among all that are left out in a row with it."""
    is_used = np.array([own.reading.roots.any() for own in steps])
    is_trusted = np.array([own.fix.status in (Status.OK, Status.AMBIGUOUS) for own in recording])
    runs = np.cumsum(is_used)
    return np.bincount(runs, is_trusted & ~is_used).astype(int)[runs] * ~is_used
