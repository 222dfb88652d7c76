"""Transmissions that are not coherent with each other."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array


@attrs.frozen(eq=False)
class PacketPhases(jf.Effect):
    """Each transmission of each link has a phase of its own, as packets from a radio that locks anew have."""

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        # The first transmission's phase is part of the paths' gains.
        return {"phases_rad": jf.Parameter(np.zeros((setup.bs_count, setup.ue_count, len(setup.ris_profiles) - 1)))}

    def draw(self, setup: jf.Setup, rng: np.random.Generator) -> dict[str, Array]:
        return {name: rng.uniform(-np.pi, np.pi, free.value.shape) for name, free in self.parameters(setup).items()}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        phases = values["phases_rad"]
        return factors.scaled(transmissions=np.exp(1j * np.dstack([np.zeros(phases.shape[:2]), phases])))
