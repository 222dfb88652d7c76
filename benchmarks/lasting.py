"""What a calibration's map gives later fixes, and what long recordings and data sets cost."""

from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.tracking import Observer
from measure import FIRST_SEED, draws, peak_bytes, seconds
from rooms import random_room as walled_room
from scenes import random_room
from trials import rms, run


def nearby(scenario, rng, count, reach=1.5):
    """Copies with the UE elsewhere."""
    found = []
    while len(found) < count:
        place = scenario.ue_positions[0] + rng.uniform(-1, 1, 3) * [reach, reach, 0.4]
        try:
            moved = scenario.replace(ue_positions=place, clock_biases=rng.uniform(0, 2e-7))
            found += [moved] if moved.realization.line_of_sight_gains[..., 1].all() else []
        except jf.InputError:
            continue
    return found


def after_calibration(seed):
    """For each of five later fixes: its error without and with the map, its std, its bound, and whether it is ok.

    The bound is the joint one, as if the 20 captures and this one had been taken at once.
    """
    rng = np.random.default_rng([seed, 36])
    scenes, auto, rows = nearby(walled_room(seed), rng, 25), jf.pipeline("auto"), []
    try:
        calibration = jf.calibrate([scene.simulate(seed=rng) for scene in scenes[:20]])
    except jf.InputError:
        return []
    for scene in scenes[20:]:
        alone, mapped = auto.run(capture := scene.simulate(seed=rng)), auto.run(calibration.apply(capture))
        places = np.vstack([one.ue_positions for one in (scene, *scenes[:20])])
        bound = scene.replace(ue_positions=places).bounds(calculator="map-crlb").ue_positions[0]
        errors = [
            np.linalg.norm(fix.ue_positions - scene.ue_positions) if fix.solution else np.inf for fix in (alone, mapped)
        ]
        rows.append([*errors, mapped.ue_position_std[0] if mapped.solution else np.inf, bound, mapped.status == "ok"])
    return rows


def stored_maps():
    rooms = run(after_calibration, 4)
    alone, errors, stds, bounds, is_ok = np.transpose([row for rows in rooms for row in rows])
    yield {
        "rooms": len(rooms),
        "calibrated": sum(map(bool, rooms)),
        "ok (%)": 100 * is_ok.mean(),
        "median alone (cm)": 100 * np.median(alone),
        "with the map (cm)": 100 * np.median(errors),
        "error / bound": rms((errors / bounds)[is_ok > 0]),
        "error / std": rms((errors / stds)[is_ok > 0]),
        "ok past 5 std": int((errors > 5 * stds)[is_ok > 0].sum()),
    }


def _round_a_circle(scenario, turns):
    """Observations of 30 captures a turn, which are played again."""
    angles = 2 * np.pi * np.arange(1, 31) / 30
    places = scenario.ue_positions + 0.3 * np.column_stack([np.cos(angles) - 1, np.sin(angles), 0 * angles])
    walk = {"captures": 30, "waypoints": places, "speed": 10 * np.linalg.norm(places[1] - places[0])}
    once = list(map(Observer("auto"), (moment.capture for moment in jf.record(scenario.replace(trajectory=walk), 0))))
    return [attrs.evolve(observation, time=0.1 * index) for index, observation in enumerate(once * turns)]


def costs():
    rng = np.random.default_rng(FIRST_SEED)
    scenario, works = random_room(rng), {}
    for name, scene, tracker in [
        ("filter", scenario, "filter"),
        ("smoother", scenario, "smoother"),
        ("filter with a map", walled_room(FIRST_SEED), "filter"),
    ]:
        observations, track = _round_a_circle(scene, 20), jf.create("tracker", tracker).track
        works[f"{name}, 600 captures over 60"] = [
            lambda part=part, track=track: list(track(part)) for part in (observations[:60], observations)
        ]
    captures = [scene.simulate(seed=rng) for scene in nearby(scenario, rng, 100)]
    works["calibration, 100 captures over 10"] = [partial(jf.calibrate, captures[:count]) for count in (10, 100)]
    for name, (short, long) in works.items():
        memory = peak_bytes(long) / peak_bytes(short)
        yield {"work": name, "CPU time": seconds(long) / seconds(short), "peak memory": memory}
    data = jf.dataset(jf.Scenario.paper(), 200, redraw="ue")
    memory = peak_bytes(data.arrays) / data.arrays()["y"].nbytes
    yield {
        "work": "arrays(), in draws a capture and over its result",
        "CPU time": draws(data.arrays) / 200,
        "peak memory": memory,
    }
