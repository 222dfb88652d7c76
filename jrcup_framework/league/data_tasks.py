"""The tasks on outside data, which run where the user names its folder."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ..calibration.procedure import calibrate
from ..errors import InputError
from ..io.factory import load_factory
from ..io.files import PathLike, local_path
from ..io.openris import SET_NAME, load_openris
from ..model.capture import Capture
from ..model.scene import Scene
from ..simulation.scenario import Scenario
from ..studies.sources import Example
from ..studies.threads import on_one_thread
from .tasks import Task

DATA_TASKS = ("factory", "openris")
_DEPTH = 3
"""The sets are looked for this many folders down, which reaches them in a folder of clones."""


def data_tasks(folders: Iterable[PathLike]) -> list[Task]:
    halls, sets = list[Path](), dict[str, Path]()
    for given in folders:
        if not (folder := local_path(given)).exists():
            raise InputError(f"{given}: no such folder; check the path")
        within = [folder, *(path for depth in range(_DEPTH + 1) for path in sorted(folder.glob("*/" * depth + "*")))]
        new_halls = [path.parent for path in within if path.name == "Info_BM.txt"]
        new_sets = {name[1]: path for path in within if (name := SET_NAME.fullmatch(path.name)) and name[2] == "VV"}
        if not (new_halls or new_sets):
            raise InputError(f"{given} holds neither the factory's Info_BM.txt nor an OpenRIS set such as tx_90_VV")
        halls, sets = halls + new_halls, sets | new_sets
    tasks = []
    if halls:
        summary = "A ray-traced factory hall at 60 GHz (Bayraktar, González-Prelcic, Alexandropoulos and Chen)"
        tasks.append(Task("factory", 1, summary, partial(_factory, halls[0]), trials=40, quick_trials=4))
    if sets:
        summary = "A measured one-bit RIS (Rains), calibrated on the places between those that are located"
        tasks.append(Task("openris", 1, summary, partial(_openris, [sets[key] for key in sorted(sets, key=int)])))
    return tasks


@attrs.frozen(eq=False)
class _AnyOf:
    scenarios: Sequence[Scenario]

    def __call__(self, scenario: Scenario, rng: np.random.Generator) -> Scenario:
        return self.scenarios[int(rng.integers(len(self.scenarios)))].replace(seed=scenario.seed)


def _factory(folder: Path, quick: bool) -> dict[str, Any]:
    scenarios = load_factory(folder)
    return {"scenario": scenarios[0], "redraw": ("beams", _AnyOf(scenarios)), "bounds": ["crlb"]}


def _openris(sets: Sequence[Path], quick: bool) -> dict[str, Any]:
    """Every second place of each set; of the first set alone, and fewer, for a quick run."""
    examples = {}
    for path in sets[: 1 if quick else None]:
        surveyed = load_openris(path)
        with on_one_thread():
            calibration = calibrate(list(surveyed.values())[::2])
        for angle, capture in list(surveyed.items())[1 :: 8 if quick else 2]:
            # The profiles hardly vary along z, so the height must be given.
            setup = attrs.evolve(capture.setup, known_ue_positions=np.array([np.nan, np.nan, 0]))
            truth = Scene.from_vector(np.asarray(capture.setup.priors))
            label = f"{path.name.partition('.')[0]}/rx_{angle}"
            examples[label] = Example(calibration.apply(Capture(setup, capture.samples)), truth)
    return {"scenario": None, "captures": tuple(examples), "examples": examples, "trials": len(examples)}
