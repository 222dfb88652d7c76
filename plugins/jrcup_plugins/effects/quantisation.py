"""A card that reports each sample with a few bits."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Distortion, number_field


@attrs.frozen(eq=False)
class Quantisation(jf.Effect):
    """I and Q of each sample are rounded to signed integers of `bits` bits, scaled to the largest in each packet.

    It cannot be undone, and the bounds omit it. Where the noise spans a step or more, it only adds to the noise.
    """

    bits: int = number_field(8, whole=True, at_least=2, at_most=32)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        def rounded(samples: Array) -> Array:
            parts = np.ascontiguousarray(samples).view(float)
            steps = abs(parts).max((1, 2), keepdims=True) / (2 ** (self.bits - 1) - 1)
            return (np.rint(parts / np.where(steps > 0, steps, 1)) * steps).view(complex)

        return factors.replace(distortions=(*factors.distortions, Distortion(rounded)))
