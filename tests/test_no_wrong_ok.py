"""Cases that once gave a wrong `ok`, a misleading reason or a raw error, each with its right outcome."""

import json
import sys
import threading
from itertools import pairwise

import attrs
import h5py
import numpy as np
import pytest
import scipy.io

import jrcup_framework as jf
import rooms
import trust
import walks
from calibration import room, surveyed_captures, with_ue_anywhere
from helpers import python, small, ue_error
from jrcup_framework.studies.origins import is_installed
from test_radio_files import SAVERS

AUTO = jf.pipeline("auto")


def keys_of(scenario, folder):
    jf.save_capture(scenario.simulate(seed=0), folder / "whole.npz")
    return dict(np.load(folder / "whole.npz"))


def test_a_tilt_that_nobody_gave_has_a_prior(tmp_path):
    scenario = small(snr_db=40, ris_orientation_deg=[0, 1, 12])
    keys = keys_of(scenario, tmp_path)
    assert AUTO.run(jf.load_capture(tmp_path / "whole.npz")).ue_position_std < 0.05
    np.savez(tmp_path / "untold.npz", **{key: value for key, value in keys.items() if "tilt" not in key})
    fix = AUTO.run(jf.load_capture(tmp_path / "untold.npz"))
    assert 0.1 < ue_error(fix, scenario) < 3 * fix.ue_position_std[0] and "ris_tilt_deg" in fix.reason


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("patterns_with_common_phase_origin", "already holds the phase"),
        ("pattern_in_db", "looks like dB"),
        ("street_line_of_sight_blocked", "nothing confirms the line of sight"),
        ("comb_estimates_interpolated", "keep every fourth subcarrier"),
        ("street_echoes_blamed_on_subcarriers", "several echoes"),
    ],
)
def test_a_reported_file_gets_its_reason(name, words, outside_data):
    fix = AUTO.run(jf.load_capture(outside_data / "reports" / f"{name}.npz"))
    assert fix.status != "ok" and words in fix.reason and "order" not in fix.reason and "pipeline" not in fix.reason


def test_a_filter_is_not_taken_for_echoes(outside_data):
    fix = AUTO.run(jf.load_capture(outside_data / "reports/filter_taken_for_echoes.npz"))
    assert "band-response" in fix.model and "echoes" not in fix.model
    assert fix.status == "ok" and np.linalg.norm(fix.ue_positions - [3, 2, 1]) < 2 * 0.245


def test_check_names_angles_in_sionnas_order_and_gives_the_ues_own_distance(outside_data):
    check = jf.check_capture(outside_data / "reports/orientation_yaw_first.npz")
    (found,) = check.slips
    assert "reversed order" in found.slip and found.fix.status == "ok"
    assert found.error == pytest.approx(np.linalg.norm(found.fix.ue_positions - [7, 5.5, 1.2]))


@pytest.mark.parametrize("name", ["times_stamped_in_batches", "clock_stepped_back", "times_in_days"])
def test_bad_stamps_are_named_and_move_no_ok_point(name, outside_data):
    truths = json.loads((outside_data / "reports/expected.json").read_text("utf-8"))[name]["ue_position_m"]
    track = jf.track(outside_data / "reports" / name)
    order = np.argsort(np.argsort(track.description["files"]))
    errors = np.linalg.norm(track.ue_positions[:, 0] - np.take(truths, order, 0), axis=1) / track.ue_position_std[:, 0]
    assert errors[[fix.status == "ok" for fix in track]].max() < 4 and any("time_s" in fix.reason for fix in track)


