import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import jrcup_framework as jf

ROOT = Path(__file__).parents[1]
PUBLISHED = json.loads((ROOT / "examples/paper/published.json").read_text("utf-8"))


def small(**changes):
    """Nothing is square, aligned or constant, so that no slip of an index or a sign can cancel."""
    options = {
        "bs_position_m": [0.3, 5, 3.2],
        "bs_orientation_deg": [4, 7, -100],
        "ue_position_m": [2.5, 1.5, 1],
        "ris_position_m": [-4.5, -0.5, 2.4],
        "ris_orientation_deg": [0, 0, 12],
        "clock_bias_s": 2.7e-7,
        "bs_shape": (5, 4),
        "rf_shape": (4, 3),
        "ris_shape": (6, 4),
        "ris_spacing": 0.22,
        "transmissions": 12,
        "subcarriers": 16,
        "pilots": np.exp(2j * np.pi * np.random.default_rng(0).random((12, 16))),
        "beams": "random-unstructured",
    }
    return jf.Scenario.paper(**options).replace(**changes)


def one_antenna(**changes):
    """With a surveyed, passive RIS, whose path is 50 dB under the direct one."""
    radio = {"ris_shape": (16, 16), "subcarriers": 64, "subcarrier_spacing": 1.5e6, "transmissions": 64}
    noise = {"noise_power": jf.Scenario.named("keykhosravi").noise_power}
    return jf.Scenario.named("keykhosravi", ue_position_m=[-2, 2, -2.5], tx_power_dbm=20, **radio | noise).replace(
        **changes
    )


def ue_error(fix, scenario):
    return np.linalg.norm(fix.ue_positions - scenario.ue_positions, axis=1).max()


def ratios(pipeline, scenario, trials):
    """RMSE over bound by quantity, once it is sure that no trial failed."""
    summary = jf.compare({"it": pipeline}, scenario, trials=trials).summary()
    assert not summary["failures"].any()
    return summary.set_index("quantity")["ratio"]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False, **options)


def jrcup(*arguments, **options):
    return python("-m", "jrcup_framework.cli", *arguments, **options)


def json_lines(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return [json.loads(line, parse_constant=refuse) for line in text.splitlines()]
