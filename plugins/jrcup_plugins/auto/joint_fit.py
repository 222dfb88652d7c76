"""The localizer of the pipeline `auto`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import Families, changed_factors, locate, no_paths, too_many_lobes, unobservable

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

    def objection(self, setup: jf.Setup) -> str | None:
        effects = chain(setup.effects, *self.try_effects)
        return (
            no_paths(setup)
            or too_many_lobes(setup)
            or (
                unobservable(setup)
                and unobservable(setup, curved=any("wavefront" in changed_factors(effect, setup) for effect in effects))
            )
        )

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        estimates = [self._refined(capture, estimate) for estimate in estimates]
        curved = [family[0] for family in self.try_effects if "wavefront" in changed_factors(family[0], capture.setup)]
        declared = any("wavefront" in changed_factors(effect, capture.setup) for effect in capture.setup.effects)
        located = partial(
            locate,
            capture,
            refit=partial(fit_scene, curved[:1]),
            may_curve=declared or bool(curved),
            registered=jf.registered(jf.Effect.kind),
        )
        fix = located(estimates)
        if fix.status in ("ok", "ambiguous") or not any(ris.ris_is_surveyed for ris in capture.setup.by_ris):
            return fix
        # The direct path may be blocked, and what was taken for it an echo.
        if self.max_echoes and any(link.candidates and link.candidates[0].direct_found for link in estimates):
            blocked = [
                attrs.evolve(link, candidates=list(map(_without_direct_path, link.candidates))) for link in estimates
            ]
            with suppress(jf.EstimationError):
                return other if (other := located(blocked)).status == "ok" else fix
        return fix

    def _refined(self, capture: jf.Capture, estimate: jf.LinkEstimate) -> jf.LinkEstimate:
        if not estimate.candidates or estimate.candidates[0].information is not None:
            return estimate
        link = capture.link(estimate.bs_index, estimate.ue_index)
        return attrs.evolve(
            estimate, candidates=chosen_paths(link, estimate.candidates, self.try_effects, self.max_echoes)
        )


def _without_direct_path(candidate: jf.ChannelEstimate) -> jf.ChannelEstimate:
    if not candidate.direct_found or candidate.direct_ue_cosines is not None:
        return candidate
    return attrs.evolve(
        candidate, paths=[attrs.evolve(candidate.paths[0], line_of_sight=False), *candidate.paths[1:]], stated=None
    )
