"""Tests of why our runs of the paper's method differ from its published values. See docs/explanations/paper.md.

Each changes one thing that the paper may have done otherwise. None of them is used in the figures.
"""

import warnings

import numpy as np

import jrcup_framework as jf
from accuracy import show
from measure import main

UE = ["ue_position_m"]
PAPER = jf.Scenario.paper(snr_db=30)


def method(estimator="tensor-esprit", **search):
    builder = jf.PipelineBuilder().estimator(estimator).refiner("trust-region-ls")
    return builder.localizer("grid-search", **search).build()


def low_snr():
    rivals, quantities = ["paper", "ml"], ["ue_position_m", "ris_position_m", "ris_yaw_deg"]
    show("Without the room", rivals, PAPER.replace(room=None), 500, quantities, sweep={"snr_db": [-10, 0]})


def grid():
    capture = PAPER.simulate(np.inf)
    for refinements in (0, 1, 2):
        sizes = [{"yaw_points": yaws, "bias_points": biases} for yaws in range(170, 191) for biases in (280, 300, 320)]
        fixes = [method(refinements=refinements, **size).run(capture) for size in sizes]
        errors = [np.linalg.norm(fix.ue_positions - PAPER.ue_positions) for fix in fixes]
        print(f"{refinements} refinements, no noise, grids within 7% of ours: {min(errors):.2g} to {max(errors):.2g} m")


def scatterers():
    rivals = {"ESPRIT": "paper", "SOMP": method({"name": "somp", "dictionary_size": 2**16, "max_candidates": 1})}
    options = {"sweep": {"channel.count": [6, 12, 18]}, "beams": {"SOMP": "random-unstructured"}}
    scenario = PAPER.replace(channel={"name": "scatterers", "cross_section_m2": 0.005})
    results = show("Echoes 20 dB weaker", rivals, scenario, 500, ["ue_position_m", "reflected_aoa_deg"], **options)
    coarse = results.summary(stage=0).query("pipeline == 'ESPRIT' and quantity == 'reflected_aoa_deg'")
    print("ESPRIT's reflected angle before the least squares", coarse["rmse"].round(2).tolist())


def coupling():
    warnings.simplefilter("ignore", jf.JrcupWarning)
    both = {"name": "best-of", "estimators": ["tensor-esprit", {"name": "somp", "dictionary_size": 2**12}]}
    bias, reach = PAPER.clock_biases[0], 2 / jf.model.SPEED_OF_LIGHT
    rivals = {"window": method(both, yaw_range_deg=[-30, 30], bias_range_s=[bias - reach, bias + reach])}
    sweep = {"ris_power_dbm": [-20, -10, 0], "channel.spacing": [0.1, 0.2]}
    show("Within ±2 m and ±30° of the truth", rivals, PAPER.replace(channel="mutual-coupling"), 100, UE, sweep=sweep)
    rivals, sweep = {"paper": method(both)}, {"ris_power_dbm": [-20, -10, 0]}
    show("Uncoupled, without the room", rivals, PAPER.replace(room=None), 500, UE, sweep=sweep)


if __name__ == "__main__":
    main(__doc__, [low_snr, grid, scatterers, coupling])
