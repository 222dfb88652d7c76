"""The geometry of one link, solved without a search."""

from collections.abc import Sequence

import attrs

import jrcup_framework as jf

from ..geometry.evidence import gather
from ..geometry.fit import Problem
from ..geometry.hypotheses import single_link_hypotheses
from ..geometry.status import conclude
from ..shared.objections import unknown_tilt


@attrs.frozen
class ClosedForm(jf.Localizer):
    """Every solution of one link in closed form, for a RIS of known tilt.

    Chooses among the candidates' solutions by likelihood, by what lies in front of the RIS, and by the room.
    """

    def objection(self, setup: jf.Setup) -> str | None:
        return unknown_tilt(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        link = gather(capture, estimates[0])
        if not link.complete:
            return jf.Fix.failed(link.missing)
        problem = Problem(capture.setup, [link])
        return conclude(problem, single_link_hypotheses(problem))
