"""The causal tracker."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field, process_noise_field
from jrcup_framework.toolkit import StateSpace, verdict

from .filtering import Branches
from .points import NO_TRACK, Point, track_point
from .process_noise import ProcessNoise
from .stamps import NOTE


@attrs.frozen(eq=False)
class Filter(jf.Tracker):
    """An iterated Kalman filter on the paths, which learns the RISs' poses and can be fed live.

    It keeps rival solutions until the motion settles them, and fits its latest captures again as the poses settle.
    `process_noise` is the density of a white acceleration on x, y and z in m²/s³, which is else estimated.
    `clock_noise` is that of the clock biases in s²/s³. Without it, each capture has biases of its own.
    """

    is_causal: ClassVar[bool] = True
    process_noise: Array | None = process_noise_field()
    clock_noise: float | None = number_field(None, at_least=0, at_most=1e-9, key="clock_noise_s2_s3")

    def track(self, observations: Iterable[jf.Observation]) -> Iterator[jf.Fix]:
        if (first := next(observations := iter(observations), None)) is None:
            return
        space, time = StateSpace(first.setup, self.clock_noise), first.time
        running = Branches(space, ProcessNoise.of(self.process_noise, first.setup.ue_count))
        for observation in chain([first], observations):
            running.add(observation, observation.time - time)
            time = observation.time
            if not (rivals := running.rivals()):
                yield verdict(None, doubts=[NO_TRACK, observation.fix.reason])
                continue
            points = [Point(branch, branch.steps[-1], branch.states[-1], branch.covariance) for branch in rivals]
            notes = [NOTE] if running.slack else []
            # A capture without a usable path decides nothing, so the one before it still counts.
            telling = (step for step in reversed(rivals[0].steps) if step.is_measured or step.contradicts)
            is_contradicted = next(telling, points[0].step).contradicts
            yield track_point(points, is_contradicted=is_contradicted, rejected=rivals[0].rejected, notes=notes)
