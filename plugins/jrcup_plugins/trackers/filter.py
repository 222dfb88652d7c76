"""The causal tracker."""

from collections.abc import Iterable, Iterator
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field, process_noise_field
from jrcup_framework.toolkit import filter_track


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
        return filter_track(observations, self.process_noise, self.clock_noise)
