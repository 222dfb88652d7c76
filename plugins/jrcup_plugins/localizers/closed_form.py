"""The geometry of one link, solved without a search."""

from collections.abc import Sequence

import attrs

import jrcup_framework as jf
from jrcup_framework.model import missing_paths
from jrcup_framework.toolkit import (
    SceneProblem,
    conclude,
    heard_paths,
    link_evidence,
    not_the_triangle,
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
        return not_the_triangle(setup) or unknown_tilt(setup) or too_many_lobes(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        link = link_evidence(capture, estimates[0])
        if missing := missing_paths(heard_paths(capture.setup, [link] if link else [])[0, 0].tolist()):
            return verdict(None, doubts=[missing])
        assert link is not None
        problem = SceneProblem(capture.setup, [link.first_arrivals])
        return conclude(problem, scene_hypotheses(problem))
