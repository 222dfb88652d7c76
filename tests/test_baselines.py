"""The field's usual estimators, in each deployment that they take."""

import ast
import math

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ROOT, one_antenna, ratios, small, ue_error
from jrcup_framework.toolkit import Atom, PathDictionary

BASELINES = ["fft", "omp", "nomp", "sage", "music"]
NEAR = jf.Scenario.named("blocked-near-field", ris_shape=(20, 20), ue_position_m=[0.9, -0.4, 1.6], effects=[])
DEPLOYMENTS = {
    "small": small(),
    "one antenna": one_antenna(),
    "linear": one_antenna(bs_shape=(6, 1), bs_orientation_deg=[0, 0, -160]),
    "two RISs": jf.Scenario.named("two-riss", bs_shape=(4, 4), rf_shape=(3, 3), ue_position_m=[1, 1, 1]),
    "near": NEAR.replace(effects=[{"name": "spherical-waves", "receiver": "unaware"}]),
}
LOBES = {"fft": 1 / 16, "omp": 1 / 128, "music": 1 / 512, "nomp": 1e-6, "sage": 1e-6}
"""A step of each one's grid."""


@pytest.mark.parametrize("deployment", DEPLOYMENTS)
@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.slow
def test_without_noise_each_is_exact_or_within_its_grid(name, deployment):
    scenario, estimator = DEPLOYMENTS[deployment], jf.create("estimator", name)
    if (name, deployment) == ("fft", "near"):
        assert jf.pipeline(name).run(scenario.simulate(math.inf)).status == "failed"
        return
    jf.testing.check_component(estimator, scenario, tolerance=LOBES[name])
    fix = jf.pipeline(name).run(scenario.simulate(math.inf))
    assert ue_error(fix, scenario) < (1e-5 if name in ("nomp", "sage") else 0.2) and not fix.alternatives


def at_0_db_a_sample(scenario):
    """Of the RIS's path."""
    whole = scenario.realization.signal
    reflected = scenario.replace(**{"channel.ue_to_bs_scale": 0}).realization.signal
    return scenario.replace(snr_db=20 * math.log10(np.linalg.norm(whole) / np.linalg.norm(reflected)))


@pytest.mark.parametrize("name", ["nomp", "sage"])
@pytest.mark.slow
def test_those_off_the_grid_reach_the_bound(name):
    assert 0.75 < ratios(name, at_0_db_a_sample(jf.Scenario.paper()), 40)["ue_position_m"] < 1.3


@pytest.mark.parametrize("name", ["nomp", "sage", "music"])
def test_an_echo_is_reported_and_not_taken_for_the_line_of_sight(name):
    channel = {"name": "scatterers", "points_m": [[-1, -4, 2]], "cross_section_m2": 30, "seed": 0}
    scenario = small(channel=channel, subcarriers=64, pilots=None, transmissions=32)
    fix = jf.pipeline(name).run(scenario.simulate(50, seed=0))
    assert fix.stages[0].estimates[0].candidates[0].other_paths and ue_error(fix, scenario) < 0.2


def test_none_calls_our_own_search_or_fit():
    for name in BASELINES:
        tree = ast.parse((ROOT / f"plugins/jrcup_plugins/estimators/{name}.py").read_text("utf-8"))
        taken = {
            a.name for n in ast.walk(tree) if getattr(n, "module", "") == "jrcup_framework.toolkit" for a in n.names
        }
        assert taken <= {
            "Atom",
            "Axis",
            "PathDictionary",
            "energy",
            "delay_spectrum",
            "delay_peaks",
            "TINY",
            "triangle_of",
        }
        assert jf.pipeline(name).stage_names == (name, "joint")


def test_an_atom_is_the_literal_signal_under_any_pilots():
    rng = np.random.default_rng(0)
    pilots = rng.standard_normal((12, 32)).view(complex) * (rng.random((12, 16)) > 0.2)
    scenario = small(pilots=pilots)
    link, channel = scenario.simulate(math.inf).link(), scenario.scene.links(scenario.setup).parameters[0, 0]
    whole = PathDictionary(link)
    atoms = whole.with_gains(
        [Atom(None, channel[2:3], np.zeros(0), channel[:2]), Atom(0, channel[5:6], channel[6:8], channel[3:5])]
    )
    assert abs(whole.residual(atoms)).max() < 1e-10 * abs(whole.values).max()
    direct, reflected = whole.estimate(atoms).paths
    literal = sum(
        path.gain * np.einsum("g,k,n->gkn", ris, link.band.response(path.delay), link.bs.response(path.bs_cosines))
        for path, ris in [(direct, np.ones(12)), (reflected, link.ris.response(reflected.ris_cosines))]
    )
    assert literal * link.pilots[..., None] == pytest.approx(link.samples, rel=1e-8, abs=1e-18)
    assert "pilots of one power" in jf.pipeline("music").objection(scenario.setup)
    assert ue_error(jf.pipeline("nomp").run(scenario.simulate(math.inf)), scenario) < 1e-4
