"""The localizer of the pipeline `auto`."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import flag_field, number_field
from jrcup_framework.toolkit import Families, changed_factors, locate, no_paths, too_many_lobes, why_unplaceable

from .choice import chosen_paths
from .scene_fitting import fit_scene
from .tried_effects import try_effects_field


@attrs.frozen
class JointFit(jf.Localizer):
    """`joint`, and then that scene fitted to the samples of all links, wherever they can tell more than the paths have.

    The scene says how curved each wave is, and ties the links' effects together. It keeps the model that the refiner
    chose. Candidates that no refiner has fitted first go through `model-choice`, with `max_echoes` and `try_effects`.
    """

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    handles_any_antennas: ClassVar[bool] = True
    max_echoes: int = number_field(24, whole=True, at_least=0, at_most=100)
    try_effects: Families = try_effects_field()
    use_echoes: bool = flag_field(True)

    def objection(self, setup: jf.Setup) -> str | None:
        return (
            no_paths(setup)
            or too_many_lobes(setup)
            or (
                why_unplaceable(setup)
                and why_unplaceable(setup, curved=self._may_curve(setup), with_echoes=self.use_echoes)
            )
        )

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        setup, has_samples = capture.setup, capture.paths is None
        curved = [family[0] for family in self.try_effects if "wavefront" in changed_factors(family[0], setup)]
        return locate(
            capture,
            [self._refined(capture, estimate) for estimate in estimates],
            refit=partial(fit_scene, curved[:1]) if has_samples else None,
            may_curve=has_samples and self._may_curve(setup),
            use_echoes=self.use_echoes,
            registered=jf.registered(jf.Effect.kind),
        )

    def _may_curve(self, setup: jf.Setup) -> bool:
        return any("wavefront" in changed_factors(effect, setup) for effect in chain(setup.effects, *self.try_effects))

    def _refined(self, capture: jf.Capture, estimate: jf.LinkEstimate) -> jf.LinkEstimate:
        if not estimate.candidates or estimate.candidates[0].information is not None:
            return estimate
        link = capture.link(estimate.bs_index, estimate.ue_index)
        return attrs.evolve(
            estimate, candidates=chosen_paths(link, estimate.candidates, self.try_effects, self.max_echoes)
        )
