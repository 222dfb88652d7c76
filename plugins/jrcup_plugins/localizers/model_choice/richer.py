"""The effects that `auto` looks for without being told, and the scene fit that tries them."""

from collections.abc import Sequence

import jrcup_framework as jf

TRIED_WAVES = (("spherical-waves", {"name": "spherical-waves", "spreading": True}), ("beam-squint",))
TRIED_OSCILLATORS = ({"name": "frequency-offset", "std_deg": 180}, "packet-phases")
SOUND = (jf.Status.OK, jf.Status.AMBIGUOUS)
"""The statuses of a fix whose model fits."""
_CAUSES = (jf.Doubt.ECHOES, jf.Doubt.OSCILLATORS, jf.Doubt.BS_RESPONSE, jf.Doubt.RIS_RESPONSE)


def scene_fitter(max_echoes: int) -> jf.Localizer:
    return jf.create(jf.Localizer, "scene-fit", try_effects=(*TRIED_WAVES, TRIED_OSCILLATORS), max_echoes=max_echoes)


def scene_fit(capture: jf.Capture, estimates: Sequence[jf.LinkEstimate], max_echoes: int) -> jf.Fix:
    try:
        return scene_fitter(max_echoes).localize(capture, estimates)
    except jf.EstimationError as error:
        return jf.Fix.failed(str(error))


def has_effects(fix: jf.Fix) -> bool:
    return bool(set(fix.model) - {"echoes"})


def names_a_cause(fix: jf.Fix) -> bool:
    """Whether the scene fit leaves a misfit that it can name."""
    return any(doubt in _CAUSES for doubt in _doubts(fix))


def mimics(plane: jf.Fix) -> bool:
    """Whether plane echoes have gathered around a line of sight, as they do to stand in for an effect."""
    return any(doubt in (jf.Doubt.SHARED_DELAY, jf.Doubt.BS_RESPONSE) for doubt in _doubts(plane))


def _doubts(fix: jf.Fix) -> list[str]:
    return [candidate.doubt for estimate in fix.refitted for candidate in estimate.candidates[:1]]
