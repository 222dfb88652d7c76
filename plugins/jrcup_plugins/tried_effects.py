"""The option `try_effects`, which a refiner and a localizer share."""

from collections.abc import Sequence
from typing import Any

import attrs

import jrcup_framework as jf

Families = tuple[tuple[jf.Effect, ...], ...]
USUAL = (
    ("spherical-waves", {"name": "spherical-waves", "spreading": True}),
    ("beam-squint",),
    ({"name": "frequency-offset", "std_deg": 180}, "packet-phases"),
)
"""What `auto` looks for without being told."""


def families(given: Any) -> Families:
    """From a list of effects, each of which may be a list of rivals."""

    def listed(value: Any) -> Sequence[Any]:
        return value if isinstance(value, list | tuple) else [value]

    return tuple(
        tuple(jf.create(jf.Effect, own) for own in listed(family)) for family in listed(given) if listed(family)
    )


def try_effects_field(default: Any = USUAL) -> Any:
    return attrs.field(default=default, converter=families)
