"""Cells whose reflection changes over the band."""

from collections.abc import Mapping

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, array_field


@attrs.frozen(eq=False)
class CellDispersion(jf.Effect):
    """The profiles are `γ + Σ_m terms[m − 1] P_m(u)`, with Legendre polynomials and u from −1 to 1 over the band.

    A RIS that is so wide in band also squints, so that is included. A calibration learns the terms (M, G, N_R).
    """

    terms: Array = array_field(("M", "G", "N_R"), dtype=complex)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        if self.terms.shape[1:] != factors.profiles.shape:
            raise jf.InputError(f"terms has shape {self.terms.shape}, but the profiles have {factors.profiles.shape}")
        return factors.replace(dispersion=self.terms, frequencies=1 + setup.subcarrier_offsets / setup.carrier)
