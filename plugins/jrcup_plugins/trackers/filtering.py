"""The causal track: a few branches, of which each capture bears out some and rules out others."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count

from jrcup_framework import Observation
from jrcup_framework.toolkit import AMBIGUITY_MARGIN, MARGIN, StateSpace

from .branch import Branch, has_trusted_fix
from .process_noise import ProcessNoise
from .stamps import slack_of

_MAX_BRANCHES = 8
_UNDECIDED = 3
"""For so many captures, a sharp turn and an outlier are both followed."""
_SECOND_LOOKS = 1, 2, 3, 4, 6, 9
"""After so many trusted fixes, the best track is also fitted from the latest one's own solutions."""
_INTERVALS = 32
"""So many of the latest tell whether the stamps come in batches."""


class Branches:
    """Holds the `branches`, best first. With `keeps_past`, they remember all their steps."""

    def __init__(self, space: StateSpace, noise: ProcessNoise, *, keeps_past: bool = False) -> None:
        self.space, self._noise, self._keeps_past = space, noise, keeps_past
        self.branches: list[Branch] = []
        self._origins, self._least_lags = count(), dict[int, float]()
        self._intervals, self.slack = deque[float](maxlen=_INTERVALS), 0.0
        """`slack` is that of `slack_of`. Stamps that were found wrong once stay so."""

    def add(self, observation: Observation, interval: float, *, may_start: bool = True) -> None:
        if self.branches and self.branches[0].count and observation.links:
            self._intervals.append(interval)
            self.slack = self.slack or slack_of(self._intervals, self.branches[0].steps)
        found = [later for branch in self.branches for later in branch.successors(observation, interval, self.slack)]
        # A track that only doubtful captures bear out may have begun on an alias, so it gets rivals.
        if may_start and not any(branch.steps[-1].is_measured and branch.is_confirmed for branch in found):
            found += self._started(observation, is_rival=any(branch.steps[-1].is_measured for branch in found))
        if may_start and found and (solution := observation.fix.solution) and has_trusted_fix(observation):
            # Beside a blind place two solutions lie so near that one capture's std covers both. A walk parts them.
            # And a solution that is vague may have lost its branch, as too few captures could not hold it in place.
            best, solutions = max(found, key=lambda branch: branch.support), (solution, *observation.fix.alternatives)
            if best.count > 1 and best.steps[-1].links and sum(step.trusted for step in best.steps) in _SECOND_LOOKS:
                found += [best.moved_to(other, next(self._origins)) for other in solutions[:_MAX_BRANCHES]]
        refitted = (branch.refitted(keeps_past=self._keeps_past) for branch in found)
        self.branches = self._pruned(sorted(refitted, key=lambda branch: -branch.support))

    def _started(self, observation: Observation, *, is_rival: bool) -> Iterator[Branch]:
        """From one capture alone. They must outweigh what the best track has explained in its window."""
        fix, support = observation.fix, 0.0
        if self.branches:
            support = self.branches[0].support if is_rival else self.branches[0].earlier_support
        for solution in [solution for solution in (fix.solution, *fix.alternatives) if solution][:_MAX_BRANCHES]:
            new = Branch.at(self.space, solution, next(self._origins), self._noise, support - MARGIN / 2 * is_rival)
            if (first := next(new.successors(observation, 0.0, 0.0, solution))).steps[-1].is_measured:
                yield first

    def _pruned(self, ranked: Sequence[Branch]) -> list[Branch]:
        kept, lags = list[Branch](), dict[int, float]()
        for branch in ranked:
            lag = max(branch.lag_behind(ranked[0]), 0)
            least = lags.setdefault(branch.origin, min(lag, self._least_lags.get(branch.origin, lag)))
            twins = [other for other in kept if other.origin == branch.origin]
            if twins:
                stays = len(twins) == 1 and _have_just_parted(twins[0], branch)
            else:
                # One that began late trails by all that it has missed, so it is dropped only if it falls back.
                stays = lag < least + 2 * MARGIN and not any(map(branch.covers, kept))
            kept += [branch] if stays else []
        self._least_lags = lags
        return kept[:_MAX_BRANCHES]

    def leaders(self) -> list[Branch]:
        """The best branch of each origin, the very best first."""
        best = {branch.origin: branch for branch in reversed(self.branches)}.values()
        return sorted(best, key=lambda branch: -branch.support)

    def rivals(self) -> list[Branch]:
        """The leaders that fit about as well as the first."""
        return [branch for branch in self.leaders() if branch.lag_behind(self.branches[0]) < AMBIGUITY_MARGIN]


def _have_just_parted(first: Branch, second: Branch) -> bool:
    pairs = zip(first.steps[:-_UNDECIDED], second.steps[:-_UNDECIDED], strict=False)
    return all(one is other for one, other in pairs)
