"""Times as multiples of a draw of noise that is timed in between them, so that the machine's mood cancels."""

import argparse
import os
import time
import tracemalloc

import numpy as np

FIRST_SEED = int(os.environ.get("JRCUP_FIRST_SEED", 700_000))
"""Other seeds than those that the algorithms were developed on."""
SHARE = float(os.environ.get("JRCUP_TRIAL_SHARE", 1))
NOISE = 14_400
"""The normal numbers in one capture of the paper's scenario."""


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def draws(works, numbers=NOISE):
    """The median over `works` of each one's time over that of drawing `numbers` normal numbers."""
    rng = np.random.default_rng(0)

    def draw():
        return np.median([seconds(lambda: rng.standard_normal(numbers)) for _ in range(5)])

    return float(np.median([seconds(work) / draw() for work in works]))


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(description, parts):
    """Runs the parts named on the command line, or all."""
    parser = argparse.ArgumentParser(description=description)
    names = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", help=", ".join(names))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(names):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen or names:
        print(f"\n{name}", flush=True)
        names[name]()
