"""The points of a comparison: swept keys, swept functions of the scenario, and labelled scenarios."""

import json
import numbers
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import attrs

from ..errors import InputError
from ..io.plain import holds_objects, to_plain
from ..simulation.scenario import Scenario

SCENARIO = "scenario"
"""The column that holds the labels of several scenarios."""


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else [values]


@attrs.frozen(eq=False)
class Sweep:
    """Any x axis for `compare`. Its key in `sweep` names the column and the axis."""

    values: list[Any] = attrs.field(converter=_listed)
    """The places along the axis. Numbers give a curve."""
    apply: Callable[[Scenario, Any], Scenario] | None = attrs.field(default=None)
    """`apply(scenario, value)` gives the scenario at one place. Without it, the key is one for `Scenario.replace`."""

    def __attrs_post_init__(self) -> None:
        if self.apply is not None and not callable(self.apply):
            raise InputError(f"a Sweep takes its values and a function (scenario, value), not {self.apply!r:.60}")


class Point(NamedTuple):
    """One combination of swept values."""

    changes: dict[str, Any]
    labels: dict[str, Any]
    """What stands for each value in the tables, by column: the number itself, or else text."""


def checked_sweep(given: Any) -> dict[str, Sweep]:
    if not isinstance(given, Mapping):
        raise InputError(f'sweep must be like {{"snr_db": [0, 10]}}, not {given!r:.60}')
    sweep = {str(key): axis if isinstance(axis, Sweep) else Sweep(axis) for key, axis in given.items()}
    for key, axis in sweep.items():
        if not axis.values:
            raise InputError(f"the sweep over {key} has no values; give at least one")
    return sweep


def checked_scenarios(given: Any) -> dict[str, Scenario]:
    """By label. One scenario alone has the empty label, and None gives none."""
    labelled = {} if given is None else dict(given) if isinstance(given, Mapping) else {"": given}
    if isinstance(given, Mapping) and not (given and all(isinstance(key, str) and key.strip() for key in given)):
        raise InputError('each scenario needs a label, as in {"active": one, "passive": other}')
    for scenario in labelled.values():
        if not isinstance(scenario, Scenario):
            raise InputError(f"scenario must be a Scenario, as from load_scenario, not {scenario!r:.60}")
    return labelled


def applied(key: str, axis: Sweep, scenario: Scenario, value: Any) -> Scenario:
    if axis.apply is None:
        return scenario.replace(**{key: value})
    if not isinstance(changed := axis.apply(scenario, value), Scenario):
        raise InputError(f"the function of the sweep over {key} must return a Scenario, not {changed!r:.60}")
    return changed


def differing_fields(scenarios: Iterable[Scenario]) -> list[str]:
    plain = [to_plain(scenario) for scenario in scenarios]
    return [name for name in plain[0] if len({repr(fields[name]) for fields in plain}) > 1] if plain else []


def column_of(key: str) -> str:
    """A swept key's column. The rows have a `seed` of their own."""
    return "scenario_seed" if key == "seed" else key


def _labels(key: str, values: list[Any]) -> list[Any]:
    plain = [to_plain(value) for value in values]
    if any(item in plain[:index] and not holds_objects(item) for index, item in enumerate(plain)):
        raise InputError(f"the sweep over {key} holds a value twice; keep one")
    if key == SCENARIO or all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values):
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
