"""Coupling whose form is known, but not its strength."""

from collections.abc import Mapping

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class CouplingStrength(jf.Effect):
    """`S` is multiplied by a real number, with a mean of 1 and the standard deviation `std`.

    `S` itself comes from the capture's `ris_scattering`, or from `mutual-coupling` before this effect.
    """

    std: float = number_field(0.3, at_least=0)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        return {"strength": jf.Parameter(1.0, self.std)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        if factors.scattering is None:
            raise jf.InputError(
                "coupling-strength needs the coupling's form; put mutual-coupling before it, or give ris_scattering"
            )
        return factors.scaled(scattering=values["strength"])
