"""The whole scene against all samples."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Channel, number_field
from jrcup_framework.toolkit import changed_factors, too_many_lobes, unobservable

from .direct_path import OtherDirectPath, likeliest_rival
from .outcome import as_fix
from .selection import Selection
from .starts import Search, Starts


def _families(given: Any) -> tuple[tuple[jf.Effect, ...], ...]:
    def listed(value: Any) -> Sequence[Any]:
        return value if isinstance(value, list | tuple) else [value]

    return tuple(tuple(jf.create(jf.Effect, effect) for effect in listed(family)) for family in listed(given))


@attrs.frozen
class SceneFit(jf.Localizer):
    """Maximum likelihood on the samples of all links, with the capture's priors, coupling and declared effects.

    It takes any deployment that the samples determine. The candidates only tell it where to start, and with one
    antenna, a linear array or several RISs it searches by itself. Each of `try_effects` is kept if the samples ask for
    it; an inner list holds alternatives from the simplest on, of which at most one is kept. Each link may get
    `max_echoes` echoes, whose gains by way of the RIS are free in each transmission.
    """

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    needs_candidates: ClassVar[bool] = False
    try_effects: tuple[tuple[jf.Effect, ...], ...] = attrs.field(default=(), converter=_families)
    max_echoes: int = number_field(0, whole=True, at_least=0, at_most=100)

    def objection(self, setup: jf.Setup) -> str | None:
        if not setup.measurable[Channel.DIRECT_DELAY] or len(setup.ris_profiles) < 2:
            return "it needs pilots on 2 subcarriers to measure a delay, and 2 profiles to tell a RIS's path"
        if reason := too_many_lobes(setup):
            return reason
        effects = chain(setup.effects, *self.try_effects)
        return unobservable(setup) and unobservable(
            setup, curved=any("wavefront" in changed_factors(effect, setup) for effect in effects)
        )

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        starts = Starts(capture, estimates, self.try_effects, self.max_echoes)
        search = starts.search()
        fix = self._fix(starts, search)
        if fix.status in (jf.Status.OK, jf.Status.AMBIGUOUS) or not (self.max_echoes and search.heard[..., 0].any()):
            return fix
        # The direct path may be blocked, and what was taken for it an echo.
        surveyed = np.isfinite(capture.setup.parameters.part("ris_positions", capture.setup.parameters.std)).all(1)
        if not surveyed.any():
            return fix
        try:
            blocked = self._fix(starts, starts.search(direct=False))
        except jf.EstimationError:
            return fix
        return blocked if blocked.status == jf.Status.OK else fix

    def _fix(self, starts: Starts, search: Search) -> jf.Fix:
        selection = Selection(starts, search, self.try_effects)
        selection.run(self.max_echoes)
        if not starts.other_direct_paths:
            for term, found, residual in selection.per_link():
                path, behind = likeliest_rival(term, found)
                if behind < 0:
                    starts.other_direct_paths[term.pair] = OtherDirectPath.of(term, found, residual, path)
            if starts.other_direct_paths:
                with suppress(jf.EstimationError):
                    return self._fix(starts, starts.search())
        return as_fix(starts.capture, search, selection)
