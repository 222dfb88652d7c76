"""The option `try_effects`, which a refiner and a localizer share."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import attrs

import jrcup_framework as jf
from jrcup_framework.toolkit import Families

USUAL = (
    ("spherical-waves", {"name": "spherical-waves", "spreading": True}),
    ("beam-squint",),
    ({"name": "frequency-offset", "std_deg": 180}, "packet-phases"),
    ("packet-gains",),
    ({"name": "clock-drift", "std_s": 1e-6}, "packet-timing"),
    ("chain-jumps",),
    ({"name": "chain-delays", "std_s": 5e-9},),
    tuple(
        {"name": "band-response", "order": order, "sub_bands": sub_bands, "gain_std_db": 6, "phase_std_deg": 90}
        for order, sub_bands in [(3, 1), (5, 1), (9, 1), (0, 8), (5, 8), (5, 64)]
    ),
)
"""What `auto` looks for without being told."""


def families(given: Any) -> Families:
    """From a list of effects, each of which may be a list of rivals."""
    return _usual_families() if given is USUAL else _created(given)


@cache
def _usual_families() -> Families:
    """The same instances for every stage, so that what is prepared for them is shared."""
    return _created(USUAL)


def is_usual(family: Sequence[jf.Effect]) -> bool:
    """Whether these are effects that `auto` looks for."""
    return any(family is usual or repr(family) == repr(usual) for usual in _usual_families())


def _created(given: Any) -> Families:
    def listed(value: Any) -> Sequence[Any]:
        return value if isinstance(value, list | tuple) else [value]

    return tuple(
        tuple(jf.create(jf.Effect, effect) for effect in listed(family)) for family in listed(given) if listed(family)
    )


def try_effects_field(default: Any = USUAL) -> Any:
    return attrs.field(default=default, converter=families)
