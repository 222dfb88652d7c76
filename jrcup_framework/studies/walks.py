"""Trials that are whole walks: each pipeline's single fixes, and each tracker on its paths."""

import time
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from ..errors import InputError
from ..interfaces import Tracker
from ..model.fields import Array
from ..model.fix import Fix, Status
from ..simulation.posterior_bound import PosteriorBound, posterior_bound
from ..simulation.recording import Moment, record
from ..toolkit.tracking.observation import Observation
from ..tracking import Observer, tracked
from .scoring import Truth, score_columns
from .sources import Simulated
from .summaries import groups
from .trials import NO_ROW, PointRunner, Row

_SETTLING = 0.25
"""A row leaves out this share of its walk's captures, the first ones, in which a causal tracker learns the poses."""
_BY_CAPTURE = ("time_s", "error_m", "std_m", "bound_m")


class Tracked(NamedTuple):
    """A rival that is a tracker on a pipeline's paths."""

    pipeline: str
    tracker: Tracker


class WalkDraw(NamedTuple):
    moments: list[Moment]
    bound: PosteriorBound | None
    bound_reason: str
    observed: dict[str, list[Observation]]
    """By pipeline, so that its trackers share one run of it."""


@attrs.define(eq=False)
class Walks:
    """Gives a recording for each of the scenarios that `simulated` draws."""

    simulated: Simulated
    trackers: Mapping[str, Tracked]

    def pipeline_of(self, name: str) -> str:
        return self.trackers[name].pipeline if name in self.trackers else name

    def owner(self, name: str) -> str | None:
        return self.simulated.owner(self.pipeline_of(name))

    def draw(self, owner: str | None, seed: int) -> WalkDraw:
        moments, calculator = list(record(self.simulated.scenario_for(owner, seed), seed)), self.simulated.bounds[0]
        try:
            return WalkDraw(moments, posterior_bound(moments, None, calculator), "", {})
        except InputError as error:
            return WalkDraw(moments, None, str(error), {})

    def identity(self, name: str) -> tuple[Any, ...]:
        return *self.simulated.identity(self.pipeline_of(name)), self.trackers.get(name)

    def stamp(self, start: int, stop: int) -> str:
        return ""


