"""Cells that reflect nothing."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class DeadCells(jf.Effect):
    """Each cell is dead with the probability `share`.

    An aware receiver knows the share but not the cells, and takes their gains as Gaussian with that mean and variance.
    """

    share: float = number_field(0.05, at_least=0, at_most=0.9)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        alive = np.full(setup.all_profiles.shape[1], 1 - self.share)
        return {"alive": jf.Parameter(alive, np.sqrt(self.share * (1 - self.share)))}

    def draw(self, setup: jf.Setup, rng: np.random.Generator) -> dict[str, Array]:
        return {"alive": np.where(rng.random(setup.all_profiles.shape[1]) < self.share, 0.0, 1.0)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.scaled(elements=values["alive"])
