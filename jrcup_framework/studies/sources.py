"""Where a study's captures come from, each with its truth and its bounds: a scenario, or files."""

import hashlib
import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, JrcupWarning
from ..interfaces import BeamDesign, BoundCalculator
from ..io.captures import load_capture
from ..io.truth import load_truth
from ..model.bounds import CHANNEL_QUANTITIES, LOCATION_QUANTITIES, QUANTITIES
from ..model.capture import Capture
from ..model.scene import Scene
from ..simulation.scenario import Scenario
from .redraw import Redraw, redrawn
from .scoring import Truth


class Example(NamedTuple):
    capture: Capture
    truth: Scene
    """`truth.links(capture.setup).parameters` are its channel parameters."""


class TrialBounds(NamedTuple):
    values: list[float]
    """The `QUANTITIES` of each bound in turn."""
    reason: str = ""
    """Why any of them is NaN."""


class Draw(NamedTuple):
    capture: Capture
    truth: Truth
    bounds: TrialBounds
    scenario: Scenario | None = None
    """With this trial's draw of the channel. None for a recorded capture."""


def first_seed(seed: int) -> int:
    """Trial n has this seed plus n, at every point of a sweep. It is under 2⁵³, so that it survives as a float."""
    return int.from_bytes(hashlib.sha256(f"{seed} {{}}".encode()).digest()[:8]) >> 12


def _drawn(scenario: Scenario, seed: int) -> tuple[Scenario, Capture]:
    """The channel first and then the noise, as in `simulate`, so that the seed alone gives this capture again."""
    drawn = scenario.drawn(rng := np.random.default_rng(seed))
    return drawn, drawn.simulate(seed=rng)


class Simulated:
    """Pipelines without beams of their own get the very same capture."""

    def __init__(
        self,
        scenario: Scenario,
        beams: Mapping[str, BeamDesign],
        redraw: Sequence[Redraw],
        bounds: Sequence[BoundCalculator] = (),
    ) -> None:
        self.scenario, self.beams, self.redraw, self.bounds = scenario, beams, redraw, bounds
        self._fixed: dict[str | None, tuple[Scenario, Truth, TrialBounds | None]] = {}

    def owner(self, name: str) -> str | None:
        """Whose capture a pipeline gets."""
        return name if name in self.beams else None

    @property
    def has_echoes(self) -> bool:
        """Whether the scenario's own draw has more rays than the lines of sight."""
        try:
            rays = self.scenario.realization.propagation
        except Exception:  # It will raise again in each trial, which keeps the message.
            return False
        return any(len(hop) > 1 for hop in chain(*rays.ue_to_bs, rays.ue_to_ris, rays.ris_to_bs))

    def scenario_for(self, owner: str | None, seed: int) -> Scenario:
        scenario = redrawn(self.scenario, self.redraw, seed) if self.redraw else self.scenario
        return scenario if owner is None else scenario.replace(beams=self.beams[owner])

    def draw(self, owner: str | None, seed: int) -> Draw:
        if owner not in (prepared := {} if self.redraw else self._fixed):
            scenario = self.scenario_for(owner, seed)
            truth = Truth(scenario.scene, scenario.realization.truth, scenario.realization.line_of_sight_gains != 0)
            prepared[owner] = scenario, truth, None if scenario.has_random_channel else self._bounds(scenario)
        scenario, truth, bounds = prepared[owner]
        drawn, capture = _drawn(scenario, seed)
        return Draw(capture, truth, self._bounds(drawn) if bounds is None else bounds, drawn)

    def example(self, seed: int) -> Example:
        """The capture of `draw`, without the work that only scoring needs."""
        drawn, capture = _drawn(self.scenario_for(None, seed), seed)
        return Example(capture, drawn.scene)

    def _bounds(self, scenario: Scenario) -> TrialBounds:
        """NaN for a bound that says that it does not exist here."""
        values, reasons = list[float](), []
        for bound in self.bounds:
            try:
                found = dict.fromkeys(LOCATION_QUANTITIES + CHANNEL_QUANTITIES, 0.0)
                found = found if scenario.snr_db == math.inf else scenario.bounds(None, bound).to_dict()
                values += [found.get(name, math.nan) for name in QUANTITIES]
            except InputError as error:
                values += [math.nan] * len(QUANTITIES)
                reasons.append(str(error))
        return TrialBounds(values, "; ".join(reasons))

    def identity(self, name: str) -> tuple[Any, ...]:
        """All that a pipeline's captures and bounds depend on, but for the seed."""
        return self.scenario, self.beams.get(name), self.redraw, self.bounds

    def stamp(self, start: int, stop: int) -> str:
        return ""


class Recorded:
    """Files with `true_*` keys. A trial's seed is its file's index, and there is no bound."""

    def __init__(self, files: Sequence[str], examples: Mapping[str, Example]) -> None:
        self.files, self.examples = files, examples

    def owner(self, name: str) -> None:
        return None

    def draw(self, owner: str | None, seed: int) -> Draw:
        capture, scene = self.examples.get(self.files[seed]) or self._loaded(seed)
        return Draw(capture, Truth(scene, capture.setup), TrialBounds([math.nan] * len(QUANTITIES)))

    def _loaded(self, index: int) -> Example:
        with warnings.catch_warnings():
            # Grave ones reach the row's reason. The others would come once for each of thousands of files.
            warnings.simplefilter("default" if index == 0 else "ignore", JrcupWarning)
            capture = load_capture(file := self.files[index])
        if (scene := load_truth(file, capture.setup)) is None:
            raise InputError(f"{file}: true_ue_position_m is missing, so there is nothing to compare with")
        return Example(capture, scene)

    def identity(self, name: str) -> tuple[Any, ...]:
        return "recorded", [(label, capture.samples) for label, (capture, _) in self.examples.items()]

    def stamp(self, start: int, stop: int) -> str:
        """Changes when one of these files is replaced, or written to."""
        states = [
            (file, Path(file).is_file() and ((status := os.stat(file)).st_size, status.st_mtime_ns))
            for file in self.files[start:stop]
        ]
        return "-" + hashlib.sha256(ascii(states).encode()).hexdigest()[:12]


_CAPTURE_ENDINGS = (".npz", ".mat", ".h5", ".hdf5")


def capture_files(given: Any) -> tuple[str, ...]:
    """Files as they are given, and of each folder its `.npz`, `.mat` and HDF5 files, with numbers in their order."""
    files: list[str] = []
    for item in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"captures must be files or folders, not a {type(item).__name__}; save_capture takes truth="
            )
        if not Path(item := os.path.expanduser(item)).is_dir():
            files.append(os.path.abspath(item))
            continue
        names = [name for name in os.listdir(item) if name.lower().endswith(_CAPTURE_ENDINGS) and name[0] != "."]
        if not names:
            raise InputError(f"{item} holds no .npz or .mat file, and no .h5 or .hdf5")
        names.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))
        files += [os.path.abspath(os.path.join(item, name)) for name in names]
    if not any(map(os.path.exists, files)):
        raise InputError(
            f"{files[0]}: no such file or folder" if files else "captures is empty; give files or a folder"
        )
    return tuple(dict.fromkeys(files))
