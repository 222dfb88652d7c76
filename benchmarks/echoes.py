"""Errors and stated uncertainties among echoes. The numbers do not depend on the machine."""

import importlib.util
import os
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import jrcup_framework as jf
from measure import FIRST_SEED, SHARE, main
from scenes import EXACT_WAVES, concrete_room, random_echoes

sys.path.append(str(Path(__file__).parents[1] / "examples"))


def _trial(name, scenario, seed, with_echo_bound):
    warnings.simplefilter("ignore", jf.JrcupWarning)
    scenario = scenario.drawn(np.random.default_rng([seed, 1]))
    fix = jf.pipeline(name).run(scenario.simulate(seed=seed))
    solutions = filter(None, (fix.solution, *fix.alternatives))
    errors = [np.linalg.norm(solution.ue_positions - scenario.ue_positions) for solution in solutions] or [np.inf]
    return {
        "status": fix.status.value,
        "error": errors[0],
        "nearest": min(errors),
        "score": errors[0] / fix.ue_position_std[0] if fix.status == "ok" else np.nan,
        "crlb": scenario.bounds().ue_positions[0],
        "echo-crlb": scenario.bounds(calculator="echo-crlb").ue_positions[0] if with_echo_bound else np.nan,
    }


def show(title, scenarios, name="auto", with_echo_bound=True):
    """Failed fixes count as infinitely far off."""
    trials = (delayed(_trial)(name, own, FIRST_SEED + index, with_echo_bound) for index, own in enumerate(scenarios))
    rows = pd.DataFrame(Parallel(2)(trials))
    print(f"{title}, {name}: {dict(Counter(rows['status']))}")
    for column in ("error", "crlb", "echo-crlb")[: 2 + with_echo_bound]:
        median, worst_tenth = 100 * np.quantile(rows[column], [0.5, 0.9], method="higher")
        found = "" if column == "error" else f"; {(rows['nearest'] < 4 * rows[column]).sum()} within 4 of it"
        print(f"  {column}: median {median:.2f} cm, 90th percentile {worst_tenth:.2f} cm{found}")
    scores = rows["score"].dropna()
    print(
        f"  error over std: median {scores.median():.2f}, {(scores > 4).sum()} past 4, largest {scores.max():.1f}",
        flush=True,
    )


def _drawn(draw, count):
    return [draw(np.random.default_rng(FIRST_SEED + index)) for index in range(round(count * SHARE))]


def _odd_factory_ues():
    """The method was developed on the even ones."""

    if "JRCUP_FACTORY" not in os.environ:
        print("skipped: set JRCUP_FACTORY to the folder that examples/factory.py reads")
        return []
    return jf.load_factory(os.environ["JRCUP_FACTORY"], FIRST_SEED)[1::2]


def factory():
    if odd := _odd_factory_ues():
        for power in (7, 17):
            show(f"The odd UEs twice, RIS at {power} dBm", [own.replace(ris_power_dbm=power) for own in odd] * 2)


def factory_with_effects():
    if odd := _odd_factory_ues():
        for names in (["frequency-offset"], EXACT_WAVES):
            scenarios = [own.replace(effects=[{"name": name, "receiver": "unaware"} for name in names]) for own in odd]
            show(f"The odd UEs with undeclared {' and '.join(names)}", scenarios, with_echo_bound=False)


def rooms():
    show("Concrete rooms", _drawn(concrete_room, 150))


def street():

    if importlib.util.find_spec("sionna") is None:
        print("skipped: install the extra sionna")
        return
    from sionna_street import scenarios

    show("The traced street", list(scenarios(round(200 * SHARE), FIRST_SEED)))


def few_scatterers():
    show("One to four scatterers a hop", _drawn(random_echoes, 1000), "multipath")


def many_scatterers():
    for beams in ("paper", "random-unstructured"):
        scenario = jf.Scenario.paper(snr_db=30, beams=beams, channel={"name": "scatterers", "count": 18})
        show(f"18 scatterers a hop, {beams} beams", [scenario] * round(200 * SHARE), "multipath")
    crowds = [
        own.replace(channel={"name": "scatterers", "count": 100, "box": own.room, "cross_section": 0.1})
        for own in _drawn(concrete_room, 20)
    ]
    show("100 scatterers a hop in the rooms", crowds, "multipath", with_echo_bound=False)


if __name__ == "__main__":
    main(__doc__, [factory, factory_with_effects, rooms, street, few_scatterers, many_scatterers])
