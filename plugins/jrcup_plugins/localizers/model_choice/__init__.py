"""The localizer of the pipeline `auto`."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import phase_reference, slip_doubt, too_few_measurements

from .among_echoes import with_all_undone, with_waves_undone
from .rays import best_candidates, plane_rays
from .richer import SOUND, has_effects, mimics, names_a_cause, scene_fit, scene_fitter
from .screening import distant_echoes, has_distant_echoes, hints_at_real_waves

_TOO_MANY = 4
"""Times `max_echoes`: so many distant echoes are out of the scene fit's reach, even if some only mimic an effect."""


@attrs.frozen
class ModelChoice(jf.Localizer):
    """Keeps the simplest model that fits: two plane paths, plane echoes, or `scene-fit` with effects and echoes.

    It uses what the capture declares, and looks for spherical waves, squint and oscillators without being told.
    `fix.model` says what was kept. Where two plane paths explain the samples it is `joint`, and costs little more.
    """

    handles_several_links: ClassVar[bool] = True
    handles_several_riss: ClassVar[bool] = True
    needs_candidates: ClassVar[bool] = False
    max_echoes: int = number_field(24, whole=True, at_least=2, at_most=100)
    _joint: jf.Localizer = attrs.field(init=False, repr=False, factory=lambda: jf.create(jf.Localizer, "joint"))

    def objection(self, setup: jf.Setup) -> str | None:
        return None if self._two_paths_serve(setup) else scene_fitter(0).objection(setup)

    def _two_paths_serve(self, setup: jf.Setup) -> bool:
        return not (setup.other_riss or too_few_measurements(setup) or self._joint.objection(setup))

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        # Coupling and a calibrated response leave far more of a plane wave than the test for slips expects.
        if np.any(capture.setup.all_scattering) or capture.setup.corrections:
            return self._simplest(capture, estimates)
        links = [(capture.link(e.bs_index, e.ue_index), e.candidates) for e in estimates]
        if self._two_paths_serve(capture.setup) and any(own for _, own in links):
            # Echoes would only mimic a slip, at great cost.
            slip = _slip(link for link, own in links if not own or own[0].doubt or not own[0].reflected_found)
            fix = (self._joint.localize if slip else self._simplest)(capture, estimates)
        else:
            fix = self._simplest(capture, estimates)
            slip = "" if fix.status == jf.Status.OK and "echoes" not in fix.model else _slip(link for link, _ in links)
        return (
            attrs.evolve(fix, status=jf.Status.UNRELIABLE if fix.solution else fix.status, reason=slip) if slip else fix
        )

    def _simplest(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        setup, best = capture.setup, best_candidates(capture, estimates)
        misfits = [(link, candidate) for link, candidate in best if candidate.doubt is jf.Doubt.MISFIT]
        distant = any(has_distant_echoes(link, own) for link, own in misfits)
        declared = setup.effects or np.any(setup.all_scattering) or (setup.corrections and setup.corrections.misfit)
        if ((setup.effects and misfits) or (declared and setup.corrections)) and not distant:
            # What the effects leave of two plane paths would else be taken for echoes at first, at a great cost.
            alone = scene_fit(capture, estimates, 0)
            if alone.status in SOUND:
                return alone
        if not (best and self._two_paths_serve(setup)):
            return scene_fit(capture, estimates, self.max_echoes)
        if declared or any(phase_reference(link, own) for link, own in best):
            rays = with_all_undone(capture, estimates, self.max_echoes) if misfits else None
            return self._or_scene_fit(rays, capture, estimates)
        if not misfits:
            plane = self._joint.localize(capture, estimates)
            if any(own.reflected_found and not own.direct_found for _, own in best) and plane.status != jf.Status.OK:
                # Without the direct path, the wavefront's curvature may still give the range.
                return scene_fit(capture, estimates, self.max_echoes)
            if plane.solution is None or not hints_at_real_waves(setup, best, [plane.solution, *plane.alternatives]):
                return plane
            richer = scene_fit(capture, estimates, 0)
            return richer if richer.model else plane
        if distant:
            plane, suspect = with_waves_undone(capture, estimates, self.max_echoes)
            if has_effects(plane):
                return self._or_scene_fit(plane, capture, estimates)
            return _preferred(scene_fit(capture, estimates, self.max_echoes), plane) if suspect else plane
        richer = scene_fit(capture, estimates, 0)
        if richer.model and names_a_cause(richer):
            richer = scene_fit(capture, estimates, self.max_echoes)
        if has_effects(richer):
            return richer
        return _preferred(richer, plane_rays(capture, estimates, self.max_echoes).fix)

    def _or_scene_fit(self, rays: jf.Fix | None, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        """The rays' fix, if it is sound or has more paths than the scene fit could hold."""
        if rays and rays.status in SOUND:
            return rays
        counts = [len(distant_echoes(*pair)) for pair in best_candidates(capture, rays.refitted if rays else ())]
        if rays and max(counts, default=0) > _TOO_MANY * self.max_echoes:
            return rays
        return scene_fit(capture, estimates, self.max_echoes)


def _slip(links: Iterable[jf.Link]) -> str:
    return next(filter(None, map(slip_doubt, links)), "")


def _preferred(richer: jf.Fix, plane: jf.Fix) -> jf.Fix:
    """Plane echoes stand, unless an effect was found, or they mimic a misfit whose cause the scene fit names."""
    named = mimics(plane) and richer.solution is not None and names_a_cause(richer)
    return richer if has_effects(richer) or named else plane
