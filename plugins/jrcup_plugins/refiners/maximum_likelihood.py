"""Maximum-likelihood refinement in the coloured noise."""

from collections.abc import Sequence

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Channel, number_field
from jrcup_framework.toolkit import maximise_two_paths, too_few_measurements, whitened


@attrs.frozen
class MaximumLikelihood(jf.Refiner):
    """Damped Gauss-Newton on the likelihood, with the BS's and the RIS's noise estimated from the capture.

    Gives each candidate its likelihood and information matrix, merges those that meet, drops those far
    behind, and says whether the two paths are there and explain the data.
    """

    max_iterations: int = number_field(30, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        return maximise_two_paths(
            whitened(link), [candidate.vector[Channel.TWO_PATHS] for candidate in candidates], self.max_iterations
        )
