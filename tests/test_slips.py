"""Captures as radios and people really save them."""

import json
import math

import numpy as np
import pytest
import scipy.io

import jrcup_framework as jf
from helpers import jrcup, json_lines, small, ue_error
from slips import VISIBLE, changed, room, slip_doubt

AUTO = jf.pipeline("auto")
SCENARIO = small(
    fully_digital=True, snr_db=35, ris_shape=(9, 6), transmissions=16, subcarriers=32, pilots=None, room=None
)
CLEAN = SCENARIO.simulate(seed=0)


@pytest.fixture
def saved(tmp_path):
    """Writes the clean capture with other variables; None removes one."""

    def save(capture=CLEAN, **changes):
        jf.save_capture(capture, file := tmp_path / "capture.npz")
        np.savez(file, **{name: value for name, value in (dict(np.load(file)) | changes).items() if value is not None})
        return file

    return save


def assert_right(fix, scenario=SCENARIO):
    assert fix.status == "ok", fix.reason
    assert ue_error(fix, scenario) < 4 * fix.ue_position_std[0] < 0.5


@pytest.mark.parametrize("mark", [0, np.nan])
@pytest.mark.parametrize(
    ("where", "said"),
    [
        (np.s_[:, [0, 1, 2, 16, 31]], "subcarriers 0 to 2, 16, 31"),
        (np.s_[:, 1::2], "modulo 160 ns"),
        (np.s_[3], "transmission 3"),
        (np.s_[..., 5], "RF chain 5"),
        (np.s_[4, :, 2], "transmission 4"),
        (np.s_[4, 7], "1 single pilot"),
    ],
)
def test_what_is_marked_as_missing_is_left_out_and_named(saved, mark, where, said):
    samples = CLEAN.samples[0, 0].copy()
    samples[where] = mark
    capture = jf.load_capture(saved(y=samples))
    for name in ("auto", "ml"):
        assert_right(fix := jf.pipeline(name).run(capture))
        assert said in fix.reason


def test_a_dead_chain_behind_a_combiner_and_at_one_of_two_bss():
    scenario = small(
        snr_db=35, bs_position_m=[[0.3, 5, 3.2], [0, -5, 3]], bs_orientation_deg=[[4, 7, -100], [0, 0, 90]]
    )
    samples = (capture := scenario.simulate(seed=0)).samples.copy()
    samples[1, ..., 3] = np.nan
    assert_right(fix := AUTO.run(jf.Capture(capture.setup, samples)), scenario)
    assert "RF chain 3 of BS 1" in fix.reason


def test_subcarriers_in_any_order_and_with_gaps(saved, tmp_path):
    scenario = SCENARIO.replace(effects=["beam-squint"], subcarrier_spacing=12e6, snr_db=math.inf)
    whole, columns = scenario.simulate(), np.random.default_rng(0).permutation(np.r_[5:15, 17:32])
    capture = jf.load_capture(
        saved(whole, y=whole.samples[..., columns, :], pilots=None, subcarrier_indices=columns - 15.5)
    )
    assert capture.setup.subcarrier_offsets[[0, -1]] == pytest.approx([-10.5 * 12e6, 15.5 * 12e6])
    assert ue_error(AUTO.run(capture), scenario) < 1e-5
    jf.save_capture(capture, tmp_path / "again.mat")
    assert jf.load_capture(tmp_path / "again.mat").setup.subcarrier_offsets == pytest.approx(
        capture.setup.subcarrier_offsets
    )


