import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import ROOT, jrcup, json_lines, small
from jrcup_framework.cli.output import print_table

KEYS = [
    "ue_positions_m",
    "ris_position_m",
    "ris_orientation_deg",
    "clock_biases_s",
    "ue_position_std_m",
    "ris_position_std_m",
    "ue_orientations_deg",
    "ue_orientation_std_deg",
    "ue_velocities_m_s",
    "ue_velocity_std_m_s",
]


def test_from_a_scenario_to_a_position(tmp_path):
    assert jrcup("simulate", "--out", "a.mat", "--snr", 30, cwd=tmp_path).returncode == 0
    jf.save_capture(jf.Scenario.paper(ue_positions=[-1, -2, 1], room=None).simulate(30, 0), tmp_path / "two.npz")
    jf.save_capture(small(**{"channel.ue_to_ris_scale": 0}).simulate(30, 0), tmp_path / "none.npz")
    jf.save_capture(small(ris_power_dbm=-30, channel="mutual-coupling").simulate(30, 0), tmp_path / "coupled.npz")
    files = ["a.mat", "missing.npz", "two.npz", "none.npz", "coupled.npz"]
    result = jrcup("estimate", *files, "--json", "--plot", "scene.png", cwd=tmp_path)
    good, two, none, coupled = json_lines(result.stdout)
    assert result.returncode == 2
    assert "missing.npz: no such file" in result.stderr
    assert (good["file"], good["pipeline"], good["status"]) == ("a.mat", "auto", "ok")
    assert good["ue_positions_m"][0] == pytest.approx([3, 2, 1], abs=0.04)
    assert set(two["alternatives"][0]) >= {*KEYS, "ris_positions_m", "ris_position_stds_m", "walls", "blocked"}
    assert none["status"] == "failed" and all(none[key] is None for key in KEYS)
    assert coupled["model"] == ["mutual-coupling"]
    assert len(list(tmp_path.glob("scene-*.png"))) == 4
    table = jrcup("estimate", "two.npz", "none.npz", cwd=tmp_path)
    assert table.returncode == 0
    assert "alternative 1: UE" in table.stdout and "none.npz: failed" in table.stdout


def test_bounds_are_strict_json(tmp_path):
    (tmp_path / "flat.toml").write_text('base = "paper"\nue_position_m = [3, 2, 3]')
    (flat,) = json_lines(jrcup("bound", "flat.toml", "--json", cwd=tmp_path).stdout)
    (paper,) = json_lines(jrcup("bound", "--snr", 10, "--json").stdout)
    assert flat["ue_position_m"] is None
    assert paper["ris_yaw_deg"] == pytest.approx(0.254841277, rel=1e-4)


@pytest.mark.slow
def test_compare_writes_its_files(tmp_path):
    result = jrcup(
        "compare",
        "--snr=-10,20",
        "--sweep=ris_power_dbm=0",
        "--sweep=ris_power_dbm=7",
        "--trials",
        1,
        "--workers",
        1,
        cwd=tmp_path,
    )
    assert result.returncode == 0, result.stderr
    assert "report.html" in result.stderr and "Leaving out coupling-aware" in result.stderr
    summary = pd.read_csv(tmp_path / "jrcup-results/summary.csv")
    assert {"paper", "somp", "ml", "multipath"} <= set(summary["pipeline"])
    assert set(summary["ris_power_dbm"]) == {0, 7}
    assert {"snr_db", "ris_power_dbm", "quantity", "trials", "failures", "rmse", "bound"} <= set(summary)


def test_map_writes_pictures_and_numbers(tmp_path):
    result = jrcup("map", ROOT / "examples/scenario.toml", "--out", tmp_path, "--points", 5, "--cost-at-m=2,1")
    assert result.returncode == 0, result.stderr
    assert len(pd.read_csv(tmp_path / "map.csv")) == 25
    assert (tmp_path / "map.png").exists() and (tmp_path / "cost.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate a.npz --pipeline mll", "did you mean 'ml'"),
        ("estimate .", "folder"),
        ("compare --snr=ten", "--snr takes numbers"),
        ("compare --sweep ris_power=1", "ris_power_dbm"),
        ("compare --out file", "cannot be written"),
        ("simulate --out a.txt", ".npz or .mat"),
        ("bound file", "not valid TOML"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(tmp_path, arguments, message):
    (tmp_path / "file").write_text("hello")
    result = jrcup(*arguments.split(), cwd=tmp_path)
    (error,) = [
        line for line in result.stderr.splitlines() if not line.startswith(("Leaving out", "The paper's", "`jrcup"))
    ]
    assert (result.returncode, result.stdout) == (2, "")
    assert message in error


def test_a_narrow_terminal_gets_each_number_whole(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    numbers = [f"0.0028{digit}–0.00503" for digit in range(6)]
    print_table(["pipeline", *"abcdef"], [["auto", *numbers]])
    lines = capsys.readouterr().out.splitlines()
    assert all(any("auto" in line and number in line for line in lines) for number in numbers)
