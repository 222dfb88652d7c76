"""`check_capture`: what was read, and which slip would explain a bad fit."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning
from ..interfaces import Check
from ..model.capture import Capture
from ..model.fields import Array
from ..model.fix import Fix, Status
from ..model.reasons import Doubt
from ..model.setup import Setup
from ..model.slips import Reading, Slip, heard_links, mended_by
from ..pipeline import Pipeline, PipelineBuilder, pipeline
from ..registry import create
from ..toolkit.search.first_paths import aligned_link
from ..toolkit.signal.effect_traits import traits_of
from .captures import load_capture
from .description import described
from .files import PathLike
from .truth import load_truth

_MAX_SLIPS = 3
_FULL_FITS = 4
"""Of the readings that fit equally well, so many at most are located by `auto`, which bounds the work."""
_AGREES, _SURVEY_ERROR = 5.0, 0.02
"""A fix agrees with a known place within so many stds, plus this share of its range for the survey's own error."""
_MISFITS = (
    Doubt.UNEXPLAINED,
    Doubt.RIS_RESPONSE,
    Doubt.BS_RESPONSE,
    Doubt.SHARED_DELAY,
    Doubt.NO_PROFILES,
    Doubt.WEAK_REFLECTED,
)
_TRUSTED = (Status.OK, Status.AMBIGUOUS)
_SAME_PLACE = 1e-3
"""In m."""


@attrs.frozen(eq=False)
class OtherReading:
    """The capture as it would be without a slip, and its fix."""

    slip: str
    remedy: str
    fix: Fix
    error: float | None = None
    """In m, the UE's distance from its known place; None without one."""


@attrs.frozen(kw_only=True, eq=False)
class CaptureCheck:
    """What `check_capture` found. `print` shows it."""

    file: str
    read: tuple[str, ...]
    """The set-up in words and units."""
    warnings: tuple[str, ...]
    fix: Fix
    """Of the capture as it stands, without any surveyed place of the UE that it can do without."""
    error: float | None
    slips: tuple[OtherReading, ...]
    """Those that the samples or a known place show. Each fix is with those before it mended too."""
    equal_readings: tuple[OtherReading, ...]
    """Those that fit as well, and that no known place rules out."""

    def __str__(self) -> str:
        lines = [self.file, *(f"  {line}" for line in self.read), *(f"Warning: {text}" for text in self.warnings)]
        lines.append(f"As it stands: {_outcome(self.fix, self.error)}")
        for found in self.slips:
            lines += [f"Slip: {found.slip}. Remedy: {found.remedy}.", f"  Then: {_outcome(found.fix, found.error)}"]
        if not self.slips:
            lines.append(
                "No known slip would explain the samples"
                + " or the known place" * (self.error is not None)
                + " better."
            )
        if self.equal_readings:
            lines.append(
                "These readings fit equally well. A known_ue_position_m or true_ue_position_m would tell:"
                if self.error is None
                else "These readings fit equally well, and the known place does not rule them out:"
            )
            lines += [
                f"  if {reading.slip}: {_outcome(reading.fix, reading.error, brief=True)}"
                for reading in self.equal_readings
            ]
            lines.append(
                "  A device behind an array, which the model excludes, also looks like its mirror image in front."
            )
        return "\n".join(lines)


def _outcome(fix: Fix, error: float | None, *, brief: bool = False) -> str:
    parts = [fix.status.value]
    if fix.solution is not None:
        parts.append(f"UE at {fix.ue_positions[0].round(3).tolist()} m")
        parts += [] if error is None else [f"{error:.3g} m from the known place"]
        parts += [f"with a std of {std:.2g} m"] if np.isfinite(std := fix.ue_position_std[0]) else []
    return ", ".join(parts) + f" ({fix.reason})" * bool(fix.reason and not brief)


