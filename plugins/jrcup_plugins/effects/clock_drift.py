"""A UE whose sampling clock runs at another rate than the BSs'."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class ClockDrift(jf.Effect):
    """The paths seem later by a step with each transmission. Each UE has its own step, of standard deviation `std_s`.

    Clocks that differ by 20 ppm give 2 ns for transmissions 100 µs apart. The clock bias is that of the burst's middle.
    """

    std_s: float = number_field(1e-9, at_least=0, at_most=1e-3)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return {"step_s": jf.Parameter(np.zeros(setup.ue_count), self.std_s)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        delays = np.outer(values["step_s"], setup.burst_times / setup.interval)
        return factors.replace(packet_delays=factors.packet_delays + delays)
