"""Time and memory of fixes, maps and start-up, on one thread. Run it on an idle machine."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import jrcup_framework as jf
from measure import FIRST_SEED, NOISE, draws, main, peak_bytes, seconds
from scenes import EXACT_WAVES, ONE_ANTENNA, SURVEYED, WIDE_BAND, concrete_room, random_deployment, random_room


def fix_cost(name, scenario, trials, *, own_noise=False):
    """In draws of the noise of the paper's capture, or with `own_noise` of this one."""
    pipeline, first = jf.pipeline(name), scenario.simulate(seed=0)
    pipeline.run(first)
    runs = [partial(pipeline.run, scenario.simulate(seed=seed)) for seed in range(1, trials + 1)]
    return draws(runs, 2 * first.samples.size if own_noise else NOISE)


def fixes():
    for name in ("paper", "somp", "ml", "multipath", "auto"):
        print(f"{name}: {fix_cost(name, jf.Scenario.paper(snr_db=10), 200):.1f} draws")
    warnings.simplefilter("ignore", jf.JrcupWarning)
    costs = [
        fix_cost("coupling-aware", jf.Scenario.paper(snr_db=30, ris_power_dbm=power, channel=channel), 20)
        for channel in [{"name": "mutual-coupling", "spacing": spacing} for spacing in (0.1, 0.2, 0.5)]
        for power in (-20, -10, 0)
    ]
    print(f"coupling-aware: {min(costs):.0f} to {max(costs):.0f} draws")
    for beams in ("paper", "random-unstructured"):
        scenario = jf.Scenario.paper(snr_db=30, beams=beams, channel={"name": "scatterers", "count": 18})
        print(f"multipath among 18 scatterers, {beams} beams: {fix_cost('multipath', scenario, 30):.0f} draws")


def factory():
    """Needs the factory's folder in JRCUP_FACTORY."""
    import os
    from pathlib import Path

    if "JRCUP_FACTORY" not in os.environ:
        print("skipped: set JRCUP_FACTORY to the folder that examples/factory.py reads")
        return
    captures = [scenario.simulate(seed=0) for scenario in jf.load_factory(Path(os.environ["JRCUP_FACTORY"]))]
    for name in ("multipath", "auto"):
        (pipeline := jf.pipeline(name)).run(captures[0])
        costs = [draws([partial(pipeline.run, capture)], 2 * capture.samples.size) for capture in captures]
        print(f"{name}: median {np.median(costs):.0f}, at most {max(costs):.0f} draws of that capture's noise")


def unknown_tilt():
    """Several links at 0 to 20 dB, where aliases abound."""
    pipeline, costs = jf.pipeline("ml"), []
    for index in range(300):
        rng, more = np.random.default_rng(FIRST_SEED + index), ("more_ues", "second_bs")[index % 2]
        capture = random_deployment(rng, known_tilt=False, **{more: True}).simulate(10 * (index % 3), seed=index)
        costs.append(draws([partial(pipeline.run, capture)]))
    print(f"ml: median {np.median(costs):.0f} draws; the slowest {np.sort(costs)[::-1][:3].round()}")


def rooms():
    scenarios = [concrete_room(np.random.default_rng(FIRST_SEED + index)) for index in range(8)]
    costs = [fix_cost("multipath", scenario, 1, own_noise=True) for scenario in scenarios]
    print(f"multipath in concrete rooms: median {np.median(costs):.0f}, at most {max(costs):.0f} draws of that noise")


def waves():
    for receiver in ("aware", "unaware"):
        effects = [{"name": name, "receiver": receiver} for name in EXACT_WAVES]
        rooms = [random_room(np.random.default_rng(seed), effects=effects, **WIDE_BAND) for seed in range(12)]
        costs = [fix_cost("auto", room, 2, own_noise=True) for room in rooms]
        print(f"auto, exact waves on a 32 x 32 RIS, {receiver}: median {np.median(costs):.0f}, ", end="")
        print(f"{min(costs):.0f} to {max(costs):.0f} draws of that capture's noise")


