"""The whole scene against all samples."""

from collections.abc import Sequence
from typing import Any, ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import too_few_measurements

from .outcome import as_fix
from .selection import Selection
from .starts import Starts


def _families(given: Any) -> tuple[tuple[jf.Effect, ...], ...]:
    def listed(value: Any) -> Sequence[Any]:
        return value if isinstance(value, list | tuple) else [value]

    return tuple(tuple(jf.create(jf.Effect, effect) for effect in listed(family)) for family in listed(given))


@attrs.frozen
class SceneFit(jf.Localizer):
    """Maximum likelihood on the samples of all links, with the capture's priors, coupling and declared effects.

    The candidates only tell it where to start. Each of `try_effects` is kept if the samples ask for it; an inner
    list holds rivals from the simplest on, of which at most one is kept. Each link may get `max_echoes` echoes, whose
    gains by way of the RIS are free in each transmission.
    """

    handles_several_links: ClassVar[bool] = True
    try_effects: tuple[tuple[jf.Effect, ...], ...] = attrs.field(default=(), converter=_families)
    max_echoes: int = number_field(0, whole=True, at_least=0, at_most=100)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup) or jf.create(jf.Localizer, "joint").objection(setup)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        starts = Starts(capture, estimates, self.try_effects, self.max_echoes)
        selection = Selection(starts, self.try_effects)
        selection.run(self.max_echoes)
        return as_fix(starts, selection)
