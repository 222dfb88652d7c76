"""A surveyed RIS, one antenna, linear arrays, a blocked direct path and several RISs."""

import math
from functools import partial

import attrs
import numpy as np
import pytest

import elementwise
import jrcup_framework as jf
from deployments import DEPLOYMENTS, SECOND_RIS, deployed
from helpers import jrcup, json_lines, small, ue_error
from scenes import EXACT_WAVES, SURVEYED, random_room

AUTO = jf.pipeline("auto")
TWO = jf.Scenario.named("two-riss", snr_db=25)
SISO = jf.Scenario.named("zheng", ris_shape=(16, 16), subcarriers=32, snr_db=60)


@pytest.mark.parametrize(("r", "published"), [(1, 0.0924), (5, 0.0506), (10, 0.0906), (20, 0.319), (35, 1.338)])
def test_the_bounds_of_keykhosravi_et_al(r, published):
    """Another draw of the profiles moves them by up to 7%."""
    scenario = jf.Scenario.named("keykhosravi", ue_positions=[-r / math.sqrt(2), r / math.sqrt(2), -10])
    assert scenario.bounds().ue_positions[0] == pytest.approx(published, rel=0.07)


@pytest.mark.parametrize(
    ("error", "bias"), [({"ris_offset_m": [0.01] * 3}, 0.0285541), ({"ris_rotation_deg": [0.5] * 3}, 0.287403)]
)
def test_the_biases_in_the_scene_of_zheng_et_al(error, bias):
    scenario = jf.Scenario.named("zheng", effects=[{"name": "pose-error", **error}])
    assert scenario.bounds(calculator="mcrb").bias.ue_positions[0] == pytest.approx(bias, rel=1e-4)


@pytest.mark.parametrize("title", DEPLOYMENTS)
def test_each_deployment_is_at_its_bound_on_the_summed_waves(title):
    for seed in range(2):
        scenario = random_room(rng := np.random.default_rng(seed), effects=EXACT_WAVES, **DEPLOYMENTS[title])
        fix = AUTO.run(jf.Capture(scenario.replace(effects=()).setup, elementwise.samples(scenario, rng)))
        assert fix.status == "ok", fix.reason
        assert ue_error(fix, scenario) < 3.5 * fix.ue_position_std[0]
        assert fix.ue_position_std == pytest.approx(scenario.bounds().ue_positions, rel=0.2)
        assert fix.estimates[0].candidates[0].direct_found != DEPLOYMENTS[title].get("blocked", False)


def test_a_riss_strongest_path_need_not_be_its_likeliest():
    options = DEPLOYMENTS["Two surveyed RISs, one antenna, no direct path"]
    scenario, capture = deployed(np.random.default_rng(700_107), **options)
    fix = AUTO.run(capture)
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.parametrize(
    "scenario",
    [
        SISO,
        SISO.replace(ris_shape=(32, 1), known_ue_height=True),
        small(bs_shape=(8, 1), fully_digital=True, **SURVEYED),
        small(known_ue_position=True),
        jf.Scenario.named("blocked-near-field"),
        TWO,
    ],
    ids=["one antenna", "linear RIS", "linear BS", "known UE", "blocked", "two RISs"],
)
def test_noiseless_samples_give_the_scene(scenario):
    fix = AUTO.run(scenario.simulate(math.inf))
    best = min([fix.solution, *fix.alternatives], key=lambda solution: ue_error(solution, scenario))
    assert fix.status in ("ok", "ambiguous"), fix.reason
    assert ue_error(best, scenario) < 1e-4
    assert best.ris_positions == pytest.approx(scenario.ris_positions, abs=1e-4)


@pytest.mark.parametrize("cure", [SECOND_RIS, SURVEYED], ids=["second", "surveyed"])
def test_another_or_a_surveyed_ris_cures_the_blind_place(cure):
    scenario = jf.Scenario.paper(ue_positions=[-2, -3, 1], beams="random-unstructured", snr_db=20, **cure)
    fix, (bound,) = AUTO.run(scenario.simulate(seed=0)), scenario.bounds().ue_positions
    assert fix.status == "ok"
    assert fix.ue_position_std[0] == pytest.approx(bound, rel=0.2)
    assert ue_error(fix, scenario) < 3 * bound < 1


