"""Other devices than a known BS, a reflecting RIS and a UE."""

import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
import setups
from helpers import jrcup, json_lines, small, ue_error

AUTO = jf.pipeline("auto")
NAMES = ["no-ris", "sidelink", "monostatic", "star", "one-subcarrier", "one-antenna"]


def nearest(fix, scenario):
    return min((fix.solution, *fix.alternatives), key=lambda solution: ue_error(solution, scenario))


@pytest.mark.parametrize("name", NAMES)
def test_each_named_set_up_is_exact_without_noise_and_survives_its_file(name, tmp_path):
    scenario = jf.Scenario.named(name)
    jf.save_capture(scenario.simulate(math.inf, 0), tmp_path / "capture.npz", truth=scenario.scene)
    fix = AUTO.run(capture := jf.load_capture(tmp_path / "capture.npz"))
    assert fix.status in ("ok", "ambiguous") and ue_error(nearest(fix, scenario), scenario) < 1e-4
    assert len(jf.plot_fix(fix, capture.setup).numbers)


@pytest.mark.parametrize("name", NAMES)
def test_each_named_set_up_is_compared_and_mapped(name):
    scenario = jf.Scenario.named(name)
    rows = jf.compare(["auto", "nomp"], scenario, trials=2, redraw=("clock", "phases")).trials
    assert (rows["nearest_ue_position_m"] < 4 * rows["bound_ue_position_m"]).all(), rows["reason"].tolist()
    assert np.isfinite(jf.floor_map(scenario, points=3).plot().numbers["ue_position_m"]).any()


@pytest.mark.parametrize("name", ["no-ris", "sidelink", "monostatic", "star", "one-subcarrier"])
def test_each_set_up_is_tracked(name):
    scenario = jf.Scenario.named(name)
    walk = {
        "ue_velocities": 0 * scenario.ue_positions + 0.3,
        "trajectory": {"captures": 5, "process_noise": [0.01] * 3},
    }
    moments = list(jf.record(scenario.replace(**walk), 0))
    last, truth = (track := jf.track(moments, "smoother"))[-1], moments[-1].scenario
    best = nearest(last, truth)
    assert ue_error(best, truth) < 4 * best.ue_position_std.max() < 4.4 * truth.bounds().ue_positions.max()
    assert len(track.plot(jf.posterior_bound(moments)).numbers)


@pytest.mark.parametrize("kind", [setups.unheard_ris, setups.one_subcarrier, setups.any_mix])
def test_random_scenes_hold_the_truth_within_their_std(kind):
    trials = [setups.of_kind(seed, kind) for seed in range(3)]
    assert all(trial.nearest < 4 * trial.nearest_std < 6 * trial.bound for trial in trials)


@pytest.mark.parametrize("seed", [700017, 700067])
def test_the_two_users_of_a_sidelink_may_exchange_their_places_or_their_heights(seed):
    trial = setups.of_kind(seed, setups.sidelink)
    assert trial.status == "ambiguous" and trial.nearest < 3 * trial.bound


def test_solutions_that_fit_exactly_alike_are_all_kept_among_echoes():
    trials = [setups.of_kind(seed, setups.monostatic) for seed in range(6)]
    assert any(trial.status == "ambiguous" for trial in trials)
    assert all(trial.nearest < 4 * trial.nearest_std for trial in trials)


def test_a_sidelink_gives_both_users(tmp_path):
    scenario = jf.Scenario.named("sidelink")
    jf.save_capture(scenario.simulate(seed=0), tmp_path / "capture.npz")
    (line,) = json_lines(jrcup("estimate", tmp_path / "capture.npz", "--json").stdout)
    errors = [np.linalg.norm(own["bs_positions_m"] - scenario.bs_positions) for own in (line, *line["alternatives"])]
    assert min(errors) < 4 * max(line["bs_position_std_m"] + line["ue_position_std_m"]) < 0.5