def deployments():
    scenario = jf.Scenario.named("keykhosravi")
    memory = peak_bytes(partial(jf.pipeline("auto").run, scenario.simulate(seed=0)))
    print(f"keykhosravi: {fix_cost('auto', scenario, 5, own_noise=True):.0f} draws, {memory / 2**20:.0f} MiB")
    for title, options in {"surveyed, one antenna": {**ONE_ANTENNA, **SURVEYED}, "of unknown pose": {}}.items():
        for count in (1, 2, 4, 8):
            rngs = map(np.random.default_rng, range(5))
            rooms = [random_room(rng, count, transmissions=128, subcarriers=128, **options) for rng in rngs]
            print(f"{count} RISs, {title}: {np.median([fix_cost('auto', room, 1) for room in rooms]):.0f} draws")


def sizes():
    base, pipeline = jf.Scenario.paper(snr_db=10, beams="random-unstructured"), jf.pipeline("ml")
    cases = {
        "base": {},
        "10 x subcarriers": {"subcarriers": 320},
        "10 x transmissions": {"transmissions": 90},
        "10 x RIS elements": {"ris_shape": (48, 47)},
        "K 3300, G 100, RIS 64 x 64": {
            "subcarriers": 3300,
            "subcarrier_spacing": 120e3,
            "transmissions": 100,
            "ris_shape": (64, 64),
        },
    }
    pipeline.run(base.replace(seed=1).simulate(seed=0))
    results = {}
    for seed, (name, changes) in enumerate(cases.items(), 2):
        scenario = base.replace(seed=seed, **changes)
        memory = peak_bytes(lambda scenario=scenario: pipeline.run(scenario.simulate(seed=0)))
        results[name] = np.array([fix_cost("ml", scenario, 3 if len(changes) > 1 else 50), memory])
        time, growth = results[name] / results["base"]
        print(f"{name}: time x {time:.1f}, peak memory x {growth:.1f} ({memory / 2**20:.1f} MiB with simulation)")


def transmissions():
    pipeline, echoes = jf.pipeline("auto"), {"channel": {"name": "scatterers", "count": 2}}
    phases = {"effects": [{"name": "packet-phases", "receiver": "unaware"}]}
    for name, changes in {"two scatterers": echoes, "a phase for each packet": phases}.items():
        results = []
        for count in (200, 2000):
            scenario = jf.Scenario.paper(snr_db=10, beams="random-unstructured", transmissions=count, **changes)
            memory = peak_bytes(partial(pipeline.run, scenario.simulate(seed=0)))
            results.append(np.array([fix_cost("auto", scenario, 5), memory]))
        time, growth = results[1] / results[0]
        print(f"{name}, 200 to 2,000: time x {time:.1f}, peak memory x {growth:.1f} ({memory / 2**20:.0f} MiB)")


def users():
    places, single = np.random.default_rng(0).uniform([0, 0, 0.5], [4, 4, 2], (20, 3)), None
    for count in (1, 2, 5, 10, 20):
        scenario = jf.Scenario.paper(snr_db=20, beams="random-unstructured", ue_positions=places[:count])
        cost = fix_cost("ml", scenario, 20)
        single = single or cost
        print(f"{count} UEs: {cost:.0f} draws, {cost / count / single:.2f} of one UE's for each")


def maps():
    cost = draws([partial(jf.floor_map, jf.Scenario.paper(), points=100)] * 3)
    print(f"a point of a 100 x 100 map: {cost / 100**2:.2f} draws")


def start_up():
    def run(*arguments):
        return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))

    ratios = [run("-m", "jrcup_framework.cli", "--help") / run("-c", "import numpy") for _ in range(15)]
    print(f"jrcup --help: {np.median(ratios):.2f} x importing NumPy")


if __name__ == "__main__":
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        main(
            __doc__,
            [fixes, factory, rooms, unknown_tilt, waves, deployments, sizes, transmissions, users, maps, start_up],
        )
