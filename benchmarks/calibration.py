"""Calibrations in simulated rooms: their accuracy against the joint bound, their honesty, and their cost."""

import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import jrcup_framework as jf
from antennas import SETUPS, turned
from antennas import room as room_with
from measure import FIRST_SEED, SHARE, main, peak_bytes
from scenes import random_room

LATER = 10


def with_ue_anywhere(scenario, rng, count):
    """The scenario with its UE at each of `count` places in the room that face both arrays, 2 m or more from them."""
    found = []
    while len(found) < count:
        place = rng.uniform([0, 0, 0.5], [12, 12, 3.5])
        try:
            changes = turned(rng) if scenario.setup.ue_array.size > 1 else {}
            moved = scenario.replace(ue_positions=place, clock_biases=rng.uniform(-1e-7, 1e-7), **changes)
        except jf.InputError:
            continue
        apart = min(np.linalg.norm(place - device) for device in (scenario.ris_position, *scenario.bs_positions))
        # A UE's array may have turned its back on the RIS.
        is_heard = not changes or moved.realization.line_of_sight_gains.all()
        if apart > 2 and is_heard and moved.scene.links(moved.setup).facing.min() > 0.2:
            found.append(moved)
    return found


def together(scenarios):
    """One scenario with all their UEs, whose bound is the joint one."""
    names = ["ue_positions", "clock_biases", *["ue_orientations"] * (scenarios[0].setup.ue_array.size > 1)]
    return scenarios[0].replace(**{name: [getattr(own, name)[0] for own in scenarios] for name in names})


def room(rng, antennas=None):
    """With the paper's antennas, or with those that `SETUPS` has under this name."""
    while True:
        scenario = room_with(rng, antennas) if antennas else random_room(rng)
        if scenario.scene.links(scenario.setup).facing.min() >= 0.3:
            return scenario


def later_fixes(calibration, scenarios, rng):
    fixes = [jf.pipeline("auto").run(calibration.apply(own.simulate(seed=rng))) for own in scenarios]
    errors = [
        np.nan if fix.solution is None else np.linalg.norm(fix.ue_positions - own.ue_positions)
        for fix, own in zip(fixes, scenarios, strict=True)
    ]
    over_std = [error / fix.ue_position_std[0] for error, fix in zip(errors, fixes, strict=True) if fix.status == "ok"]
    return np.array(errors), {"statuses": [fix.status.value for fix in fixes], "later error over stated std": over_std}


def unsurveyed_trial(seed, antennas=None, captures=30):
    rng = np.random.default_rng(seed)
    tilted = (base := room(rng, antennas)).replace(
        ris_orientation=base.ris_orientation + np.append(rng.uniform(-0.15, 0.15, 2), 0), known_tilt=False
    )
    used, later = with_ue_anywhere(tilted, rng, captures), with_ue_anywhere(tilted, rng, LATER)
    calibration, bounds = jf.calibrate(own.simulate(seed=rng) for own in used), together(used).bounds()
    errors, row = later_fixes(calibration, later, rng)
    turned = jf.model.rotation_matrix(calibration.ris_orientation).T @ jf.model.rotation_matrix(tilted.ris_orientation)
    over_bound = errors / [together([own, *used]).bounds().ue_positions[0] for own in later]
    return row | {
        "learnt": [calibration.learnt],
        "left out": [len(calibration.left_out)],
        "RIS position over joint bound": [
            np.linalg.norm(calibration.ris_position - tilted.ris_position) / bounds.ris_position
        ],
        "RIS orientation over joint bound": [np.linalg.norm(turned - np.eye(3)) / np.sqrt(2) / bounds.ris_orientation],
        "later error over bound": over_bound,
        "of those that are ok": over_bound[np.array(row["statuses"]) == "ok"],
    }


def faulty_room(rng, antennas=None):
    """With fixed errors of 10° on the elements and on any chains of the BS, of which the receiver is not told."""
    setup = (scenario := room(rng, antennas)).setup
    errors = {"element-errors": setup.ris_array.size}
    if setup.chain_count > 1 and not setup.downlink:
        errors["chain-errors"] = 1, setup.chain_count
    effects = [
        {"name": name, "receiver": "unaware", "values": {"phases_rad": np.radians(10) * rng.standard_normal(shape)}}
        for name, shape in errors.items()
    ]
    return scenario.replace(effects=[*effects, *scenario.effects])


