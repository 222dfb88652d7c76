"""The simulated tasks. A released task never changes: a change needs a new `version`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..simulation.named import KEYKHOSRAVI_BY_SUBCARRIER
from ..simulation.scenario import Scenario
from ..studies.study import Study

_ATTEMPTS = 1000


@attrs.frozen
class Task:
    """A named set of trials. The `quick` ones are the first of them."""

    name: str
    version: int
    summary: str
    arguments: Callable[[bool], dict[str, Any]]
    """Gives those of its `Study`, for a quick run or a full one."""
    trials: int = 100
    quick_trials: int = 8

    def study(self, pipelines: Any, *, quick: bool, time_limit: float | None, trackers: Any = ()) -> Study:
        count = self.quick_trials if quick else self.trials
        arguments: dict[str, Any] = {"trials": count, "seed": self.version} | self.arguments(quick)
        has_walks = getattr(arguments["scenario"], "trajectory", None) is not None
        return Study(pipelines=pipelines, time_limit=time_limit, trackers=trackers if has_walks else (), **arguments)


@attrs.frozen
class Places:
    """Draws the UE within a box, and moves and turns each RIS about its pose in the scenario.

    With `max_bound` in m, a scene is drawn again until it has one solution in the room and a UE bound under that, both
    for plane waves without echoes. So no trial is a blind area, where any method can only guess.
    """

    ue_box: tuple[tuple[float, float, float], tuple[float, float, float]]
    ris_reach: tuple[float, float, float] = (0.5, 2, 0.5)
    yaw_reach_deg: float = 20
    max_bound: float | None = 0.2

    def __call__(self, scenario: Scenario, rng: np.random.Generator) -> Scenario:
        scene = scenario.scene
        for _ in range(_ATTEMPTS):
            ue, shifts = rng.uniform(*self.ue_box), rng.uniform(-1, 1, (len(scene.ris_positions), 4))
            try:
                placed = scenario.replace(
                    ue_positions=ue,
                    ris_position=scene.ris_positions + shifts[:, :3] * self.ris_reach,
                    ris_orientation=scene.ris_orientations + np.radians(shifts[:, 3:] * [0, 0, self.yaw_reach_deg]),
                )
            except InputError:
                continue
            if self.max_bound is None:
                return placed
            bounds = placed.replace(channel="line-of-sight", effects=(), ue_velocities=None).bounds()
            if bounds.ue_positions[0] < self.max_bound and (bounds.solutions_in_room or 1) == 1:
                return placed
        raise InputError("the task finds no scene to draw")


def _simulated(
    name: str, summary: str, base: str, places: Places, bound: str = "crlb", trials: int = 100, **changes: Any
) -> Task:
    def arguments(quick: bool) -> dict[str, Any]:
        redraw = "beams", "clock", "phases", places
        return {"scenario": Scenario.named(base, **changes), "redraw": redraw, "bounds": [bound]}

    return Task(name, 1, summary, arguments, trials, 1 if "trajectory" in changes else 8)


_HALL = Places(((-3, -4, 0.5), (5, 3, 1.8)))
_RANDOM_BEAMS: dict[str, Any] = {"beams": "random-unstructured", "transmissions": 32, "ris_spacing": 0.25}
_DIGITAL: dict[str, Any] = _RANDOM_BEAMS | {"bs_shape": (4, 4), "fully_digital": True}
_HALF_WAVE: dict[str, Any] = _DIGITAL | {"ris_spacing": 0.5}
_EXACT_WAVES = [{"name": name, "receiver": "unaware"} for name in ("spherical-waves", "beam-squint")]

SIMULATED = (
    _simulated("paper", "The JrCUP paper's radio and beams, at 20 dB", "paper", _HALL, snr_db=20),
    _simulated(
        "low-snr",
        "The paper's arrays with 32 random profiles, at −12 dB",
        "paper",
        attrs.evolve(_HALL, max_bound=0.5),
        snr_db=-12,
        **_RANDOM_BEAMS,
    ),
    _simulated(
        "one-antenna",
        "One antenna and a surveyed, passive 16 × 16 RIS, after Keykhosravi et al.",
        "keykhosravi",
        Places(((-4, 1, -3), (1, 5, -1)), (0.5, 0, 0.5), 10),
        ris_shape=(16, 16),
        subcarriers=64,
        subcarrier_spacing=1.5e6,
        transmissions=64,
        tx_power_dbm=20,
        noise_power=KEYKHOSRAVI_BY_SUBCARRIER["noise_power"],
        room=[[-6, -0.5, -4], [6, 6, 1]],
    ),
    _simulated(
        "blocked-near-field",
        "One antenna, no direct path, and a UE 1 to 3 m from a surveyed 32 × 32 RIS; exact waves, not declared",
        "blocked-near-field",
        Places(((1, -1.2, 1), (2.5, 1.2, 1.8)), (0, 0.3, 0.2), 10, None),
        effects=_EXACT_WAVES,
        snr_db=10,
    ),
    _simulated("two-riss", "Two RISs of unknown pose, at 15 dB", "two-riss", _HALL, snr_db=15),
    _simulated(
        "room",
        "A concrete room with single bounces, over 200 MHz, at 20 dB",
        "paper",
        _HALL,
        "echo-crlb",
        channel={"name": "room", "bounces": 1},
        subcarriers=64,
        snr_db=20,
        **_DIGITAL,
    ),
    _simulated(
        "exact-waves",
        "A passive 16 × 16 RIS at 3.5 GHz; spherical waves and squint, not declared",
        "paper",
        _HALL,
        effects=_EXACT_WAVES,
        snr_db=50,
        carrier=3.5e9,
        ris_shape=(16, 16),
        passive_ris=True,
        **_HALF_WAVE,
    ),
    _simulated(
        "hardware",
        "Declared 2-bit cells and tolerances of cells and RF chains; a frequency offset that is not declared",
        "paper",
        _HALL,
        trials=40,
        effects=[
            {"name": "few-bit-phases", "bits": 2},
            {"name": "element-errors", "phase_std_deg": 5, "gain_std_db": 0.5},
            {"name": "chain-errors", "phase_std_deg": 1, "gain_std_db": 0.1},
            {"name": "frequency-offset", "std_deg": 1, "receiver": "unaware"},
        ],
        snr_db=20,
        **_DIGITAL,
    ),
    _simulated(
        "real-radio",
        "A Wi-Fi card at 5.5 GHz: each packet's own timing, gain and phase, and a filter, none of them declared",
        "paper",
        _HALL,
        trials=40,
        effects=[
            {"name": "packet-timing", "std_s": 10e-9, "receiver": "unaware"},
            {"name": "packet-gains", "std_db": 1, "receiver": "unaware"},
            {"name": "packet-phases", "receiver": "unaware"},
            {"name": "band-response", "order": 4, "gain_std_db": 0.7, "phase_std_deg": 8, "receiver": "unaware"},
        ],
        snr_db=40,
        carrier=5.5e9,
        subcarriers=64,
        subcarrier_spacing=1.25e6,
        ris_shape=(16, 16),
        passive_ris=True,
        **_DIGITAL,
    ),
    _simulated(
        "moving",
        "A UE at 5 m/s with transmissions 250 µs apart, and a frequency offset that is not declared",
        "paper",
        _HALL,
        ue_velocities=[3, -4, 0],
        transmission_interval=250e-6,
        effects=[{"name": "frequency-offset", "std_deg": 10, "receiver": "unaware"}],
        snr_db=20,
        **_DIGITAL,
    ),
    _simulated(
        "tracking",
        "Random walks of 40 captures past a RIS of unknown pose, at 5 dB; alone and with each tracker",
        "paper",
        _HALL,
        trials=20,
        ue_velocities=[-0.3, -0.4, 0],
        trajectory={"captures": 40, "process_noise": [0.05, 0.05, 0.001]},
        snr_db=5,
        **_DIGITAL,
    ),
    _simulated(
        "swept-downlink",
        "The BS sends 64 random beams to a UE with one antenna, at 20 dB",
        "swept-downlink",
        _HALL,
        snr_db=20,
    ),
    _simulated(
        "ue-array",
        "A UE with a 4 × 4 array of unknown orientation sends 64 random beams to a 4 × 4 BS, at 10 dB",
        "ue-array",
        _HALL,
        snr_db=10,
    ),
    _simulated(
        "sidelink",
        "Two users of unknown place with one antenna each, and three surveyed RISs; the sender's height is known",
        "sidelink",
        Places(((-3, -3, 0.5), (3, 0, 1.2)), (0, 0.5, 0.3), 10),
        # Otherwise the two could change places, and any method would be right only half the time.
        known_ue_height=True,
    ),
    _simulated(
        "blocked-room",
        "The task room without its direct path, at 20 dB",
        "paper",
        _HALL,
        "map-crlb",
        trials=40,
        channel={"name": "room", "bounces": 1, "base": {"name": "line-of-sight", "ue_to_bs_scale": 0}},
        subcarriers=64,
        snr_db=20,
        **_DIGITAL,
    ),
    _simulated(
        "target",
        "A passive target of 1 m² that the UE lights, over 200 MHz, at 30 dB",
        "paper",
        _HALL,
        "map-crlb",
        trials=40,
        channel={"name": "scatterers", "points_m": [[0, -2, 2.5]], "cross_section_m2": 1},
        subcarriers=64,
        snr_db=30,
        **_DIGITAL,
    ),
)
