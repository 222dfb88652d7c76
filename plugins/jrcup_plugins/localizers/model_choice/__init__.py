"""The localizer of the pipeline `auto`."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import phase_reference, slip_doubt, too_few_measurements

from .screening import crowded, has_distant_echoes, hints_at_real_waves, without_distant_echoes

TRIED_EFFECTS = (
    ("spherical-waves", {"name": "spherical-waves", "spreading": True}),
    ("beam-squint",),
    ({"name": "frequency-offset", "std_deg": 180}, "packet-phases"),
)
_CAUSES = (jf.Doubt.ECHOES, jf.Doubt.OSCILLATORS, jf.Doubt.BS_RESPONSE, jf.Doubt.RIS_RESPONSE)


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
        return None if self._two_paths_serve(setup) else self._fitter(0).objection(setup)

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
        setup = capture.setup
        best = [(capture.link(e.bs_index, e.ue_index), e.candidates[0]) for e in estimates if e.candidates]
        misfits = [(link, candidate) for link, candidate in best if candidate.doubt is jf.Doubt.MISFIT]
        declared = setup.effects or np.any(setup.all_scattering) or (setup.corrections and setup.corrections.misfit)
        if ((setup.effects and misfits) or (declared and setup.corrections)) and not any(
            has_distant_echoes(link, own) for link, own in misfits
        ):
            # What the effects leave of two plane paths would else be taken for echoes at first, at a great cost.
            alone = self._scene_fit(capture, estimates, 0)
            if alone.status in (jf.Status.OK, jf.Status.AMBIGUOUS):
                return alone
        if (
            declared
            or not (best and self._two_paths_serve(setup))
            or any(phase_reference(link, own) for link, own in best)
        ):
            return self._scene_fit(capture, estimates, self.max_echoes)
        if not misfits:
            plane = self._joint.localize(capture, estimates)
            if any(own.reflected_found and not own.direct_found for _, own in best) and plane.status != jf.Status.OK:
                # Without the direct path, the wavefront's curvature may still give the range.
                return self._scene_fit(capture, estimates, self.max_echoes)
            if plane.solution is None or not hints_at_real_waves(setup, best, [plane.solution, *plane.alternatives]):
                return plane
            richer = self._scene_fit(capture, estimates, 0)
            return richer if richer.model else plane
        if any(has_distant_echoes(link, candidate) for link, candidate in misfits):
            plane = self._plane_echoes(capture, estimates)
            if not (_mimics(plane) or self._effect_among(capture, plane)):
                return plane
            return _preferred(self._scene_fit(capture, estimates, self.max_echoes), plane)
        richer = self._scene_fit(capture, estimates, 0)
        if richer.model and _cause(richer):
            richer = self._scene_fit(capture, estimates, self.max_echoes)
        return richer if set(richer.model) - {"echoes"} else _preferred(richer, self._plane_echoes(capture, estimates))

    def _effect_among(self, capture: jf.Capture, plane: jf.Fix) -> bool:
        """Whether an effect explains what the echoes close to the lines of sight were fitted to."""
        best = [(capture.link(e.bs_index, e.ue_index), e.candidates[0]) for e in plane.refitted if e.candidates]
        if not any(crowded(link, own) for link, own in best):
            return False
        samples = capture.samples.copy()
        for link, own in best:
            samples[link.bs_index, link.ue_index] = without_distant_echoes(link, own)
        richer = self._scene_fit(jf.Capture(capture.setup, samples), plane.refitted, 0)
        return bool(richer.model) and not _cause(richer)

    def _fitter(self, max_echoes: int) -> jf.Localizer:
        return jf.create(jf.Localizer, "scene-fit", try_effects=TRIED_EFFECTS, max_echoes=max_echoes)

    def _scene_fit(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate], max_echoes: int) -> jf.Fix:
        try:
            return self._fitter(max_echoes).localize(capture, estimates)
        except jf.EstimationError as error:
            return jf.Fix.failed(str(error))

    def _plane_echoes(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        """What the pipeline `multipath` does."""
        refiner = jf.create(jf.Refiner, "multipath", max_paths=self.max_echoes)
        refined = [
            attrs.evolve(e, candidates=refiner.refine(capture.link(e.bs_index, e.ue_index), e.candidates))
            if e.candidates
            else e
            for e in estimates
        ]
        echoes = any(candidate.other_paths for e in refined for candidate in e.candidates[:1])
        return attrs.evolve(self._joint.localize(capture, refined), model=["echoes"] * echoes, refitted=refined)


def _slip(links: Iterable[jf.Link]) -> str:
    return next(filter(None, map(slip_doubt, links)), "")


def _doubts(fix: jf.Fix) -> list[str]:
    return [candidate.doubt for estimate in fix.refitted for candidate in estimate.candidates[:1]]


def _cause(fix: jf.Fix) -> bool:
    return any(doubt in _CAUSES for doubt in _doubts(fix))


def _mimics(plane: jf.Fix) -> bool:
    return any(doubt in (jf.Doubt.SHARED_DELAY, jf.Doubt.BS_RESPONSE) for doubt in _doubts(plane))


def _preferred(richer: jf.Fix, plane: jf.Fix) -> jf.Fix:
    """Plane echoes stand, unless an effect was found, or they mimic a misfit whose cause the scene fit names."""
    return (
        richer
        if set(richer.model) - {"echoes"} or (_mimics(plane) and richer.solution is not None and _cause(richer))
        else plane
    )
