"""Doppler shifts within a burst."""

import math

import attrs
import numpy as np
import pytest

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT
from jrcup_framework.simulation.true_paths import true_paths
from scenes import random_scenario

AUTO = jf.pipeline("auto")
STILL = jf.Scenario.paper(
    beams="random-unstructured", transmissions=32, ris_spacing=0.25, bs_shape=(4, 4), fully_digital=True, snr_db=20
)
MOVING = STILL.replace(ue_velocities=[3, -4, 0.5], transmission_interval=250e-6)
OFFSET = {"name": "frequency-offset", "std_deg": 30, "receiver": "unaware"}
THREE_BSS = {
    "bs_position_m": [[0, 5.01, 3], [0, -5, 0.5], [5, 0, 3]],
    "bs_orientation_deg": [[0, 0, -90], [0, 0, 90], [0, 0, 180]],
}


def error_of(fix, scenario):
    return np.linalg.norm(fix.ue_positions - scenario.ue_positions)


def test_each_path_turns_as_its_length_changes():
    """Against a UE that really stands at another place in each transmission."""
    times = np.sort(np.random.default_rng(0).uniform(0, 2e-3, 32))
    passive = STILL.replace(passive_ris=True)
    moving = passive.replace(ue_velocities=[3, -4, 0.5], transmission_times=times)
    places = moving.ue_positions + np.outer(times - (times[0] + times[-1]) / 2, moving.ue_velocities)
    expected = 0
    for end, blocked in [(moving.bs_positions[0], "ue_to_ris_scale"), (moving.ris_position, "ue_to_bs_scale")]:
        growth = np.linalg.norm(places - end, axis=1) - np.linalg.norm(moving.ue_positions - end)
        alone = passive.replace(channel={"name": "line-of-sight", blocked: 0}).realization.signal
        expected = expected + alone * np.exp(-2j * np.pi * growth * moving.carrier / SPEED_OF_LIGHT)[:, None, None]
    # What is left is the change of direction over 5 mm.
    assert abs(moving.realization.signal / expected - 1).max() < 2e-3
    assert abs(passive.realization.signal / expected - 1).max() > 1


def test_the_shift_has_sionnas_sign_and_size():
    towards = (STILL.bs_positions - STILL.ue_positions)[0]
    (direct, _) = true_paths(
        STILL.replace(ue_velocities=3 * towards / np.linalg.norm(towards), transmission_interval=1e-4)
    )
    assert direct.doppler == pytest.approx(280.2, abs=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"effects": [OFFSET]},
        {"ue_velocities": [0.05, 0, 0]},
        {"bs_shape": (1, 1), "known_ris_position": True, "known_yaw": True, "effects": [OFFSET]},
        {"transmission_interval": None, "transmission_times": np.cumsum(np.arange(32) % 3 + 1) * 1e-4},
        {"channel": {"name": "scatterers", "count": 2, "seed": 1}, "known_line_of_sight": True},
        {"effects": ["spherical-waves", "beam-squint"]},
    ],
    ids=["plain", "offset", "slow", "one antenna", "uneven times", "echoes", "exact waves"],
)
def test_auto_finds_the_shifts(changes):
    scenario = MOVING.replace(snr_db=60, **changes)
    fix = AUTO.run(scenario.simulate(seed=0))
    assert fix.status == "ok" and "motion" in fix.model and error_of(fix, scenario) < 4 * fix.ue_position_std[0] < 0.02
    direct, reflected = (path.doppler or 0 for path in fix.estimates[0].candidates[0].paths[:2])
    true_direct, true_reflected = (path.doppler for path in true_paths(scenario))
    assert reflected - direct == pytest.approx(true_reflected - true_direct, abs=0.05)
    assert fix.ue_velocities is None


def test_noiseless_motion_is_exact_even_without_the_times():
    capture = MOVING.simulate(math.inf, seed=0)
    fix = AUTO.run(jf.Capture(attrs.evolve(capture.setup, transmission_times=None), capture.samples))
    assert fix.status == "ok" and error_of(fix, MOVING) < 1e-5


def test_a_person_far_stronger_than_the_ris_is_a_moving_echo():
    person = {"name": "scatterers", "points_m": [[2, 3.5, 1.5]], "velocities": [1.2, 0.5, 0], "seed": 0}
    scenario = STILL.replace(channel=person, transmission_interval=5e-4, passive_ris=True, snr_db=65)
    fix = AUTO.run(scenario.simulate(seed=0))
    assert fix.status == "ok" and error_of(fix, scenario) < 4 * fix.ue_position_std[0]
    (echo,) = (path for path in fix.estimates[0].candidates[0].other_paths if path.ris_cosines is None)
    assert echo.doppler == pytest.approx(scenario.realization.propagation.ue_to_bs[0][0].dopplers[1], abs=0.1)


@pytest.mark.parametrize("effects", [[], [OFFSET]])
def test_no_motion_is_found_in_still_captures(effects):
    scenario = STILL.replace(transmission_interval=1e-4, effects=effects)
    assert not any("motion" in AUTO.run(scenario.simulate(seed=seed)).model for seed in range(5))


def test_three_bss_give_a_velocity_with_the_std_of_its_bound():
    scenario = MOVING.replace(effects=[OFFSET], **THREE_BSS)
    fix, bound = AUTO.run(scenario.simulate(seed=0)), scenario.bounds().ue_velocities[0]
    assert fix.status == "ok" and fix.ue_velocity_std[0] == pytest.approx(bound, rel=0.15) and bound < 0.1
    assert np.linalg.norm(fix.ue_velocities - scenario.ue_velocities) < 3 * bound
    assert MOVING.bounds().ue_velocities[0] == math.inf and STILL.bounds().ue_velocities is None


