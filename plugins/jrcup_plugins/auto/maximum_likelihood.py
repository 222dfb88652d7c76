"""Maximum-likelihood refinement in the coloured noise."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import no_paths, refine_paths


@attrs.frozen
class MaximumLikelihood(jf.Refiner):
    """Damped Gauss-Newton on the likelihood, with the BS's and the RIS's noise estimated from the capture.

    It fits the paths that it is given, under the effects that the capture declares. It gives each candidate its
    likelihood and information matrix, merges those that meet, drops those far behind, and says whether the paths are
    there and explain the data.
    """

    handles_several_riss: ClassVar[bool] = True
    handles_any_antennas: ClassVar[bool] = True
    max_iterations: int = number_field(30, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return no_paths(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        return refine_paths(link, candidates, max_iterations=self.max_iterations)
