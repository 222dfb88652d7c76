import math

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small, ue_error
from scenes import random_deployment, with_bss

ML = jf.pipeline("ml")
BLIND = jf.Scenario.paper(ue_positions=[-2, -3, 1], beams="random-unstructured", snr_db=20)
TILTED = BLIND.replace(
    ue_positions=[[3, 2, 1], [1, -3, 1.5], [-2, 2, 0.5]],
    clock_biases=[1e-7, -3e-8, 2e-7],
    ris_orientation_deg=[6, -9, 14],
    known_tilt=False,
)


@pytest.mark.parametrize("changes", [with_bss(2), with_bss(3), {"known_yaw": True}, {"known_clock_bias": True}])
@pytest.mark.slow
def test_a_blind_place_is_cured(changes):
    assert BLIND.bounds().ue_positions[0] > 10
    assert BLIND.replace(**changes).bounds().ue_positions[0] < 0.03
    assert ratios(ML, BLIND.replace(**changes), 150)[["ue_position_m", "ris_position_m"]].between(0.85, 1.15).all()


@pytest.mark.slow
def test_three_ues_give_the_whole_orientation():
    found = ratios(ML, TILTED, 120)
    assert found[["ue_position_m", "ris_position_m", "ris_orientation_deg"]].between(0.8, 1.15).all()


@pytest.mark.parametrize("orientation", [[170, 5, 10], [40, 60, 20], [-95, -20, -15]])
def test_any_orientation_is_found_exactly_without_noise(orientation):
    scenario = TILTED.replace(ris_orientation_deg=orientation)
    fix = ML.run(scenario.simulate(math.inf))
    assert ue_error(fix, scenario) < 1e-6
    assert np.degrees(fix.ris_orientation) == pytest.approx(orientation, abs=1e-5)


def test_a_blocked_link_is_named_and_the_rest_carry_on():
    scenario = TILTED.replace(**with_bss(2), channel={"name": "multi-bs", "blocked_links": [[0, 1]]})
    fix = ML.run(scenario.simulate(seed=0))
    assert fix.status == "ok"
    assert "BS 0, UE 1" in fix.reason
    assert (np.linalg.norm(fix.ue_positions - scenario.ue_positions, axis=1) < 4 * scenario.bounds().ue_positions).all()


def test_a_ue_that_nobody_hears_has_no_position():
    scenario = TILTED.replace(known_tilt=True, channel={"name": "multi-bs", "blocked_links": [[0, 2]]})
    fix = ML.run(scenario.simulate(seed=0))
    assert fix.status == "unreliable"
    assert "no position for UE 2" in fix.reason
    assert np.isnan(fix.ue_positions[2]).all()
    assert fix.ue_positions[:2] == pytest.approx(scenario.ue_positions[:2], abs=0.2)


def test_a_link_at_odds_with_the_others_is_left_out():
    scenario = BLIND.replace(**with_bss(3))
    samples = scenario.simulate(seed=0).samples.copy()
    samples[1] = scenario.replace(ue_positions=[1, 1, 2]).simulate(seed=0).samples[1]
    fix = ML.run(jf.Capture(scenario.setup, samples))
    assert "BS 1, UE 0: left out" in fix.reason
    assert ue_error(fix, scenario) < 0.01


@pytest.mark.parametrize(
    ("name", "base"), [("multipath", {"name": "scatterers", "count": 2}), ("coupling-aware", "mutual-coupling")]
)
def test_several_bss_compose_with_other_channels(name, base):
    scenario = small(**with_bss(2), snr_db=30, channel={"name": "multi-bs", "base": base})
    scenario = scenario.replace(ris_power_dbm=-25) if name == "coupling-aware" else scenario
    fix = jf.pipeline(name).run(scenario.simulate(seed=0))
    assert fix.status == "ok"
    assert ue_error(fix, scenario) < 3 * fix.ue_position_std[0] < 0.1


@pytest.mark.parametrize(
    ("seed", "options", "status"),
    [
        pytest.param(299, {"more_ues": True}, "ambiguous", id="the true alias is far down the list"),
        pytest.param(109, {"more_ues": True, "known_tilt": False}, "ambiguous", id="another alias fits with a tilt"),
        pytest.param(125, {"second_bs": True}, "ok", id="a BS hears only the direct path"),
        pytest.param(128, {"second_bs": True}, "ok", id="a BS hears only the RIS"),
        pytest.param(0, {"second_bs": True, "known_tilt": False}, "ok", id="places without an orientation"),
        pytest.param(227, {"known_clock_bias": True}, "ok", id="a mirror image behind the BS"),
    ],
)
def test_hard_random_deployments(seed, options, status):
    scenario = random_deployment(np.random.default_rng(seed), **options)
    fix = jf.pipeline("ml").run(scenario.simulate(seed=seed))
    assert fix.status == status
    error = min(ue_error(solution, scenario) for solution in (fix.solution, *fix.alternatives))
    assert error < 3 * scenario.bounds().ue_positions.max()
