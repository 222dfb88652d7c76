"""`auto` in random rooms with real waves, real hardware and rough surveys. The numbers do not depend on the machine."""

import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import attrs
import numpy as np
from joblib import Parallel, delayed

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE, main
from scenes import (
    EXACT_WAVES,
    LOW_BAND,
    SMALL_RIS,
    WIDE_BAND,
    random_coupling,
    random_deployment,
    random_room,
    with_echoes,
)

# At import, so that the workers find it too.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
import elementwise


def _trial(draw, seed):
    warnings.simplefilter("ignore", jf.JrcupWarning)
    scenario, capture = draw(np.random.default_rng(seed))
    bounds, fix = scenario.bounds(), jf.pipeline("auto").run(capture)
    solutions = filter(None, (fix.solution, *fix.alternatives))
    errors = [np.linalg.norm(solution.ue_positions - scenario.ue_positions, axis=1) for solution in solutions]
    return {
        "seed": seed,
        "status": fix.status.value,
        "model": " + ".join(fix.model) or "plane",
        "single": (bounds.solutions_in_room or 1) == 1,
        "over_bound": min((_rms(error / bounds.ue_positions) for error in errors), default=np.nan),
        "over_std": _rms(errors[0] / fix.ue_position_std) if fix.status == "ok" else np.nan,
        "seconds": fix.seconds,
    }


def _rms(values):
    values = np.asarray(values)[~np.isnan(values)]
    return np.sqrt(np.mean(values**2)) if len(values) else np.nan


def show(title, draw, count):
    """`draw(rng)` gives a scenario, for the truth and the bound, and a capture."""
    count = max(round(count * SHARE), 2)
    rows = Parallel(2)(delayed(_trial)(draw, FIRST_SEED + seed) for seed in range(count))
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    ok, over_bound, over_std = column["status"] == "ok", column["over_bound"], column["over_std"]
    print(f"{title}, {count} rooms: {dict(Counter(column['status'].tolist()))}")
    print(f"  ok with one solution in the room: {ok[column['single']].sum()} of {column['single'].sum()}")
    print(f"  error over bound, RMS: {_rms(over_bound[ok]):.2f} of the ok, {_rms(over_bound):.2f} of all, at best")
    print(f"  error over stated std: RMS {_rms(over_std):.2f}, {(over_std > 4).sum()} past 4")
    print(f"  models: {dict(Counter(column['model'].tolist()).most_common(5))}")
    print(f"  seconds: median {np.median(column['seconds']):.2g}, most {column['seconds'].max():.2g}")
    print(
        f"  seeds to look at: {column['seed'][(~ok & column['single']) | ~(over_bound < 4)][:10].tolist()}", flush=True
    )


def simulated(draw, rng, **changes):
    """From the product's own simulator."""
    scenario = draw(rng).replace(**changes).drawn(rng)
    return scenario, scenario.simulate(seed=rng)


def summed(scenario, rng, declared=(), **options):
    """From the element-by-element sum."""
    setup = attrs.evolve(scenario.replace(effects=()).setup, effects=declared)
    return scenario, jf.Capture(setup, elementwise.samples(scenario, rng, **options))


def exact_waves(rng, radio, squint=True):
    spreading = bool(rng.random() < 0.5)
    effects = [{"name": "spherical-waves", "spreading": spreading}, *["beam-squint"] * squint]
    return summed(random_room(rng, effects=effects, **radio), rng, squint=squint, spreading=spreading)


def drifting(rng, packets):
    phases = rng.uniform(-np.pi, np.pi, 32) if packets else rng.uniform(-0.3, 0.3) * np.arange(32)
    return summed(random_room(rng), rng, phases=phases, curved=False, squint=False)


def with_tolerances(rng, chains=(0, 0), elements=(0, 0)):
    declared = [
        jf.create("effect", name, phase_std_deg=phase, gain_std_db=gain)
        for name, (phase, gain) in [("chain-errors", chains), ("element-errors", elements)]
        if phase
    ]
    errors = {"chains": elementwise.errors(rng, 16, *chains), "elements": elementwise.errors(rng, 225, *elements)}
    return summed(random_room(rng, effects=declared), rng, declared, curved=False, squint=False, **errors)


def everything(rng):
    unaware = [{"name": name, "receiver": "unaware"} for name in (*EXACT_WAVES, "frequency-offset")]
    scenario = random_room(rng, **LOW_BAND).replace(effects=[{"name": "few-bit-phases", "bits": 2}, *unaware])
    return with_echoes(scenario, 2)


def coupled_echoes(rng):
    return with_echoes(random_coupling(rng), 3)


def coupled_users(rng):
    ris = {"ris_shape": rng.integers(5, 12, 2), "ris_power": 10 ** rng.uniform(-5, -3), "effects": ["mutual-coupling"]}
    while len((scenario := random_deployment(rng, more_ues=True, known_tilt=False, **ris)).ue_positions) != 3:
        pass
    return scenario


def surveyed(rng):
    stds = {"bs_position_std": 0.02, "bs_orientation_std": np.radians(0.2), "ris_tilt_std": np.radians(0.1)}
    return random_room(rng, **stds) if rng.random() < 0.5 else random_deployment(rng, **stds)


CASES = {
    "surveys": {"Errors of 2 cm and 0.2° at the BS, and 0.1° in the tilt": (partial(simulated, surveyed), 1000)},
    "coupling": {
        "Coupling and three echoes a hop": (partial(simulated, coupled_echoes), 100),
        "Coupling, an unknown tilt and three UEs": (partial(simulated, coupled_users), 100),
        "Coupling of unknown strength": (partial(simulated, random_coupling, effects=["coupling-strength"]), 200),
    },
    "waves": {
        "Spherical waves on a 4 cm RIS": (partial(exact_waves, radio=SMALL_RIS, squint=False), 400),
        "16 × 16 at 3.5 GHz": (partial(exact_waves, radio=LOW_BAND), 300),
        "32 × 32 over 400 MHz": (partial(exact_waves, radio=WIDE_BAND), 200),
    },
    "oscillators": {
        "A frequency offset": (partial(drifting, packets=False), 400),
        "A phase for each packet": (partial(drifting, packets=True), 400),
    },
    "tolerances": {
        "Chains, 2° and 0.2 dB": (partial(with_tolerances, chains=(2, 0.2)), 200),
        "Elements, 12° and 1 dB": (partial(with_tolerances, elements=(12, 1)), 200),
        "Both": (partial(with_tolerances, chains=(2, 0.2), elements=(12, 1)), 200),
    },
    "together": {"Exact waves, an offset, 2-bit cells and two echoes a hop": (partial(simulated, everything), 60)},
    "ideal": {"Plane waves": (partial(simulated, random_room), 2000)},
}


def parts(cases):
    def part(name):
        def run():
            for title, (draw, count) in cases[name].items():
                show(title, draw, count)

        run.__name__ = name
        return run

    return list(map(part, cases))


if __name__ == "__main__":
    main(__doc__, parts(CASES))