def test_the_bound_equals_a_numerical_one_with_the_shifts_unknown():
    scenario = MOVING.replace(passive_ris=True, snr_db=None, transmissions=12, subcarriers=8, noise_power=1e-18)

    def signal(values):
        ue, ris, yaw, bias, shifts, gains = np.split(values, [3, 6, 7, 8, 10])
        moved = scenario.replace(
            ue_positions=ue, ris_position=ris, ris_orientation=[0, 0, *yaw], clock_biases=bias * 1e-9
        )
        turns = np.exp(2j * np.pi * np.outer(shifts, scenario.setup.burst_times))[..., None, None]
        parts = [
            moved.replace(channel={"name": "line-of-sight", own: 0}) for own in ("ue_to_ris_scale", "ue_to_bs_scale")
        ]
        factors = turns * (1 + gains[:2] + 1j * gains[2:])[:, None, None, None]
        return sum(part.realization.signal[0, 0] * factor for part, factor in zip(parts, factors, strict=True)).ravel()

    truth = np.r_[
        scenario.ue_positions[0],
        scenario.ris_position,
        scenario.ris_orientation[2],
        scenario.clock_biases * 1e9,
        [0] * 6,
    ]
    slopes = np.array([signal(truth + step) - signal(truth - step) for step in 1e-4 * np.eye(14)]) / 2e-4
    # The velocity's own shifts follow the directions, but those that are added here can take that up.
    covariance = np.linalg.inv(2 * (slopes.conj() @ slopes.T).real / scenario.noise_power)
    assert scenario.bounds().ue_positions[0] == pytest.approx(math.sqrt(covariance[:3, :3].trace()), rel=1e-3)


def test_a_shift_near_the_subcarriers_spacing_is_warned_of():
    with pytest.warns(jf.JrcupWarning, match="leak"):
        capture = MOVING.replace(ue_velocities=[900, -1200, 0], transmission_interval=1e-6).simulate(seed=0)
    assert "leak into each other" in AUTO.run(capture).reason
    with pytest.warns(jf.JrcupWarning, match="give transmission_interval"):
        STILL.replace(ue_velocities=[1, 0, 0]).simulate(seed=0)


def test_times_and_velocities_survive_a_file(tmp_path):
    capture = attrs.evolve(MOVING.simulate(seed=0), time=1.7e9 + 0.125)
    for name in ("moving.npz", "moving.mat"):
        jf.save_capture(capture, tmp_path / name, truth=MOVING.scene)
        again = jf.load_capture(tmp_path / name)
        assert again.time == capture.time and np.array_equal(
            again.setup.transmission_times, capture.setup.transmission_times
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transmission_times": np.arange(32.0)}, "only one"),
        ({"transmission_interval": None, "transmission_times": np.arange(5.0)}, "5 values for 32"),
        ({"transmission_interval": None, "transmission_times": np.zeros(32)}, "does not rise"),
        ({"ue_velocities": np.zeros((2, 3))}, "2 UEs"),
    ],
)
def test_bad_motion_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        MOVING.replace(**changes)


def test_a_prior_with_its_whole_covariance_chains_two_fixes():
    """Two captures of one scene, one after the other, tell as much as the two together."""
    first, second = (STILL.simulate(seed=seed) for seed in range(2))
    fix = AUTO.run(first)
    chained = AUTO.run(jf.Capture(second.setup.with_prior(fix.solution), second.samples))
    assert chained.status == "ok"
    assert chained.ue_position_std[0] == pytest.approx(STILL.bounds().ue_positions[0] / math.sqrt(2), rel=0.1)


@pytest.mark.parametrize("known_tilt", [True, False])
def test_the_information_matrix_gives_the_bounds(known_tilt):
    scenario = STILL.replace(known_tilt=known_tilt, ris_orientation_deg=[5, -8, 10], **THREE_BSS)
    bounds, free = scenario.bounds(), scenario.setup.parameters.free
    scale = scenario.setup.parameters.scale[free]
    variances = np.linalg.inv(bounds.information[np.ix_(free, free)] * np.outer(scale, scale)).diagonal() * scale**2
    assert np.sqrt([variances[:3].sum(), variances[-2]]) == pytest.approx(
        [bounds.ue_positions[0], bounds.ris_yaw], rel=1e-5
    )


def test_structured_profiles_do_not_make_an_echo_seem_to_move():
    scenario = jf.Scenario.paper(snr_db=20, channel={"name": "scatterers", "count": 2})
    assert not any("motion" in AUTO.run(scenario.simulate(seed=seed)).model for seed in (0, 1, 8))


def test_a_shift_that_all_paths_share_is_an_oscillators_offset():
    capture = STILL.replace(effects=[OFFSET | {"values": {"step_rad": [0.5]}}]).simulate(seed=0)
    given = [attrs.evolve(path, doppler=0.5 / math.tau) for path in true_paths(STILL)]
    best = jf.create("refiner", "model-choice").refine(capture.link(), [jf.ChannelEstimate.from_paths(given)])[0]
    assert not best.moves and best.effects[0].values["step_rad"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", [2810155, 2810283, 2810779])
def test_a_drift_that_was_first_found_as_a_moving_echo_is_shared_by_all_paths(seed):
    scenario = random_scenario(rng := np.random.default_rng(seed)).replace(transmission_interval=1e-4, effects=[OFFSET])
    fix = AUTO.run(scenario.realization.capture(scenario.snr_db, rng))
    assert fix.model in [("frequency-offset",), ("motion",)] and fix.status in ("ok", "ambiguous")
