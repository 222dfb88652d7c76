import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from helpers import ratios, small, ue_error
from scenes import random_scenario

ML = jf.pipeline("ml")


@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.slow
def test_at_the_bound_in_the_papers_scenario(snr_db):
    found = ratios(ML, jf.Scenario.paper(snr_db=snr_db), 500)
    assert found[["ue_position_m", "ris_position_m"]].between(0.9, 1.1).all()


@pytest.mark.slow
def test_random_scenes_are_near_their_bound_and_state_their_error():
    near, scores = 0, []
    for seed in range(120):
        scenario = random_scenario(np.random.default_rng(seed))
        fix = ML.run(scenario.simulate(seed=seed))
        errors = [ue_error(solution, scenario) for solution in (fix.solution, *fix.alternatives) if solution]
        near += min(errors, default=math.inf) < 4 * scenario.bounds().ue_positions[0]
        if fix.status == "ok":
            scores.append(errors[0] / fix.ue_position_std[0])
    assert near >= 119
    assert len(scores) > 60
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.2


@pytest.mark.parametrize("seed", [835, 992, 1143], ids=["a hundred exact aliases", "a twin at a fold", "both axes"])
def test_aliases_of_few_beams_are_all_declared(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    fix = ML.run(scenario.simulate(seed=seed))
    assert fix.status == "ambiguous"
    assert min(ue_error(s, scenario) for s in (fix.solution, *fix.alternatives)) < 2 * scenario.bounds().ue_positions[0]


@pytest.mark.parametrize("localizer", ["grid-search", "closed-form", "joint"])
def test_an_alias_that_the_estimator_overlooked_is_declared_but_not_taken(localizer):
    scenario = random_scenario(np.random.default_rng(335))
    builder = jf.PipelineBuilder().estimator("tensor-esprit").refiner("trust-region-ls")
    fix = builder.localizer(localizer).build().run(scenario.simulate(seed=335))
    assert fix.status == "ambiguous"
    assert ue_error(fix, scenario) > 2
    assert min(ue_error(solution, scenario) for solution in fix.alternatives) < 0.15


@pytest.mark.parametrize("changes", [{}, {"ris_orientation_deg": [6, -9, 14]}, {"passive_ris": True}])
def test_exact_without_noise(changes):
    scenario = small(**changes)
    fix = ML.run(scenario.simulate(math.inf))
    assert ue_error(fix, scenario) < 1e-7
    assert fix.ris_orientation == pytest.approx(scenario.ris_orientation, abs=1e-7)


def test_two_solutions_are_both_given_and_a_room_decides():
    scenario = jf.Scenario.paper(ue_positions=[-1, -2, 1], room=None)
    fix = ML.run(scenario.simulate(60, seed=0))
    (other,) = fix.alternatives
    assert fix.status == "ambiguous"
    assert fix.ue_positions[0] == pytest.approx([-1, -2, 1], abs=0.01)
    assert other.ue_positions[0] == pytest.approx([-2.586, -13.121, -2.173], abs=0.02)
    assert other.ris_position == pytest.approx([-7.759, -2.749, 3], abs=0.01)
    assert ML.run(scenario.replace(room=jf.Scenario.paper().room).simulate(20, seed=0)).status == "ok"


def test_the_room_is_soft():
    scenario = jf.Scenario.paper(room=[[-6, -6, 0], [3, 6, 4]])
    fixes = [ML.run(scenario.simulate(10, seed)) for seed in range(20)]
    assert all(fix.status == "ok" for fix in fixes)
    assert any(fix.ue_positions[0, 0] > 3.02 for fix in fixes)


def test_a_blind_place_is_not_ok():
    scenario = jf.Scenario.paper(ue_positions=[-2, -3, 1])
    assert all(ML.run(scenario.simulate(20, seed)).status != "ok" for seed in range(20))


@pytest.mark.parametrize("name", ["ml", "multipath", "paper"])
@pytest.mark.slow
def test_noise_or_a_missing_ris_path_is_never_trusted(name):
    pipeline, setup, rng = jf.pipeline(name), jf.Scenario.paper().setup, np.random.default_rng(0)
    captures = [jf.Capture(setup, rng.standard_normal((9, 32, 50)).view(complex)) for _ in range(10)]
    for hop in ("ue_to_ris", "ris_to_bs"):
        captures += [jf.Scenario.paper(**{f"channel.{hop}_scale": 0}).simulate(20, seed) for seed in range(10)]
    assert {pipeline.run(capture).status for capture in captures} <= {"failed", "unreliable"}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["ml", "somp"])
def test_invariances(name, seed):
    rng, pipeline, scenario = np.random.default_rng(seed), jf.pipeline(name), small(room=None, snr_db=35)
    capture, tolerance = scenario.simulate(seed=seed), 1e-5 if name == "ml" else 2e-3
    base = pipeline.run(capture)

    scaled = pipeline.run(jf.Capture(capture.setup, capture.samples * 10 ** rng.uniform(-60, 60) * 1j))
    assert scaled.ue_positions == pytest.approx(base.ue_positions, abs=tolerance)

    late = capture.samples * capture.link().band.response(rng.uniform(-2e-6, 2e-6))[:, None]
    delayed = pipeline.run(jf.Capture(capture.setup, late))
    assert delayed.ue_positions == pytest.approx(base.ue_positions, abs=0.05 * base.ue_position_std[0])

    shift, angles = rng.uniform(-100, 100, 3), np.array([0, 0, rng.uniform(-np.pi, np.pi)])
    turn = jf.model.rotation_matrix(angles)
    poses = {
        "bs_positions": scenario.bs_positions @ turn.T + shift,
        "bs_orientations": scenario.bs_orientations + angles,
    }
    moved = pipeline.run(jf.Capture(attrs.evolve(capture.setup, **poses), capture.samples))
    assert moved.ue_positions == pytest.approx(base.ue_positions @ turn.T + shift, abs=tolerance)
    assert jf.model.wrap(moved.ris_orientation - base.ris_orientation - angles, math.tau) == pytest.approx(
        0, abs=tolerance
    )
    assert moved.ue_position_std == pytest.approx(base.ue_position_std, rel=1e-2)
