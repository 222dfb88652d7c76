"""From a recording to its track."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..interfaces import Tracker
from ..io.captures import load_capture
from ..io.files import reading
from ..io.plain import to_plain
from ..io.truth import load_truth
from ..model.capture import Capture
from ..model.scene import Scene
from ..pipeline import Pipeline
from ..registry import create
from ..studies.running import progress_bar
from ..studies.sources import capture_files
from ..toolkit.scene.verdict import amended
from ..toolkit.tracking.observation import Observation
from ..tracking import SAME_TIME, Observer, tracked
from .track import Track


class Seen(NamedTuple):
    observation: Observation
    truth: Scene | None = None
    file: str | None = None


def track(
    captures: Any,
    tracker: Tracker | str = "filter",
    *,
    pipeline: Pipeline | str = "auto",
    time_limit: float | None = None,
    progress: bool = False,
    **options: Any,
) -> Track:
    """Follows the UEs through a recording, and learns the RISs' poses on the way. No capture's samples are kept.

    Args:
        captures: Each with its time, in any order: `Capture`s, the moments of `jf.record`, files, or a folder.
        tracker: "filter" uses only the past, and "smoother" the whole recording. Or an instance of a `Tracker`.
        pipeline: Finds each capture's paths.
        time_limit: In s, for each of its fixes.
        progress: Shows a bar on standard error.
        options: The tracker's, such as `process_noise=[0.05, 0.05, 0.001]` in m²/s³, which is else estimated.
    """
    created, observer = create(Tracker, tracker, **options), Observer(pipeline, time_limit)
    items, recording = _items(captures), []
    with progress_bar(progress and "Captures", 0, len(items) if isinstance(items, list) else None) as advance:
        for item in items:
            recording.append(seen(item, observer))
            advance(1)
    return track_of(recording, created, observer.pipeline)


def _items(captures: Any) -> list[Any] | Iterator[Any]:
    is_one = (
        isinstance(captures, str | os.PathLike) or hasattr(captures, "capture") or not isinstance(captures, Iterable)
    )
    given = [captures] if is_one else captures
    items = (
        capture
        for item in given
        for capture in (capture_files(item) if isinstance(item, str | os.PathLike) else [item])
    )
    return items if isinstance(given, Iterator) else list(items)


def seen(item: Any, observer: Observer, load: Callable[[str], Capture] = load_capture) -> Seen:
    """For a capture, a record of one with its truth, or a file."""
    if not isinstance(item, str):
        return Seen(observer(getattr(item, "capture", item)), getattr(item, "truth", None))
    truth = load_truth(item, (capture := load(item)).setup)
    with reading(item):
        return Seen(observer(capture), truth, item)


def track_of(recording: Iterable[Seen], tracker: Tracker, pipeline: Pipeline) -> Track:
    if not (ordered := sorted(recording, key=lambda moment: moment.observation.time)):
        raise InputError("there is no capture to track; jf.record can be read only once, so keep its moments in a list")
    setup = ordered[0].observation.setup
    description = {"tracker": tracker, "is_causal": tracker.is_causal, "pipeline": pipeline, "room": setup.room}
    description |= {name: getattr(setup, name) for name in ("ue_count", "ris_count", "bs_positions", "bs_orientations")}
    times, fixes = (
        [moment.observation.time for moment in ordered],
        tracked(tracker, [moment.observation for moment in ordered]),
    )
    counts = Counter(times)
    return Track(
        np.array(times),
        tuple(amended(fix, [SAME_TIME] * (counts[time] > 1), []) for fix, time in zip(fixes, times, strict=True)),
        tuple(moment.truth for moment in ordered),
        to_plain(description | {"files": [moment.file for moment in ordered]}),
    )
