import json
import re
import tarfile

import numpy as np
import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import ROOT, jrcup
from jrcup_framework.league.running import STANDARD_PIPELINES
from jrcup_framework.league.tasks import SIMULATED
from jrcup_framework.studies.sources import first_seed
from jrcup_framework.studies.sweeps import points_of

STORED = json.loads((ROOT / "tests/stored/tasks.json").read_text("utf-8"))


def first_trial(task):
    study = task.study(STANDARD_PIPELINES, quick=True, time_limit=None)
    draw = study.runner(points_of({})[0]).source.draw(None, first_seed(study.seed))
    if hasattr(draw, "moments"):
        last = draw.moments[-1]
        return [*last.truth.vector, abs(last.capture.samples).sum(), draw.bound.single[-1, 0]], study.pipelines
    suited = [name for name, own in study.pipelines.items() if not own.objection(draw.capture.setup)]
    return [*draw.truth.scene.vector, abs(draw.capture.samples).sum(), draw.bounds.values[0]], suited


@pytest.mark.parametrize("task", SIMULATED, ids=lambda task: task.name)
def test_a_task_never_changes_within_its_version_and_has_rivals(task):
    numbers, suited = first_trial(task)
    assert numbers[:-2] == pytest.approx(STORED[f"{task.name} {task.version}"][:-2], rel=1e-9)
    assert numbers[-2:] == pytest.approx(STORED[f"{task.name} {task.version}"][-2:], rel=0.01)
    assert {"auto", "nomp", "omp", "sage", "fft"} <= set(suited)


def test_fewer_trials_are_the_first_ones():
    two, three = (jf.benchmark(["fft"], tasks="paper", max_trials=count).results["paper"].trials for count in (2, 3))
    assert len(three) == 3 and two["error_ue_position_m"].tolist() == three["error_ue_position_m"].tolist()[:2]


def test_the_table_is_that_of_the_rows_and_shows_who_did_not_run():
    league = jf.benchmark({"ml": "ml", "paper": "paper", "none": lambda capture: None}, tasks="low-snr", quick=True)
    table, rows = league.table.set_index("pipeline"), league.results["low-snr"].trials
    ml = rows[rows["pipeline"] == "ml"]
    ok = ml[ml["status"] == "ok"]
    assert list(table.index) == ["ml", "none", "paper"] and ml["seed"].is_unique
    assert table.loc["ml", "answered"] == (ml["status"] != "failed").mean() and table.loc["none", "answered"] == 0
    assert table.loc["ml", "bound_m"] == pytest.approx(np.sqrt((ml["bound_ue_position_m"] ** 2).mean()))
    scores = ok["error_ue_position_m"] / ok["ue_position_std_m"]
    assert table.loc["ml", "error_over_std"] == pytest.approx(np.sqrt((scores**2).mean()))
    assert table.loc["paper", "trials"] == 0 and "paper did not run on low-snr: tensor-esprit" in repr(league)


@pytest.mark.slow
def test_one_flag_adds_a_function_to_the_standard_pipelines_and_the_run_resumes(tmp_path):
    log = str(tmp_path / "log")
    (tmp_path / "mine.py").write_text(
        f"def centre(capture):\n    open({log!r}, 'a').write('.')\n    return [0, 0, 2]\n"
    )
    common = ["benchmark", "--pipeline", "mine.py:centre", "--task", "paper", "--quick", "--out", "run-17:48"]
    assert (result := jrcup(*common, "--workers", 2, cwd=tmp_path)).returncode == 0, result.stderr
    table = pd.read_csv(tmp_path / "run-17:48/league.csv")
    assert set(table["pipeline"]) == {"centre", *STANDARD_PIPELINES} and table["pipeline"].iloc[-1] == "centre"
    assert "centre" in (tmp_path / "run-17:48/report.html").read_text("utf-8")
    assert jrcup(*common, "--pipeline", "fft", "--workers", 1, cwd=tmp_path).returncode == 0
    assert pd.read_csv(tmp_path / "run-17:48/league.csv")["pipeline"].tolist() == ["fft", "centre"]
    assert len((tmp_path / "log").read_text()) == 8 + 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tasks": ["rom"]}, "did you mean 'room'"),
        ({"tasks": "factory"}, "needs its data"),
        ({"data": ROOT / "docs"}, "neither"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.benchmark(**options)


@pytest.mark.slow
def test_outside_data_gives_two_more_tasks(outside_data, tmp_path):
    with tarfile.open(outside_data / "openris/tx_90_VV.tar.xz") as archive:
        some_places = [member for member in archive if re.search(r"rx_(3[69]|[45]\d|6[03])/", member.name)]
        archive.extractall(tmp_path, some_places, filter="data")
    league = jf.benchmark(["fft"], tasks=["factory", "openris"], data=[outside_data / "factory", tmp_path], quick=True)
    assert (league.table["median_m"] < 1).all() and (league.table["answered"] == 1).all()
    assert league.results["openris"].replay(0).fix.status == league.results["openris"].trials["status"][0]


def test_auto_hears_a_second_active_ris_through_that_riss_own_noise():
    (task,) = (task for task in SIMULATED if task.name == "two-riss")
    source = task.study(["auto"], quick=True, time_limit=None).runner(points_of({})[0]).source
    fix = jf.pipeline("auto").run(source.draw(None, first_seed(1) + 71).capture)
    assert fix.status == "ok" and not fix.model
