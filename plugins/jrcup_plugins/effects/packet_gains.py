"""A gain control that settles anew for each packet."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class PacketGains(jf.Effect):
    """Each packet of each link, with its noise, has a gain of its own. The simulation draws it with `std_db`."""

    std_db: float = number_field(1.0, at_least=0, at_most=30)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        # The first packet's gain is part of the paths' gains.
        shape = setup.bs_count, setup.ue_count, len(setup.ris_profiles) - 1
        return {"gains_db": jf.Parameter(np.zeros(shape), scale=3.0)}

    def draw(self, setup: jf.Setup, rng: np.random.Generator) -> dict[str, Array]:
        gains = self.std_db * rng.standard_normal((setup.bs_count, setup.ue_count, len(setup.ris_profiles)))
        return {"gains_db": gains[..., 1:] - gains[..., :1]}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        gains = values["gains_db"]
        return factors.scaled(packet_gains=10 ** (np.dstack([np.zeros(gains.shape[:2]), gains]) / 20))
