"""A receiver that cuts each packet out at its own instant."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field

_STEP = 0.3
"""In resolution cells: the longest step of a fit, which keeps a packet within its main lobe."""


@attrs.frozen(eq=False)
class PacketTiming(jf.Effect):
    """All paths of packet g seem `τ[g]` later, which multiplies subcarrier k by `exp(−j 2π (f_k − f_c) τ[g])`.

    The simulation draws each `τ[g]` from a Gaussian of `std_s`. A fit gives `delays_s` about their mean, which no
    capture can tell from the clock bias. So `mean` stands for that unknown, in units of `std(delays_s) / √G`.
    """

    std_s: float = number_field(10e-9, at_least=0, at_most=1e-3)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        shape = setup.bs_count, setup.ue_count, len(setup.ris_profiles)
        step = _STEP * min(band.resolution for band in setup.bands)
        return {"delays_s": jf.Parameter(np.zeros(shape), scale=step), "mean": jf.Parameter(np.zeros(shape[:2]), 1.0)}

    def draw(self, setup: jf.Setup, rng: np.random.Generator) -> dict[str, Array]:
        delays = self.std_s * rng.standard_normal(self.parameters(setup)["delays_s"].value.shape)
        spread = delays.std(-1) / np.sqrt(delays.shape[-1])
        return {
            "delays_s": delays - delays.mean(-1, keepdims=True),
            "mean": delays.mean(-1) / np.where(spread > 0, spread, np.inf) * ("delays_s" not in (self.values or {})),
        }

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        delays = values["delays_s"]
        mean = values["mean"] * delays.std(-1) / np.sqrt(delays.shape[-1])
        return factors.replace(packet_delays=factors.packet_delays + delays + mean[..., None])
