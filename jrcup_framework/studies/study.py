"""What a comparison runs: pipelines, the points of a sweep, and each trial's seed."""

import json
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import attrs

from ..errors import InputError, unknown_name
from ..interfaces import BeamDesign, BoundCalculator, Tracker
from ..io.plain import holds_objects, to_plain
from ..model.fields import number_field
from ..pipeline import Pipeline
from ..registry import REGISTRY, create
from ..simulation.scenario import Scenario
from ..toolkit.deadline import checked_time_limit
from .redraw import Redraw, check_against
from .rivals import named_pipelines
from .sources import Example, Recorded, Simulated
from .trials import PointRunner
from .walks import Tracked, WalkRunner, Walks

_GAINS = re.compile(
    r"(tx|ris|noise|ris_noise)_power(_dbm|_w)?|(bs|rf|ris)_shape|passive_ris|fully_digital|beams(\..*)?|channel\..*_scale"
)
"""The keys whose main effect is a gain in SNR."""


class Point(NamedTuple):
    """One combination of swept values."""

    changes: dict[str, Any]
    labels: dict[str, Any]
    """What stands for each value in the tables, by column: the number itself, or else text."""


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def column_of(key: str) -> str:
    """A swept key's column. The rows have a `seed` of their own."""
    return "scenario_seed" if key == "seed" else key


def _labels(key: str, values: list[Any]) -> list[Any]:
    plain = [to_plain(value) for value in values]
    if any(item in plain[:index] and not holds_objects(item) for index, item in enumerate(plain)):
        raise InputError(f"the sweep over {key} holds a value twice; keep one")
    if all(map(_is_number, values)):
        return plain
    texts = [item if isinstance(item, str) else json.dumps(item) for item in plain]
    return [
        text if len(text) <= 48 and texts.count(text) == 1 else f"#{index} {text[:40]}…"
        for index, text in enumerate(texts)
    ]


def points_of(sweep: Mapping[str, list[Any]]) -> list[Point]:
    """The full grid, with the last key changing fastest."""
    axes = [list(zip(values, _labels(key, values), strict=True)) for key, values in sweep.items()]
    return [
        Point(
            {key: value for key, (value, _) in zip(sweep, chosen, strict=True)},
            {column_of(key): label for key, (_, label) in zip(sweep, chosen, strict=True)},
        )
        for chosen in product(*axes)
    ]


def _sweep(given: Any) -> dict[str, list[Any]]:
    if not isinstance(given, Mapping):
        raise InputError(f'sweep must be like {{"snr_db": [0, 10]}}, not {given!r:.60}')
    sweep = {}
    for key, values in given.items():
        several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        sweep[str(key)] = list(values) if several else [values]
        if not sweep[str(key)]:
            raise InputError(f"the sweep over {key} has no values; give at least one")
    return sweep


def _designs(given: Any) -> dict[str, BeamDesign]:
    if not isinstance(given, Mapping):
        raise InputError(f'beams must be like {{"somp": "random-unstructured"}}, not {given!r:.60}')
    return {name: create(BeamDesign, design) for name, design in given.items()}


def _named(kind: Any, example: str, given: Any) -> dict[str, Any]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    pairs = listed.items() if isinstance(listed, Mapping) else [(None, own) for own in listed]
    components = {}
    for name, component in pairs:
        made = create(kind, component)
        name = REGISTRY.name_of(made) if name is None else name
        if not isinstance(name, str) or not name.strip() or name in components:
            raise InputError(
                f'each {kind.kind} needs a name of its own, as in {{"{example}": "{example}", "mine": Mine()}}'
            )
        components[name] = made
    return components


def _bounds(given: Any) -> dict[str, BoundCalculator]:
    return _named(BoundCalculator, "crlb", given)


def _trackers(given: Any) -> dict[str, Tracker]:
    return _named(Tracker, "filter", given)


