"""Paths that were measured at 60 GHz, by Kaltiokallio et al. (arXiv 2404.10291), with random clocks and headings."""

import numpy as np

import jrcup_framework as jf
from measure import DATA, FIRST_SEED
from trials import rms

C = jf.model.SPEED_OF_LIGHT


def captures(seed):
    """With the stds that the authors give for their lines of sight."""
    data, rng = np.load(DATA / "tampere" / "paths.npz"), np.random.default_rng(seed)
    for place, truth in enumerate(data["ue_position"]):
        own, heading = data["path_place"] == place, rng.uniform(-np.pi, np.pi)
        keys = {
            "bs_position_m": [*data["bs_position"], 0],
            "bs_orientation_deg": [0, 0, np.degrees(data["bs_heading"] + data["bs_heading_correction"])],
            "path_delay_s": data["path_length"][own] / C + rng.uniform(0, 1e-6),
            "path_bs_azimuth_deg": np.degrees(data["path_aod"][own]),
            "path_ue_azimuth_deg": np.degrees(data["path_aoa"][own] - heading),
            "path_power_db": data["path_power_db"][own],
        }
        stds = {"path_delay_std_s": 0.1 / C, "path_bs_azimuth_std_deg": 1, "path_ue_azimuth_std_deg": 2}
        yield jf.path_list(**keys, **stds), np.append(truth, 0), bool(data["has_los"][place])


def figures(cases):
    fixes = [jf.pipeline("auto").run(capture) for capture, *_ in cases]
    errors = np.array(
        [
            np.linalg.norm(fix.ue_positions - case[1]) if fix.solution else np.inf
            for fix, case in zip(fixes, cases, strict=True)
        ]
    )
    is_clear, is_ok = np.array([case[2] for case in cases]), np.array([fix.status == "ok" for fix in fixes])
    stds = np.array([fix.ue_position_std[0] if fix.solution else np.inf for fix in fixes])
    return {
        "RMSE (m)": rms(errors),
        "with a line of sight": rms(errors[is_clear]),
        "without": rms(errors[~is_clear]),
        "median": np.median(errors),
        "ok": int(is_ok.sum()),
        "ok past 5 std": int((errors > 5 * stds)[is_ok].sum()),
    }


def measured_paths():
    """`auto` at 45 places in a hall, of which 13 have no line of sight. Their authors have 0.358 m."""
    cases = list(captures(FIRST_SEED))
    yield {"case": "each place alone"} | figures(cases)
    calibration = jf.calibrate([capture for capture, *_ in cases])
    yield {"case": "with one map"} | figures([(calibration.apply(capture), *truth) for capture, *truth in cases])