def test_times_in_ms_are_refused(outside_data):
    with pytest.raises(jf.InputError, match=r"time_s .* looks like ms"):
        jf.track(outside_data / "reports/times_in_ms")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("a jump", 920099),
        pytest.param("a jump", 950095, id="beside a blind place, with few trusted fixes"),
        ("bad stamps", 1),
        ("a rough survey", 2),
        ("−15 dB", 920047),
        pytest.param("−15 dB", 960033, id="the true solution is the vaguer one"),
        pytest.param("blocked at first", 960003, id="a ray passes two lone stops"),
        ("aimed beams", 0),
    ],
)
def test_a_walk_that_goes_wrong_has_no_wrong_ok_point(kind, seed):
    errors, stds, is_ok, _ = np.hstack(list(walks.scores(seed, kind).values()))
    assert is_ok.any() and (errors < 5 * stds)[is_ok > 0].all()


@pytest.mark.parametrize("kind", ["npz", "mat", "hdf5"])
def test_effects_are_read_as_text(kind, tmp_path):
    keys = keys_of(small(), tmp_path) | {"effects_json": '[{"name": "crosstalk", "level_db": -30}]' + " " * 400}
    save = {"npz": lambda path, keys: np.savez(path, **keys), "mat": scipy.io.savemat, "hdf5": SAVERS["hdf5"]}[kind]
    save(tmp_path / f"text.{kind}", keys)
    assert jf.load_capture(tmp_path / f"text.{kind}").setup.effects[0].level_db == -30


def test_an_hdf5_file_that_is_still_open_is_not_called_damaged(tmp_path):
    SAVERS["hdf5"](path := tmp_path / "log.h5", keys_of(small(), tmp_path))
    with h5py.File(path, "a"):
        result = python("-c", f"import jrcup_framework as jf; jf.load_capture({str(path)!r})")
    assert "still has the file open" in result.stderr


def test_unsigned_samples_are_refused_in_a_v73_file(tmp_path):
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        file["y"] = np.ones((3, 4, 5), [("real", "u2"), ("imag", "u2")])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")
    with pytest.raises(jf.InputError, match="unsigned"):
        jf.load_capture(path)


def test_an_openris_set_of_any_polarisation_is_looked_into(tmp_path):
    (tmp_path / "tx_120_VH").mkdir()
    with pytest.raises(jf.InputError, match="holds no folder rx_"):
        jf.load_openris(tmp_path / "tx_120_VH")


def test_reasons_ask_for_nothing_that_is_there():
    fix = AUTO.run(jf.Scenario.paper(ue_position_m=[-2, -2, 1], room=[[-30, -30, -30], [30, 30, 30]]).simulate(30, 0))
    assert fix.status == "ambiguous" and "room_m" not in fix.reason
    reasons = [AUTO.run(small().simulate(-12, seed)).reason for seed in range(12)]
    assert not any(words in reason for reason in reasons for words in ("subcarrier", "auto", "refiner"))


@pytest.mark.slow
def test_a_calibration_names_labels_that_are_out_of_step():
    scenario = room(rng := np.random.default_rng(0))
    captures = surveyed_captures(scenario, rng, 9)
    shifted = [
        jf.Capture(attrs.evolve(own.setup, known_ue_positions=other.setup.known_ue_positions), own.samples)
        for own, other in pairwise(captures)
    ]
    with pytest.raises(jf.InputError, match="known_ue_position_m"):
        jf.calibrate(shifted)


@pytest.mark.slow
def test_a_calibration_names_a_ris_that_was_knocked():
    scenario = room(rng := np.random.default_rng(0))
    knocked = scenario.replace(ris_orientation=scenario.ris_orientation + np.radians([0, 0, 3]))
    scenes = [*with_ue_anywhere(scenario, rng, 6), *with_ue_anywhere(knocked, rng, 6)]
    with pytest.raises(jf.InputError, match=r"RIS .* moved between capture 5 and capture 6"):
        jf.calibrate([scene.replace(known_ue_position=True).simulate(seed=rng) for scene in scenes])