@attrs.frozen(eq=False)
class WalkRunner(PointRunner):
    """A row's errors, std and bound are RMS values over its walk, and its time is the mean for a capture."""

    @property
    def captures(self) -> int:
        return self.source.simulated.scenario.trajectory.captures

    @property
    def trial_time_limit(self) -> float | None:
        return self.time_limit and self.time_limit * self.captures

    def number_columns(self, name: str) -> list[str]:
        by_capture = [f"capture{index}_{column}" for index in range(self.captures) for column in _BY_CAPTURE]
        return PointRunner.number_columns(self, name) + by_capture

    def _trial(self, name: str, draw: Any, on_start: Callable[[Row], None]) -> Row:
        truths = [Truth(moment.truth, moment.capture.setup) for moment in draw.moments]
        # A lost capture holds no signal, so only a tracker is asked to answer it, and only its bound covers it.
        is_scored = np.array([name in self.source.trackers or not moment.is_lost for moment in draw.moments])
        is_scored[: int(_SETTLING * self.captures)] = False
        bounds, guesses = self._bounds(name, draw), np.array([truth.guess_errors for truth in truths])
        known = dict(zip(["bound_ue_position_m", "bound_ris_position_m"], _rms(bounds[is_scored]), strict=True))
        known |= dict(
            zip(["guess_error_ue_position_m", "guess_error_ris_position_m"], _rms(guesses[is_scored]), strict=True)
        )
        known |= _by_capture(time_s=[moment.capture.time for moment in draw.moments], bound_m=bounds[:, 0])
        on_start(blank := NO_ROW._replace(numbers=known | {"cut_short": 0.0}, bound_reason=draw.bound_reason))
        try:
            fixes, seconds, cut_short = self._fixes(name, draw)
            columns = score_columns(len(self.pipelines[name].components))
            scores = pd.DataFrame([truth.score(fix) for truth, fix in zip(truths, fixes, strict=True)], columns=columns)
        except (Exception, SystemExit) as error:
            return blank.failed(f"{type(error).__name__}: {error}")
        errors = scores["error_ue_position_m"].to_numpy()
        known |= _by_capture(error_m=errors, std_m=scores["ue_position_std_m"])
        if np.isfinite(errors[is_scored]).any():
            # A capture without an answer counts as a guess, as a failed trial does.
            for column in ("error_ue_position_m", "clipped_error_ue_position_m"):
                scores[column] = np.where(np.isnan(errors), guesses[:, 0], scores[column])
        settled = scores[is_scored].filter(regex="^(error|clipped|nearest)_|_std_m$")
        known |= dict(zip(settled, _rms(settled.to_numpy(float)), strict=True))
        if settled["error_ue_position_m"].isna().any():
            # Without a room there is no guess, and the captures that were answered would flatter the walk.
            known |= {"error_ue_position_m": np.nan, "clipped_error_ue_position_m": np.nan}
        status = _status(list(compress(fixes, is_scored)))
        return Row(*status, known | {"seconds": seconds, "cut_short": cut_short}, draw.bound_reason)

    def _fixes(self, name: str, draw: WalkDraw) -> tuple[list[Fix], float, float]:
        """With the seconds for a capture, and whether any was cut short."""
        pipeline = self.pipelines[name]
        if pipeline.estimator is None:
            observations, fixes = (
                [],
                [pipeline.run(moment.capture, time_limit=self.time_limit) for moment in draw.moments],
            )
        else:
            if (owner := self.source.pipeline_of(name)) not in draw.observed:
                draw.observed[owner] = list(
                    map(Observer(pipeline, self.time_limit), (moment.capture for moment in draw.moments))
                )
            observations = draw.observed[owner]
            fixes = [observation.fix for observation in observations]
        seconds, cut_short, start = (
            sum(fix.seconds for fix in fixes),
            any(fix.cut_short for fix in fixes),
            time.process_time(),
        )
        if name in self.source.trackers:
            fixes = list(tracked(self.source.trackers[name].tracker, observations))
        return fixes, (seconds + time.process_time() - start) / len(fixes), float(cut_short)

    def _bounds(self, name: str, draw: WalkDraw) -> Array:
        """(T, 2) on the UEs' and the RISs' positions: of one capture, filtered or smoothed, as suits the rival."""
        if (bound := draw.bound) is None:
            return np.full((self.captures, 2), np.nan)
        if name not in self.source.trackers:
            return np.column_stack([_rms(bound.single.T), np.full(self.captures, np.nan)])
        of_tracker = bound.filtered if self.source.trackers[name].tracker.is_causal else bound.smoothed
        return np.column_stack([_rms(of_tracker.ue_positions.T), _rms(of_tracker.ris_positions.T)])


def _rms(values: Array) -> Array:
    """Over the first axis, of the finite values."""
    is_finite = np.isfinite(values)
    return np.sqrt((np.where(is_finite, values, 0) ** 2).sum(0) / np.where(is_finite.any(0), is_finite.sum(0), np.nan))


def _by_capture(**series: Any) -> dict[str, float]:
    return {f"capture{index}_{name}": value for name, values in series.items() for index, value in enumerate(values)}


def _status(fixes: Sequence[Fix]) -> tuple[str, str]:
    """A walk is `ok` if all its fixes are, and `failed` if all are."""
    if not fixes:
        return Status.FAILED.value, "every capture of the walk that would be scored was lost"
    if not (others := [fix for fix in fixes if fix.status != Status.OK]):
        return Status.OK.value, ""
    statuses = {fix.status for fix in others}
    is_alike = statuses == {Status.AMBIGUOUS} or (statuses == {Status.FAILED} and len(others) == len(fixes))
    status = others[0].status if is_alike else Status.UNRELIABLE
    return status.value, f"{len(others)} of {len(fixes)} fixes are not ok; the first: {others[0].reason}"


def over_time(trials: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
    if "capture0_time_s" not in trials:
        raise InputError("these trials are single captures; give the scenario a trajectory to compare over time")
    parts = []
    for labels, rows in groups(trials, ["pipeline", *swept]):
        times, errors, stds, bounds = (
            rows.filter(regex=rf"^capture\d+_{column}$").to_numpy(float) for column in _BY_CAPTURE
        )
        columns = {"time_s": np.fmax.reduce(times), "answered": np.isfinite(errors).mean(0), "rmse": _rms(errors)}
        parts.append(
            pd.DataFrame(labels | columns | {"std": _rms(stds), "bound": _rms(bounds)}).dropna(subset="time_s")
        )
    return pd.concat(parts, ignore_index=True)
