"""Runs one trial again from its row."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError, JrcupWarning
from ..interfaces import BeamDesign
from ..io.plain import from_plain, holds_objects, to_plain
from ..model.capture import Capture
from ..model.fix import Fix
from ..pipeline import Pipeline
from ..registry import create
from ..simulation.scenario import Scenario
from .sources import Recorded, Simulated
from .study import Study
from .sweeps import SCENARIO, points_of


class Replay(NamedTuple):
    scenario: Scenario | None
    """With the trial's own draw of the channel, which its bounds then use. None for a recorded capture."""
    capture: Capture
    fix: Fix


def _stored_source(description: Mapping[str, Any], index: int, name: str) -> Simulated:
    parts = {key: description[key] for key in ("scenario", "scenarios", "sweep", "sweep_functions", "beams", "redraw")}
    if holds_objects(parts):
        raise InputError(
            "this study used Python objects that a file cannot hold, such as a function to redraw or to sweep; "
            "call compare again with the same folder, which reuses the rows, and replay from its results"
        )
    parts = from_plain(parts)
    changes = points_of(parts["sweep"])[index].changes
    fields = parts["scenarios"][changes[SCENARIO]] if parts["scenarios"] else parts["scenario"]
    scenario = Scenario(**fields).replace(**{key: changes[key] for key in description["scenario_keys"]})
    beams = {name: create(BeamDesign, parts["beams"][name])} if name in parts["beams"] else {}
    return Simulated(scenario, beams, parts["redraw"])


def _stored_pipeline(plain: Mapping[str, Any], name: str) -> Pipeline:
    try:
        if holds_objects(plain):
            raise InputError("an option is a Python object")
        plain = from_plain(plain)
        return Pipeline(plain["estimator"], plain["refiners"], plain["localizer"])
    except InputError as error:
        raise InputError(f"{name!r} cannot be rebuilt ({error}); pass it as replay(row, pipeline)") from None


def replay(
    description: Mapping[str, Any], study: Study | None, row: Mapping[str, Any], pipeline: Pipeline | None
) -> Replay:
    if (description["scenario"] or {}).get("trajectory"):
        raise InputError("this trial is a whole walk; make it again with jf.record(scenario, seed) from the row's seed")
    if pipeline is None and not any(description["rivals"].values()):
        raise InputError("this study has the bounds alone; pass a pipeline, as replay(row, pipeline)")
    name, seed = row["pipeline"], int(row["seed"])
    labels = [point.labels for point in points_of(description["sweep"])]
    wanted = {column: row[column] for column in labels[0]}
    if wanted not in labels or name not in description["rivals"]:
        raise InputError("this row is not from these results")
    index = labels.index(wanted)
    runner = None if study is None else study.runner(points_of(study.swept_values)[index])
    if pipeline is not None or runner is not None:
        chosen = pipeline or runner.pipelines[name]  # type: ignore[union-attr]
    else:
        options = points_of(from_plain(description["sweep"]))[index].changes
        chosen = _stored_pipeline(description["rivals"][name], name).with_options(options)
    if description["captures"]:
        source: Any = Recorded([row["file"]], {} if study is None else study.examples)
    else:
        source = _stored_source(description, index, name) if runner is None else runner.source
    capture, truth, _, scenario = source.draw(source.owner(name), 0 if description["captures"] else seed)
    fix = chosen.run(capture)
    now, stored = truth.score(fix)[0], row.get("error_ue_position_m", math.nan)
    same = math.isclose(now, stored, rel_tol=1e-4, abs_tol=1e-6) or (math.isnan(now) and math.isnan(stored))
    recorded = description["rivals"][name]
    is_recorded = pipeline is None or (to_plain(pipeline) == recorded and not holds_objects(recorded))
    if is_recorded and not same and row.get("cut_short") != 1:
        message = f"the UE's error is now {now:.6g} m, but the row says {stored:.6g} m; has the code changed?"
        warnings.warn(message, JrcupWarning, stacklevel=3)
    return Replay(scenario, capture, fix)
