"""The localizers `scene-fit` and `model-choice`, which each do the work of `auto`'s later stages in one."""

from collections.abc import Sequence
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import find_paths, refine_paths

from ...tried_effects import USUAL, Families, families, try_effects_field
from . import JointFit


@attrs.frozen
class SceneFit(jf.Localizer):
    """The refiner `model-choice` and then `joint-fit`, with these options. It searches where it has no candidate."""

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    needs_candidates: ClassVar[bool] = False
    try_effects: Families = try_effects_field(())
    max_echoes: int = number_field(0, whole=True, at_least=0, at_most=100)

    def objection(self, setup: jf.Setup) -> str | None:
        return JointFit(self.max_echoes, self.try_effects).objection(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        def refined(estimate: jf.LinkEstimate) -> jf.LinkEstimate:
            link = capture.link(estimate.bs_index, estimate.ue_index)
            try:
                given = estimate.candidates or find_paths(link)
                found = refine_paths(
                    link, given, try_effects=self.try_effects, max_echoes=self.max_echoes, leave_out=True
                )
            except jf.EstimationError as error:
                return attrs.evolve(estimate, candidates=(), reason=estimate.reason or str(error))
            return attrs.evolve(estimate, candidates=found)

        estimates = list(map(refined, estimates))
        fix = JointFit(self.max_echoes, self.try_effects).localize(capture, estimates)
        return attrs.evolve(fix, refitted=fix.refitted or estimates)


@attrs.frozen
class ModelChoice(SceneFit):
    """`scene-fit` with echoes, and with the effects that `auto` tries."""

    try_effects: Families = attrs.field(init=False, repr=False, factory=lambda: families(USUAL))
    max_echoes: int = number_field(24, whole=True, at_least=2, at_most=100)
