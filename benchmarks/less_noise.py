"""`auto` among echoes at rising SNRs, in the same scenes. The numbers do not depend on the machine."""

import math
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE, main
from scenes import ONE_ANTENNA, SURVEYED, random_room, with_echoes

SNRS_DB = 20, 40, 70, math.inf
EXACT = 1e-4
"""In m: smaller errors count as equal."""


def room(rng):
    """The paper's scene inside walls, with the UE anywhere that has one solution and a bound under 0.1 m at 30 dB."""
    while True:
        place, seed = rng.uniform([-4, -4, 0.5], [4, 4, 2]), int(rng.integers(2**31))
        walls = {"name": "room", "bounces": 1}
        try:
            scenario = jf.Scenario.paper(beams="random-unstructured", channel=walls, ue_positions=place, seed=seed)
        except jf.InputError:
            continue
        bounds = scenario.bounds(30)
        if bounds.ue_positions[0] < 0.1 and bounds.solutions_in_room == 1:
            return scenario


def one_antenna(rng):
    return with_echoes(random_room(rng, **ONE_ANTENNA, **SURVEYED, ris_shape=(16, 16), ris_spacing=0.5), 2)


def two_riss(rng):
    return jf.Scenario.named("two-riss", channel={"name": "scatterers", "count": 2}, seed=int(rng.integers(2**31)))


CASES = {draw.__name__: draw for draw in (room, one_antenna, two_riss)}


def _trial(draw, seed):
    """For each SNR: the status, the error in m, and the error over the stated std."""
    warnings.simplefilter("ignore", jf.JrcupWarning)
    scenario, rows = draw(rng := np.random.default_rng(seed)).drawn(rng), []
    for snr_db in SNRS_DB:
        fix = jf.pipeline("auto").run(scenario.simulate(snr_db, seed))
        error = np.linalg.norm(fix.ue_positions - scenario.ue_positions) if fix.solution else math.inf
        rows.append((fix.status.value, error, error / fix.ue_position_std[0] if fix.status == "ok" else math.nan))
    return rows


def _part(draw):
    def run():
        count = max(round(100 * SHARE), 2)
        trials = np.array(Parallel(2)(delayed(_trial)(draw, FIRST_SEED + seed) for seed in range(count)), object).T
        statuses, errors, over_std = trials[0], trials[1].astype(float), trials[2].astype(float)
        for snr_db, status, error, ratio in zip(SNRS_DB, statuses, errors, over_std, strict=True):
            past = (FIRST_SEED + np.flatnonzero(ratio > 5)).tolist()
            print(f"  {snr_db} dB: {dict(Counter(status))}, median {np.median(error):.2g} m, ok past 5 std: {past}")
        best_so_far = np.minimum.accumulate(np.maximum(errors, EXACT))
        worse = FIRST_SEED + np.flatnonzero((errors[1:] > 3 * best_so_far[:-1]).any(0))
        print(f"  3 × worse than at some lower SNR: {len(worse)} of {count}, {worse.tolist()}", flush=True)

    run.__name__ = draw.__name__
    return run


if __name__ == "__main__":
    main(__doc__, list(map(_part, CASES.values())))
