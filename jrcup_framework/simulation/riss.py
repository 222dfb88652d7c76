"""A scenario's RISs: none, one or several."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.fields import Array, checked_array
from ..model.propagation import Propagation, Rays

if TYPE_CHECKING:
    from .scenario import Scenario

PER_RIS = {
    "ris_position": 1,
    "ris_orientation": 1,
    "ris_shape": 1,
    "ris_spacing": 0,
    "ris_element_positions": 2,
    "ris_transmission_profiles": 2,
    "ris_transmitted_share": 0,
    "known_tilt": 0,
    "known_yaw": 0,
    "known_ris_position": 0,
    "ris_tilt_std": 1,
    "known_ris_yaw_std": 0,
    "known_ris_position_std": 1,
}
"""The fields that may have a value for each RIS, and the axes of one value."""


def checked_vector(value: Any, name: str) -> Array:
    return checked_array(value, name, (3,))


def checked_spacing(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (spacing := float(checked_array(value, name, ()))) > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return spacing


def checked_elements(value: Any, name: str) -> Array:
    return checked_array(value, name, ("N", 3))


def checked_position(value: Any, name: str) -> Array:
    """None, or an empty list, is no RIS at all."""
    return np.zeros((0, 3)) if value is None or not np.size(value) else checked_vector(value, name)


def checked_profiles(value: Any, name: str) -> Array:
    return checked_array(value, name, ("G", "N_R"), complex)


def checked_share(value: Any, name: str) -> float:
    if not 0 <= (share := float(checked_array(value, name, ()))) < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value}")
    return share


def each_alone(scenario: Scenario) -> tuple[Any, ...]:
    """They are not checked anew, as a RIS among others need not see every device.

    Channel models and beam designs always get one RIS. Without any, a stand-in lies between the first BS and UE, and
    its rays are dropped. So the rest of the channel and the beams are the same with and without a RIS.
    """
    alone = tuple(copy.copy(scenario) for _ in range(max(len(scenario.ris_positions), 1)))
    for name, axes in PER_RIS.items():
        if np.ndim(values := getattr(scenario, name)) > axes:
            for one, value in zip(alone, values, strict=False):
                object.__setattr__(one, name, value)
    if not len(scenario.ris_positions):
        between = 0.6 * scenario.bs_positions[0] + 0.4 * scenario.ue_positions[0]
        object.__setattr__(alone[0], "ris_position", between + 1e-3 * scenario.monostatic)
    return alone


def without_ris(rays: Propagation) -> Propagation:
    nothing = {"ue_to_ris": [Rays()] * len(rays.ue_to_ris), "ris_to_bs": [Rays()] * len(rays.ris_to_bs)}
    return attrs.evolve(rays, **nothing, scattering=None)  # type: ignore[arg-type]


def both_profiles(scenario: Scenario, designed: Array, index: int) -> tuple[Array, Array | None]:
    """What the scenario's one RIS reflects, and what it transmits, before amplification."""
    share, through = scenario.ris_transmitted_share, scenario.ris_transmission_profiles
    if through is None and share:
        phases = np.random.default_rng([scenario.seed, 5, index]).random(designed.shape)
        through = math.sqrt(share) * np.exp(2j * np.pi * phases)
    return math.sqrt(1 - share) * designed, through
