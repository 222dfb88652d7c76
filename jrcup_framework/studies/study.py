"""What a comparison runs: pipelines, the points of a sweep, and each trial's seed."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import product
from typing import Any

import attrs

from ..errors import InputError, unknown_name
from ..interfaces import BeamDesign, BoundCalculator, Tracker
from ..io.plain import to_plain
from ..model.fields import number_field
from ..pipeline import Pipeline
from ..registry import REGISTRY, create
from ..simulation.scenario import Scenario
from ..toolkit.deadline import checked_time_limit
from .gospa import map_metrics
from .redraw import Redraw, check_against
from .rivals import named_pipelines
from .sources import Example, Recorded, Simulated
from .sweeps import SCENARIO, Point, Sweep, applied, checked_scenarios, checked_sweep, differing_fields, points_of
from .trials import BOUNDS_ALONE, Metric, PointRunner, is_reserved
from .walks import Tracked, WalkRunner, Walks

_GAINS = re.compile(
    r"(tx|total|ris|noise|ris_noise)_power(_dbm|_w)?|noise_(density_dbm_hz|figure_db)|(bs|rf|ris)_shape|passive_ris"
    r"|fully_digital|beams(\..*)?|channel\..*_scale"
)
"""The keys whose main effect is a gain in SNR."""


def _metrics(given: Any) -> dict[str, Metric]:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and callable(given[key]) for key in given):
        raise InputError(f'metrics must be like {{"rate": lambda scenario, capture, fix: 1.0}}, not {given!r:.60}')
    return dict(given)


def _designs(given: Any) -> dict[str, BeamDesign]:
    if not isinstance(given, Mapping):
        raise InputError(f'beams must be like {{"somp": "random-unstructured"}}, not {given!r:.60}')
    return {name: create(BeamDesign, design) for name, design in given.items()}


def _named(kind: Any, example: str, given: Any) -> dict[str, Any]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    pairs = listed.items() if isinstance(listed, Mapping) else [(None, scenario) for scenario in listed]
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
    """Empty for the bounds alone."""
    scenario: Any
    """One, several by label, or None for a study of `captures`."""
    captures: tuple[str, ...] = ()
    examples: Mapping[str, Example] = attrs.field(factory=dict)
    """Those of the `captures` that are held in memory, and are no files."""
    bounds: dict[str, BoundCalculator] = attrs.field(factory=dict, converter=_bounds)
    sweep: dict[str, Sweep] = attrs.field(factory=dict, converter=checked_sweep)
    metrics: dict[str, Metric] = attrs.field(factory=dict, converter=_metrics)
    beams: dict[str, BeamDesign] = attrs.field(factory=dict, converter=_designs)
    trackers: dict[str, Tracker] = attrs.field(factory=dict, converter=_trackers)
    redraw: tuple[Redraw, ...] = ()
    trials: int = number_field(whole=True, at_least=1)
    seed: int = number_field(whole=True, at_least=0)
    time_limit: float | None = attrs.field(default=None, converter=checked_time_limit)

    def __attrs_post_init__(self) -> None:
        walking = {scenario.trajectory is not None for scenario in self.scenarios.values()}
        if self.trackers and True not in walking:
            raise InputError(
                "trackers are compared on walks; give the scenario a trajectory, or use jf.track for files"
            )
        if True in walking and (False in walking or self.metrics or not self.pipelines):
            raise InputError("walks need a pipeline and a trajectory in every scenario, and take no metrics")
        self._check_columns()
        if self.captures:
            used = {"scenario": self.scenario, "beams": self.beams, "redraw": self.redraw, "bounds": self.bounds}
            unused = [name for name, value in used.items() if value]
            unused += [f"a sweep over {key}" for key in self.scenario_keys]
            if unused or not self.pipelines:
                cure = f"{unused[0]} does not apply; drop it" if unused else "give at least one pipeline"
                raise InputError(f"recorded captures cannot be changed and have no bound, so {cure}")
            return
        for name in self.beams.keys() - self.pipelines.keys():
            raise unknown_name("pipeline in beams", name, self.pipelines)
        if self.beams and any(key.partition(".")[0] == "beams" for key in self.sweep):
            raise InputError("the beams are swept, so no pipeline can have its own; drop one of the two")
        for scenario in self.scenarios.values():
            check_against(self.redraw, scenario, self._swept_fields)

    def _check_columns(self) -> None:
        users_columns = [*(key for key, axis in self.sweep.items() if axis.apply or key == SCENARIO), *self.metrics]
        for name in users_columns:
            if is_reserved(name) or name == SCENARIO or (name in self.metrics and name in self.sweep):
                raise InputError(f"the results have a column {name!r} already; choose another name")

    @cached_property
    def scenarios(self) -> dict[str, Scenario]:
        return checked_scenarios(self.scenario)

    @property
    def swept_values(self) -> dict[str, list[Any]]:
        """By key, with the labels of the scenarios first."""
        labels = {SCENARIO: list(self.scenarios)} if isinstance(self.scenario, Mapping) else {}
        return labels | {key: axis.values for key, axis in self.sweep.items()}

    @cached_property
    def _swept_fields(self) -> list[str]:
        """The scenario's keys that take several values, and the fields that the swept functions set."""
        fields = [key for key in self.scenario_keys if not self.sweep[key].apply]
        for (key, axis), base in product(self.sweep.items(), self.scenarios.values()):
            if axis.apply:
                fields += differing_fields([base, *(applied(key, axis, base, value) for value in axis.values)])
        return fields

    @property
    def tracked(self) -> dict[str, Tracked]:
        """Each tracker on each pipeline that has paths, by the name of its rows."""
        with_paths = [name for name, pipeline in self.pipelines.items() if pipeline.estimator is not None]
        return {
            f"{name} + {label}": Tracked(name, tracker)
            for name in with_paths
            for label, tracker in self.trackers.items()
        }

    @property
    def rivals(self) -> dict[str, Any]:
        """The pipeline behind each name in the rows."""
        tracked = {name: self.pipelines[tracked.pipeline] for name, tracked in self.tracked.items()}
        return self.pipelines | tracked if self.pipelines else {BOUNDS_ALONE: None}

    @property
    def scenario_keys(self) -> list[str]:
        """The swept keys that are not options of a pipeline's component."""
        return [
            key
            for key, axis in self.sweep.items()
            if axis.apply or not any(pipeline.places_of(key) for pipeline in self.pipelines.values())
        ]

    @cached_property
    def all_metrics(self) -> dict[str, Metric]:
        """With those of the map, where a scenario has walls or scatterers."""
        of_maps: dict[str, Metric] = {}
        for scenario in (
            map(self.scenario_at, points_of(self.swept_values)) if self.pipelines and self.scenarios else ()
        ):
            of_maps |= {} if scenario.trajectory else map_metrics(scenario)
        return of_maps | self.metrics

    def scenario_at(self, point: Point) -> Scenario:
        """The keys are set first, and then the functions apply in their order."""
        keys = {key: point.changes[key] for key in self.scenario_keys if not self.sweep[key].apply}
        scenario = self.scenarios[point.changes.get(SCENARIO, "")].replace(**keys)
        for key, axis in self.sweep.items():
            scenario = applied(key, axis, scenario, point.changes[key]) if axis.apply else scenario
        return scenario

    def runner(self, point: Point) -> PointRunner:
        options = {key: point.changes[key] for key in self.sweep if key not in self.scenario_keys}
        pipelines = {name: pipeline and pipeline.with_options(options) for name, pipeline in self.rivals.items()}
        if not self.scenarios:
            return PointRunner(Recorded(self.captures, self.examples), pipelines, [], self.time_limit, self.metrics)
        bounds = list(self.bounds.values()) or [create(BoundCalculator, "crlb")]
        source = Simulated(scenario := self.scenario_at(point), self.beams, self.redraw, bounds)
        if scenario.trajectory is not None:
            return WalkRunner(Walks(source, self.tracked), pipelines, list(self.bounds), self.time_limit)
        return PointRunner(source, pipelines, list(self.bounds), self.time_limit, self.all_metrics)

    def cancelled_gains(self) -> list[str]:
        """What would change the SNR, were that not held."""
        if "snr_db" not in self.sweep and all(
            scenario.snr_db in (None, math.inf) for scenario in self.scenarios.values()
        ):
            return []
        varied = [key for key in self._swept_fields if key not in self.sweep or len(self.sweep[key].values) > 1]
        keys = [
            key for key in dict.fromkeys(varied + differing_fields(self.scenarios.values())) if _GAINS.fullmatch(key)
        ]
        return [*keys, "the pipelines' own beams"] if self.beams and len(self.pipelines) > 1 else keys

    def describe(self) -> dict[str, Any]:
        """As plain data, from which `Results.replay` builds it again. The files call the pipelines rivals."""
        of_trackers = {name: self.beams.get(tracked.pipeline) for name, tracked in self.tracked.items()}
        return to_plain(
            {
                "rivals": self.rivals,
                "scenario": next(iter(self.scenarios.values()), None),
                "scenarios": self.scenarios if isinstance(self.scenario, Mapping) else {},
                "captures": len(self.captures),
                "sweep": self.swept_values,
                "scenario_keys": self.scenario_keys,
                "sweep_functions": {key: axis.apply for key, axis in self.sweep.items() if axis.apply},
                "metrics": list(self.all_metrics),
                "beams": self.beams | {name: design for name, design in of_trackers.items() if design},
                "trackers": {name: tracked.tracker for name, tracked in self.tracked.items()},
                "cancelled_gains": self.cancelled_gains(),
            }
            | {name: getattr(self, name) for name in ("bounds", "redraw", "trials", "seed", "time_limit")}
        )
