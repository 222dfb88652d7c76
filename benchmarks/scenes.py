"""Scenes for trying a pipeline away from the paper's: more BSs, and random rooms, poses, arrays and beams."""

import numpy as np

import jrcup_framework as jf


def with_bss(count):
    """The scenario keys for the first `count` of the paper's three BSs."""
    return {
        "bs_position_m": [[0, 5.01, 3], [0, -5, 3], [5, 0, 3]][:count],
        "bs_orientation_deg": [[0, 0, -90], [0, 0, 90], [0, 0, 180]][:count],
    }


def random_scenario(rng, snr_db=15.0, max_bound=0.2, **fixed):
    """A scenario whose UE bound is under `max_bound` m. Half of them tell the receiver the room."""
    while True:
        size = rng.uniform([6, 6, 2.5], [20, 20, 6])
        bs, ris, ue = rng.uniform(0, 1, (3, 3)) * size
        bs_yaw, ris_yaw = (np.arctan2(*(size / 2 - place)[1::-1]) + rng.uniform(-0.6, 0.6) for place in (bs, ris))
        bs_shape = rng.integers(4, 13, 2)
        subcarriers = int(rng.choice([16, 32, 48, 64]))
        transmissions = int(rng.choice([6, 9, 12, 16, 20, 25]))
        pilots = np.exp(2j * np.pi * rng.random((transmissions, subcarriers)))
        if rng.random() < 0.3:
            pilots[:, rng.random(subcarriers) < 0.25] = 0
        options = {
            "bs_positions": bs,
            "bs_orientations": [*rng.uniform(-0.2, 0.2, 2), bs_yaw],
            "ue_positions": ue,
            "ris_position": ris,
            "ris_orientation": [*rng.uniform(-0.3, 0.3, 2) * (rng.random() < 0.4), ris_yaw],
            "clock_biases": rng.uniform(-1e-6, 1e-6),
            "direct_phase": rng.uniform(0, 2 * np.pi),
            "reflected_phase": rng.uniform(0, 2 * np.pi),
            "bs_shape": bs_shape,
            "rf_shape": np.minimum(rng.integers(3, 7, 2), bs_shape),
            "fully_digital": rng.random() < 0.15,
            "ris_shape": rng.integers(6, 21, 2),
            "ris_spacing": rng.choice([0.1, 0.2, 0.25, 0.5], p=[0.3, 0.3, 0.3, 0.1]),
            "subcarriers": subcarriers,
            "subcarrier_spacing": rng.choice([1.5625e6, 3.125e6]),
            "transmissions": transmissions,
            "pilots": pilots,
            "beams": str(rng.choice(["random-structured", "random-unstructured", "dft"])),
            "room": [[0, 0, 0], size] if rng.random() < 0.5 else None,
            "seed": int(rng.integers(2**31)),
            "snr_db": snr_db,
        }
        try:
            scenario = jf.Scenario(**(options | fixed))
        except jf.InputError:
            continue
        if scenario.bounds().ue_positions.max() < max_bound:
            return scenario


def random_deployment(rng, more_ues=False, second_bs=False, known_tilt=True, **fixed):
    """At 20 dB, with a UE bound under 0.2 m. The added devices stand anywhere, so a BS may miss a path."""
    margin = np.array([2, 2, 0.5])
    while True:
        first, changes = random_scenario(rng, snr_db=20, max_bound=1), dict(fixed)
        places = np.vstack([first.ue_positions, first.bs_positions, first.ris_position])
        low, high = (places.min(0) - margin, places.max(0) + margin) if first.room is None else first.room
        if more_ues:
            changes["ue_positions"] = [first.ue_positions[0], *rng.uniform(low, high, (rng.integers(1, 3), 3))]
        if second_bs:
            place = rng.uniform(low, high)
            yaw = np.arctan2(*((low + high) / 2 - place)[1::-1])
            changes["bs_positions"] = [first.bs_positions[0], place]
            changes["bs_orientations"] = [first.bs_orientations[0], [0, 0, yaw]]
        if not known_tilt:
            changes["ris_orientation"] = np.add(first.ris_orientation, [*rng.uniform(-0.3, 0.3, 2), 0])
        try:
            scenario = first.replace(known_tilt=known_tilt, **changes)
        except jf.InputError:
            continue
        if scenario.bounds().ue_positions.max() < 0.2:
            return scenario


def random_echoes(rng):
    """At 25 dB, with one to four scatterers a hop, up to 2 m beyond what the devices span."""
    scenario = random_scenario(rng, snr_db=25)
    return with_echoes(scenario, int(rng.integers(1, 5)))


def random_coupling(rng):
    """At 25 dB, with a coupled RIS of up to 11 × 11 elements and −20 to 0 dBm."""
    ris = {"ris_shape": rng.integers(5, 12, 2), "ris_power": 10 ** rng.uniform(-5, -3)}
    return random_scenario(rng, snr_db=25, channel="mutual-coupling", **ris)


SMALL_RIS = {"ris_shape": (15, 15), "ris_spacing": 0.25}
LOW_BAND = {"ris_shape": (16, 16), "ris_spacing": 0.5, "carrier": 3.5e9}
WIDE_BAND = {"ris_shape": (32, 32), "ris_spacing": 0.5, "subcarriers": 64, "subcarrier_spacing": 6.25e6}
EXACT_WAVES = ["spherical-waves", "beam-squint"]
ONE_ANTENNA = {"bs_shape": (1, 1)}
SURVEYED = {"known_ris_position": True, "known_yaw": True}