def test_a_second_run_keeps_the_report_and_what_the_user_wrote(tmp_path):
    def run(trials, **options):
        return jf.compare([], trials=trials, out=tmp_path, **options)

    run(2)
    (tmp_path / "summary.tex").write_text("mine")
    run(2, report=False)
    assert (tmp_path / "summary.tex").read_text() == "mine" and (tmp_path / "report.html").exists()
    with pytest.warns(jf.JrcupWarning, match="edited files"):
        run(2)
    assert (tmp_path / "previous/1/summary.tex").read_text() == "mine"
    run(3, report=False)
    assert (tmp_path / "previous/2/report.html").exists() and not (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"name": "scatterers", "count": 10_000}},
        {"subcarriers": 3300, "transmissions": 1000},
        {"trajectory": {"captures": 10**9}},
    ],
)
def test_what_does_not_fit_in_memory_is_refused(changes):
    program = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)); import jrcup_framework as jf\n"
    result = python("-c", program + f"jf.Scenario.paper(beams='random-unstructured', **{changes}).simulate()")
    assert "InputError" in (last := result.stderr.splitlines()[-1]) and "memory" in last


def test_a_library_on_the_path_is_not_the_users_code(tmp_path, monkeypatch):
    for name, text in {"far-1.dist-info/RECORD": "far/__init__.py,,", "far/__init__.py": "", "mine.py": ""}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    assert is_installed(str(tmp_path / "far/__init__.py")) and not is_installed(str(tmp_path / "mine.py"))


@pytest.mark.slow
def test_a_lost_scheduler_is_named(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 0, "processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2) as client,
    ):
        threading.Timer(2, cluster.close).start()
        with pytest.raises(jf.InputError, match=r"scheduler was lost.*resumes"):
            jf.compare(["fft"], trials=2, scheduler=client, out=tmp_path)


@pytest.mark.parametrize("deployment", ["the paper's", "one antenna", "a swept downlink"])
def test_subcarriers_that_were_removed_anywhere_are_named(deployment):
    scenario = trust.random_room(np.random.default_rng(3), **trust.DEPLOYMENTS[deployment], subcarriers=64)
    whole, kept = scenario.simulate(seed=0), np.delete(np.arange(64), [14, 36, 37, 44])
    setup = attrs.evolve(whole.setup, pilots=whole.setup.pilots[..., kept])
    fix = jf.pipeline("auto").run(jf.Capture(setup, whole.samples[..., kept, :]))
    assert fix.status != "ok"
    assert "4 subcarriers are missing, removed before columns 14, 35, 41" in fix.reason


def test_removed_subcarriers_do_not_pass_for_a_filter():
    assert trust.after_a_mishap(930002, "4 removed anywhere") == (False, False)


@pytest.mark.parametrize(("seed", "words"), [(940205, "errors in the cells"), (941579, "may fit by chance")])
def test_weak_echoes_do_not_carry_an_ok(seed, words):
    """In the first mix they stand in for errors in the RIS's cells, and in the second they alone fit a wrong place."""
    trial = trust.of_a_mix(seed)
    assert trial.error < 5 * trial.std or (trial.status == "unreliable" and words in trial.reason)


def test_an_echo_that_grazes_the_ray_from_the_ris_to_the_bs_is_parted_from_it():
    """It is 5 cm longer and 21 dB weaker, and a quarter of a main lobe aside."""
    moment = walks.KINDS["scatterers"](np.random.default_rng([950077, 35]))[2]
    channel = moment.scenario.realization
    fix = AUTO.run(channel.capture(channel.snr_db + 11, np.random.default_rng(1)))
    assert fix.status == "ok" and ue_error(fix, moment.scenario) < 3 * fix.ue_position_std[0]


@pytest.mark.parametrize("seed", [960003, 960013])
def test_a_scene_cannot_pass_over_a_clear_line_of_sight(seed):
    """The ray to the RIS is blocked. A wrong place fits most echoes, if the direct path is taken for a stray one."""
    trial = rooms.among_points(seed, count=3, cross_section=1.0, ue_to_ris_scale=0)
    assert trial.status != "ok" or trial.error < 5 * trial.std
