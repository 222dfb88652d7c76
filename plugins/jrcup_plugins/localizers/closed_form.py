"""The geometry of one link, solved without a search."""

from collections.abc import Sequence

import attrs

import jrcup_framework as jf
from jrcup_framework.toolkit import (
    GeometryFit,
    conclude,
    gather_evidence,
    scene_hypotheses,
    too_many_lobes,
    unknown_tilt,
    verdict,
)


@attrs.frozen
class ClosedForm(jf.Localizer):
    """Every solution of one link in closed form, for a RIS of known tilt.

    Chooses among the candidates' solutions by likelihood, by what lies in front of the RIS, and by the room.
    """

    def objection(self, setup: jf.Setup) -> str | None:
        return unknown_tilt(setup) or too_many_lobes(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        link = gather_evidence(capture, estimates[0])
        if not link.complete:
            return verdict(None, doubts=[link.missing])
        problem = GeometryFit(capture.setup, [link])
        return conclude(problem, scene_hypotheses(problem))
