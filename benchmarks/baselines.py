"""The baselines with the RISs' paths at 0 dB a sample, in the benchmark's scenes without echoes or faults."""

import math

import numpy as np

import jrcup_framework as jf
from jrcup_framework.league.tasks import SIMULATED
from measure import FIRST_SEED, SHARE, main

TASKS = ("paper", "low-snr", "one-antenna", "blocked-near-field", "two-riss")


def at_0_db(scenario, rng):
    whole, reflected = (own.realization.signal for own in (scenario, scenario.replace(**{"channel.ue_to_bs_scale": 0})))
    return scenario.replace(snr_db=20 * math.log10(np.linalg.norm(whole) / np.linalg.norm(reflected)))


def accuracy():
    for task in (task for task in SIMULATED if task.name in TASKS):
        arguments = task.arguments(False)
        rows = jf.compare(
            ["fft", "omp", "nomp", "sage", "music", "ml"],
            arguments["scenario"],
            redraw=[*arguments["redraw"], at_0_db],
            trials=round(100 * SHARE),
            seed=FIRST_SEED,
            workers=2,
        ).trials
        for name, own in rows.groupby("pipeline", sort=False):
            errors = own["error_ue_position_m"]
            print(
                f"{task.name}, {name}: {errors.isna().sum()} of {len(own)} failed; "
                f"RMS over bound {np.sqrt(((errors / own['bound_ue_position_m']) ** 2).mean()):.2f}; "
                f"RMSE {np.sqrt((errors**2).mean()):.2f} m; {(errors > 1).sum()} over 1 m"
            )


if __name__ == "__main__":
    main(__doc__, [accuracy])