@pytest.mark.parametrize("seed", [0, 18])
def test_every_solution_is_found_under_a_vague_prior(seed):
    riss = {
        "ris_position": [[-4, 0, 2], [4, 0, 2]],
        "ris_orientation": [[0, 0, 0], [0, 0, np.pi]],
        "ris_shape": (10, 10),
    }
    scenario = jf.Scenario.named(
        "one-antenna", **riss, bs_positions=[2, 3, 0], bs_position_std=10, ue_positions=[-2, -4, 0]
    )
    radio = {"subcarriers": 64, "subcarrier_spacing": 6e6, "transmissions": 64, "noise_power": 1e-14, "clock_biases": 0}
    scenario = scenario.replace(**radio, room=[[-4, -6, -1], [4, 6, 3]])
    fix = AUTO.run(scenario.simulate(seed=seed))
    assert fix.status != "ok" and ue_error(best := nearest(fix, scenario), scenario) < 4 * best.ue_position_std[0]


def test_a_set_up_that_determines_nothing_is_refused_with_its_cure():
    with pytest.raises(jf.UnsupportedSetupError, match=r"add a second BS|surveyed RIS"):
        AUTO.run(jf.Scenario.paper(ris_position=None, beams="random-unstructured", snr_db=20).simulate(seed=0))


@pytest.mark.parametrize("channel", ["line-of-sight", {"name": "room", "bounces": 1}], ids=["free space", "a room"])
def test_the_paths_of_a_fix_give_that_fix_again(channel, tmp_path):
    scenario = jf.Scenario.paper(beams="random-unstructured", snr_db=20, channel=channel)
    fix = AUTO.run(capture := scenario.simulate(seed=0))
    jf.save_capture(jf.path_list(capture, fix), tmp_path / "paths.npz", truth=scenario.scene)
    again = AUTO.run(jf.load_capture(tmp_path / "paths.npz"))
    assert again.status == "ok" and np.linalg.norm(again.ue_positions - fix.ue_positions) < fix.ue_position_std[0]
    (error,) = jf.compare(["auto"], captures=tmp_path).trials["error_ue_position_m"]
    assert error == pytest.approx(ue_error(again, scenario))


def crossing(ue, **more):
    """Two BSs whose azimuths cross, with literal delays."""
    bss = np.array([[0.0, 0, 1], [6, 0, 1]])
    x, y = (ue - bss[:, :2]).T
    keys = {"bs_position_m": bss, "bs_orientation_deg": np.zeros((2, 3)), "path_bs_index": [0, 1]}
    keys |= {"path_delay_s": np.hypot(x, y) / 299_792_458 + 2e-8, "path_delay_std_s": 1e-10}
    return keys | {"path_bs_azimuth_deg": np.degrees(np.arctan2(y, x)), "path_bs_azimuth_std_deg": 0.2} | more


def test_paths_of_another_program_are_located_and_tracked():
    places = np.linspace([2, 3], [2.5, 3.25], 6)
    captures = [jf.path_list(**crossing(place, time_s=0.1 * index)) for index, place in enumerate(places)]
    assert AUTO.run(captures[0]).ue_positions[0] == pytest.approx([2, 3, 1], abs=1e-6)
    assert jf.track(captures, "smoother").ue_positions[:, 0, :2] == pytest.approx(places, abs=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path_delay_std_s": []}, "path_delay_std_s is missing"),
        ({"path_delay_s": [12, 30]}, "path_delay_s is a second or more"),
        ({"path_bs_azimuth_deg": [1, 2, 3]}, "path_bs_azimuth_deg"),
        ({"path_bs_index": [0, 2]}, "path_bs_index"),
        ({"path_delays_s": 0}, "path_delay_s"),
    ],
)
def test_a_bad_key_of_a_list_is_named(change, message):
    with pytest.raises(jf.InputError, match=message):
        jf.path_list(**crossing(np.array([2, 3]), **change))


@attrs.frozen
class OnARail(jf.SceneFactor):
    keys = ("ue_positions",)

    def residuals(self, scene):
        return (scene["ue_positions"][:, [0, 2]] - [2.5, 1]) / 1e-3


def test_a_users_factor_reaches_the_fix_the_track_and_the_bound():
    free = small(snr_db=20, ue_velocities=[0, -0.5, 0], trajectory={"captures": 6})
    held = free.replace(constraints=[OnARail()])
    assert (bound := held.bounds().ue_positions[0]) < free.bounds().ue_positions[0] / 5
    fix = AUTO.run(held.simulate(seed=0))
    assert fix.ue_position_std[0] == pytest.approx(bound, rel=0.2) and ue_error(fix, held) < 4 * bound
    track = jf.track(jf.record(held, 0))
    assert track.errors.max() < 4 * bound and track.ue_position_std.max() < 1.2 * bound
