"""Beams given as arrays."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, array_field


@attrs.frozen(eq=False)
class Fixed(jf.BeamDesign):
    """A combiner (N_B, N), or one for each BS, and profiles (G, N_R) before amplification, used as given.

    As in a capture, `combiner_by_transmission` (G, elements, N) may stand in for the combiner, and a transmitter with
    an array has a `precoder` (G, N_T). A receiver with an RF chain for each element needs no combiner.
    """

    combiner: Array | None = array_field(("B", "N_B", "N"), None, dtype=complex, stacked=True)
    ris_profiles: Array = array_field(("G", "N_R"), None, dtype=complex)
    combiner_by_transmission: Array | None = array_field(("B", "G", "N_B", "N"), None, dtype=complex, stacked=True)
    precoder: Array | None = array_field(("T", "G", "N_T"), None, dtype=complex, stacked=True)

    def __attrs_post_init__(self) -> None:
        if self.ris_profiles is None:
            raise jf.InputError("ris_profiles is missing; give one row for each transmission")
        if self.combiner is not None and self.combiner_by_transmission is not None:
            raise jf.InputError("combiner and combiner_by_transmission are both given; keep one")

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        digital = np.eye((request.ue_array if request.downlink else request.bs_array).size)
        combiner = next(
            combiner for combiner in (self.combiner_by_transmission, self.combiner, digital) if combiner is not None
        )
        return jf.Beams(combiner, self.ris_profiles, self.precoder)