def check_capture(capture: Capture | PathLike) -> CaptureCheck:
    """Tries the known slips on a capture or its file, and returns what it read and found. It changes neither."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JrcupWarning)
        name, given = ("capture", capture) if isinstance(capture, Capture) else (str(capture), load_capture(capture))
    scene = None if isinstance(capture, Capture) else load_truth(capture, given.setup)
    truth = {} if scene is None else {"ue_positions": scene.ue_positions, "ris_positions": scene.ris_positions}
    notes = [str(warning.message).removeprefix(f"{name}: ") for warning in caught if warning.category is JrcupWarning]
    current, truth = _unsurveyed(given, truth)
    fix = first = _located(current)
    slips, others = [], []
    for _ in range(_MAX_SLIPS):
        slip, mended_fix = _next_slip(current, fix)
        if slip is None:
            break
        if slip.read is None:
            others = [
                _other_reading(*mended, _located, truth) for mended in mended_by(current, slip.rivals[:_FULL_FITS])
            ]
            fix = Fix.failed("one capture cannot mend that")
            if not any(_agrees(other.fix, truth, current.setup) for other in others):
                slips.append(OtherReading(slip.name, slip.remedy, fix))
            break
        current = slip.mended(current)
        fix = mended_fix or _located(current)
        slips.append(OtherReading(slip.name, slip.remedy, fix, _ue_error(fix, truth)))

    if not (_fits_no_model(fix) or _agrees(fix, truth, current.setup)):
        others = list(_equal_readings(current, fix, truth))
    agreeing = sorted(
        (other for other in others if _agrees(other.fix, truth, current.setup)),
        key=lambda other: _error(other.fix, truth) or 0,
    )
    if _is_within_its_std(fix, truth):
        # Noise explains its distance from the known place, so no slip is blamed for that.
        others = agreeing
    elif truth:
        slips, others = slips + agreeing[:1], agreeing[1:]
    elif fix.status not in _TRUSTED:
        others.sort(key=lambda other: other.fix.status != Status.OK)
    return CaptureCheck(
        file=name,
        read=tuple(described(given)),
        warnings=tuple(notes),
        fix=first,
        error=_ue_error(first, truth),
        slips=tuple(slips),
        equal_readings=tuple(others),
    )


def _next_slip(capture: Capture, fix: Fix) -> tuple[Slip | None, Fix | None]:
    """The slip that the samples show, and the fix without it if that was needed to choose.

    A hidden slip takes its place only if mending that one gives a trusted fix, and mending the shown one does not.
    """
    finder = create(Check, "slips")
    shown = finder.shown(capture)
    hidden = None if fix.status in _TRUSTED else finder.hidden(capture)
    if hidden is None:
        return shown, None
    without_shown = None if shown is None else _located(shown.mended(capture))
    if without_shown is None or without_shown.status not in _TRUSTED:
        without_hidden = _located(hidden.mended(capture))
        if without_hidden.status in _TRUSTED:
            return hidden, without_hidden
    return shown, without_shown


def _fits_no_model(fix: Fix) -> bool:
    """Then the readings that fit equally well fit as badly, and are not worth a fix each."""
    best = [link.candidates[0] for link in fix.estimates if link.candidates]
    is_blamed = any(doubt in fix.reason for doubt in _MISFITS)
    return is_blamed or not any(path.ris_cosines is not None for candidate in best for path in candidate.paths)


def _unsurveyed(capture: Capture, truth: dict[str, Array]) -> tuple[Capture, dict[str, Array]]:
    """A surveyed place can judge the readings only if the fit has not used it. The height stays, if it must."""
    setup = capture.setup
    if setup.known_ue_positions is not None and np.isfinite(setup.known_ue_positions).all():
        for told in (None, setup.known_ue_positions * [np.nan, np.nan, 1]):
            freed = attrs.evolve(setup, known_ue_positions=told, known_ue_position_std=np.zeros(()))
            if not pipeline("auto").objection(freed):
                return attrs.evolve(capture, setup=freed), {"ue_positions": setup.known_ue_positions} | truth
    return capture, truth


def _located(capture: Capture, method: Pipeline | None = None) -> Fix:
    try:
        return (method or pipeline("auto")).run(capture)
    except InputError as error:
        return Fix.failed(str(error))


def _error(fix: Fix, truth: dict[str, Array]) -> float | None:
    """The largest distance of a device from its known place, in the solution that comes nearest."""
    if not truth or fix.solution is None:
        return None

    def distance(solution: Any) -> float:
        pairs = ((getattr(solution, name), places) for name, places in truth.items())
        return max(
            (
                float(np.nanmax(np.linalg.norm(found - places, axis=1), initial=0))
                for found, places in pairs
                if found.shape == places.shape
            ),
            default=math.inf,
        )

    return min(map(distance, (fix.solution, *fix.alternatives)))


def _ue_error(fix: Fix, truth: dict[str, Array]) -> float | None:
    return _error(fix, {name: places for name, places in truth.items() if name == "ue_positions"})


def _largest_std(fix: Fix) -> float:
    return float(np.nanmax([*fix.ue_position_std, *fix.ris_position_stds]))


def _is_within_its_std(fix: Fix, truth: dict[str, Array]) -> bool:
    return (error := _error(fix, truth)) is not None and error < _AGREES * _largest_std(fix)


def _agrees(fix: Fix, truth: dict[str, Array], setup: Setup) -> bool:
    if (error := _error(fix, truth)) is None:
        return False
    reach = np.linalg.norm(fix.ue_positions[0] - setup.bs_positions[0])
    return bool(error < min(_AGREES * _largest_std(fix), reach / 4) + _SURVEY_ERROR * reach)


def _unit_slips(setup: Setup) -> Iterator[Slip]:
    def scaled(reading: Reading, **factors: float) -> Reading:
        return reading.changed(**{name: getattr(reading.setup, name) * factor for name, factor in factors.items()})

    if 0 < np.nanmax(abs(setup.ris_tilt), initial=0) < math.radians(1):
        yield Slip("ris_tilt_deg is in radians", "give degrees", lambda given: scaled(given, ris_tilt=180 / math.pi))
    if 0 < abs(setup.bs_orientations).max() < math.radians(7):
        yield Slip(
            "bs_orientation_deg is in radians",
            "give degrees",
            lambda given: scaled(given, bs_orientations=180 / math.pi),
        )
    if (setup.bs_orientations != setup.bs_orientations[:, ::-1]).any():
        yield Slip(
            "bs_orientation_deg is in the reversed order, with the yaw first, as Sionna has it",
            "give the angles about x, y and z",
            lambda given: given.changed(bs_orientations=given.setup.bs_orientations[:, ::-1]),
        )
    if abs(setup.bs_positions).max() > 100:
        yield Slip("bs_position_m is in millimetres", "give metres", lambda given: scaled(given, bs_positions=1e-3))


def _roughly_located(capture: Capture) -> Fix:
    """Without the unknowns of any declared effect. Where a radio's faults leave `ml` no answer, its search has one."""
    effects = tuple(effect for effect in capture.setup.effects if not traits_of(effect, capture.setup).unknowns)
    capture = attrs.evolve(capture, setup=attrs.evolve(capture.setup, effects=effects))
    if (fix := _located(capture, pipeline("ml"))).solution is None and any(
        aligned_link(link).measured for link in heard_links(capture)
    ):
        return _located(capture, PipelineBuilder().estimator("matched-search").localizer("joint").build())
    return fix


