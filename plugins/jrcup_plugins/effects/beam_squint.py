"""Arrays that are wide against the inverse bandwidth."""

from collections.abc import Mapping

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array


@attrs.frozen(eq=False)
class BeamSquint(jf.Effect):
    """Both arrays respond at each subcarrier's own frequency, not the carrier's. The profiles stay as they are."""

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.replace(frequencies=1 + setup.subcarrier_offsets / setup.carrier)
