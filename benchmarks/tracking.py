"""Tracks: random walks against the posterior bound, sharp turns, a concrete room, the closed loop, and the cost."""

import itertools
from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.studies.threads import on_one_thread
from jrcup_framework.tracking import Observer
from measure import FIRST_SEED, SHARE, main, peak_bytes, seconds
from scenes import concrete_room, random_room

DENSITY = [0.05, 0.05, 0.001]
SETTLED = slice(15, None)
TRACKERS = {name: jf.create("tracker", name) for name in ("filter", "smoother")}


def seeds(count):
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + round(count * SHARE)))


def recorded(rng, place, louder_db=0, corners=0, beams="random-unstructured", **trajectory):
    """Sixty captures at about 1 m/s in a random room, with the noise raised by `louder_db`."""
    while True:
        scenario = place(rng, beams="random-unstructured")
        headings = rng.uniform(0, 2 * np.pi) + np.cumsum(
            rng.uniform(np.pi / 2, np.pi, corners + 1) * rng.choice([-1, 1])
        )
        legs = np.column_stack([np.cos(headings), np.sin(headings), 0 * headings])
        walk = (
            {"waypoints": scenario.ue_positions + np.cumsum(7.2 / len(legs) * legs, 0)}
            if corners
            else {"process_noise": DENSITY}
        )
        scenario = scenario.replace(
            ue_velocities=0.8 * legs[0],
            trajectory=walk | trajectory,
            noise_power=scenario.noise_power * 10 ** (louder_db / 10),
            beams=beams,
        )
        try:
            return list(jf.record(scenario, rng))
        except jf.InputError:
            continue


def scores(recording):
    """For the single fixes and each tracker: the errors, the stated stds and whether each is ok, as (3, T)."""
    observations = list(map(Observer("auto"), (own.capture for own in recording)))
    fixes = {"single": [own.fix for own in observations]}
    fixes |= {name: list(own.track(observations)) for name, own in TRACKERS.items()}

    def score(fix, truth):
        if fix.solution is None:
            return np.inf, np.inf, 0
        return np.linalg.norm(fix.ue_positions - truth.ue_positions), fix.ue_position_std[0], fix.status == "ok"

    truths = [own.truth for own in recording]
    return {name: np.transpose(list(map(score, own, truths)))[:, SETTLED] for name, own in fixes.items()}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def walks():
    for louder_db, lost in [(10, 0), (10, 0.1), (30, 0)]:
        rows, bounds = [], []
        for rng in seeds(100):
            rows.append(scores(recording := recorded(rng, random_room, louder_db, lost=lost)))
            bounds.append(jf.posterior_bound(recording))
        print(f"The RIS's path {15 - louder_db} dB a sample, {lost:.0%} lost. ", end="")
        print(f"One capture's bound is {100 * np.median([own.single for own in bounds]):.1f} cm in the median.")
        for name, kind in [("filter", "filtered"), ("smoother", "smoothed")]:
            errors, stds, is_ok = np.swapaxes([own[name] for own in rows], 0, 1)
            bound = np.array([getattr(own, kind).ue_positions[SETTLED, 0] for own in bounds])
            print(
                f"  {name}: median bound {100 * np.median(bound):.2f} cm, {rms(errors / bound):.2f} x the bound, "
                f"{is_ok.mean():.1%} ok, with {rms(errors[is_ok > 0] / stds[is_ok > 0]):.2f} x the std; "
                f"{(np.sqrt(np.mean((errors / bound) ** 2, 1)) > 3).sum()} of {len(rows)} tracks past 3 x the bound",
                flush=True,
            )


def against_single_fixes(title, recordings):
    rows = list(map(scores, recordings))
    print(title)
    for name in rows[0]:
        errors, stds, is_ok = np.swapaxes([own[name] for own in rows], 0, 1)
        middle, high = 100 * np.quantile(errors, [0.5, 0.9], method="nearest")
        print(
            f"  {name}: median {middle:.2f} cm, 90% {high:.2f} cm, {is_ok.mean():.1%} ok, with an RMSE of "
            f"{100 * rms(errors[is_ok > 0]):.2f} cm and {rms(errors[is_ok > 0] / stds[is_ok > 0]):.2f} x the std; "
            f"{(np.median(errors[:, -10:], 1) > 0.5).sum()} of {len(rows)} end over 0.5 m off",
            flush=True,
        )


def turns():
    against_single_fixes("Three turns of 90° to 180°", (recorded(rng, random_room, 10, 3) for rng in seeds(100)))


def concrete():
    against_single_fixes("A concrete room", (recorded(rng, concrete_room) for rng in seeds(10)))


def loop():
    designs = {"random": "random-unstructured", "aimed": "aimed", "aimed, 1 bit": {"name": "aimed", "bits": 1}}
    errors = {name: [] for name in designs}
    for (name, beams), seed in itertools.product(designs.items(), range(FIRST_SEED, FIRST_SEED + round(30 * SHARE))):
        recording = recorded(np.random.default_rng(seed), random_room, 25, beams=beams)
        errors[name].append(rms(scores(recording)["filter"][0]))
    for name, own in errors.items():
        by_walk = np.quantile(np.divide(own, errors["random"]), [0.1, 0.5, 0.9]).round(2)
        print(f"{name}: {100 * rms(own):.2f} cm, {rms(own) / rms(errors['random']):.2f} of random; by walk {by_walk}")


def cost():
    scenario = random_room(np.random.default_rng(FIRST_SEED), beams="random-unstructured")
    # A circle of 50 captures, at 0.6 m/s.
    angles = 2 * np.pi * np.arange(1, 1001) / 50
    places = scenario.ue_positions + 0.5 * np.column_stack([np.cos(angles) - 1, np.sin(angles), 0 * angles])
    walk = {"captures": 1000, "waypoints": places, "speed": 10 * np.linalg.norm(places[1] - places[0])}
    recording = jf.record(scenario.replace(trajectory=walk), FIRST_SEED)
    captures, live, auto = [own.capture for own in recording], jf.LiveTrack(), jf.pipeline("auto")
    # A copy each, so that neither finds the other's work done.
    copies = ([attrs.evolve(own, setup=attrs.evolve(own.setup)) for _ in range(2)] for own in captures)
    times = [[seconds(partial(auto.run, alone)), seconds(partial(live.add, fed))] for alone, fed in copies]
    for name, own in {"first 100": times[:100], "last 100": times[-100:], "all 1,000": times}.items():
        print(f"A live step over the pipeline's fix, {name}: {np.divide(*np.sum(own, 0)[::-1]):.2f}")
    # The walk goes round the same circle, so its captures can be played again.
    observations = list(map(Observer("auto"), captures))
    longer = [attrs.evolve(own, time=0.1 * index) for index, own in enumerate(observations * 10)]
    for name, tracker in TRACKERS.items():
        short, long = (lambda own=own: list(tracker.track(own)) for own in (observations, longer))  # noqa: B023
        print(f"{name}, 10,000 captures over 1,000: {seconds(long) / seconds(short):.1f} x the time, ", end="")
        print(f"{peak_bytes(long) / peak_bytes(short):.1f} x the memory", flush=True)


if __name__ == "__main__":
    with on_one_thread():
        main(__doc__, [walks, turns, concrete, loop, cost])
