"""What a scenario's fields must hold together."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.fields import MAX_VALUES, Array
from ..model.geometry import rotation_matrix
from ..model.motion import check_times
from .beams import arrays_of
from .riss import PER_RIS

if TYPE_CHECKING:
    from .scenario import Scenario

_COINCIDE = 1e-6
"""In m."""


def check_sizes(scenario: Scenario) -> None:
    for name in ("bs_positions", "bs_orientations"):
        if getattr(scenario, name) is None:
            raise InputError(f"{name} must be given")
    bs_count, ue_count, ris_count = len(scenario.bs_positions), len(scenario.ue_positions), len(scenario.ris_positions)
    for name, axes in PER_RIS.items():
        if ris_count and np.ndim(value := getattr(scenario, name)) > axes and len(value) != ris_count:
            raise InputError(f"{name} has {len(value)} rows for {ris_count} RISs")
    for name in ("known_bs_position", "known_bs_orientation"):
        if np.size(flags := getattr(scenario, name)) not in (1, bs_count):
            raise InputError(f"{name} has {len(flags)} flags for {bs_count} BSs")
    if scenario.monostatic and (ue_count > 1 or scenario.downlink):
        raise InputError("monostatic is for one device, whose bs_array receives; give one UE, and no downlink")
    if len(scenario.bs_orientations) != bs_count:
        raise InputError(f"bs_orientations has {len(scenario.bs_orientations)} rows for {bs_count} BSs")
    if len(scenario.clock_biases) not in (1, ue_count):
        raise InputError(f"clock_biases has {len(scenario.clock_biases)} values for {ue_count} UEs")
    if abs(scenario.clock_biases).max() >= 1:
        raise InputError("clock_biases is a second or more, which looks like ns; give it in s, such as 100e-9")
    if scenario.snr_db is not None and 300 < scenario.snr_db < math.inf:
        raise InputError("snr_db must be at most 300, or infinite for noiseless data")
    waypoints = None if scenario.trajectory is None else scenario.trajectory.waypoints
    for name, rows in {"ue_velocities": scenario.ue_velocities, "the trajectory's waypoints": waypoints}.items():
        if rows is not None and len(rows) != ue_count:
            raise InputError(f"{name} are given for {len(rows)} UEs, but there are {ue_count}")
    if scenario.transmission_times is not None and scenario.transmission_interval is not None:
        raise InputError("transmission_times and transmission_interval say the same; give only one of them")
    check_times(scenario.transmission_times, scenario.transmissions)
    grid = (scenario.transmissions, scenario.subcarriers)
    if scenario.pilots is not None and scenario.pilots.shape not in ((1, *grid), (ue_count, *grid)):
        raise InputError(f"pilots has shape {scenario.pilots.shape}, not (transmissions, subcarriers) = {grid}")
    if len(scenario.ue_orientations) not in (1, ue_count):
        raise InputError(f"ue_orientations has {len(scenario.ue_orientations)} rows for {ue_count} UEs")
    if scenario.ue_rf_chains and not scenario.downlink:
        raise InputError("ue_rf_chains is for a UE that receives; set downlink to true, or leave it out")
    if scenario.swept_combiner and (scenario.ue_rf_chains is None if scenario.downlink else scenario.fully_digital):
        cure = "give ue_rf_chains" if scenario.downlink else "set fully_digital to false"
        raise InputError(f"swept_combiner is true, but the receiver has an RF chain for each element; {cure}")
    bs, _, ue = arrays_of(scenario)
    chains = bs.size if scenario.fully_digital else math.prod(scenario.rf_shape)
    receiver, chains = (ue, scenario.ue_rf_chains or ue.size) if scenario.downlink else (bs, chains)
    beams = receiver.size * chains * (scenario.transmissions if scenario.swept_combiner else 1)
    for alone in scenario.by_ris:
        for name, size in [
            ("transmissions × subcarriers × RF chains × links", math.prod(grid) * chains * bs_count * ue_count),
            ("bs_shape × RF chains", beams * bs_count),
            ("ris_shape × transmissions", arrays_of(alone).ris.size * alone.transmissions),
            ("ue_shape × bs_shape", ue.size * bs.size),
        ]:
            if size > MAX_VALUES:
                raise InputError(f"{name} is {size:,}, past the limit of {MAX_VALUES:,}; make it smaller")
    for name, flag, known in [
        ("bs_position_std", "known_bs_position", scenario.known_bs_position),
        ("bs_orientation_std", "known_bs_orientation", scenario.known_bs_orientation),
        ("ris_tilt_std", "known_tilt", scenario.known_tilt),
        ("known_ris_yaw_std", "known_yaw", scenario.known_yaw),
        ("known_ris_position_std", "known_ris_position", scenario.known_ris_position),
        ("known_ue_position_std", "known_ue_position", scenario.known_ue_position or scenario.known_ue_height),
        ("known_clock_bias_std", "known_clock_bias", scenario.known_clock_bias),
        ("known_ue_orientation_std", "known_ue_orientation", scenario.known_ue_orientation),
    ]:
        if getattr(scenario, name).any() and not np.any(known):
            raise InputError(f"{name} is given, but the receiver is not told that value; set {flag} to true")


def check_geometry(scenario: Scenario, ues: Array) -> None:
    """With UEs at these places (n, 3). Of several BSs or RISs, one that is turned away only loses that path."""
    bss, riss = ues if scenario.monostatic else scenario.bs_positions, scenario.ris_positions
    bs_normals = np.resize(rotation_matrix(scenario.bs_orientations)[..., 0], bss.shape)
    ris_normals = rotation_matrix([alone.ris_orientation for alone in scenario.by_ris])[: len(riss), :, 0]
    transmits = [
        bool(alone.ris_transmitted_share) or alone.ris_transmission_profiles is not None for alone in scenario.by_ris
    ]

    def in_front(arrays: Array, normals: Array, devices: Array, names: str) -> Array:
        """(arrays, devices)"""
        offsets = devices - arrays[:, None]
        if (abs(offsets).max(-1) < _COINCIDE).any() and not (
            scenario.monostatic and "bs_positions" in names and "ue_" in names
        ):
            raise InputError(f"{names} coincide; move the devices apart")
        return np.vecdot(offsets, normals[:, None]) > 0

    bs_array, _, ue_array = arrays_of(scenario)
    bs_all_around, ue_all_around = (array.size == 1 or not array.is_flat for array in (bs_array, ue_array))
    ue_at_bs = in_front(bss, bs_normals, ues, "ue_positions and bs_positions") | bs_all_around | scenario.monostatic
    ris_at_bs = in_front(bss, bs_normals, riss, "ris_position and bs_positions") | bs_all_around
    # The places of a walk come in rounds of all UEs.
    ue_normals = np.resize(rotation_matrix(scenario.ue_orientations)[..., 0], ues.shape)
    at_ue = (
        np.hstack(
            [
                in_front(ues, ue_normals, bss, "ue_positions and bs_positions") | scenario.monostatic,
                in_front(ues, ue_normals, riss, "ue_positions and ris_position"),
            ]
        )
        | ue_all_around
    )
    ue_at_ris = (
        in_front(riss, ris_normals, ues, "ue_positions and ris_position") | np.array(transmits)[: len(riss), None]
    )
    bs_at_ris = in_front(riss, ris_normals, bss, "ris_position and bs_positions")
    for visible, slip, orientation in [
        (ue_at_bs.any(0), "ue_positions puts a UE behind the BS", "bs_orientations"),
        (ris_at_bs.any(0), "ris_position is behind the BS", "bs_orientations"),
        (ue_at_ris.any(0), "ue_positions puts a UE behind the RIS", "ris_orientation"),
        (bs_at_ris.any(1), "bs_positions is behind the RIS", "ris_orientation"),
        (at_ue[:, : len(bss)].any(1), "bs_positions is behind a UE's array", "ue_orientations"),
        (at_ue[:, len(bss) :].any(1), "ris_position is behind a UE's array", "ue_orientations"),
    ]:
        if not visible.all() and (len(riss) or "ris" not in slip.lower()):
            raise InputError(f"{slip}, which faces its local +x; move it or change {orientation}")
