"""A UE whose oscillator runs at another frequency than the BSs'."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class FrequencyOffset(jf.Effect):
    """Transmission g has the phase `g · step`, with a step of its own for each UE, of standard deviation `std`.

    For an offset of ν Hz and transmissions T s apart on average, the step is `2π ν T`. Leakage between subcarriers is
    left out, which holds while ν is far below their spacing.
    """

    std: float = number_field(np.radians(10), at_least=0, key="std_deg")

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return {"step_rad": jf.Parameter(np.zeros(setup.ue_count), self.std)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        steps = (setup.burst_times - setup.burst_times[0]) / setup.interval
        return factors.scaled(transmissions=np.exp(1j * np.outer(values["step_rad"], steps)))
