"""RF chains that leak into their neighbours."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field


@attrs.frozen(eq=False)
class Crosstalk(jf.Effect):
    """Each RF chain leaks into the chains up to `reach` before and after it in their order, with its noise.

    Each leak is a complex Gaussian number with the mean power `level_db`. The parameter `leaks` (B, n, 2) holds the
    real and imaginary parts, row by row of the matrix from one chain to another.
    """

    level_db: float = number_field(-30.0, at_most=0)
    reach: int = number_field(1, whole=True, at_least=1)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        shape = setup.bs_count, self._pairs(setup).sum(), 2
        return {"leaks": jf.Parameter(np.zeros(shape), 10 ** (self.level_db / 20) / np.sqrt(2))}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        pairs = self._pairs(setup)
        matrices = np.tile(np.eye(len(pairs), dtype=complex), (setup.bs_count, 1, 1))
        matrices[:, pairs] = values["leaks"] @ [1, 1j]
        return factors.replace(crosstalk=matrices if factors.crosstalk is None else factors.crosstalk @ matrices)

    def _pairs(self, setup: jf.Setup) -> Array:
        """(N, N) marks the chains that leak into each other."""
        chains = np.arange(setup.chain_count)
        apart = abs(chains[:, None] - chains)
        return (apart > 0) & (apart <= self.reach)
