"""The tracker that looks ahead."""

from collections.abc import Iterable, Iterator

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field, process_noise_field
from jrcup_framework.toolkit import smooth_track


@attrs.frozen(eq=False)
class Smoother(jf.Tracker):
    """The likeliest track and poses for a whole recording. Its options are those of `filter`."""

    process_noise: Array | None = process_noise_field()
    clock_noise: float | None = number_field(None, at_least=0, at_most=1e-9, key="clock_noise_s2_s3")

    def track(self, observations: Iterable[jf.Observation]) -> Iterator[jf.Fix]:
        return smooth_track(observations, self.process_noise, self.clock_noise)
