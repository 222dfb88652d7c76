"""Walls and scatterers as unknowns of a fix, a track and a calibration."""

import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
import rooms
import walks
from helpers import jrcup, json_lines, ue_error
from jrcup_framework.studies.gospa import gospa
from lasting import nearby

AUTO = jf.pipeline("auto")
ROOM = {"name": "room", "bounces": 1}
PAPER = jf.Scenario.paper(beams="random-unstructured", snr_db=20)


def is_right(fix, scenario):
    return fix.status == "ok" and ue_error(fix, scenario) < 4 * fix.ue_position_std[0]


@pytest.mark.parametrize(
    ("scales", "blocked"),
    [({}, ()), ({"ue_to_bs_scale": 0}, ("UE 0 to BS 0",)), ({"ue_to_ris_scale": 0}, ("UE 0 to RIS 0",))],
)
def test_a_room_is_mapped_from_one_capture(scales, blocked):
    scenario = rooms.random_room(3, **scales)
    fix, bounds = AUTO.run(scenario.simulate(seed=1)), scenario.bounds(calculator="map-crlb")
    assert is_right(fix, scenario) and fix.blocked == blocked
    assert fix.ue_position_std == pytest.approx(bounds.ue_positions, rel=0.3)
    walls = rooms.wall_figures(scenario, fix, bounds)
    assert walls["found"] == walls["heard"] > 0 == walls["false"]


def test_the_blocked_direct_path_in_the_papers_room_is_no_wrong_ok(tmp_path):
    channel = ROOM | {"base": {"name": "line-of-sight", "ue_to_bs_scale": 0}}
    scenario = PAPER.replace(ue_position_m=[3.7, -2.3, 1.6], channel=channel)
    jf.save_capture(scenario.simulate(seed=10), tmp_path / "capture.npz")
    (line,) = json_lines(jrcup("estimate", tmp_path / "capture.npz", "--json").stdout)
    assert (line["status"], line["blocked"]) == ("ok", ["UE 0 to BS 0"])
    assert np.linalg.norm(line["ue_positions_m"] - scenario.ue_positions) < 4 * line["ue_position_std_m"][0] < 0.3
    floors = [wall for wall in line["walls"] if wall["normal"][2] > 0.99]
    assert len(floors) == 1 and abs(floors[0]["offset_m"]) < 4 * floors[0]["std_m"]


def test_walls_cure_the_blind_place_unless_the_localizer_keeps_to_the_lines_of_sight():
    scenario = PAPER.replace(ue_position_m=[-2, -3, 1], channel=ROOM)
    capture = scenario.simulate(seed=0)
    assert is_right(AUTO.run(capture), scenario)
    usual = AUTO.with_options({"joint-fit.use_echoes": False}).run(capture)
    assert usual.status != "ok" and not usual.walls


def test_a_known_map_lowers_the_bound_further():
    scenario = PAPER.replace(channel=ROOM)
    names = "crlb", "map-crlb", jf.create("bound", "map-crlb", known_map=True)
    free_space, unknown, known = (scenario.bounds(calculator=name).ue_positions[0] for name in names)
    assert known < unknown < free_space / 2


def test_a_line_of_sight_that_nothing_confirms_must_be_vouched_for():
    scenario = PAPER.replace(channel={"name": "scatterers", "count": 1, "seed": 0})
    fix = AUTO.run(scenario.simulate(seed=0))
    assert fix.status == "unreliable" and "known_line_of_sight" in fix.reason
    assert is_right(AUTO.run(scenario.replace(known_line_of_sight=True).simulate(seed=0)), scenario)


def test_a_lone_echo_from_the_ris_to_the_bs_confirms_the_lines_of_sight():
    channel = {"name": "scatterers", "count": 2, "seed": 0}
    scenario = jf.Scenario.paper(beams="random-unstructured", transmissions=32, snr_db=30, channel=channel)
    assert is_right(AUTO.run(scenario.simulate(seed=0)), scenario)


@pytest.mark.parametrize("seed", [16, 64])
def test_stray_echoes_that_fit_a_wall_by_chance_do_not_stand_in_for_a_blocked_path(seed):
    assert rooms.among_lone_points(seed, ue_to_bs_scale=0).status != "ok"


