"""A UE's oscillator whose phase wanders."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class PhaseNoise(jf.Effect):
    """Each UE's phase takes a random walk over the transmissions, with steps of standard deviation `std`.

    The phase is taken as constant within a transmission.
    """

    std: float = number_field(np.radians(3), at_least=0, key="std_deg")

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return {"steps_rad": jf.Parameter(np.zeros((setup.ue_count, len(setup.ris_profiles) - 1)), self.std)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        phases = np.cumsum(values["steps_rad"], 1)
        return factors.scaled(transmissions=np.exp(1j * np.hstack([np.zeros((len(phases), 1)), phases])))
