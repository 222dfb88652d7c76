import json
import math

import numpy as np
import pytest

import jrcup_framework as jf
import literal
from helpers import PUBLISHED, small
from scenes import with_bss


def test_bounds_match_the_paper_over_snr():
    published = PUBLISHED["localization_vs_snr"]
    bounds = [jf.Scenario.paper().bounds(snr).to_dict() for snr in published["snr_db"]]
    for key in ("ue_position_m", "ris_position_m", "ris_yaw_deg"):
        assert [bound[key] for bound in bounds] == pytest.approx(published[key]["bound"], rel=1e-4)


@pytest.mark.parametrize("side", [5, 10, 15])
def test_bounds_match_the_paper_over_power(side):
    published, scenario = PUBLISHED["active_vs_passive"], jf.Scenario.paper(ris_shape=(side, side))
    curves = published["ue_position_bound_m"][f"K32_G9_ris{side}"]
    for extra, active, passive in zip(published["extra_power_dbm"], curves["active"], curves["passive"], strict=True):
        assert scenario.replace(ris_power_dbm=extra).bounds().ue_positions[0] == pytest.approx(active, rel=1e-4)
        # The paper's passive curve falls as 1/P, where the bound falls as 1/√P.
        power = 0.01 + 10 ** (extra / 10 - 3)
        bound = scenario.replace(passive_ris=True, tx_power=power).bounds().ue_positions[0]
        assert bound == pytest.approx(passive * math.sqrt(power / 0.01), rel=1e-4)


def test_bounds_match_the_authors_workspaces(outside_data):
    for name, expected in json.loads((outside_data / "authors/expected.json").read_text()).items():
        bounds = jf.load_scenario(outside_data / "authors" / name).bounds().to_dict()
        for key, value in expected["bound"].items():
            assert bounds[key] == pytest.approx(value, rel=1e-4, abs=0), (name, key)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"known_yaw": True},
        {"known_clock_bias": True, "ris_orientation_deg": [6, -9, 14]},
        {"channel": "mutual-coupling", "ris_power_dbm": -35},
        with_bss(2),
        {"ue_positions": [[2, 1, 1], [1, -2, 2]], "known_tilt": False, "ris_orientation_deg": [6, -9, 14]},
    ],
)
def test_bounds_match_numerical_fisher_information(changes):
    scenario = small(**changes)
    bounds, covariance, ris = (scenario.bounds(), literal.scene_covariance(scenario), scenario.ue_positions.size)
    variances = covariance.diagonal()
    positions = np.sqrt(variances[: ris + 3].reshape(-1, 3).sum(1))
    assert [*bounds.ue_positions, bounds.ris_position] == pytest.approx(positions, rel=1e-4)
    assert [bounds.ris_yaw, *bounds.clock_biases] == pytest.approx(np.sqrt(variances[ris + 5 :]), rel=1e-4, abs=0)
    turn = jf.model.rotation_matrix
    angles = scenario.ris_orientation
    slopes = np.array([(turn(angles + step) - turn(angles - step)).ravel() / 2e-6 for step in 1e-6 * np.eye(3)])
    spread = np.trace(slopes.T @ covariance[ris + 3 : ris + 6, ris + 3 : ris + 6] @ slopes) / 2
    assert bounds.ris_orientation == pytest.approx(math.sqrt(spread), rel=1e-4)


@pytest.mark.parametrize(
    "changes", [{"ue_positions": [3, 2, 3]}, {"known_tilt": False}, {"channel.ue_to_ris_scale": 0}]
)
def test_singular_geometry_gives_infinity(changes):
    assert jf.Scenario.paper(**changes).bounds().ue_positions[0] == math.inf


@pytest.mark.parametrize("changes", [{}, {"snr_db": 20}, {"snr_db": 5, **with_bss(2), "known_yaw": True}])
def test_a_map_holds_each_places_own_bound(changes):
    scenario = small(**changes)
    floor = jf.floor_map(scenario, points=7)
    for (row, column), value in np.ndenumerate(floor.ue_bound):
        try:
            expected = scenario.replace(ue_positions=[floor.x[column], floor.y[row], 1]).bounds().ue_positions[0]
        except jf.InputError:
            expected = math.nan
        assert value == pytest.approx(expected, rel=1e-6, nan_ok=True)
    assert 0 < np.isnan(floor.ue_bound).sum() < 25


def test_a_third_of_the_papers_floor_has_two_solutions():
    floor = jf.floor_map(jf.Scenario.paper(), points=40, area=[[-5, -5], [5, 5]])
    assert (floor.solutions > 1).mean() == pytest.approx(0.34, abs=0.02)
    assert (floor.solutions_in_room > 1).mean() == pytest.approx(0.15, abs=0.02)


def test_the_cost_surface_is_lowest_at_the_truth():
    grid = {"yaw_range_deg": [2, 22], "bias_range_s": [2.6e-7, 2.8e-7], "yaw_points": 41, "bias_points": 41}
    numbers = jf.cost_surface(small(), **grid).numbers
    best = numbers.loc[numbers["cost"].idxmin()]
    assert best["ris_yaw_deg"] == pytest.approx(12)
    assert best["cost"] < 1e-20
