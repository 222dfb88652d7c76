"""Many fixes in random scenes, and the figures that say whether they can be trusted."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE


class Trial(NamedTuple):
    seed: int
    status: str
    error: float
    """In m, of the UEs together."""
    nearest: float
    """The same for the stated solution that is nearest to the truth."""
    std: float
    nearest_std: float
    bound: float
    seconds: float
    reason: str
    more: dict


def tried(scenario, seed, pipeline="auto", bound="crlb", more=None):
    """One fix of one draw of the scenario. `more(scenario, fix, bounds)` gives further figures by name."""
    scenario = scenario.drawn(np.random.default_rng([seed, 1]))
    capture, bounds = scenario.simulate(seed=seed), bound and scenario.bounds(calculator=bound)
    start = time.process_time()
    try:
        fix = jf.pipeline(pipeline).run(capture)
    except jf.UnsupportedSetupError as error:
        fix = jf.Fix.failed(f"refused: {error}")
    seconds, solutions = time.process_time() - start, [own for own in (fix.solution, *fix.alternatives) if own]
    errors = [np.linalg.norm(own.ue_positions - scenario.ue_positions) for own in solutions] or [np.inf]
    errors, stds = (
        np.nan_to_num(errors, nan=np.inf, posinf=np.inf),
        [np.linalg.norm(own.ue_position_std) for own in solutions] or [np.nan],
    )
    limit = np.linalg.norm(bounds.ue_positions) if bounds else np.nan
    figures = more(scenario, fix, bounds) if more else {}
    nearest = errors.argmin()
    return Trial(
        seed, fix.status.value, errors[0], errors[nearest], stds[0], stds[nearest], limit, seconds, fix.reason, figures
    )


def quietly(work, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JrcupWarning)
        return work(seed)


def run(work, count):
    """`work(seed)` on two cores, for a share of so many seeds."""
    seeds = range(FIRST_SEED, FIRST_SEED + max(int(count * SHARE), 1))
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(quietly, [work] * len(seeds), seeds))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


def summary(trials):
    """The ratios are over the fixes that are ok or ambiguous, each with its solution that is nearest to the truth."""
    trusted = [trial for trial in trials if trial.status in ("ok", "ambiguous")]
    return {
        "fixes": len(trials),
        "ok": sum(trial.status == "ok" for trial in trials),
        "ambiguous": sum(trial.status == "ambiguous" for trial in trials),
        "median error (cm)": 100 * np.median([trial.nearest for trial in trials]),
        "error / bound": rms([trial.nearest / trial.bound for trial in trusted]),
        "error / std": rms([trial.nearest / trial.nearest_std for trial in trusted]),
        "ok past 5 std": sum(trial.status == "ok" and trial.error > 5 * trial.std for trial in trials),
    }
