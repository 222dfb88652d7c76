"""A pipeline and a tracker in a row: over a whole recording, or fed live."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from .errors import InputError
from .interfaces import Tracker
from .model.capture import Capture
from .model.fields import checked_array
from .model.fix import Fix
from .model.scene import for_all_riss
from .model.setup import Setup
from .pipeline import Pipeline
from .pipeline import pipeline as named_pipeline
from .registry import REGISTRY, create
from .toolkit.scene.verdict import amended
from .toolkit.tracking.observation import Observation, observation_of

SAME_TIME = "another capture has the same time_s, so one is a copy or the times were rounded, as by single precision"
_SAME = 1e-6
"""In m and rad: what the captures of one recording know exactly may differ by the rounding in a file."""
_LATEST = 1e11
"""In s: three thousand years."""
_STANDING = ("bs_positions", "bs_orientations", "ris_positions", "ris_orientations")


class Observer:
    """Runs a pipeline on the captures of one recording."""

    def __init__(self, pipeline: Pipeline | str, time_limit: float | None = None) -> None:
        self.pipeline = pipeline if isinstance(pipeline, Pipeline) else named_pipeline(pipeline)
        self.first: Setup | None = None
        self._time_limit = time_limit
        if self.pipeline.estimator is None:
            raise InputError("a tracker builds on paths, but this pipeline has no estimator; give it one")

    def __call__(self, capture: Capture) -> Observation:
        if not isinstance(capture, Capture):
            raise InputError(f"a track needs Captures, from load_capture or record, not a {type(capture).__name__}")
        if capture.time is None:
            raise InputError("the capture has no time; give time_s in its file, or Capture(..., time=...)")
        if abs(capture.time) > _LATEST:
            raise InputError(f"time_s is {capture.time:.3g}, which looks like ms, µs or ns since 1970; give it in s")
        _check_same(first := self.first or capture.setup, capture.setup)
        fix, self.first = self.pipeline.run(capture, time_limit=self._time_limit), first
        return observation_of(capture, fix, first)


def _check_same(first: Setup, other: Setup) -> None:
    if first is other:
        return
    counts = [(setup.bs_count, setup.ue_count, setup.ris_count, setup.corrections is None) for setup in (first, other)]
    if counts[0] != counts[1]:
        raise InputError("this capture has other BSs, UEs, RISs or corrections than the first; track them apart")
    told, now = first.parameters, other.parameters
    for name in _STANDING:
        is_exact = (told.part(name, told.std) == 0) & (now.part(name, now.std) == 0)
        if (shift := abs(told.part(name, told.offset(now.vector)))[is_exact].max(initial=0)) > _SAME:
            raise InputError(
                f"this capture has other {name} than the first one that was read, by {shift:.2g} "
                f"{'m' if 'positions' in name else 'rad'}, but they must stand still; mend either, or track them apart"
            )


def tracked(tracker: Tracker, observations: Iterable[Observation]) -> Iterator[Fix]:
    """The tracker's fixes, each checked."""
    name, waiting = REGISTRY.name_of(tracker), deque[Observation]()

    def noted() -> Iterator[Observation]:
        for observation in observations:
            waiting.append(observation)
            yield observation

    for fix in tracker.track(unread := noted()):
        if not waiting and next(unread, None) is None:
            raise TypeError(f"{name} gives more fixes than there are observations")
        setup = (observation := waiting.popleft()).setup
        if not isinstance(fix, Fix):
            raise TypeError(f"{name} must give a Fix for each observation, not {fix!r:.60}")
        if fix.solution is not None and len(fix.ue_positions) != setup.ue_count:
            raise TypeError(f"{name} must give a position for each of {setup.ue_count} UEs")
        solution = fix.solution and for_all_riss(fix.solution, setup.pose_count)
        yield attrs.evolve(fix, solution=solution, stages=observation.fix.stages, model=observation.fix.model)
    if waiting or next(unread, None) is not None:
        raise TypeError(f"{name} gives fewer fixes than there are observations")


class LiveTrack:
    """Feeds captures to a causal tracker as they arrive. It keeps none of them.

    Args:
        tracker: A registered name or an instance. The `options` go with a name, as `process_noise=0.05`.
        pipeline: Finds each capture's paths.
    """

    def __init__(self, tracker: Tracker | str = "filter", pipeline: Pipeline | str = "auto", **options: Any) -> None:
        created = create(Tracker, tracker, **options)
        if not created.is_causal:
            raise InputError(
                f"{REGISTRY.name_of(created)} needs a whole recording; use jf.track, or the tracker filter"
            )
        self._observer, self._next, self._time = Observer(pipeline), deque[Observation](), -np.inf
        self._latest_capture = -np.inf
        self._fixes = tracked(created, self._fed(REGISTRY.name_of(created)))

    def _fed(self, name: str) -> Iterator[Observation]:
        while self._next:
            yield self._next.popleft()
        raise TypeError(f"{name} says that it is causal, but reads ahead; set is_causal = False")

    def add(self, capture: Capture) -> Fix:
        """The fix at the capture's `time`, which must not lie before the last one."""
        self._check_time(getattr(capture, "time", None))
        fix, is_repeated = self._after(self._observer(capture)), capture.time == self._latest_capture
        self._latest_capture = self._time
        return amended(fix, [SAME_TIME]) if is_repeated else fix

    def predict(self, time: float) -> Fix:
        """Where the UEs are expected at this time in s. No earlier capture can be added afterwards."""
        self._check_time(time := float(checked_array(time, "time", ())))
        if (setup := self._observer.first) is None:
            return Fix.failed("no capture has been added yet")
        told = attrs.evolve(setup, known_ue_positions=None, known_ue_position_std=np.zeros(())).parameters
        return self._after(Observation(time=time, setup=setup, told=told))

    def _check_time(self, time: float | None) -> None:
        if time is not None and time < self._time:
            raise InputError(f"the time {time:g} s lies before the last one, {self._time:g} s; jf.track sorts captures")

    def _after(self, observation: Observation) -> Fix:
        self._time = observation.time
        self._next.append(observation)
        if (fix := next(self._fixes, None)) is None:
            raise InputError("the tracker has stopped after an error; start a new LiveTrack")
        return fix
