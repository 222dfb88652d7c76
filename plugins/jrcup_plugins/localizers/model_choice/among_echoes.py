"""Fixes among distant echoes, where a drift and real waves are undone so that plane rays can be fitted."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array
from jrcup_framework.toolkit import changed_factors, phase_reference, prior_of

from .rays import Rays, best_candidates, plane_rays, rays_under, searched
from .richer import SOUND, TRIED_OSCILLATORS, TRIED_WAVES, mimics, names_a_cause, scene_fit
from .screening import crowded, distant_echoes, has_distant_echoes, without_paths
from .undoing import without_drift

_WAVE_FACTORS = {"wavefront", "frequencies"}
_FIRST_RAYS = 6
"""On each hop: enough to place the strong paths, on which declared waves are undone first."""
_WAVES_GAIN = 30.0
"""The nats that undeclared waves must save. Two searches for rays differ by a few rays' worth by chance."""


class Outcome(NamedTuple):
    fix: jf.Fix
    suspect: bool
    """Whether its rays seem to stand in for an effect that could not be undone."""


def with_all_undone(capture: jf.Capture, estimates: Sequence[jf.LinkEstimate], max_rays: int) -> jf.Fix | None:
    """None unless there are distant echoes, and oscillators and real waves are all that the capture declares."""
    setup, best = capture.setup, best_candidates(capture, estimates)
    oscillators = [effect for effect in setup.effects if changed_factors(effect, setup) == {"transmissions"}]
    waves = [
        effect
        for effect in setup.effects
        if changed_factors(effect, setup) <= _WAVE_FACTORS and not prior_of(effect, setup).free.any()
    ]
    if len(oscillators) + len(waves) < len(setup.effects) or np.any(setup.all_scattering) or setup.corrections:
        return None
    steady = jf.Capture(attrs.evolve(setup, effects=()), capture.samples)
    names, values = list[str](), dict[str, Array]()
    if oscillators or any(phase_reference(link, own) for link, own in best):
        tried = [[jf.create(jf.Effect, effect)] for effect in TRIED_OSCILLATORS]
        steady, names, values = without_drift(steady, best, [oscillators] if oscillators else tried)
        estimates = searched(steady)
    best = best_candidates(steady, estimates)
    if not any(own.doubt is jf.Doubt.MISFIT and has_distant_echoes(link, own) for link, own in best):
        return None
    fix, suspect = with_waves_undone(steady, estimates, max_rays, waves)
    return None if suspect else attrs.evolve(fix, model=[*names, *fix.model], effect_values=values)


def with_waves_undone(
    capture: jf.Capture, estimates: Sequence[jf.LinkEstimate], max_rays: int, declared: Sequence[jf.Effect] = ()
) -> Outcome:
    """Plane rays; or, where waves are `declared` or explain the echoes beside a line of sight, rays under those."""
    plane = plane_rays(capture, estimates, min(max_rays, _FIRST_RAYS) if declared else max_rays)
    if not (declared or mimics(plane.fix) or any(crowded(link, own) for link, own in plane.best)):
        return Outcome(plane.fix, False)
    near = _lines_of_sight(plane, declared)
    explained = bool(near.model) and not names_a_cause(near)
    options = _wave_options(near.model, declared, capture.setup)
    if options[0] and (declared or explained or plane.fix.status != jf.Status.OK):
        waves = rays_under(capture, near, options, max_rays)
        both = _wave_options([family[0] for family in TRIED_WAVES], declared, capture.setup)
        if waves.fix.status not in SOUND and waves.cost < plane.cost and len(both[0]) > len(options[0]):
            # Real waves have both curvature and squint, and the echoes may have hidden one.
            waves = min(waves, rays_under(capture, near, both, max_rays), key=lambda rays: rays.cost)
        if declared or waves.cost < plane.cost - _WAVES_GAIN or (explained and waves.fix.status in SOUND):
            return Outcome(waves.fix, False)
    return Outcome(plane.fix, explained or mimics(plane.fix))


def _lines_of_sight(plane: Rays, declared: Sequence[jf.Effect]) -> jf.Fix:
    """The scene fit of what the distant echoes leave, with effects and no close echoes. It lists the distant ones."""
    samples, distant = plane.capture.samples.copy(), {}
    for link, own in plane.best:
        distant[pair := (link.bs_index, link.ue_index)] = distant_echoes(link, own)
        samples[pair] = without_paths(link, distant[pair])
    near = scene_fit(jf.Capture(attrs.evolve(plane.capture.setup, effects=declared), samples), plane.fix.refitted, 0)

    def with_distant(estimate: jf.LinkEstimate) -> jf.LinkEstimate:
        paths = distant.get((estimate.bs_index, estimate.ue_index), ())
        return attrs.evolve(
            estimate, candidates=[attrs.evolve(own, other_paths=paths) for own in estimate.candidates[:1]]
        )

    return attrs.evolve(near, refitted=[with_distant(estimate) for estimate in near.refitted or plane.fix.refitted])


def _wave_options(found: Sequence[str], declared: Sequence[jf.Effect], setup: jf.Setup) -> list[tuple[jf.Effect, ...]]:
    """The `declared` effects, with each form of the other waves that are named in `found`."""
    known = {name for effect in declared for name in changed_factors(effect, setup)}
    families = [[jf.create(jf.Effect, form) for form in family] for family in TRIED_WAVES if family[0] in found]
    families = [family for family in families if not changed_factors(family[0], setup) & known]
    return [(*declared, *forms) for forms in product(*families)]
