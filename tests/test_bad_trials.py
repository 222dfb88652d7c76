"""One bad trial costs one row, and every fix ends."""

import contextlib
import os
import re
import signal
import subprocess
import sys

import attrs
import numpy as np
import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import ROOT, jrcup, one_antenna, python, small
from jrcup_framework.model import memory
from jrcup_framework.studies import cluster
from jrcup_framework.toolkit.likelihood.likelihood import Likelihood
from misfits import misfit
from test_execution import wait_for

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")
SCRIPT = """
import json, os, sys, time
import jrcup_framework as jf

def is_bad(capture):
    return int(1e12 * abs(capture.samples.flat[0])) % 4 == 0

def aborts(capture):
    return os.abort() if is_bad(capture) else [3, 2, 1]

def hangs(capture):
    return time.sleep(1000) if is_bad(capture) else print("chatter") or [3, 2, 2]

jf.compare([aborts, hangs, "ml"], trials=8, report=False, time_limit=1, **json.loads(sys.argv[1]))
"""


def start(folder, options):
    (folder / "study.py").write_text(SCRIPT)
    return subprocess.Popen(
        [sys.executable, "study.py", pd.Series(options).to_json()], cwd=folder, start_new_session=True
    )


def numbers(folder):
    return jf.load_results(folder).trials.filter(regex="^(?!.*seconds)")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    assert start(folder, {"out": "out"}).wait() == 0
    return numbers(folder / "out")


@contextlib.contextmanager
def local_cluster(workers):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=workers, **options) as own, distributed.Client(own) as client:
        yield client


@posix
@pytest.mark.slow
def test_a_crash_or_a_hang_is_a_row_that_names_it(reference):
    aborts, hangs, ml = (reference[reference["pipeline"] == name] for name in ("aborts", "hangs", "ml"))
    bad = (aborts["status"] == "failed").to_numpy()
    assert len(reference) == 24 and 0 < bad.sum() < 8 and (ml["status"] == "ok").all()
    assert aborts["reason"][bad].str.contains("SIGABRT").all() and (aborts["error_ue_position_m"][~bad] == 0).all()
    assert hangs["reason"][bad].str.contains("time limit of 1 s").all() and (hangs["cut_short"] == bad).all()
    assert reference[["bound_ue_position_m", "guess_error_ue_position_m"]].notna().all(axis=None)


@posix
@pytest.mark.slow
def test_the_rows_are_the_same_after_a_kill_and_partial_until_then(reference, tmp_path):
    process = start(tmp_path, options := {"out": "out", "workers": 2})
    wait_for(lambda: len(list(tmp_path.glob("out/chunks/*/*.parquet"))) >= 4)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    with pytest.warns(jf.JrcupWarning, match="of its 24 rows"):
        partial = jf.load_results(tmp_path / "out")
    assert partial.is_partial and 4 <= len(partial.trials) < 24 and "Partial" in repr(partial)
    partial.save(tmp_path / "so far")
    assert start(tmp_path, options).wait() == 0
    pd.testing.assert_frame_equal(numbers(tmp_path / "out"), reference, check_exact=True)


@posix
@pytest.mark.slow
def test_the_rows_are_the_same_on_dask(reference, tmp_path):
    with local_cluster(2) as client:
        assert start(tmp_path, {"out": "out", "scheduler": client.scheduler.address}).wait() == 0
    pd.testing.assert_frame_equal(numbers(tmp_path / "out"), reference, check_exact=True)


@posix
@pytest.mark.slow
def test_a_hung_trial_ends_when_only_the_studys_own_process_is_killed(tmp_path):
    hangs = "lambda capture: print('hung', flush=True) or time.sleep(100)"
    script = f"import time, jrcup_framework as jf; jf.compare(dict(hangs={hangs}), trials=1, time_limit=100)"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert "hung\n" in process.stderr
        process.kill()
        # The trial's process shares this pipe, which therefore stays open for as long as it lives.
        process.communicate(timeout=60)


def test_a_crash_without_a_time_limit_on_two_workers():
    rows = jf.compare({"exits": lambda capture: os._exit(3), "ml": "ml"}, trials=2, workers=2).trials
    assert rows["reason"].tolist() == ["the process died with exit code 3"] * 2 + [""] * 2