def test_a_rough_survey_widens_the_bound_and_the_std():
    rough = SISO.replace(known_ris_position_std_m=0.02, known_ris_yaw_std_deg=0.3)
    fix, (bound,) = AUTO.run(rough.simulate(seed=0)), rough.bounds().ue_positions
    assert bound > 2 * SISO.bounds().ue_positions[0]
    assert fix.ue_position_std[0] == pytest.approx(bound, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"known_ris_position": False, "known_yaw": False, "ris_shape": (4, 4)}, "position of the UE.*whole pose"),
        ({"ris_shape": (4, 1)}, "position of the UE.*the UE's height"),
    ],
)
def test_a_refusal_names_what_is_unobservable_and_a_cure(changes, message):
    with pytest.raises(jf.UnsupportedSetupError, match=message):
        AUTO.run(SISO.replace(**changes).simulate(seed=0))


def test_a_far_ris_alone_gives_no_fix_and_is_not_taken_for_the_direct_path():
    fix = AUTO.run(SISO.replace(ris_shape=(4, 4), snr_db=20, **{"channel.ue_to_bs_scale": 0}).simulate(seed=0))
    assert fix.status == "failed"
    assert "the direct path does not stand out" in fix.reason and "clock bias" in fix.reason


@pytest.mark.parametrize("name", ["paper", "somp"])
def test_pipelines_for_one_ris_and_two_paths_say_so(name):
    assert "one RIS" in jf.pipeline(name).objection(TWO.setup)
    assert "use auto" in jf.pipeline(name).objection(SISO.setup)


def test_two_riss_are_the_sum_of_each_alone():
    scenario = TWO.replace(passive_ris=True, fully_digital=True, bs_shape=(3, 2))
    riss = enumerate(scenario.setup.riss)
    (direct, first), (_, second) = (elementwise.paths(scenario, ris.profiles, False, False, ris=n) for n, ris in riss)
    paths, ours = np.reshape([direct, first, second], (3, -1)), scenario.realization.signal.ravel()
    gains = np.linalg.lstsq((paths / (sizes := np.linalg.norm(paths, axis=1))[:, None]).T, ours)[0] / sizes
    assert abs(gains) == pytest.approx(math.sqrt(scenario.tx_power), rel=1e-6)


@pytest.mark.slow
def test_comparisons_maps_and_plots_show_every_ris(tmp_path):
    results = jf.compare(["auto"], TWO, trials=3, redraw=["clock", "beams"], out=tmp_path)
    assert (results.trials["status"] == "ok").all()
    assert (results.trials["nearest_ue_position_m"] < 4 * results.trials["bound_ue_position_m"]).all()
    scenario, capture, fix = jf.load_results(tmp_path).replay(0)
    assert fix.ris_positions.shape == scenario.ris_positions.shape == (2, 3)
    jf.plot_fix(fix, capture.setup, tmp_path / "scene.svg")
    floor = jf.floor_map(TWO, points=4)
    floor.save(tmp_path / "map")
    assert np.nanmax(floor.ue_bound) < 1


def test_a_named_scenario_is_a_base_and_an_argument(tmp_path):
    (tmp_path / "own.toml").write_text('base = "two-riss"\nsnr_db = 25\n[[effects]]\nname = "phase-noise"\nstd_deg = 3')
    assert jrcup("simulate", "own.toml", "--out", "a.mat", cwd=tmp_path).returncode == 0
    (fix,) = json_lines(jrcup("estimate", "a.mat", "--json", cwd=tmp_path).stdout)
    assert (fix["status"], fix["model"]) == ("ok", ["phase-noise"])
    assert fix["ris_positions_m"] == pytest.approx(TWO.ris_positions, abs=4 * max(fix["ris_position_stds_m"]))
    (bound,) = json_lines(jrcup("bound", "zheng", "--bound", "mcrb", "--json").stdout)
    assert bound["bias"]["ue_position_m"] < 1e-3 * bound["spread"]["ue_position_m"]


def assert_same(first, second):
    if attrs.has(type(first)):
        assert type(first) is type(second)
        for field in attrs.fields(type(first)):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif first is None or isinstance(first, str | dict):
        assert first == second
    else:
        np.testing.assert_allclose(*np.broadcast_arrays(first, second), rtol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "scenario",
    [
        partial(SISO.replace, known_ue_height=True, known_ue_position_std=0.1, known_ris_position_std=[0.1, 0.2, 0.3]),
        partial(TWO.replace, known_ris_position=[False, True], known_yaw=[False, True], known_ris_yaw_std_deg=[0, 1]),
        partial(small, bs_orientation_std_deg=0.2, ris_tilt_std_deg=[0.1, 0.2], effects=["beam-squint", "phase-noise"]),
        partial(small, effects=[{"name": "chain-errors", "phase_std_deg": 2}]),
    ],
)
def test_format_2_holds_the_whole_setup(scenario, suffix, tmp_path):
    capture = scenario().simulate(seed=0)
    jf.save_capture(capture, tmp_path / f"a{suffix}")
    assert_same(capture, jf.load_capture(tmp_path / f"a{suffix}"))