def _other_reading(
    slip: Slip, mended: Capture, locate: Callable[[Capture], Fix], truth: dict[str, Array]
) -> OtherReading:
    return OtherReading(slip.name, slip.remedy, fix := locate(mended), _ue_error(fix, truth))


def _equal_readings(capture: Capture, fix: Fix, truth: dict[str, Array]) -> Iterator[OtherReading]:
    """Among the slips that the fit of one link cannot show: those that give another place, and are in no more doubt.

    `auto` is dear to run for each, and the lines of sight alone show where each would put the UE.
    """
    slips = [*create(Check, "slips").unseen(capture.setup), *_unit_slips(capture.setup)]
    readings = list(mended_by(capture, slips))
    others = [_other_reading(*reading, _roughly_located, truth) for reading in readings]
    if truth:
        nearest = np.argsort(np.array([_error(own.fix, truth) for own in others], float), kind="stable")[:_FULL_FITS]
        readings = [readings[index] for index in nearest]
        others = [_other_reading(*reading, _located, truth) for reading in readings]
        yield from (own for own in others if own.fix.status in _TRUSTED or fix.status not in _TRUSTED)
        return
    rough = _roughly_located(capture)
    # What the rough fit leaves out, such as echoes, casts the same doubt on every reading.
    all_doubted = rough.status not in _TRUSTED and (bool(fix.model) or fix.status in _TRUSTED)
    seen = [either.ue_positions for either in (fix, rough) if either.solution is not None]
    for other in others:
        is_usable = other.fix.status in _TRUSTED or (all_doubted and other.fix.solution is not None)
        if is_usable and all(np.nanmax(abs(other.fix.ue_positions - place)) > _SAME_PLACE for place in seen):
            seen.append(other.fix.ue_positions)
            yield other
