"""The captures along a scenario's trajectory, with the loop closed where the beams follow a tracker."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..interfaces import Tracker
from ..model.capture import Capture
from ..model.fields import Array
from ..model.memory import within_memory
from ..model.scene import Scene
from ..pipeline import Pipeline
from ..tracking import LiveTrack
from .beams import designed_beams
from .checks import check_geometry
from .scenario import Scenario

_ATTEMPTS = 1000


class Moment(NamedTuple):
    """One capture of a simulated recording."""

    capture: Capture
    truth: Scene
    scenario: Scenario
    """The world at this time, whose `bounds()` are those of this capture alone."""
    is_lost: bool
    """Whether the capture holds only noise."""


def record(
    scenario: Scenario, seed: Any = None, *, tracker: Tracker | str = "filter", pipeline: Pipeline | str = "auto"
) -> Iterator[Moment]:
    """The captures along `scenario.trajectory`, one at a time. `seed` draws the walk, the channel and the noise.

    The scatterers, the effects and the errors of a survey stay the same throughout. So does the noise's power, which
    `snr_db` sets at the start. A random walk is drawn again until it stays in the room and in front of the arrays.

    The beams stay the same too, unless their design `uses_belief`, as `aimed` does. Then the `pipeline` and the causal
    `tracker` follow the captures, and the design is given their prediction for each next one.
    """
    if not isinstance(scenario, Scenario) or scenario.trajectory is None:
        raise InputError('record needs a scenario with a trajectory, as from replace(trajectory={"captures": 60})')
    live = LiveTrack(tracker, pipeline) if scenario.beams.uses_belief else None
    walk_rng, world_rng, rng = np.random.default_rng(seed).spawn(3)
    return _moments(_in_fixed_noise(scenario.drawn(world_rng)), *_walk(scenario, walk_rng), live, rng)


def _in_fixed_noise(scenario: Scenario) -> Scenario:
    if scenario.snr_db in (None, math.inf):
        return scenario
    scale = scenario.realization.noise_scale(scenario.snr_db)
    return scenario.replace(
        snr_db=None,
        noise_power=scale * scenario.noise_power,
        ris_noise_power=scale * scenario.effective_ris_noise_power,
    )


@within_memory("the walk", "take fewer captures")
def _walk(scenario: Scenario, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The positions and velocities (T, U, 3), and the clock biases (T, U)."""
    trajectory, start, biases = scenario.trajectory, scenario.ue_positions, scenario.scene.clock_biases
    assert trajectory is not None
    for _ in range(_ATTEMPTS if trajectory.process_noise is not None else 1):
        positions, velocities = trajectory.draw(
            start, 0 * start if scenario.ue_velocities is None else scenario.ue_velocities, rng
        )
        if not (problem := _off_limits(scenario, positions.reshape(-1, 3))):
            break
    else:
        raise InputError(f"on the trajectory, {problem}")
    if trajectory.clock_noise is not None or scenario.known_clock_bias:
        return positions, velocities, trajectory.drifting(biases, rng)
    return positions, velocities, rng.random(positions.shape[:2]) / scenario.subcarrier_spacing


def _off_limits(scenario: Scenario, places: Array) -> str:
    if scenario.room is not None and ((places < scenario.room[0]) | (places > scenario.room[1])).any():
        return "a UE leaves the room; take fewer captures or a slower walk, or widen room_m"
    try:
        check_geometry(scenario, places)
    except InputError as error:
        return str(error)
    return ""


def _moments(
    world: Scenario,
    positions: Array,
    velocities: Array,
    biases: Array,
    live: LiveTrack | None,
    rng: np.random.Generator,
) -> Iterator[Moment]:
    assert world.trajectory is not None
    beams, (beam_rng, noise_rng) = world._all_beams, rng.spawn(2)
    losses = rng.random(len(positions)) < world.trajectory.lost
    for time, position, velocity, bias, is_lost in zip(
        world.trajectory.times.tolist(), positions, velocities, biases, losses.tolist(), strict=True
    ):
        if live is not None:
            beams = designed_beams(world, beam_rng, live.predict(time).solution)
        now = world.replace(ue_positions=position, ue_velocities=velocity, clock_biases=bias)._with_beams(beams)
        capture = now.realization.capture(now.snr_db, noise_rng)
        capture = attrs.evolve(capture, samples=capture.samples - is_lost * now.realization.signal, time=time)
        if live is not None:
            live.add(capture)
        yield Moment(capture, now.scene, now, is_lost)