@pytest.mark.parametrize(("indices", "message"), [(np.arange(32) // 2, "twice"), (np.arange(32) * 1.5, "whole steps")])
def test_bad_subcarrier_indices_are_refused(saved, indices, message):
    with pytest.raises(jf.InputError, match=message):
        jf.load_capture(saved(subcarrier_indices=indices))


def test_a_comb_offers_the_wraps_that_the_room_allows():
    places = {"bs_position_m": [0, 15, 3], "ris_position_m": [-15, -5, 3], "ue_position_m": [9, 2, 1]}
    pilots = np.ones((16, 1)) * (np.arange(32) % 4 == 0)
    hall = SCENARIO.replace(**places, pilots=pilots, room_m=[[-20, -20, 0], [20, 20, 5]], snr_db=45)
    fix = AUTO.run(hall.simulate(seed=0))
    assert fix.status == "ambiguous" and "modulo 80 ns" in fix.reason
    assert min(ue_error(own, hall) / own.ue_position_std[0] for own in (fix, *fix.alternatives)) < 4


def test_a_matlab_object_beside_the_capture_does_no_harm(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    jf.save_capture(CLEAN, file := tmp_path / "a.mat")
    # As MATLAB writes a string: the class 17, without dimensions.
    flags = element(6, np.array([17, 0], "<u4").tobytes())
    opaque = element(14, flags + element(1, b"note") + element(1, b"MCOS") + element(1, b"string") + element(14, b""))
    file.write_bytes((content := file.read_bytes())[:128] + opaque + content[128:])
    with pytest.raises(TypeError):
        scipy.io.whosmat(file)
    assert (jf.load_capture(file).samples == CLEAN.samples).all()


NAMED_BY = {
    "FFT order": "FFT order",
    "DC removed": "DC subcarrier",
    "reversed": "reversed",
    "I and Q swapped": "I and Q swapped",
    "all conjugated": "conjugated",
    "profiles conjugated": "ris_profiles is conjugated",
    "RIS column-major": "element order",
    "BS column-major": "element order",
    "profiles in degrees": "in degrees",
    "profiles one late": "one transmission late",
    "random chain phases": "uncalibrated",
}


@pytest.mark.parametrize("name", NAMED_BY)
def test_a_slip_is_named_and_never_ok(name):
    capture = VISIBLE[name](CLEAN, np.random.default_rng(0))
    assert jf.pipeline("multipath").run(capture).status in ("unreliable", "failed")
    assert (fix := AUTO.run(capture)).status in ("unreliable", "failed")
    assert NAMED_BY[name] in fix.reason


@pytest.mark.parametrize("name", [name for name in NAMED_BY if name != "random chain phases"])
@pytest.mark.slow
def test_check_finds_the_reading_that_gives_the_true_place(saved, name):
    check = jf.check_capture(saved(VISIBLE[name](CLEAN, None), true_ue_position_m=SCENARIO.ue_positions))
    assert check.slips
    assert_right(check.slips[-1].fix)


def test_echoes_that_copy_the_lines_of_sight_are_not_trusted():
    ripple = 1 + np.exp(-2j * np.pi * np.outer(np.arange(32) / 32, [3, 7, 10, 14])) @ [0.3, 0.2j, -0.25, 0.15]
    capture = changed(CLEAN, CLEAN.samples * ripple[:, None])
    fix = jf.pipeline("multipath").run(capture)
    assert fix.status == "unreliable" and "very same way" in fix.reason
    fix, clean = (jf.pipeline("auto").run(own) for own in (capture, CLEAN))
    assert (fix.status, fix.model) == ("ok", ("band-response",))
    assert np.linalg.norm(fix.ue_positions - clean.ue_positions) < 3 * fix.ue_position_std[0]


@pytest.mark.parametrize("echoes", [False, True])
def test_clean_captures_are_not_blamed(echoes):
    for seed in range(15):
        scenario = room(rng := np.random.default_rng(seed), echoes)
        assert slip_doubt(scenario.simulate(seed=rng)) == ""


def test_check_lists_what_one_link_cannot_show_and_a_survey_picks_among_it(saved):
    upside_down = {
        "y": CLEAN.samples.reshape(16, 32, 5, 4)[..., ::-1].reshape(16, 32, 20),
        "ris_profiles": CLEAN.setup.ris_profiles.reshape(16, 9, 6)[..., ::-1].reshape(16, 54),
    }
    blind = jf.check_capture(saved(**upside_down))
    assert not blind.slips
    assert min(ue_error(own.fix, SCENARIO) for own in blind.equal_readings) < 0.1
    (slip,) = jf.check_capture(saved(**upside_down, known_ue_position_m=SCENARIO.ue_positions)).slips
    assert slip.slip == "the BS's and the RIS's elements are numbered from the top row down"
    (slip,) = jf.check_capture(saved(y=CLEAN.samples[..., ::2, :], pilots=None, true_ue_position_m=[2.5, 1.5, 1])).slips
    assert "subcarrier_spacing_hz by 2" in slip.remedy
    right = jf.check_capture(saved(true_ue_position_m=SCENARIO.ue_positions))
    assert not (right.slips or right.equal_readings or right.warnings)


def test_a_fix_that_is_within_its_large_std_is_blamed_on_no_slip(saved):
    scenario = jf.Scenario.paper(beams="random-unstructured", snr_db=0, transmissions=32, subcarrier_spacing=6e4)
    fix = jf.pipeline("auto").run(capture := scenario.simulate(seed=3))
    # Twice the spacing would put the UE here, and so could the noise.
    halfway = (fix.ue_positions[0] + scenario.bs_positions[0]) / 2
    check = jf.check_capture(saved(capture, true_ue_position_m=halfway))
    assert check.error < 2 * fix.ue_position_std[0]
    assert not check.slips and "one subcarrier in 2" in check.equal_readings[0].slip


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bs_position_m": [300, 5000, 3200]}, "millimetres"),
        ({"bs_spacing_wavelengths": 0.00535}, "looks like metres"),
        ({"ris_spacing_wavelengths": 2.36}, "looks like millimetres"),
        ({"ris_tilt_deg": np.radians([0, 3])}, "ris_tilt_deg looks like radians"),
        ({"ris_tilt_deg": None, "ris_orientation_deg": [0, 5, 12]}, "'ris_orientation_deg' is not read"),
    ],
)
def test_an_implausible_unit_or_an_unread_tilt_is_named_and_never_ok(saved, changes, message):
    with pytest.warns(jf.JrcupWarning, match=message):
        fix = AUTO.run(jf.load_capture(saved(**changes)))
    assert fix.status in ("unreliable", "failed") and message in fix.reason


def test_other_slips_of_units_and_keys_are_named(saved):
    with pytest.warns(jf.JrcupWarning, match="'known_ris_yaw_rad' is not read; did you mean 'known_ris_yaw_deg'"):
        jf.load_capture(saved(known_ris_yaw_rad=0.2))
    with pytest.raises(jf.InputError, match="y is real"):
        jf.load_capture(saved(y=(CLEAN.samples.view(float) * 1e9).astype(np.int16).reshape(16, 64, 20)))
    with pytest.warns(jf.JrcupWarning), pytest.raises(jf.UnsupportedSetupError, match="millimetres"):
        AUTO.run(jf.load_capture(saved(bs_spacing_wavelengths=5.35, ris_spacing_wavelengths=2.36)))


@pytest.mark.slow
def test_the_commands_name_the_slip_and_run_each_pipeline(saved):
    file = saved(VISIBLE["FFT order"](CLEAN, None))
    text = jrcup("check", file).stdout
    assert all(words in text for words in ("32 subcarriers", "5.35 mm", "FFT order", "fftshift", "Then: ok"))
    (record,) = json_lines(jrcup("check", file, "--json").stdout)
    assert record["slips"][0]["ue_positions_m"][0] == pytest.approx([2.5, 1.5, 1], abs=0.1)
    result = jrcup("estimate", file, "--pipeline", "ml", "--pipeline", "auto", "--json")
    assert [line["pipeline"] for line in json_lines(result.stdout)] == ["ml", "auto"]
    assert "jrcup check" in result.stderr


OUTCOMES = {
    "comb4_hall.npz": "24 m",
    "fft_order.npz": "subcarrier order",
    "dc_removed.npz": "DC subcarrier is missing",
    "chain_phase_random.npz": "uncalibrated",
    "all_conjugated.npz": "sign convention",
    "subcarriers_reversed.npz": "subcarrier order",
    "position_mm.npz": "millimetres",
    "element_spacing_m.npz": "metres",
    "iq_swapped.npz": "conjugat",
    "profiles_degrees.npz": "real-valued",
    "tilt_as_ris_orientation_deg.npz": "'ris_orientation_deg' is not read",
    "tilt_in_radians.npz": "radians",
}
FROM_CHECK = {
    "both_rows_top_down.npz": "top row down",
    "comb2_packed_same_spacing.npz": "one subcarrier in 2",
    "ue_behind_bs.npz": "behind",
}
REFUSED = {"element_spacing_mm.npz": "millimetres", "int16_interleaved_k.npz": "y is real"}


@pytest.mark.filterwarnings("ignore::jrcup_framework.JrcupWarning")
@pytest.mark.slow
def test_the_shared_slips(outside_data):
    for name, expected in json.loads((outside_data / "slips/expected.json").read_text()).items():
        file = outside_data / "slips" / name
        if name in REFUSED:
            with pytest.raises(jf.InputError, match=REFUSED[name]):
                AUTO.run(jf.load_capture(file))
        elif name in FROM_CHECK:
            assert FROM_CHECK[name] in str(jf.check_capture(file))
        elif name in OUTCOMES:
            fix = AUTO.run(jf.load_capture(file))
            assert OUTCOMES[name] in fix.reason and (fix.status != "ok" or name == "comb4_hall.npz"), name
        else:
            fix = AUTO.run(jf.load_capture(file))
            assert fix.status == "ok" and math.dist(fix.ue_positions[0], expected["ue_position_m"]) < 0.1, name


def test_a_noiseless_comb_among_echoes_is_screened_for_slips():
    pilots = np.ones((6, 16)) * (np.arange(16) % 2 == 0)
    scenario = jf.Scenario.paper(beams="random-unstructured", transmissions=6, subcarriers=16, pilots=pilots)
    capture = scenario.replace(channel={"name": "room", "bounces": 1}).simulate(np.inf, seed=0)
    assert "fit far better" not in jf.pipeline("multipath").run(capture).reason
