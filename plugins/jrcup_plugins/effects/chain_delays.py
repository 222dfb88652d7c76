"""RF chains with cables or filters of different lengths."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class ChainDelays(jf.Effect):
    """Each RF chain of each BS has an independent Gaussian delay of `std_s`. Its phase at the carrier is calibrated.

    The delays' mean cannot be told from the clock bias. `chain-errors` gives the phases at the carrier.
    """

    std_s: float = number_field(1e-9, at_least=0, at_most=1e-3)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return {"delays_s": jf.Parameter(np.zeros((setup.bs_count, setup.chain_count)), self.std_s)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.replace(chain_delays=factors.chain_delays + values["delays_s"])
