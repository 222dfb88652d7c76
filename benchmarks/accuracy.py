"""RMSE over the bound for each built-in pipeline. The numbers do not depend on the machine."""

import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
from joblib import Parallel, delayed

import jrcup_framework as jf
from measure import main
from scenes import random_coupling, random_deployment, random_scenario, with_bss


def show(title, pipelines, scenario, trials=1000, quantities=("ue_position_m", "ris_position_m"), **options):
    results = jf.compare(pipelines, scenario, trials=trials, workers=2, **options)
    summary = results.summary()
    columns = ["pipeline", *results.swept, "quantity", "failures", "ok", "rmse", "bound", "ratio", "median"]
    print(f"{title}, {trials} trials")
    print(summary.loc[summary["quantity"].isin(quantities), columns].to_string(index=False), flush=True)
    return results


def paper():
    show("The paper's scenario", ["ml"], jf.Scenario.paper(), sweep={"snr_db": [-10, 0, 10, 20, 30, 40]})
    show("At 30 dB", ["paper", "somp"], jf.Scenario.paper(snr_db=30), 500, beams={"somp": "random-unstructured"})


def _random_trial(name, draw, seed):
    """The status, whether a solution is within 4 bounds for every UE, and an `ok` fix's error over its std."""
    warnings.simplefilter("ignore", jf.JrcupWarning)
    scenario, pipeline = draw(np.random.default_rng(seed)), jf.pipeline(name)
    if pipeline.objection(scenario.setup):
        return "refused", False, np.nan
    fix, bounds = pipeline.run(scenario.simulate(seed=seed)), scenario.bounds().ue_positions
    solutions = filter(None, (fix.solution, *fix.alternatives))
    errors = [np.linalg.norm(solution.ue_positions - scenario.ue_positions, axis=1) for solution in solutions]
    score = (errors[0] / fix.ue_position_std).max() if fix.status == "ok" else np.nan
    return fix.status.value, any((error < 4 * bounds).all() for error in errors), score


def random_scenes():
    cases = {f"{name}, one link": (name, random_scenario, 2000) for name in ("ml", "paper", "somp")}
    for more, tilt in product(("more_ues", "second_bs"), (True, False)):
        cases[f"ml, {more}, known tilt {tilt}"] = "ml", partial(random_deployment, known_tilt=tilt, **{more: True}), 500
    cases["coupling-aware"] = "coupling-aware", random_coupling, 500
    for title, (name, draw, count) in cases.items():
        # Other seeds than the tests', so that no scene here has shaped the algorithms.
        rows = Parallel(2)(delayed(_random_trial)(name, draw, 100_000 + seed) for seed in range(count))
        statuses, near, scores = zip(*rows, strict=True)
        print(f"{title}: {dict(Counter(statuses))}; {sum(near)} within 4 bounds; error over stated std of the ok:")
        spread, wrong = np.sqrt(np.nanmean(np.square(scores))), np.greater(scores, 5).sum()
        print(f"  RMS {spread:.2f}, largest {np.nanmax(scores):.1f}, {wrong} over 5", flush=True)


def scatterers():
    scenario = jf.Scenario.paper(snr_db=30, channel="scatterers")
    rows = show(
        "18 scatterers, the paper's beams", ["multipath", "paper"], scenario.replace(**{"channel.count": 18}), 200
    )
    print(rows.paired("multipath", "paper").T.to_string(header=False))
    ok = rows.trials.query("pipeline == 'multipath' and status == 'ok'")
    print(f"{(ok['error_ue_position_m'] < 3 * ok['ue_position_std_m']).sum()} of {len(ok)} ok within 3 std")


def coupling():
    warnings.simplefilter("ignore", jf.JrcupWarning)
    sweep = {"channel.spacing": [0.02], "ris_power_dbm": [-20, -10, 0]}
    scenario = jf.Scenario.paper(snr_db=30, channel="mutual-coupling")
    show("Overlapping wires", ["coupling-aware"], scenario, 5, ["ue_position_m"], sweep=sweep)


def deployments():
    blind = jf.Scenario.paper(ue_positions=[-2, -3, 1], beams="random-unstructured", snr_db=20)
    for count in (1, 2, 3):
        show(f"{count} BSs", ["ml"], blind.replace(**with_bss(count)))
    for prior in ("known_yaw", "known_clock_bias"):
        show(prior, ["ml"], blind.replace(**{prior: True}), sweep={"ue_position_m": [[-2, -3, 1], [3, 2, 1]]})
    tilted = blind.replace(
        ue_positions=[[3, 2, 1], [1, -3, 1.5], [-2, 2, 0.5]],
        clock_biases=[1e-7, -3e-8, 2e-7],
        ris_orientation_deg=[6, -9, 14],
        known_tilt=False,
    )
    show("Three UEs, unknown tilt", ["ml"], tilted, 1000, ["ue_position_m", "ris_position_m", "ris_orientation_deg"])


def _within_regions(scenario, rng):
    return scenario.replace(
        ue_positions=scenario.ue_positions + rng.uniform(-1, 1, 3),
        ris_position=scenario.ris_position + rng.uniform(-0.5, 0.5, 3),
        ris_orientation_deg=[0, 0, rng.uniform(-10, 10)],
    )


def beams():
    regions = {"ue_region": [[2, 1, 0], [4, 3, 2]], "ris_region": [[-5.51, -0.5, 2.5], [-4.51, 0.5, 3.5]]}
    design = {"name": "optimized", "yaw_range_deg": [-10, 10], **regions}
    designs = {"paper": "paper", "optimized": design, "shift-invariant": design | {"shift_invariant": True}}
    rivals = dict.fromkeys(designs, "ml")
    results = show("Over the regions", rivals, jf.Scenario.paper(), beams=designs, redraw=_within_regions)
    print("Median bound", results.trials.groupby("pipeline")["bound_ue_position_m"].median().to_dict())


if __name__ == "__main__":
    main(__doc__, [paper, random_scenes, scatterers, coupling, deployments, beams])
