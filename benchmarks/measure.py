"""CPU times, as ratios within one run, so that the machine's mood cancels."""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np

FIRST_SEED = int(os.environ.get("JRCUP_FIRST_SEED", 970_000))
"""Other seeds than those that the algorithms were developed on."""
DATA = Path(os.environ.get("JRCUP_DATA", "data"))
SHARE = float(os.environ.get("JRCUP_TRIAL_SHARE", 1))
_NOISE = 14_400
"""The normal numbers in one capture of the paper's scenario. Drawing them is one "draw"."""


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def draws(work):
    rng = np.random.default_rng(0)
    return seconds(work) / (seconds(lambda: [rng.standard_normal(_NOISE) for _ in range(500)]) / 500)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