@attrs.frozen(kw_only=True, eq=False)
class Study:
    """The checked arguments of `compare`."""

    pipelines: dict[str, Pipeline] = attrs.field(converter=named_pipelines)
    scenario: Scenario | None
    """None for a study of `captures`."""
    captures: tuple[str, ...] = ()
    examples: Mapping[str, Example] = attrs.field(factory=dict)
    """Those of the `captures` that are held in memory, and are no files."""
    bounds: dict[str, BoundCalculator] = attrs.field(factory=dict, converter=_bounds)
    sweep: dict[str, list[Any]] = attrs.field(factory=dict, converter=_sweep)
    beams: dict[str, BeamDesign] = attrs.field(factory=dict, converter=_designs)
    trackers: dict[str, Tracker] = attrs.field(factory=dict, converter=_trackers)
    redraw: tuple[Redraw, ...] = ()
    trials: int = number_field(whole=True, at_least=1)
    seed: int = number_field(whole=True, at_least=0)
    time_limit: float | None = attrs.field(default=None, converter=checked_time_limit)

    def __attrs_post_init__(self) -> None:
        if self.trackers and getattr(self.scenario, "trajectory", None) is None:
            raise InputError(
                "trackers are compared on walks; give the scenario a trajectory, or use jf.track for files"
            )
        if self.captures:
            used = {"scenario": self.scenario, "beams": self.beams, "redraw": self.redraw, "bounds": self.bounds}
            for name in [
                *(name for name, value in used.items() if value),
                *(f"a sweep over {key}" for key in self.scenario_keys),
            ]:
                raise InputError(
                    f"recorded captures cannot be changed and have no bound, so {name} does not apply; drop it"
                )
            return
        if not isinstance(self.scenario, Scenario):
            raise InputError(f"scenario must be a Scenario, as from load_scenario, not {self.scenario!r:.60}")
        for name in self.beams.keys() - self.pipelines.keys():
            raise unknown_name("pipeline in beams", name, self.pipelines)
        if self.beams and any(key.partition(".")[0] == "beams" for key in self.sweep):
            raise InputError("the beams are swept, so no pipeline can have its own; drop one of the two")
        check_against(self.redraw, self.scenario, list(self.sweep))

    @property
    def tracked(self) -> dict[str, Tracked]:
        """Each tracker on each pipeline that has paths, by the name of its rows."""
        with_paths = [name for name, own in self.pipelines.items() if own.estimator is not None]
        return {f"{name} + {label}": Tracked(name, own) for name in with_paths for label, own in self.trackers.items()}

    @property
    def rivals(self) -> dict[str, Pipeline]:
        """The pipeline behind each name in the rows."""
        return self.pipelines | {name: self.pipelines[own.pipeline] for name, own in self.tracked.items()}

    @property
    def scenario_keys(self) -> list[str]:
        """The swept keys that are not options of a pipeline's component."""
        return [key for key in self.sweep if not any(own.places_of(key) for own in self.pipelines.values())]

    def runner(self, point: Point) -> PointRunner:
        pipelines = {name: own.with_options(point.changes) for name, own in self.rivals.items()}
        if self.scenario is None:
            return PointRunner(Recorded(self.captures, self.examples), pipelines, [], self.time_limit)
        scenario = self.scenario.replace(**{key: point.changes[key] for key in self.scenario_keys})
        bounds = list(self.bounds.values()) or [create(BoundCalculator, "crlb")]
        source = Simulated(scenario, self.beams, self.redraw, bounds)
        if scenario.trajectory is not None:
            return WalkRunner(Walks(source, self.tracked), pipelines, list(self.bounds), self.time_limit)
        return PointRunner(source, pipelines, list(self.bounds), self.time_limit)

    def cancelled_gains(self) -> list[str]:
        """What would change the SNR, were that not held."""
        if (
            self.scenario is None
            or (self.scenario.snr_db is None and "snr_db" not in self.sweep)
            or self.scenario.snr_db == math.inf
        ):
            return []
        keys = [key for key in self.scenario_keys if len(self.sweep[key]) > 1 and _GAINS.fullmatch(key)]
        return keys + ["the pipelines' own beams"] * bool(self.beams and len(self.pipelines) > 1)

    def describe(self) -> dict[str, Any]:
        """As plain data, from which `Results.replay` builds it again. The files call the pipelines rivals."""
        fields = attrs.asdict(self, recurse=False) | {
            "captures": len(self.captures),
            "scenario_keys": self.scenario_keys,
        }
        del fields["examples"], fields["pipelines"]
        fields["trackers"] = {name: own.tracker for name, own in self.tracked.items()}
        fields["beams"] = self.beams | {
            name: self.beams[own.pipeline] for name, own in self.tracked.items() if own.pipeline in self.beams
        }
        return to_plain({"rivals": self.rivals, **fields, "cancelled_gains": self.cancelled_gains()})
