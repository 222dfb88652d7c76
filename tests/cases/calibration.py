"""Rooms and captures to calibrate on."""

import numpy as np

import jrcup_framework as jf
from antennas import room as room_with
from antennas import turned
from scenes import random_room


def with_ue_anywhere(scenario, rng, count):
    """The scenario with its UE at each of `count` places in the room that face both arrays, 2 m or more from them."""
    found = []
    while len(found) < count:
        place = rng.uniform([0, 0, 0.5], [12, 12, 3.5])
        try:
            changes = turned(rng) if scenario.setup.ue_array.size > 1 else {}
            moved = scenario.replace(ue_positions=place, clock_biases=rng.uniform(-1e-7, 1e-7), **changes)
        except jf.InputError:
            continue
        apart = min(np.linalg.norm(place - device) for device in (scenario.ris_position, *scenario.bs_positions))
        # A UE's array may have turned its back on the RIS.
        is_heard = not changes or moved.realization.line_of_sight_gains.all()
        if apart > 2 and is_heard and moved.scene.links(moved.setup).facing.min() > 0.2:
            found.append(moved)
    return found


def together(scenarios):
    """One scenario with all their UEs, whose bound is the joint one."""
    names = ["ue_positions", "clock_biases", *["ue_orientations"] * (scenarios[0].setup.ue_array.size > 1)]
    return scenarios[0].replace(**{name: [getattr(own, name)[0] for own in scenarios] for name in names})


def room(rng, antennas=None):
    """With the paper's antennas, or with those that `SETUPS` has under this name."""
    while True:
        scenario = room_with(rng, antennas) if antennas else random_room(rng)
        if scenario.scene.links(scenario.setup).facing.min() >= 0.3:
            return scenario


def surveyed_captures(scenario, rng, count):
    return [own.replace(known_ue_position=True).simulate(seed=rng) for own in with_ue_anywhere(scenario, rng, count)]


def phase_error_deg(gains, phases, array):
    """The RMS of what is missed, beyond a common phase and a slope."""
    missed = np.angle((ratio := np.ravel(1 if gains is None else gains) * np.exp(-1j * phases.ravel())) / ratio.mean())
    plane = np.vstack([np.ones(array.size), array.positions.T[1:]]).T
    return np.degrees((missed - plane @ np.linalg.lstsq(plane, missed)[0]).std())
