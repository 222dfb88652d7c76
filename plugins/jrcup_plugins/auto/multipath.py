"""As many paths as the data supports."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import no_paths

from .choice import chosen_paths


@attrs.frozen
class Multipath(jf.Refiner):
    """Fits the echoes too, takes each hop's first strong ray as its line of sight, and reports the other paths.

    Candidates that already explain the data pass unchanged. Otherwise each hop gets up to `max_paths` rays, which are
    refined jointly. What they leave is diffuse power, which weights the fit. The information allows for it, and for the
    fitted rays being unknown.
    """

    handles_several_riss: ClassVar[bool] = True
    handles_any_antennas: ClassVar[bool] = True
    max_paths: int = number_field(24, whole=True, at_least=2, at_most=100)

    def objection(self, setup: jf.Setup) -> str | None:
        return no_paths(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        return chosen_paths(link, candidates, (), max_echoes=self.max_paths - 1)
