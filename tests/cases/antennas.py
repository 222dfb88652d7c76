"""Real antennas at both ends, in random rooms: swept beams, the downlink, a UE's array, a cylinder and patterns."""

import numpy as np
from scipy.spatial.transform import Rotation

import jrcup_framework as jf
from scenes import EXACT_WAVES, random_room

WAVELENGTH = jf.model.SPEED_OF_LIGHT / 28e9
UNDECLARED_WAVES = [{"name": name, "receiver": "unaware"} for name in EXACT_WAVES]


def cylinder(around=12, rings=4):
    """(elements, 3) in m, half a wavelength apart."""
    angles, heights = np.meshgrid(np.arange(around) * 2 * np.pi / around, np.arange(rings) - (rings - 1) / 2)
    radius = around / (2 * np.pi)
    return WAVELENGTH / 2 * np.stack([radius * np.cos(angles), radius * np.sin(angles), heights], -1).reshape(-1, 3)


def patterns(rng, elements=16, receiver="aware"):
    """Each element's phase differs by 15° and its gain by 1 dB, smoothly over the directions."""
    azimuths, elevations = np.radians(np.arange(-180, 180, 5)), np.radians(np.arange(-90, 91, 5))
    level = np.cos(elevations)
    vectors = np.stack(
        np.broadcast_arrays(*(level * own(azimuths)[:, None] for own in (np.cos, np.sin)), np.sin(elevations))
    )
    weights = rng.standard_normal((elements, 3, 2)) @ [np.log(10) / 20, 1j * np.radians(15)]
    grid = {"azimuths": azimuths, "elevations": elevations}
    table = np.exp(np.tensordot(weights, vectors, 1))
    return {"name": "pattern-table", "device": "bs", "table": table, "receiver": receiver, **grid}


def turned(rng):
    return {"ue_shape": (4, 4), "ue_orientations": Rotation.random(random_state=rng).as_euler("xyz")}


SWEPT = {"bs_shape": (8, 8), "fully_digital": False, "rf_shape": (1, 1)}
SETUPS = {
    "a swept BS with one RF chain": lambda rng: SWEPT | {"swept_combiner": True},
    "a downlink to one antenna": lambda rng: SWEPT | {"downlink": True},
    "a downlink to a 4 x 4 UE": lambda rng: SWEPT | {"downlink": True} | turned(rng),
    "an uplink with beams at the UE": turned,
    "a cylinder": lambda rng: {"bs_element_positions": cylinder()},
    "declared element patterns": lambda rng: {"effects": [patterns(rng)]},
    "one chain at both ends": lambda rng: SWEPT | {"bs_shape": (4, 4), "swept_combiner": True} | turned(rng),
}


def room(rng, name, active=False):
    """With one solution, and 64 random beams and profiles. With an `active` RIS the SNR is 15 dB."""
    while True:
        scenario = random_room(rng, attempts=1, beams="random-unstructured", transmissions=64, **SETUPS[name](rng))
        if scenario and scenario.bounds().solutions_in_room == 1:
            return scenario.replace(passive_ris=False, channel="line-of-sight", snr_db=15) if active else scenario
