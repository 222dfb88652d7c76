"""The causal track: a few hypotheses, of which each capture bears out some and rules out others."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count

import attrs
import numpy as np

from ...model.fields import Array
from ...model.fix import Fix
from ...model.scene import Solution
from ..chance import AMBIGUITY_MARGIN, MARGIN
from ..scene.verdict import verdict
from .hypothesis import Hypothesis
from .observation import Observation
from .process_noise import ProcessNoise
from .state import StateSpace

_MAX_HYPOTHESES = 8
_UNDECIDED = 3
"""For so many captures, a sharp turn and an outlier are both followed."""
_CONTRADICTED = 3
"""A track is in doubt once so many trusted fixes in a row do not fit it."""
_TOO_VAGUE = 0.1
"""As a share of the UE's range from the nearest BS: a std for which the geometry is no longer linear."""
NO_TRACK = "no capture has given a position to start a track from"


class Filter:
    """Holds the `hypotheses`, best first. With `keeps_past`, they remember all their steps."""

    def __init__(self, space: StateSpace, noise: ProcessNoise, *, keeps_past: bool = False) -> None:
        self.space, self._noise, self._keeps_past = space, noise, keeps_past
        self.hypotheses: list[Hypothesis] = []
        self._origins, self._least_lags = count(), dict[int, float]()

    def add(self, observation: Observation, interval: float, *, may_start: bool = True) -> None:
        found = [later for own in self.hypotheses for later in own.successors(observation, interval)]
        if may_start and not any(own.steps[-1].is_measured for own in found):
            found += self._started(observation)
        refitted = (own.refitted(keeps_past=self._keeps_past) for own in found)
        self.hypotheses = self._pruned(sorted(refitted, key=lambda own: -own.support))

    def _started(self, observation: Observation) -> Iterator[Hypothesis]:
        """From a capture that fits no track. They must outweigh what the best one has explained in its window."""
        fix, support = observation.fix, self.hypotheses[0].earlier_support if self.hypotheses else 0.0
        for solution in [own for own in (fix.solution, *fix.alternatives) if own][:_MAX_HYPOTHESES]:
            new = Hypothesis.at(self.space, solution, next(self._origins), self._noise, support)
            if (first := next(new.successors(observation, 0.0, solution))).steps[-1].is_measured:
                yield first

    def _pruned(self, ranked: Sequence[Hypothesis]) -> list[Hypothesis]:
        kept, lags = list[Hypothesis](), dict[int, float]()
        for own in ranked:
            lag = max(own.lag_behind(ranked[0]), 0)
            least = lags.setdefault(own.origin, min(lag, self._least_lags.get(own.origin, lag)))
            twins = [other for other in kept if other.origin == own.origin]
            if twins:
                stays = len(twins) == 1 and _have_just_parted(twins[0], own)
            else:
                # One that began late trails by all that it has missed, so it is dropped only if it falls back.
                stays = lag < least + 2 * MARGIN and not any(map(own.covers, kept))
            kept += [own] if stays else []
        self._least_lags = lags
        return kept[:_MAX_HYPOTHESES]

    def leaders(self) -> list[Hypothesis]:
        """The best hypothesis of each origin, the very best first."""
        best = {own.origin: own for own in reversed(self.hypotheses)}.values()
        return sorted(best, key=lambda own: -own.support)

    def rivals(self) -> list[Hypothesis]:
        """The leaders that fit about as well as the first."""
        return [own for own in self.leaders() if own.lag_behind(self.hypotheses[0]) < AMBIGUITY_MARGIN]


def _have_just_parted(first: Hypothesis, second: Hypothesis) -> bool:
    pairs = zip(first.steps[:-_UNDECIDED], second.steps[:-_UNDECIDED], strict=False)
    return all(one is other for one, other in pairs)


def track_point(
    space: StateSpace, solutions: Sequence[Solution | None], doubts: Sequence[str], note: str, noise: ProcessNoise
) -> Fix:
    """The fix for one capture, from the solutions of the rival hypotheses."""
    best, *others = solutions
    if best is None:
        return verdict(None, doubts=["every UE has been lost for too long; wait until one is heard again", note])
    ranges = np.linalg.norm(best.ue_positions[:, None] - space.setup.bs_positions, axis=-1).min(1)
    doubts = [*doubts, *(f"no position for UE {ue}" for ue in np.flatnonzero(np.isnan(ranges)))]
    if (best.ue_position_std > _TOO_VAGUE * ranges).any():
        doubts.append("the position is so uncertain that its stated uncertainty is rough; wait for more captures")
    fix = verdict(best, list(filter(None, others)), doubts, [note])
    return fix if noise.is_given else attrs.evolve(fix, process_noise=noise.density)


def doubts_about(hypothesis: Hypothesis, rejected: int) -> list[str]:
    doubts = []
    if not hypothesis.is_confirmed:
        doubts.append("too few captures bear out the track, and none has a fix to trust; wait for more captures")
    if rejected >= _CONTRADICTED:
        doubts.append(
            f"{rejected} trusted fixes in a row contradict the track; if the RIS was moved, start a new track"
        )
    return doubts


def filter_track(
    observations: Iterable[Observation], process_noise: Array | None = None, clock_noise: float | None = None
) -> Iterator[Fix]:
    """A fix for each observation, from it and those before it. Each is given before the next observation is read.

    Args:
        observations: In the order of their times.
        process_noise: (3,) the density of a white acceleration on x, y and z in m²/s³. None to estimate it.
        clock_noise: The same for the clock biases, in s²/s³. With None, each capture has biases of its own.
    """
    if (first := next(observations := iter(observations), None)) is None:
        return
    space, time = StateSpace(first.setup, clock_noise), first.time
    running = Filter(space, ProcessNoise.of(process_noise, first.setup.ue_count))
    for observation in chain([first], observations):
        running.add(observation, observation.time - time)
        time = observation.time
        if not (rivals := running.rivals()):
            yield verdict(None, doubts=[NO_TRACK, observation.fix.reason])
            continue
        solutions, best = [space.solution(own.states[-1], own.covariance) for own in rivals], rivals[0]
        yield track_point(space, solutions, doubts_about(best, best.rejected), best.steps[-1].note, best.noise)
