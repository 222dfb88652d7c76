"""One scene from any number of links."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import flag_field
from jrcup_framework.toolkit import locate, too_many_lobes, why_unplaceable


@attrs.frozen
class Joint(jf.Localizer):
    """Any set of paths that determines a scene, each link weighted by its information, with priors.

    Paths that state no information are checked against the samples, and may be doubted, but the position stays theirs.
    For one link of the paper's kind it equals `closed-form`. A link that is blocked, in doubt or at odds with the
    others is left out if the rest suffice, and `reason` names it.

    Echoes are given their sources, which are walls and scatterers. They then help the fix, and can stand in for a
    blocked line of sight. Without `use_echoes` it keeps to the first arrivals, as the field's usual localizer does.
    """

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    handles_any_antennas: ClassVar[bool] = True
    use_echoes: bool = flag_field(True)

    def objection(self, setup: jf.Setup) -> str | None:
        # Only a surveyed RIS tells the UE's range from a curved wave.
        has_range = any(alone.departure_is_known for alone in setup.by_ris)
        return too_many_lobes(setup) or why_unplaceable(setup, curved=has_range, with_echoes=self.use_echoes)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        return locate(capture, estimates, use_echoes=self.use_echoes, registered=jf.registered(jf.Effect.kind))
