"""Files written by a release, which every later one must open whole. Add to `stored`; never change it."""

import math
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import jrcup_framework as jf

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", ["capture_1.npz", "capture_1.mat"])
def test_capture_format_1(name):
    capture = jf.load_capture(STORED / name)
    assert capture.samples.shape == (1, 1, 6, 8, 6)
    assert capture.setup.known_ris_yaw == pytest.approx(math.radians(10))
    assert capture.setup.known_clock_biases == [1e-7]
    assert capture.setup.room.tolist() == [[-6, -6, 0], [6, 6, 4]]
    assert jf.pipeline("coupling-aware").run(capture).ue_positions[0] == pytest.approx([3, 2, 1], abs=1e-3)


@pytest.mark.parametrize("name", ["capture_2.npz", "capture_2.mat"])
def test_capture_format_2(name):
    setup = (capture := jf.load_capture(STORED / name)).setup
    assert capture.samples.shape == (1, 1, 24, 8, 9)
    assert [ris.array.shape for ris in setup.riss] == [(5, 4), (4, 4)]
    assert setup.bs_position_std == pytest.approx(1e-4)
    offset, chains = setup.effects
    assert (offset.std, chains.phase_std) == pytest.approx((math.radians(2), math.radians(0.01)))


def test_capture_format_3():
    capture = jf.load_capture(STORED / "capture_3.h5")
    assert capture.samples.shape == (1, 1, 14, 8, 9)
    assert np.array_equal(*capture.setup.ris_profiles[3:5])
    assert jf.pipeline("ml").run(capture).ue_positions[0] == pytest.approx([2.5, 1.5, 1], abs=0.02)


def test_calibration_format_1():
    calibration = jf.load_calibration(STORED / "calibration_1.npz")
    assert (calibration.learnt, calibration.captures) == (("pose",), 4)
    assert calibration.ris_position == pytest.approx([-5.01, 0, 3], abs=2e-3)
    radio = {"subcarriers": 8, "subcarrier_spacing": 12.5e6, "transmissions": 12, "beams": "random-unstructured"}
    arrays = {"bs_shape": (3, 3), "fully_digital": True, "ris_shape": (5, 4), "ris_spacing": 0.4}
    capture = jf.Scenario.paper(**radio, **arrays, known_tilt=False).simulate(50, seed=9)
    assert jf.pipeline("auto").run(calibration.apply(capture)).ue_positions[0] == pytest.approx([3, 2, 1], abs=0.01)


def test_results_format_2():
    results = jf.load_results(STORED / "results_2.parquet")
    first = results.summary().iloc[0]
    assert (first["bound_ideal"], first["bound_ignoring"]) == pytest.approx((0.00933, 0.010133), rel=1e-3)
    # Its pipeline names an estimator that is gone.
    with pytest.raises(jf.InputError, match="pass it as replay"):
        results.replay(2)
    assert results.replay(2, jf.pipeline("auto")).fix.model == ("frequency-offset",)


def test_scenario_and_ray_format_1():
    scenario = jf.load_scenario(STORED / "scenario_1.toml")
    assert (scenario.tx_power, scenario.subcarriers, scenario.bs_shape) == (pytest.approx(0.1), 24, (6, 4))
    assert scenario.realization.propagation.ue_to_bs[0][0].gains[1] == pytest.approx(1j * 10 ** (-84.5 / 20))
    assert jf.pipeline("multipath").run(scenario.simulate(seed=0)).ue_positions[0] == pytest.approx([3, 2, 1], abs=0.02)


def test_ray_format_2():
    ((direct,),) = jf.load_rays(STORED / "rays_2.csv")["ue_to_bs"]
    assert direct.dopplers.tolist() == [10, 20] and direct.delays[1] == 1.9456e-08


def test_an_unfinished_study_of_format_1():
    errors = jf.load_results(STORED / "study_1").trials["error_ue_position_m"]
    assert errors.tolist() == pytest.approx([0.0127833, 0.0170241, 0.0095994], abs=1e-7)


def test_results_format_1(tmp_path):
    results = jf.load_results(STORED / "results_1.parquet")
    assert results.trials["pipeline"].tolist() == ["ml", "ml", "paper", "paper"] * 2
    assert results.summary().loc[0, "bound"] == pytest.approx(0.0933018578, rel=1e-4)
    scenario, _, fix = results.replay(5)
    assert scenario.snr_db == 30
    assert np.linalg.norm(fix.ue_positions - [3, 2, 1]) < 0.05
    results.save(tmp_path)
    assert "tensor-esprit" in (tmp_path / "report.html").read_text("utf-8")


def test_newer_or_foreign_results_are_refused(tmp_path):
    table = pq.read_table(STORED / "results_1.parquet")
    for metadata, message in [({"jrcup": '{"format_version": 4}'}, "upgrade"), (None, "not a whole trials.parquet")]:
        pq.write_table(table.replace_schema_metadata(metadata), tmp_path / "trials.parquet")
        with pytest.raises(jf.InputError, match=message):
            jf.load_results(tmp_path)