def test_a_room_whose_paths_are_too_alike_for_an_svd_is_mapped():
    assert rooms.in_room(930004).status == "ok"


def test_a_target_is_found_within_its_bound_and_scored_by_gospa():
    scenario = rooms.with_points(0, count=1, cross_section=1.0)
    results = jf.compare({"auto": "auto", "none": lambda capture: None}, scenario, trials=2)
    (target,) = scenario.bounds(calculator="map-crlb").scatterers
    (found,) = results.replay(0).fix.scatterers
    assert found.std == pytest.approx(target.std, rel=0.3)
    scores = results.trials["gospa_scatterers_m"]
    assert scores[0] == pytest.approx(np.linalg.norm(found.position - target.position)) and scores[0] < 4 * target.std
    assert scores[2] == pytest.approx(math.sqrt(1 / 2)) and results.trials["missed_scatterers"].tolist() == [0, 0, 1, 1]


def test_gospa_splits_into_misplaced_missed_and_false():
    true, stated = (
        np.array([[0, 0, 0], [5, 0, 0], [9, 0, 0]]),
        np.array([[0.3, 0.4, 0], [5, 2, 0], [9, 0, 0], [9.1, 0, 0]]),
    )
    assert gospa(stated, true) == pytest.approx((math.sqrt(0.25 + 3 / 2), 0.5, 1, 2))


@pytest.mark.slow
def test_a_stored_map_serves_later_fixes_and_a_moved_wall_is_noticed(tmp_path):
    rng = np.random.default_rng(0)
    *scenes, later = nearby(rooms.random_room(2), rng, 7)
    jf.calibrate([scene.simulate(seed=rng) for scene in scenes]).save(tmp_path / "room.npz")
    calibration = jf.load_calibration(tmp_path / "room.npz")
    assert "map" in calibration.learnt and len(calibration.walls) >= 2
    capture = later.simulate(seed=rng)
    alone, mapped = AUTO.run(capture), AUTO.run(calibration.apply(capture))
    assert is_right(mapped, later) and mapped.ue_position_std < alone.ue_position_std
    normal = calibration.walls[0].normal[:2]
    corners = np.array(later.channel.corners)
    on_the_wall = abs(corners @ normal - calibration.walls[0].offset) < 0.1
    moved = later.replace(**{"channel.corners": corners - 0.3 * np.outer(on_the_wall, normal)})
    fix = AUTO.run(calibration.apply(moved.simulate(seed=rng)))
    assert "moved" in fix.reason and ue_error(fix, moved) < 4 * fix.ue_position_std[0]


@pytest.mark.slow
def test_a_walk_that_starts_blocked_is_right_and_keeps_its_map(tmp_path):
    jf.track(moments := walks.blocked_at_first(np.random.default_rng(0))[4:11]).save(tmp_path / "track.parquet")
    track = jf.load_track(tmp_path / "track.parquet")
    assert all(is_right(fix, moment.scenario) for fix, moment in zip(track, moments, strict=True) if fix.status == "ok")
    assert track[-1].status == "ok" and track[1].blocked
    assert not any("moved" in fix.reason for fix in track)
    true = np.array(moments[0].scenario.realization.propagation.walls)
    nearest = [abs(true[:, :3] @ wall.normal).argmax() for wall in track[-1].walls]
    assert len(set(nearest)) == len(nearest) >= 3, "each wall is learnt once"


@pytest.mark.parametrize("name", ["ml", "nomp"])
def test_a_pipeline_that_finds_fewer_echoes_is_never_wrongly_ok_when_blocked(name):
    scenario = rooms.random_room(3, ue_to_bs_scale=0)
    fix = attrs.evolve(jf.pipeline(name), checks=()).run(scenario.simulate(seed=0))
    assert fix.status != "ok" or is_right(fix, scenario)


def test_a_target_chooses_between_two_yaws_that_give_the_same_places():
    scenario = rooms.with_points(930024, count=1, cross_section=1.0)
    fix = AUTO.run(scenario.simulate(seed=930024))
    assert is_right(fix, scenario)
    assert abs(math.remainder(fix.ris_orientation[2] - scenario.ris_orientation[2], math.tau)) < 0.01
