"""Whether a track's points can be trusted, on ordinary walks and on those that go wrong."""

from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.tracking import Observer
from rooms import random_room as walled_room
from scenes import random_room, with_echoes
from trials import rms, run

_WALK = {"captures": 30, "process_noise": [0.05, 0.05, 0.001]}
_SURVEY = {"known_ris_position": True, "known_yaw": True, "known_ris_position_std": 0.5}
_SURVEY |= {"known_ris_yaw_std_deg": 5, "ris_tilt_std_deg": 3}


def recorded(rng, place=random_room, captures=30, louder_db=10, **changes):
    """A random walk at about 0.8 m/s. By default the RIS's path is 5 dB over the noise in a sample."""
    while True:
        scenario, heading = place(rng), rng.uniform(0, 2 * np.pi)
        walk = {
            "ue_velocities": [0.8 * np.cos(heading), 0.8 * np.sin(heading), 0],
            "trajectory": _WALK | {"captures": captures},
        }
        try:
            noise = {"noise_power": 10 ** (louder_db / 10) * scenario.noise_power}
            return list(jf.record(scenario.replace(**noise | walk | changes), rng))
        except jf.InputError:
            continue


def retimed(moments, times):
    return [
        moment._replace(capture=attrs.evolve(moment.capture, time=time))
        for moment, time in zip(moments, times, strict=True)
    ]


def with_jump(rng):
    """A stretch of 1 to 3 m is cut out of the walk."""
    moments, start, gap = recorded(rng, captures=66), rng.integers(8, 24), rng.integers(13, 37)
    return retimed([*moments[:start], *moments[start + gap :]][:30], 0.1 * np.arange(30))


def with_bad_stamps(rng):
    """They come four at a time, step back by 0.55 s, or count days; or two tags share the recording."""
    moments, steps = recorded(rng, captures=60 if (kind := rng.integers(4)) == 3 else 30), np.arange(30)
    if kind == 3:
        return retimed([moments[step + 30 * (step % 2)] for step in steps], 0.1 * steps)
    times = [0.4 * (steps // 4) + 1e-3 * (steps % 4), 0.1 * steps - 0.55 * (steps >= 15), 0.1 * steps / 86400][kind]
    return sorted(retimed(moments, times), key=lambda moment: moment.capture.time)


def paper_room(rng, snr_db):
    """With the UE at a place where one capture's bound is under half a metre."""
    radio = {"beams": "random-unstructured", "transmissions": 32, "ris_spacing": 0.25, "snr_db": snr_db}
    while True:
        place = rng.uniform([-4, -4, 0.5], [5, 3, 1.8])
        scenario = jf.Scenario.paper(**radio, ue_positions=place, seed=int(rng.integers(2**31)))
        if scenario.bounds().ue_positions[0] < 0.5:
            return scenario


def in_the_papers_room(snr_db, **changes):
    return partial(
        recorded, place=partial(paper_room, snr_db=snr_db), noise_power=jf.Scenario.paper().noise_power, **changes
    )


def among_scatterers(rng):
    """With the direct path of free space, since the line of sight is vouched for."""
    return with_echoes(random_room(rng).replace(channel="line-of-sight"), 2)


def blocked_at_first(rng):
    """In a room of metal walls, with no direct path for the first half."""
    seed = int(rng.integers(2**31))
    halves = [
        recorded(
            np.random.default_rng(seed),
            lambda _, scale=scale: walled_room(seed, ris_snr_db=10, ue_to_bs_scale=scale),
            16,
        )
        for scale in (0, 1)
    ]
    return halves[0][:8] + halves[1][8:]


KINDS = {
    "ordinary": recorded,
    "−15 dB": partial(recorded, louder_db=30),
    "a rough survey": in_the_papers_room(5, **_SURVEY),
    "a jump": with_jump,
    "bad stamps": with_bad_stamps,
    "scatterers": partial(recorded, place=among_scatterers, captures=12, known_line_of_sight=True),
    "aimed beams": in_the_papers_room(-5, beams="aimed"),
    "blocked at first": blocked_at_first,
}


def scores(seed, kind):
    """For each tracker, (4, T): the errors, the stated stds, whether each point is ok, and the posterior bound."""
    moments = KINDS[kind](np.random.default_rng([seed, 35]))
    observations, found = list(map(Observer("auto"), (moment.capture for moment in moments))), {}
    bound = jf.posterior_bound(moments) if kind == "ordinary" else None
    for name, bounded in (("filter", "filtered"), ("smoother", "smoothed")):
        rows = [
            (np.linalg.norm(fix.ue_positions - moment.truth.ue_positions), fix.ue_position_std[0], fix.status == "ok")
            if fix.solution
            else (np.inf, np.inf, False)
            for fix, moment in zip(jf.create("tracker", name).track(observations), moments, strict=True)
        ]
        limits = getattr(bound, bounded).ue_positions[:, 0] if bound else np.full(len(rows), np.nan)
        found[name] = np.vstack([np.transpose(rows), limits])
    return found


def figures(walks, name):
    errors, stds, is_ok, bounds = np.hstack([walk[name] for walk in walks])
    is_ok = is_ok > 0
    return {
        "points": len(errors),
        "ok (%)": 100 * is_ok.mean(),
        "median error (cm)": 100 * np.median(errors),
        "error / bound": rms((errors / bounds)[is_ok]),
        "error / std": rms(errors[is_ok] / stds[is_ok]),
        "ok past 5 std": int((errors > 5 * stds)[is_ok].sum()),
    }


def tracks():
    for kind in KINDS:
        walks = run(partial(scores, kind=kind), {"ordinary": 50, "blocked at first": 10}.get(kind, 100))
        for name in ("filter", "smoother"):
            yield {"walks": f"{len(walks)}, {kind}", "tracker": name} | figures(walks, name)
