"""Gains and phases that are off by a fixed, unknown amount."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class _Tolerances(jf.Effect):
    phase_std: float = number_field(0.0, at_least=0, key="phase_std_deg")
    gain_std_db: float = number_field(0.0, at_least=0)

    def _errors(self, *shape: int) -> dict[str, jf.Parameter]:
        return {
            "phases_rad": jf.Parameter(np.zeros(shape), self.phase_std),
            "gains_db": jf.Parameter(np.zeros(shape), self.gain_std_db),
        }


def _gains(values: Mapping[str, Array]) -> Array:
    return np.exp(values["gains_db"] * (np.log(10) / 20) + 1j * values["phases_rad"])


@attrs.frozen(eq=False)
class ElementErrors(_Tolerances):
    """Each RIS element has an independent Gaussian error in phase and in gain, the same in every state."""

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return self._errors(setup.all_profiles.shape[1])

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.scaled(elements=_gains(values))


@attrs.frozen(eq=False)
class ChainErrors(_Tolerances):
    """Each RF chain of each BS has an independent Gaussian error in phase and in gain."""

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return self._errors(setup.bs_count, setup.chain_count)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.scaled(chains=_gains(values))
