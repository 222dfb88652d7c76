"""Cells that reflect less near their resonance."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class CellAmplitude(jf.Effect):
    """A cell set to the phase φ has the amplitude `(1 − least) ((sin(φ − offset) + 1) / 2)^steepness + least`."""

    least: float = number_field(0.2, at_least=0, at_most=1)
    offset: float = number_field(0.43 * np.pi, key="offset_deg")
    steepness: float = number_field(1.6, at_least=0)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        shape = ((np.sin(np.angle(factors.profiles) - self.offset) + 1) / 2) ** self.steepness
        return factors.scaled(profiles=(1 - self.least) * shape + self.least)
