"""The same script, with estimators of its own, run in every way. Its calls are logged to a file."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import python

SCRIPT = """
import functools, json, os, sys, time
import attrs
import jrcup_framework as jf
import beside

SHIFT = 0.0

@functools.cache
def two():
    import beside
    return beside.TWO

@functools.singledispatch
def first_of(value):
    return value

@first_of.register
def _(values: list):
    return first_of(values[0])

def note(name, log):
    with open(log, "a") as file:
        print(name, os.environ.get("MACHINE", "here"), file=file)

@jf.register("first")
@attrs.frozen
class First(jf.ChannelEstimator):
    log: str
    points: int = jf.model.number_field(3, whole=True)

    def estimate(self, link):
        note("first", self.log)
        time.sleep(0.01)
        best = first_of(jf.create("estimator", "matched-search").estimate(link))
        extra = getattr(beside, "off" + "set")() + float(open(self.log + ".weights").read())
        return attrs.evolve(best, direct_delay=best.direct_delay + SHIFT + extra, information=None)

class Second(jf.ChannelEstimator):
    log = os.path.abspath("log")

    def estimate(self, link):
        note("second", self.log)
        return jf.create("estimator", "matched-search").estimate(link)[:two()][:2]

def around(estimator):
    return jf.PipelineBuilder().estimator(estimator).refiner("maximum-likelihood").localizer("joint").build()

options = {"trials": 10, "out": "out", "sweep": {"snr_db": [10, 20]}} | json.loads(sys.argv[1])
rivals = {"first": around(First(Second.log)), "second": around(Second())}
jf.compare({name: rivals[name] for name in options.pop("only", rivals)}, report=False, **options)
"""


class Study:
    def __init__(self, folder):
        self.folder = folder
        (folder / "study.py").write_text(SCRIPT)
        (folder / "log.weights").write_text("0.0")
        (folder / "beside.py").write_text("TWO = 2\ndef offset():\n    return 0.0\n")

    def arguments(self, options):
        (self.folder / "log").write_text("")
        return ["-B", "study.py", pd.Series(options, dtype=object).to_json()]

    def run(self, **options):
        """The calls that it made to each estimator."""
        self.result = python(*self.arguments(options), cwd=self.folder)
        assert self.result.returncode == 0, self.result.stderr
        return tuple(sum(line[0] == name for line in self.log()) for name in ("first", "second"))

    def start(self, **options):
        return subprocess.Popen([sys.executable, *self.arguments(options)], cwd=self.folder, start_new_session=True)

    def log(self):
        return [line.split() for line in (self.folder / "log").read_text().splitlines()]

    def edit(self, file, old, new):
        text = (self.folder / file).read_text()
        assert old in text
        (self.folder / file).write_text(text.replace(old, new))

    def numbers(self, out):
        return jf.load_results(self.folder / out).trials.filter(regex="^(?!.*seconds)")


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    alone = Study(tmp_path_factory.mktemp("reference"))
    alone.run(trials=80)
    assert (alone.numbers("out")["status"] == "ok").all()
    return alone.numbers("out")


@pytest.mark.slow
def test_two_workers_give_the_same_numbers(study, reference):
    study.run(trials=80, workers=2)
    pd.testing.assert_frame_equal(study.numbers("out"), reference, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_resumes(study, reference):
    process = study.start(trials=80)
    wait_for(lambda: len(list(study.folder.glob("out/chunks/*/*.parquet"))) >= 4)
    os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert 0 < study.run(trials=80)[0] <= 140 + AGAIN
    pd.testing.assert_frame_equal(study.numbers("out"), reference, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_dies(study, reference, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    elsewhere = tmp_path_factory.mktemp("cluster")
    with contextlib.ExitStack() as stack:

        def start(machine, *arguments):
            """A trial inherits the `machine`'s name. Its parent's number would change when that is killed."""
            shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *arguments, *shared, "--scheduler-file", "scheduler.json"]
            options = {"cwd": elsewhere, "env": os.environ | {"MACHINE": machine}, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        start("head", "scheduler", "--port", "0")
        workers = {name: start(name, "worker", "--no-nanny", "--nthreads", "1") for name in ("dies", "lives")}
        with distributed.Client(scheduler_file=str(elsewhere / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        process = study.start(trials=80, scheduler=address)
        stack.callback(process.kill)
        wait_for(lambda: sum(line[-1:] == ["dies"] for line in study.log()) > 25)
        workers["dies"].kill()
        assert process.wait(90) == 0
    assert {machine for _, machine in study.log()} == set(workers)
    pd.testing.assert_frame_equal(study.numbers("out"), reference, check_exact=True)


AGAIN = 4
"""At two points, two stored trials of each run again."""


@pytest.mark.slow
def test_only_what_is_new_is_computed(study):
    assert study.run(only=["first"]) == (20, 0)
    assert study.run() == (AGAIN, 20)
    assert study.run(trials=13) == (6 + AGAIN, 6 + AGAIN)
    assert study.run(trials=13, sweep={"snr_db": [0, 10, 20.0]}) == (13 + 2, 13 + 2)
    assert not (study.folder / "out/previous").exists()
    damaged = next(study.folder.glob("out/chunks/*/10-13.parquet"))
    damaged.write_bytes(damaged.read_bytes()[:99])
    assert sum(study.run(trials=13, sweep={"snr_db": [0, 10, 20]})) == 3 + 2 * 3
    assert "damaged" in study.result.stderr


@pytest.mark.slow
def test_editing_an_estimator_recomputes_its_rows_and_no_others(study):
    study.run()
    study.edit("study.py", "import attrs\n", "import attrs\n# A comment moves every line.\n")
    assert study.run() == (AGAIN, AGAIN)
    study.edit("study.py", "[:2]", "[:1]")
    assert study.run() == (AGAIN, 20)
    assert "previous" in study.result.stderr
    assert len(study.numbers("out/previous/1")) == 40
    study.edit("study.py", "(3,", "(4,")
    assert study.run() == (20, AGAIN)
    assert study.run(fresh=True) == (20, 20)
    assert study.run(seed=1) == (20, 20)


@pytest.mark.parametrize("file", ["study.py", "beside.py", "log.weights"], ids=["constant", "by getattr", "weights"])
@pytest.mark.slow
def test_rows_that_no_longer_come_out_the_same_are_not_reused(study, file):
    study.run(only=["first"])
    study.edit(file, *(("SHIFT = 0.0", "SHIFT = 1e-12") if file == "study.py" else ("0.0", "1e-12")))
    assert study.run(only=["first"]) == (AGAIN + 20, 0)
    assert "no longer gives its stored rows" in study.result.stderr
    assert not study.numbers("out").equals(study.numbers("out/previous/1"))
