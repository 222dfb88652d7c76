"""Random scenes of each kind of set-up, and random mixes of known, roughly known and unknown devices."""

from functools import partial

import numpy as np

import jrcup_framework as jf
from trials import run, summary, tried

ROOM = np.array([[-5, -5, 0], [5, 5, 4]])
RADIO = {"transmissions": 48, "subcarriers": 32, "subcarrier_spacing": 6e6, "fully_digital": True, "room": ROOM}
RADIO |= {"passive_ris": True, "ris_shape": (10, 10), "ris_spacing": 0.5, "tx_power": 0.1, "noise_power": 1e-14}
SURVEYED = {"known_ris_position": True, "known_yaw": True}


def on_the_walls(rng, count):
    """The positions and the Euler angles of devices on different walls, which roughly face the room's middle."""
    yaws = rng.permutation(4)[:count] * np.pi / 2
    outward, along = -np.column_stack([np.cos(yaws), np.sin(yaws)]), np.column_stack([-np.sin(yaws), np.cos(yaws)])
    places = np.column_stack([4.8 * outward + rng.uniform(-2, 2, (count, 1)) * along, rng.uniform(2, 3.5, count)])
    return places, np.outer(yaws + rng.uniform(-0.2, 0.2, count), [0, 0, 1])


def inside(rng, count=1):
    return rng.uniform([-3, -3, 0.7], [3, 3, 1.8], (count, 3))


def _scene(rng, bss, riss, ues=1):
    places, angles = on_the_walls(rng, bss + riss)
    scene = {"bs_positions": places[:bss], "bs_orientations": angles[:bss], "ue_positions": inside(rng, ues)}
    scene |= {"ris_position": places[bss:] if riss else None, "ris_orientation": angles[bss:] if riss else [0, 0, 0]}
    return RADIO | scene | {"clock_biases": rng.uniform(0, 1e-7, ues), "seed": int(rng.integers(2**31))}


def no_ris(rng):
    return _scene(rng, 2, 0) | {"bs_shape": (4, 4), "noise_power": 1e-10}


def unheard_ris(rng):
    return _scene(rng, 2, 1) | {
        "bs_shape": (4, 4),
        "noise_power": 1e-10,
        "channel": {"name": "line-of-sight", "ue_to_ris_scale": 0},
    }


def sidelink(rng):
    users = {"bs_positions": inside(rng), "bs_orientations": [0, 0, 0], "bs_shape": (1, 1), "known_bs_position": False}
    return _scene(rng, 0, 3) | SURVEYED | users


def monostatic(rng):
    clutter = {"name": "scatterers", "count": 4, "hops": ["ue_to_bs"]}
    own = {"monostatic": True, "bs_positions": None, "bs_orientations": [0, 0, 0], "bs_shape": (1, 1)}
    return _scene(rng, 0, 1) | SURVEYED | own | {"channel": clutter}


def star(rng):
    (bs,), (angles,) = on_the_walls(rng, 1)
    normal = -jf.model.rotation_matrix(angles)[:, 0]
    ues = np.outer([1, -1], normal) * rng.uniform(1.5, 3, (2, 1)) + np.cross(normal, [0, 0, 1]) * rng.uniform(
        -2, 2, (2, 1)
    )
    ris = {"ris_position": [0, 0, 2.5], "ris_orientation": np.add(angles, [0, 0, np.pi + rng.uniform(-0.2, 0.2)])}
    devices = {
        "bs_positions": bs,
        "bs_orientations": angles,
        "bs_shape": (4, 4),
        "ue_positions": np.add(ues, [0, 0, 1.2]),
    }
    return _scene(rng, 1, 1, 2) | SURVEYED | ris | devices | {"ris_transmitted_share": 0.5}


def one_subcarrier(rng):
    return _scene(rng, 1, 1) | SURVEYED | {"bs_shape": (4, 4), "subcarriers": 1, "transmissions": 128}


def any_mix(rng):
    """One or two BSs and UEs, and up to two RISs, each device known, roughly known or unknown."""
    bss, riss = rng.integers(1, 3), rng.integers(0, 3)
    fields = _scene(rng, bss, riss, rng.integers(1, 3)) | {"bs_shape": [(1, 1), (4, 4)][rng.integers(2)]}
    of_bss = rng.choice(3, bss, p=[0.6, 0.25, 0.15])
    fields |= {
        "known_bs_position": (of_bss < 2).tolist(),
        "known_bs_orientation": ((of_bss < 2) | (rng.random(bss) < 0.5)).tolist(),
    }
    fields["bs_position_std"] = np.outer(of_bss == 1, [10 ** rng.uniform(-2, 1)] * 3)
    if riss:
        of_riss = rng.choice(3, riss, p=[0.5, 0.25, 0.25])
        fields |= dict.fromkeys(SURVEYED, (of_riss < 2).tolist())
        rough = (of_riss == 1) * 10 ** rng.uniform(-2, 0)
        fields |= {"known_ris_position_std": np.outer(rough, [1] * 3), "known_ris_yaw_std": rough / 5}
        fields["ris_tilt_std"] = np.outer(rough / 20, [1, 1])
    return fields | {"known_ue_height": rng.random() < 0.2, "known_clock_bias": rng.random() < 0.1}


def scenario_of(kind, seed, max_bound=0.3):
    """Drawn until every array sees what it must, and the bound is finite and under `max_bound` in m."""
    rng = np.random.default_rng([seed, 33])
    while True:
        try:
            scenario = jf.Scenario(**kind(rng))
        except jf.InputError:
            continue
        if scenario.bounds().ue_positions.max() < max_bound:
            return scenario


def of_kind(seed, kind, max_bound=0.3):
    return tried(scenario_of(kind, seed, max_bound), seed)


def setups():
    """`auto` in each kind of set-up."""
    for kind in (no_ris, unheard_ris, sidelink, monostatic, star, one_subcarrier):
        yield {"set-up": kind.__name__.replace("_", " ")} | summary(run(partial(of_kind, kind=kind), 100))


def mixes():
    """`auto` in random mixes of known, roughly known and unknown devices, wherever the bound is finite."""
    trials = run(partial(of_kind, kind=any_mix, max_bound=np.inf), 500)
    yield summary(trials) | {
        "truth among the solutions": sum(trial.nearest < 5 * trial.nearest_std for trial in trials)
    }
