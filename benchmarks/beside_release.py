"""CPU time and peak memory beside an earlier commit: `python beside_release.py COMMIT PIPELINE TASK...`.

Each capture is given to the two versions in turn, so that the machine's mood cancels.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import jrcup_framework as jf

ROOT = Path(__file__).resolve().parents[1]
TRIALS, SEED = 16, 77


def serve(name):
    """Answers each line `kind path` with the CPU time in s, or the peak memory in bytes, of one fix."""
    pipeline = jf.pipeline(name)
    for line in sys.stdin:
        kind, path = line.strip().split(" ", 1)
        capture = jf.load_capture(path)
        if kind == "memory":
            tracemalloc.start()
        start = time.process_time()
        pipeline.run(capture)
        print(tracemalloc.get_traced_memory()[1] if kind == "memory" else time.process_time() - start, flush=True)
        tracemalloc.stop()


def ask(server, kind, path):
    print(kind, path, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(commit, name, tasks, folder):
    from jrcup_framework.league.tasks import SIMULATED

    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    servers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve", name],
            env=os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'plugins'}", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for root in (folder, ROOT)
    ]
    for task in (task for task in SIMULATED if task.name in tasks):
        arguments, costs = task.arguments(False), {"time": [], "memory": []}
        for index, (capture, _) in enumerate(
            jf.dataset(arguments["scenario"], TRIALS + 1, redraw=arguments["redraw"], seed=SEED)
        ):
            jf.save_capture(capture, path := folder / "capture.npz")
            # The first capture only warms both up.
            for kind in ("time", "memory")[: 2 if 0 < index <= 3 else 1]:
                costs[kind].append([ask(server, kind, path) for server in servers])
        before, now = np.sum(costs["time"][1:], 0)
        memory = np.max(costs["memory"], 0)
        print(
            f"{task.name}: {now / before:.2f} of the time, {memory[1] / memory[0]:.2f} of the peak memory", flush=True
        )
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as temporary:
            compare(sys.argv[1], sys.argv[2], sys.argv[3:], Path(temporary))
