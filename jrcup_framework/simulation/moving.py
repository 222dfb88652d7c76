"""The Doppler shifts that moving UEs add to the rays of any channel."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import attrs
import numpy as np

from ..errors import JrcupWarning
from ..model.fields import Array
from ..model.motion import doppler_shifts, leakage_warning
from ..model.propagation import Propagation, Rays

if TYPE_CHECKING:
    from .scenario import Scenario


def transmission_times(scenario: Scenario) -> Array | None:
    interval = scenario.transmission_interval
    return scenario.transmission_times if interval is None else interval * np.arange(scenario.transmissions)


def with_motion(scenario: Scenario, propagations: list[Propagation]) -> list[Propagation]:
    """For the rays of each RIS. Warns of shifts that the signal will not show, or that are beyond its model."""
    has_times, velocities = transmission_times(scenario) is not None, scenario.ue_velocities
    # On a trajectory the velocities have a use even where a burst takes no time.
    if velocities is not None and (has_times or scenario.trajectory is None):

        def moved(hops: tuple[Rays, ...]) -> list[Rays]:
            return [
                attrs.evolve(rays, dopplers=rays.dopplers + doppler_shifts(rays.departures, velocity, scenario.carrier))
                for rays, velocity in zip(hops, velocities, strict=False)
            ]

        propagations = [
            attrs.evolve(propagation, ue_to_bs=map(moved, propagation.ue_to_bs), ue_to_ris=moved(propagation.ue_to_ris))
            for propagation in propagations
        ]
    hops = [
        rays
        for propagation in propagations
        for row in (*propagation.ue_to_bs, propagation.ue_to_ris, propagation.ris_to_bs)
        for rays in row
    ]
    dopplers = np.concatenate([[], *(rays.dopplers for rays in hops)])
    if dopplers.any() and not has_times:
        message = "something moves, but the burst takes no time and shows no Doppler shift; give transmission_interval"
        warnings.warn(message, JrcupWarning, stacklevel=2)
    elif message := leakage_warning(dopplers, scenario.subcarrier_spacing):
        warnings.warn(message, JrcupWarning, stacklevel=2)
    return propagations