def test_dask_without_workers_says_so_has_small_chunks_and_is_cleared_after_ctrl_c(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.2)
    with local_cluster(0) as client:
        tasks, queued = client.cluster.scheduler.tasks, []

        def interrupt(message, *_, **__):
            wait_for(lambda: len(tasks) > 64)
            queued.append(message)
            raise KeyboardInterrupt

        monkeypatch.setattr(cluster.warnings, "warn", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jf.compare(["ml"], trials=100, scheduler=client)
        monkeypatch.undo()
        assert "no workers" in queued[0]
        wait_for(lambda: not tasks)


@posix
@pytest.mark.slow
def test_the_slurm_recipe_outlasts_the_walltime(tmp_path):
    pytest.importorskip("dask_jobqueue")
    (recipe,) = re.findall(
        r"```py\n(from dask_jobqueue.*?)```", (ROOT / "docs/how-to/large-studies.md").read_text("utf-8"), re.DOTALL
    )
    # The stand-in kills each job after 12 s, as SLURM does at the walltime.
    stand_ins = {
        "sbatch": 'cp "$1" job$$\nsetsid timeout -s KILL 12 bash job$$ >/dev/null 2>&1 &\necho $! | tee -a jobs',
        "scancel": "kill -- -$1",
    }
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\nexit 0\n")
        (tmp_path / name).chmod(0o755)
    changes = {
        "cores=16, processes=16": 'cores=1, scheduler_options={"host": "127.0.0.1", "dashboard_address": None}',
        "maximum_jobs=4": "maximum_jobs=1",
        '"55m"': '"8s"',
        '"4m"': '"0s"',
        '["paper", "ml"], trials=100_000': '{"slow": lambda capture: time.sleep(0.15)}, trials=50, report=False',
    }
    for old, new in changes.items():
        assert old in recipe
        recipe = recipe.replace(old, new)
    (tmp_path / "recipe.py").write_text(f"import time\nimport jrcup_framework as jf\n{recipe}")
    result = python(
        "recipe.py", cwd=tmp_path, env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, timeout=180
    )
    assert result.returncode == 0, result.stderr
    assert len(numbers(tmp_path / "study")) == 50 and len((tmp_path / "jobs").read_text().split()) > 1


def test_a_folder_may_have_a_colon_or_start_at_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for out in ("run-17:48", "~/study") * 2:
        jf.compare(["ml"], trials=1, out=out, report=False)
        assert len(jf.load_results(out).trials) == 1
    assert sorted(os.listdir()) == ["home", "run-17:48"]


def test_replay_gives_the_trials_own_channel():
    results = jf.compare(
        ["ml"], small(channel={"name": "scatterers", "count": 1}, snr_db=30), trials=3, bounds=["echo-crlb"]
    )
    bounds = [results.replay(row).scenario.bounds(calculator="echo-crlb").ue_positions[0] for row in range(3)]
    assert bounds == pytest.approx(results.trials["bound_ue_position_m"].tolist()) and len(set(bounds)) == 3


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_a_library_that_a_trial_loads_is_held_to_one_thread(workers, tmp_path):
    script = f"""
import ctypes.util, os, threadpoolctl
import jrcup_framework as jf

def threads(capture):
    found = [own["num_threads"] for own in threadpoolctl.threadpool_info() if own["prefix"] == "libgomp"]
    import wave
    ctypes.CDLL("libgomp.so.1")
    return [3 + max(found, default=1), 2, 1]

print(jf.compare([threads], trials=6, workers={workers}).trials["error_ue_position_m"].max())
"""
    result = python("-c", script, env=os.environ | {"OMP_NUM_THREADS": "4"})
    if result.stdout.strip() == "nan":
        pytest.skip("needs libgomp")
    assert result.stdout.strip() == "1.0", result.stderr


def test_at_its_time_limit_a_built_in_pipeline_gives_its_best_so_far(monkeypatch, tmp_path):
    capture, evaluations = small(channel="scatterers").simulate(40, seed=0), counted(monkeypatch)
    whole, needed = jf.pipeline("auto").run(capture, time_limit=1e3), len(evaluations)
    cut = jf.pipeline("auto").run(capture, time_limit=1e-6)
    assert not whole.cut_short and len(evaluations) - needed < needed / 3
    assert cut.cut_short and cut.status == "unreliable" and cut.reason.startswith("cut short by the time limit")
    jf.save_capture(capture, tmp_path / "a.npz")
    assert "cut short" in jrcup("estimate", tmp_path / "a.npz", "--time-limit", 1e-6).stdout
    with pytest.raises(jf.InputError, match="time_limit must be"):
        jf.compare(["ml"], time_limit=0)


def counted(monkeypatch):
    calls, at = [], Likelihood.at
    monkeypatch.setattr(Likelihood, "at", lambda *given, **named: calls.append(1) or at(*given, **named))
    return calls


@pytest.mark.parametrize("index", [6, 14])
@pytest.mark.slow
def test_the_work_on_samples_that_fit_no_model_is_bounded_by_a_count(index, monkeypatch):
    *_, capture = misfit(index, 0)
    evaluations, check = counted(monkeypatch), jf.check_capture(capture)
    assert check.fix.status in ("unreliable", "failed") and len(evaluations) < 200
    assert jf.pipeline("auto").run(capture).reason == check.fix.reason


def test_pure_noise_fails():
    setup, rng = one_antenna().setup, np.random.default_rng(0)
    captures = [jf.Capture(setup, rng.standard_normal((64, 64, 2)).view(complex)) for _ in range(10)]
    assert {jf.pipeline("auto").run(capture).status for capture in captures} == {"failed"}


@pytest.mark.parametrize("beams", [{}, {"beams": "random-unstructured", "transmissions": 32}])
def test_an_active_riss_noise_alone_is_not_aligned_into_a_path(beams):
    world = jf.Scenario.paper(**beams).realization
    for rng in map(np.random.default_rng, range(5)):
        capture = world.capture(15, rng)
        fix = jf.pipeline("auto").run(attrs.evolve(capture, samples=capture.samples - world.signal))
        assert (fix.status, fix.model) == ("failed", ())


def test_what_cannot_fit_in_memory_is_refused_with_a_remedy(monkeypatch):
    with pytest.raises(jf.InputError, match=r"GiB of memory, .* fewer trials"):
        jf.compare(["ml"], trials=10**12)
    capture = small().simulate(seed=0)
    monkeypatch.setattr(memory, "_installed", lambda: 2 * capture.samples.nbytes)
    for work in (lambda: jf.pipeline("auto").run(capture), small().simulate):
        with pytest.raises(jf.InputError, match="fewer transmissions"):
            work()


@posix
def test_a_fix_shows_progress_on_a_terminal_alone(tmp_path):
    import pty

    jf.save_capture(small().simulate(seed=0), file := tmp_path / "a.npz")
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "jrcup_framework.cli", "check", file]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"Checking" in os.read(reader, 4096) and not jrcup("check", file).stderr
