"""The link budget as papers state it, and the values for each subcarrier that follow from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs

from ..errors import InputError
from ..options import option_keys, to_si

if TYPE_CHECKING:
    from .scenario import Scenario

THERMAL_DBM_HZ = -174.0
BUDGET = {
    "subcarrier_spacing": ("bandwidth",),
    "tx_power": ("total_power",),
    "noise_power": ("noise_density_dbm_hz", "noise_figure_db"),
}
"""Each field that holds for one subcarrier, and the fields of the whole band that replace it."""


def for_each_subcarrier(scenario: Scenario) -> dict[str, float]:
    """The fields that the scenario's budget sets."""
    values, fields = {}, attrs.fields_dict(type(scenario))
    if scenario.bandwidth is not None:
        values["subcarrier_spacing"] = scenario.bandwidth / scenario.subcarriers
    if scenario.total_power is not None:
        values["tx_power"] = scenario.total_power / scenario.subcarriers
    density, figure = scenario.noise_density_dbm_hz, scenario.noise_figure_db
    if density is not None or figure is not None:
        in_one_hertz = float(to_si("_dbm", (THERMAL_DBM_HZ if density is None else density) + (figure or 0)))
        values["noise_power"] = in_one_hertz * values.get("subcarrier_spacing", scenario.subcarrier_spacing)
    if values.get("subcarrier_spacing", math.inf) < 1e3:
        raise InputError("bandwidth leaves under 1 kHz for each subcarrier; give it in Hz, such as 100e6")
    for name, value in values.items():
        if (given := getattr(scenario, name)) != fields[name].default and not math.isclose(given, value):
            raise InputError(f"{name} is for each subcarrier, and follows from {' and '.join(BUDGET[name])}; drop one")
    return values


def with_counterparts(scenario: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The `changes`, with what they replace: a value for each subcarrier ends its budget, and a budget sets it anew."""
    names = {key: name for name, key in option_keys(type(scenario)).items()}
    given, more = {names.get(key, key): value for key, value in changes.items()}, dict[str, Any]()
    for name, budget in BUDGET.items():
        if name in given:
            more |= {field: None for field in budget if field not in given}
        elif any(given.get(field, getattr(scenario, field)) is not None for field in budget):
            more[name] = attrs.fields_dict(type(scenario))[name].default
    return {**changes, **more}
