"""Cells with few phases."""

from collections.abc import Mapping

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, nearest_phases, number_field


@attrs.frozen(eq=False)
class FewBitPhases(jf.Effect):
    """Each cell takes the nearest of `2^bits` phases, which are evenly spaced from 0."""

    bits: int = number_field(2, whole=True, at_least=1, at_most=16)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.replace(profiles=nearest_phases(factors.profiles, self.bits))