def surveyed_captures(scenario, rng, count):
    return [own.replace(known_ue_position=True).simulate(seed=rng) for own in with_ue_anywhere(scenario, rng, count)]


def phase_error_deg(gains, phases, array):
    """The RMS of what is missed, beyond a common phase and a slope."""
    missed = np.angle((ratio := np.ravel(1 if gains is None else gains) * np.exp(-1j * phases.ravel())) / ratio.mean())
    plane = np.vstack([np.ones(array.size), array.positions.T[1:]]).T
    return np.degrees((missed - plane @ np.linalg.lstsq(plane, missed)[0]).std())


def surveyed_trial(seed, antennas=None, captures=30):
    scenario = faulty_room(rng := np.random.default_rng(seed), antennas)
    calibration, later = (
        jf.calibrate(surveyed_captures(scenario, rng, captures)),
        with_ue_anywhere(scenario, rng, LATER),
    )
    errors, row = later_fixes(calibration, later, rng)
    faults = [effect for effect in scenario.effects if "phases_rad" in (effect.values or {})]
    setup, (elements, *chains) = scenario.setup, (effect.values["phases_rad"] for effect in faults)
    known = {"effects": scenario.effects[len(faults) :], "known_ris_position": True, "known_yaw": True}
    return row | {
        "learnt": [calibration.learnt],
        "left out": [len(calibration.left_out)],
        "chain phases missed, deg": [phase_error_deg(calibration.chain_gains, own, setup.bs_array) for own in chains],
        "element phases missed, deg": [phase_error_deg(calibration.element_gains, elements, setup.ris_array)],
        "later error over the bound of perfect, surveyed hardware": errors
        / [own.replace(**known).bounds().ue_positions[0] for own in later],
    }


def _guarded(trial, seed):
    warnings.simplefilter("ignore", jf.JrcupWarning)
    try:
        return trial(seed)
    except jf.InputError as error:
        return {"refused": [f"{seed}: {error}"]}


def show(trial, count):
    rows = Parallel(2)(delayed(_guarded)(trial, FIRST_SEED + seed) for seed in range(max(round(count * SHARE), 2)))
    print(f"{len(rows)} rooms")
    for name in dict.fromkeys(name for row in rows for name in row):
        if not (values := [value for row in rows for value in row.get(name, ())]):
            continue
        if isinstance(values[0], float):
            rms, largest = np.sqrt(np.nanmean(np.square(values))), np.nanmax(values)
            print(f"  {name}: RMS {rms:.3g}, median {np.nanmedian(values):.3g}, largest {largest:.3g}")
        else:
            print(f"  {name}: {dict(Counter(values))}", flush=True)


def unsurveyed():
    show(unsurveyed_trial, 60)


def surveyed():
    show(surveyed_trial, 12)


def _with_other_antennas(trial, seed):
    return trial(seed, list(SETUPS)[seed % len(SETUPS)], captures=10)


def antennas():
    """Both kinds of calibration from 10 captures, with each kind of antennas beyond the paper's in turn."""
    show(partial(_with_other_antennas, unsurveyed_trial), 8 * len(SETUPS))
    show(partial(_with_other_antennas, surveyed_trial), 2 * len(SETUPS))


def growth():
    """The time is taken while the memory is traced, which slows both runs alike."""
    scenario, costs = faulty_room(rng := np.random.default_rng(FIRST_SEED)), []
    for count in (50, 500):
        captures, start = surveyed_captures(scenario, rng, count), time.perf_counter()
        peak = peak_bytes(partial(jf.calibrate, captures))
        costs.append(np.array([time.perf_counter() - start, peak / 2**20]))
        print(f"{count} captures: {costs[-1].round()} s and MiB; x {(costs[-1] / costs[0]).round(1)}", flush=True)


if __name__ == "__main__":
    main(__doc__, [unsurveyed, surveyed, antennas, growth])
