"""The localizer of the pipeline `auto`."""

from collections.abc import Sequence
from itertools import chain
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import changed_factors, locate, no_paths, too_many_lobes, unobservable

from ..tried_effects import Families, try_effects_field


@attrs.frozen
class JointFit(jf.Localizer):
    """`joint`, and then that scene fitted to the samples of all links, wherever they can tell more than the paths have.

    The scene says how curved each wave is, and the UEs share the rays from a RIS to a BS. `max_echoes` and
    `try_effects` are those of the refiner `model-choice`, whose choice it goes on with.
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
        return locate(
            capture,
            estimates,
            refit=True,
            registered=jf.registered(jf.Effect.kind),
            try_effects=self.try_effects,
            max_echoes=self.max_echoes,
        )
