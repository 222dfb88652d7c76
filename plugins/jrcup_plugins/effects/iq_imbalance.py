"""A receiver whose I and Q branches differ in gain or are not at right angles."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Distortion, number_field


@attrs.frozen(eq=False)
class IqImbalance(jf.Effect):
    """Each chain adds the mirror image of its band: `y[k] + ε conj(y[k'])`, with k' opposite k about the carrier.

    `ε` has the power `level_db` and the angle `phase`. A receiver that is aware of it removes the image exactly.
    """

    level_db: float = number_field(-25.0, at_most=-1)
    phase: float = number_field(0.0, key="phase_deg")

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        offsets = setup.subcarrier_offsets / setup.subcarrier_spacing
        mirrors = np.rint(-offsets - offsets[0]).astype(int)
        leaks = 10 ** (self.level_db / 20) * np.exp(1j * self.phase) * ((mirrors >= 0) & (mirrors < len(offsets)))

        def image(samples: Array) -> Array:
            return leaks[:, None] * samples.take(mirrors, 1, mode="clip").conj()

        distortion = Distortion(
            apply=lambda samples: samples + image(samples),
            undo=lambda samples: (samples - image(samples)) / (1 - abs(leaks[:, None]) ** 2),
        )
        return factors.replace(distortions=(*factors.distortions, distortion))
