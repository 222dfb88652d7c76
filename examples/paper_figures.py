"""A paper's usual five figures, at a column's width.

Put your own pipeline into `RIVALS`. It takes the count of trials.
"""

import sys

import numpy as np

import jrcup_framework as jf

RIVALS, TRIALS = {"ML": "ml", "FFT": "fft"}, int(sys.argv[1]) if sys.argv[1:] else 50
BUDGET = {"bandwidth_hz": 100e6, "total_power_dbm": 40, "noise_figure_db": 8}
scenario = jf.Scenario.named("one-antenna", **BUDGET)


def with_elements(scenario, count):
    return scenario.replace(ris_shape=(round(count**0.5),) * 2)


def at_distance(scenario, metres):
    return scenario.replace(ue_positions=scenario.ris_position + metres * np.array([0.88, -0.44, -0.18]))


SWEEPS = {
    "power": {"total_power_dbm": [15, 20, 25, 30, 35, 40]},
    "elements": {"RIS elements": jf.Sweep([64, 144, 256, 400, 576], with_elements)},
    "bandwidth": {"Bandwidth (MHz)": jf.Sweep([25, 50, 100, 200, 400], lambda s, mhz: s.replace(bandwidth=1e6 * mhz))},
    "distance": {"Distance from the RIS (m)": jf.Sweep([2, 3, 4, 6, 8], at_distance)},
}
for name, sweep in SWEEPS.items():
    results = jf.compare(RIVALS, scenario, sweep=sweep, trials=TRIALS, redraw="beams")
    results.plot_rmse(width="column", ylabel="RMSE (m)").save(name)

two_bss = jf.Scenario.named("no-ris", ris_shape=(32, 32), ris_spacing=0.5, transmissions=64, **BUDGET)
surveyed = {"ris_position_m": [4, 0, 2], "ris_orientation_deg": [0, 0, 150], "known_ris_position": True}
both = {"With an active RIS": two_bss.replace(**surveyed, known_yaw=True), "Without": two_bss}
bounds = jf.compare([], both, sweep={"total_power_dbm": [0, 10, 20, 30]}, trials=1)
bounds.plot_rmse(width="column", legend="upper right").save("with_and_without")
print(bounds)
