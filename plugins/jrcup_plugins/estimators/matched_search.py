"""A global matched search that keeps every candidate the data cannot rule out."""

from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import find_paths, no_paths


@attrs.frozen
class MatchedSearch(jf.ChannelEstimator):
    """Searches all directions, delays and `ϑ` on whitened data, for any beams, and returns the aliases too.

    It finds the direct path and each RIS's strongest, in any deployment. For a UE so near a RIS that plane waves miss
    it, it gives the UE's range too.
    """

    handles_any_antennas: ClassVar[bool] = True
    max_candidates: int = number_field(256, whole=True, at_least=1)
    """Two beams along an axis of the RIS give an exact alias for about every element on it."""

    def objection(self, setup: jf.Setup) -> str | None:
        return no_paths(setup)

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        return find_paths(link, self.max_candidates)
