"""Cells whose states were measured."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, array_field


@attrs.frozen(eq=False)
class CellStates(jf.Effect):
    """Each cell takes the state whose `nominal` phase is nearest, and reflects with its complex `measured` value.

    By default the nominal phases are evenly spaced from 0. The profiles' amplitude, with the amplification, stays.
    """

    measured: Array = array_field(("states",), dtype=complex)
    nominal: Array | None = array_field(("states",), None, key="nominal_deg")

    def __attrs_post_init__(self) -> None:
        if self.nominal is not None and len(self.nominal) != len(self.measured):
            raise jf.InputError(f"nominal has {len(self.nominal)} phases for {len(self.measured)} measured states")

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        count = len(self.measured)
        nominal = 2 * np.pi * np.arange(count) / count if self.nominal is None else self.nominal
        states = np.cos(np.angle(factors.profiles)[..., None] - nominal).argmax(-1)
        return factors.replace(profiles=abs(factors.profiles) * self.measured[states])