def random_room(rng, ris_count=1, blocked=False, near=None, attempts=None, **fixed):
    """12 m square, with a 4 × 4 digital BS, passive RISs and 32 random profiles. The UE bound is under 0.2 m.

    The noise gives the RISs' paths 15 dB in a sample, on the geometric mean. Unless it is `blocked`, the direct path is
    that of free space in half of the rooms, up to 60 dB stronger, and in the others 0 to 20 dB above the RIS's. The
    devices stand 2 m apart or more, or the UE about `near` m from the RIS. None if so many `attempts` find no room.
    """
    size = np.array([12, 12, 4])
    while attempts != 0:
        bs, *riss, ue = rng.uniform([0, 0, 0.1], [1, 1, 0.9], (2 + ris_count, 3)) * size
        if near:
            ue = riss[0] + (ue - riss[0]) * near * rng.uniform(0.8, 1.2) / np.linalg.norm(ue - riss[0])
        bs_yaw, *yaws = (np.arctan2(*(size / 2 - place)[1::-1]) + rng.uniform(-0.5, 0.5) for place in (bs, *riss))
        options = {
            "bs_positions": bs,
            "bs_orientations": [*rng.uniform(-0.2, 0.2, 2), bs_yaw],
            "ue_positions": ue,
            "ris_position": riss,
            "ris_orientation": [[0, 0, yaw] for yaw in yaws],
            "clock_biases": rng.uniform(-1e-7, 1e-7),
            "bs_shape": (4, 4),
            "fully_digital": True,
            "passive_ris": True,
            "transmissions": 32,
            "room": [[0, 0, 0], size],
            "seed": int(rng.integers(2**31)),
            **SMALL_RIS,
        }
        try:
            scenario = jf.Scenario(**(options | fixed))
        except jf.InputError:
            continue
        hops = np.linalg.norm([[ue - bs, ue - ris, ris - bs] for ris in riss], axis=2)
        direct, incoming, outgoing = jf.model.free_space_gain(hops, scenario.carrier).T
        elements = [np.prod(own.ris_shape) for own in scenario.by_ris]
        reflected = np.exp(np.log(incoming * outgoing * np.sqrt(elements)).mean())
        scale = 1.0 if rng.random() < 0.5 else reflected / direct[0] * 10 ** rng.uniform(0, 1)
        if hops.min() < (near or 2.5) * 0.8 or not scenario.realization.line_of_sight_gains.all():
            continue
        scenario = scenario.replace(
            noise_power=scenario.tx_power * reflected**2 / 10**1.5,
            channel={"name": "line-of-sight", "ue_to_bs_scale": 0 if blocked else scale},
        )
        bounds = scenario.bounds()
        if bounds.ue_positions.max() < 0.2 and bounds.ris_positions.max() < 1:
            return scenario
        attempts = attempts and attempts - 1
    return None


FACTORY_RADIO = {
    "bs_shape": (8, 8),
    "fully_digital": True,
    "ris_shape": (16, 16),
    "ris_spacing": 0.25,
    "subcarriers": 128,
    "transmissions": 36,
    "tx_power": 0.1,
    "noise_power": 1.29e-13,
}


def concrete_room(rng, max_bound=0.01, **fixed):
    """6 to 20 m a side, with the factory's radio: 400 MHz at 60 GHz, or 246 MHz at 28 GHz.

    The BS and the RIS hang near two walls, 0.2 to 1 m under the ceiling. The receiver is told the room. Without
    echoes there is one solution in it, and the UE bound is under `max_bound` m, as in the factory.
    """
    while True:
        size = rng.uniform([6, 6, 2.7], [20, 20, 5])
        bs, ris = np.column_stack([rng.uniform(0.1, 0.9, (2, 2)) * size[:2], size[2] - rng.uniform(0.2, 1, 2)])
        bs[0], ris[1] = rng.uniform(0.05, 0.5, 2)
        carrier, spacing = [(60e9, 3.125e6), (28e9, 1.92e6)][rng.integers(2)]
        options = {
            "bs_positions": bs,
            "bs_orientations": [0, rng.uniform(0, 0.2), rng.uniform(-0.5, 0.1)],
            "ue_positions": rng.uniform([1, 1, 0.7], [*size[:2] - 0.3, 1.8]),
            "ris_position": ris,
            "ris_orientation": [0, 0, np.pi / 2 + rng.uniform(-0.2, 0.2)],
            "clock_biases": rng.uniform(0, 3e-7),
            "carrier": carrier,
            "subcarrier_spacing": spacing,
            "room": [[0, 0, 0], size],
            "channel": "room",
            "seed": int(rng.integers(2**31)),
        }
        try:
            scenario = jf.Scenario(**(FACTORY_RADIO | options | fixed))
        except jf.InputError:
            continue
        bounds = scenario.bounds()
        if bounds.ue_positions.max() < max_bound and bounds.solutions_in_room == 1:
            return scenario


def with_echoes(scenario, count):
    places = np.vstack([scenario.ue_positions, scenario.bs_positions, scenario.ris_position])
    box = [places.min(0) - 2, places.max(0) + 2]
    return scenario.replace(channel={"name": "scatterers", "count": count, "box": box, "base": scenario.channel})
