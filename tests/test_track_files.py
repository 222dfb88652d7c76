"""A track from the command line, in a file, and in a comparison."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jrcup_framework as jf
from jrcup_framework.cli import app

SCENARIO = """
base = "paper"
beams = "random-unstructured"
transmissions = 32
snr_db = 15
ue_velocity_m_s = [-0.5, -0.7, 0]

[trajectory]
captures = 12
interval_s = 0.2
process_noise_m2_s3 = [0.05, 0.05, 0.001]
lost = 0.15
"""


def jrcup(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("walk")).joinpath("walk.toml").write_text(SCENARIO)
    assert jrcup("simulate", folder / "walk.toml", "--out", folder / "captures").exit_code == 0
    return folder


def test_a_line_for_every_capture_in_the_order_of_time(folder):
    files = sorted((folder / "captures").iterdir(), reverse=True)
    (bad := folder / "bad.npz").write_text("no capture")
    result = jrcup("track", *files, bad, "--tracker", "smoother", "--json", "--plot", folder / "track.png")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert result.exit_code == 2 and "bad.npz" in result.stderr and "process noise was estimated" in result.stderr
    assert [line["time_s"] for line in lines] == pytest.approx(0.2 * np.arange(12))
    for line in lines:
        with np.load(line["file"]) as file:
            assert (
                np.linalg.norm(line["ue_positions_m"] - file["true_ue_position_m"]) < 4 * line["ue_position_std_m"][0]
            )
            assert np.linalg.norm(line["ue_velocities_m_s"] - file["true_ue_velocity_m_s"]) < 0.3
    assert any("predicted" in (line["reason"] or "") for line in lines) and (folder / "track.png").stat().st_size


def test_a_track_survives_its_file(folder):
    result = jrcup(
        "track", folder / "captures", "--process-noise", "0.05,0.05,0.001", "--out", folder / "track.parquet"
    )
    assert result.exit_code == 0 and "estimated" not in result.stderr and "RIS 0: (-" in result.stdout
    stored, track = (
        jf.load_track(folder / "track.parquet"),
        jf.track(folder / "captures", process_noise=[0.05, 0.05, 0.001]),
    )
    pd.testing.assert_frame_equal(stored.table, track.table)
    assert np.array_equal(stored[-1].covariance, track[-1].covariance, equal_nan=True)
    assert stored.description == track.description and stored.table["error_m"].iloc[-1] < 0.1
    (folder / "half.parquet").write_bytes((folder / "track.parquet").read_bytes()[:900])
    with pytest.raises(jf.InputError, match=r"half\.parquet: this is not a whole track"):
        jf.load_track(folder / "half.parquet")


def test_a_track_of_format_1_opens_with_its_alternatives():
    track = jf.load_track(Path(__file__).parent / "stored" / "track-format-1.parquet")
    assert [fix.status.value for fix in track][:2] == ["failed", "ambiguous"] and len(track[1].alternatives) == 1
    assert track.errors[-1] < 4 * track.ue_position_std[-1] < 1 and track.process_noise.shape == (1, 3)


@pytest.mark.slow
def test_trackers_are_compared_over_time_and_resume(folder):
    scenario, options = (
        jf.load_scenario(folder / "walk.toml"),
        {"trackers": ["filter", "smoother"], "out": folder / "study"},
    )
    results = jf.compare(["auto"], scenario, trials=2, **options)
    errors = results.summary().query("quantity == 'ue_position_m'").set_index("pipeline")
    assert list(errors.index) == ["auto", "auto + filter", "auto + smoother"]
    assert errors["bound"]["auto + smoother"] < errors["bound"]["auto + filter"]
    assert errors["rmse"]["auto"] < 2 * errors["bound"]["auto"], "lost captures count in neither"
    over_time = jf.load_results(folder / "study").over_time().set_index("pipeline")
    assert over_time["answered"]["auto"].min() < 1 == over_time["answered"]["auto + smoother"].min()
    row = results.trials.assign(mine=1).iloc[-1]  # pandas would warn of a table in too many pieces
    again = jf.track(jf.record(scenario, row["seed"]), "smoother")
    assert row["error_ue_position_m"] == pytest.approx(np.sqrt(np.mean(again.errors[3:] ** 2)))
    assert (folder / "study" / "over_time.png").exists()
    resumed = jf.compare(["auto"], scenario, trials=2, report=False, **options)
    pd.testing.assert_frame_equal(resumed.trials, results.trials)
    with pytest.raises(jf.InputError, match="trajectory"):
        jf.compare(["auto"], trackers=["filter"])
