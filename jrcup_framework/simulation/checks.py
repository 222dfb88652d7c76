"""What a scenario's fields must hold together."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.fields import MAX_VALUES, Array
from ..model.geometry import rotation_matrix
from ..model.motion import check_times

if TYPE_CHECKING:
    from .scenario import Scenario

_COINCIDE = 1e-6
"""In m."""


def check_sizes(scenario: Scenario) -> None:
    bs_count, ue_count = len(scenario.bs_positions), len(scenario.ue_positions)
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
    chains = math.prod(scenario.bs_shape if scenario.fully_digital else scenario.rf_shape)
    for own in scenario.by_ris:
        for name, size in [
            ("transmissions × subcarriers × RF chains × links", math.prod(grid) * chains * bs_count * ue_count),
            ("bs_shape × RF chains", math.prod(own.bs_shape) * chains * bs_count),
            ("ris_shape × transmissions", math.prod(own.ris_shape) * own.transmissions),
        ]:
            if size > MAX_VALUES:
                raise InputError(f"{name} is {size:,}, past the limit of {MAX_VALUES:,}; make it smaller")
    for name, flag, known in [
        ("ris_tilt_std", "known_tilt", scenario.known_tilt),
        ("known_ris_yaw_std", "known_yaw", scenario.known_yaw),
        ("known_ris_position_std", "known_ris_position", scenario.known_ris_position),
        ("known_ue_position_std", "known_ue_position", scenario.known_ue_position or scenario.known_ue_height),
        ("known_clock_bias_std", "known_clock_bias", scenario.known_clock_bias),
    ]:
        if getattr(scenario, name).any() and not np.any(known):
            raise InputError(f"{name} is given, but the receiver is not told that value; set {flag} to true")


def check_geometry(scenario: Scenario, ues: Array) -> None:
    """With UEs at these places (n, 3). Of several BSs or RISs, one that is turned away only loses that path."""
    bss, riss = scenario.bs_positions, scenario.ris_positions
    bs_normals = rotation_matrix(scenario.bs_orientations)[..., 0]
    ris_normals = rotation_matrix([own.ris_orientation for own in scenario.by_ris])[..., 0]

    def in_front(arrays: Array, normals: Array, devices: Array, names: str) -> Array:
        """(arrays, devices)"""
        offsets = devices - arrays[:, None]
        if (abs(offsets).max(-1) < _COINCIDE).any():
            raise InputError(f"{names} coincide; move the devices apart")
        return np.vecdot(offsets, normals[:, None]) > 0

    one_antenna = scenario.bs_shape == (1, 1)
    ue_at_bs = in_front(bss, bs_normals, ues, "ue_positions and bs_positions") | one_antenna
    ris_at_bs = in_front(bss, bs_normals, riss, "ris_position and bs_positions") | one_antenna
    ue_at_ris = in_front(riss, ris_normals, ues, "ue_positions and ris_position")
    bs_at_ris = in_front(riss, ris_normals, bss, "ris_position and bs_positions")
    for visible, slip, orientation in [
        (ue_at_bs.any(0), "ue_positions puts a UE behind the BS", "bs_orientations"),
        (ris_at_bs.any(0), "ris_position is behind the BS", "bs_orientations"),
        (ue_at_ris.any(0), "ue_positions puts a UE behind the RIS", "ris_orientation"),
        (bs_at_ris.any(1), "bs_positions is behind the RIS", "ris_orientation"),
    ]:
        if not visible.all():
            raise InputError(f"{slip}, which faces its local +x; move it or change {orientation}")
