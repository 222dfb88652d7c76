"""Where to put a RIS: candidate places, ranked by the floor that each would cover."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.fields import Array, checked_array
from ..simulation.scenario import Scenario
from .maps import floor_map


def rank_ris_places(
    scenario: Scenario, places: Iterable[Any], under: float, *, points: int = 30, **options: Any
) -> pd.DataFrame:
    """One row for each place, best first, with the `share` of the floor on which the UE's bound is `under` so many m.

    Args:
        scenario: With a `room`, or give `area`. Its first RIS is moved, and keeps its tilt. The noise power stays as it
            is, so `snr_db` must not be set.
        places: Each is `(x, y, z, yaw)` in m and degrees.
        options: Those of `floor_map`, as `points` is.
    """
    if not scenario.has_ris:
        raise InputError("the scenario has no RIS to move; give it one at any place")
    if scenario.snr_db is not None:
        raise InputError("snr_db would cancel what a better place gains; leave it out and give noise_power_w")
    if scenario.room is None and options.get("area") is None:
        raise InputError("the places must be judged on one floor; give the scenario room_m, or give area")
    records: list[dict[str, Any]] = []
    for x, y, z, yaw in checked_array(list(places), "places", ("n", 4), stacked=True).tolist():
        record: dict[str, Any] = {
            "x_m": x,
            "y_m": y,
            "z_m": z,
            "yaw_deg": yaw,
            "share": 0.0,
            "median_bound_m": np.inf,
            "problem": "",
        }
        try:
            moved = _with_ris_at(scenario, np.array([x, y, z]), np.radians(yaw))
        except InputError as error:
            records.append(record | {"problem": str(error)})
            continue
        floor = floor_map(moved, points=points, **{"height": scenario.ue_positions[0, 2]} | options)
        median = np.median(np.nan_to_num(floor.ue_bound, nan=np.inf, posinf=np.inf))
        records.append(record | {"share": floor.share_under(under), "median_bound_m": median})
    return pd.DataFrame(records).sort_values(["share", "median_bound_m"], ascending=[False, True], kind="stable")


def _with_ris_at(scenario: Scenario, position: Array, yaw: float) -> Scenario:
    positions, orientations = scenario.scene.ris_positions.copy(), scenario.scene.ris_orientations.copy()
    positions[0], orientations[0, 2] = position, yaw
    # The map moves the first UE anyway. Until then it stands where it faces both arrays, if any place does.
    between = (2 * position + scenario.bs_positions[0]) / 3
    ue_positions = [between, *scenario.ue_positions[1:]]
    return scenario.replace(ris_position=positions, ris_orientation=orientations, ue_positions=ue_positions)
