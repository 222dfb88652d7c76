"""The named scenarios, as the fields in which each differs from the defaults."""

import math
from typing import Any

_THERMAL = 10 ** (-17.4) / 1000
"""−174 dBm/Hz in W/Hz."""
_ONE_ANTENNA = {"bs_shape": (1, 1), "fully_digital": True, "bs_orientations": [0, 0, 0]}
_SURVEYED_RIS = {"passive_ris": True, "ris_spacing": 0.5, "known_ris_position": True, "known_yaw": True}
_EXACT_WAVES = ["spherical-waves", "beam-squint"]

NAMED: dict[str, dict[str, Any]] = {
    # Behind the figures of the JrCUP paper.
    "paper": {
        "bs_positions": [0, 5.01, 3],
        "bs_orientations": [0, 0, -math.pi / 2],
        "ue_positions": [3, 2, 1],
        "ris_position": [-5.01, 0, 3],
        "clock_biases": 1e-7,
        "direct_phase": 2.6202265327,
        "reflected_phase": -1.7572530336,
        "room": [[-6, -6, 0], [6, 6, 4]],
        "beams": "paper",
    },
    # Keykhosravi, Keskin, Seco-Granados and Wymeersch (arXiv 2011.02391), with the UE at their r = 10 m.
    "keykhosravi": {
        **_ONE_ANTENNA,
        **_SURVEYED_RIS,
        "bs_positions": [5, 5, 0],
        "ue_positions": [-10 / math.sqrt(2), 10 / math.sqrt(2), -10],
        "ris_position": [0, 0, 0],
        "ris_orientation": [0, 0, math.pi / 2],
        "ris_shape": (64, 64),
        "clock_biases": 1e-7,
        "carrier": 30e9,
        "subcarriers": 3000,
        "subcarrier_spacing": 120e3,
        "transmissions": 256,
        "total_power": 0.1,
        "noise_density_dbm_hz": -174,
        "noise_figure_db": 8,
    },
    # The places and the RIS of Zheng, Chen, Ballal, Wymeersch and Al-Naffouri (ICASSP 2023). The radio is ours.
    "zheng": {
        **_ONE_ANTENNA,
        **_SURVEYED_RIS,
        "bs_positions": [5, 0, 3],
        "ue_positions": [-2.5, 2.5, 0],
        "ris_position": [0, -5, 2.5],
        "ris_orientation": [0, 0, math.pi / 2],
        "ris_shape": (64, 64),
        "clock_biases": 1e-7,
        "subcarriers": 128,
        "transmissions": 32,
        "tx_power": 1e-3,
        "noise_power": _THERMAL * 3.125e6 * 10**0.8,
    },
    "blocked-near-field": {
        **_ONE_ANTENNA,
        **_SURVEYED_RIS,
        "bs_positions": [5, 3, 2.5],
        "ue_positions": [1.7, -0.8, 1.2],
        "ris_position": [0, 0, 2],
        "ris_shape": (32, 32),
        "clock_biases": 1e-7,
        "transmissions": 64,
        "noise_power": _THERMAL * 3.125e6 * 10**0.8,
        "room": [[0, -4, 0], [6, 4, 3]],
        "channel": {"name": "line-of-sight", "ue_to_bs_scale": 0},
        "effects": _EXACT_WAVES,
    },
    "two-riss": {
        "bs_positions": [0, 5.01, 3],
        "bs_orientations": [0, 0, -math.pi / 2],
        "ue_positions": [-2, -3, 1],
        "ris_position": [[-5.01, 0, 3], [5, -1, 2]],
        "ris_orientation": [[0, 0, 0], [0, 0, math.radians(170)]],
        "ris_shape": [(15, 15), (12, 10)],
        "ris_spacing": [0.1, 0.25],
        "clock_biases": 1e-7,
        "transmissions": 32,
        "room": [[-6, -6, 0], [6, 6, 4]],
    },
}
KEYKHOSRAVI_BY_SUBCARRIER = {"tx_power": 0.1 / 3000, "noise_power": _THERMAL * 120e3 * 10**0.8}
"""What scenario files of format 1 and the league hold fixed in that scenario, in place of its link budget."""
_SWEPT = NAMED["paper"] | {"transmissions": 64, "beams": "random-unstructured"}
_SMALL = _ONE_ANTENNA | _SURVEYED_RIS | {"ris_shape": (16, 16), "transmissions": 32, "room": [[-6, -6, 0], [6, 6, 4]]}
_SMALL |= {"tx_power": 0.1, "noise_power": _THERMAL * 3.125e6 * 10**0.8, "clock_biases": 1e-7}
NAMED |= {
    # The field's most usual set-up: one antenna at each end, and a passive RIS that was surveyed.
    "one-antenna": _SMALL | {"bs_positions": [-2, 3, 3], "ue_positions": [-2.5, -1.5, 1], "ris_position": [-5, 0, 2.5]},
    # Two BSs with arrays, whose directions cross.
    "no-ris": NAMED["paper"]
    | {
        "bs_positions": [[0, 5.01, 3], [-5, 0, 3]],
        "bs_orientations": [[0, 0, -math.pi / 2], [0, 0, 0]],
        "ris_position": None,
        "bs_shape": (4, 4),
        "fully_digital": True,
        "beams": "random-unstructured",
    },
    # Two users of unknown place with one antenna each, and three surveyed RISs. The "BS" is the one that receives.
    "sidelink": _SMALL
    | {
        "bs_positions": [1, 2, 1.5],
        "known_bs_position": False,
        "ue_positions": [-1.5, -2, 1],
        "ris_position": [[-4, 0, 3], [4, 0, 2.5], [0, 4, 3]],
        "ris_orientation": [[0, 0, 0], [0, 0, math.pi], [0, 0, -math.pi / 2]],
        "room": [[-4, -4, 0], [4, 4, 4]],
        "transmissions": 64,
    },
    # One device that hears its own signal by way of a surveyed RIS, beside a leak and static clutter.
    "monostatic": _SMALL
    | {
        "monostatic": True,
        "ue_positions": [-2, 1, 1.2],
        "ris_position": [-5, 0, 2.5],
        "ris_spacing": 0.25,
        "channel": {"name": "scatterers", "count": 4, "hops": ["ue_to_bs"]},
    },
    # A surveyed RIS that transmits half of the power, with a UE on each side.
    "star": _SMALL
    | {
        "bs_positions": [3, 3, 3],
        "ue_positions": [[2, -1.5, 1], [-2, 1, 1.2]],
        "ris_position": [0, 0, 2.5],
        "ris_transmitted_share": 0.5,
    },
    # No delay is measured, so the place is where the direction at the BS crosses the one at a surveyed RIS.
    "one-subcarrier": _SMALL
    | {
        "bs_positions": [0, 5, 3],
        "bs_orientations": [0, 0, -math.pi / 2],
        "bs_shape": (4, 4),
        "ue_positions": [-1, 0, 1],
        "ris_position": [-5, 0, 2.5],
        "subcarriers": 1,
        "transmissions": 128,
    },
    # The paper's room. The BS sends 64 random beams to a UE with one antenna.
    "swept-downlink": _SWEPT | {"downlink": True, "tx_power": 0.1},
    # A UE with a 4 × 4 array sends 64 random beams from a place where the paper's deployment is blind.
    "ue-array": _SWEPT
    | {
        "bs_shape": (4, 4),
        "fully_digital": True,
        "ue_shape": (4, 4),
        "ue_positions": [-2, -3, 1],
        "ue_orientations": [math.radians(angle) for angle in (10, -60, 105)],
    },
}
