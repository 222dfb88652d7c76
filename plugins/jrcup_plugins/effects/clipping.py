"""A converter whose range is too small for the peaks of the OFDM symbol."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Distortion, number_field


@attrs.frozen(eq=False)
class Clipping(jf.Effect):
    """I and Q of each chain's symbol in time are cut at `level` times their RMS over the burst.

    The symbol is the inverse DFT of the K subcarriers. Pilots that are all alike make it a single pulse, so give the
    scenario `pilots` with random phases, as real training symbols have. It cannot be undone, and the bounds omit it.
    """

    level: float = number_field(2.0, above=0)

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        def clipped(samples: Array) -> Array:
            symbols = np.ascontiguousarray(np.fft.ifft(samples, axis=1)).view(float)
            limit = self.level * np.sqrt(np.mean(symbols**2))
            return np.fft.fft(symbols.clip(-limit, limit).view(complex), axis=1)

        return factors.replace(distortions=(*factors.distortions, Distortion(clipped)))
