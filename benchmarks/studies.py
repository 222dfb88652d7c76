"""What a comparison costs beyond its pipelines, and what a second worker gains. Needs two idle cores."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jrcup_framework as jf
from measure import draws, main, seconds

SCENARIO = jf.Scenario.paper(snr_db=10)
SCENE = SCENARIO.scene
ESTIMATE = jf.ChannelEstimate.from_vector(SCENE.links(SCENARIO.setup).parameters[0, 0, :8])
FIX = jf.Fix("ok", jf.Solution.from_vector(SCENE.vector, covariance=np.eye(10)))


class Knows(jf.ChannelEstimator):
    def estimate(self, link):
        return ESTIMATE


class Places(jf.Localizer):
    def localize(self, capture, estimates):
        return FIX


IDLE = {"idle": jf.PipelineBuilder().estimator(Knows()).localizer(Places()).build()}


def memory():
    """With everything that `compare` does: storing the chunks, the summary and the report."""

    def after(trials):
        with tempfile.TemporaryDirectory() as out:
            rows = jf.compare(IDLE, SCENARIO, trials=trials, out=out).trials.memory_usage(deep=True).sum()
        return np.array([resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, rows]) / 2**20

    start = after(2000)
    for trials in (100_000, 200_000):
        peak, rows = after(trials) - start
        print(f"from 2,000 to {trials:,} trials, the peak grows by {peak:.0f} MiB and the rows by {rows:.0f} MiB")


def captures():
    """Run it alone, as the peak is that of the whole process."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        jf.save_capture(SCENARIO.simulate(seed=0), first := Path(folder, "0.npz"), truth=SCENE)
        for start, count in [(1, 1000), (1000, 10_000)]:
            for index in range(start, count):
                Path(folder, f"{index}.npz").hardlink_to(first)
            jf.compare(IDLE, captures=folder, out=Path(folder, f"out{count}"))
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    print(f"10,000 files over 1,000: {peaks[1] / peaks[0]:.2f} x the peak memory")


def overhead():
    def stored():
        with tempfile.TemporaryDirectory() as out:
            jf.compare(IDLE, SCENARIO, trials=2000, out=out, report=False)

    for name, work in [("in memory", partial(jf.compare, IDLE, SCENARIO, trials=2000)), ("stored", stored)]:
        print(f"a trial of a pipeline that does nothing, {name}: {draws([work] * 5) / 2000:.1f} draws")


def workers():
    def run(count):
        return seconds(lambda: jf.compare(["paper", "ml"], SCENARIO, trials=1500, workers=count))

    gains = [run(1) / run(2) for _ in range(3)]
    print(f"two workers over one: {', '.join(f'{gain:.2f}' for gain in gains)} (the first includes their start)")


if __name__ == "__main__":
    main(__doc__, [captures, memory, overhead, workers])
