"""Maximum likelihood for a RIS whose coupling is known."""

from collections.abc import Sequence

import attrs

import jrcup_framework as jf
from jrcup_framework.toolkit import no_paths, refine_paths


@attrs.frozen
class Coupled(jf.Refiner):
    """`maximum-likelihood`, for captures that hold `ris_scattering`: it fits the RIS's path through `(Γ⁻¹ − S)⁻¹`."""

    def objection(self, setup: jf.Setup) -> str | None:
        if setup.ris_scattering is None:
            return "there is no ris_scattering; add it to the capture, or use ml or multipath"
        return no_paths(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        return refine_paths(link, candidates)
