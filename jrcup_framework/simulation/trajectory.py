"""How the UEs move from burst to burst."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.fields import Array, array_field, number_field
from ..model.kinematics import process_noise_field, white_acceleration
from ..model.memory import check_memory
from ..options import python_options

_BYTES_A_CAPTURE = 200
"""The least that drawing one UE's walk takes."""


@attrs.frozen(kw_only=True, eq=False)
class Trajectory:
    """The UEs start at the scenario's `ue_positions`, and a capture is taken every `interval` seconds.

    They walk at `speed` through the `waypoints`, and stop at the last. Without waypoints they start with the scenario's
    `ue_velocities`, and a white acceleration of density `process_noise` acts on them.
    """

    captures: int = number_field(60, whole=True, at_least=1)
    """The number of captures."""
    interval: float = number_field(0.1, above=0, key="interval_s")
    """The time between two captures, in s."""
    waypoints: Array | None = array_field(("U", "points", 3), None, stacked=True, key="waypoints_m")
    """(U, points, 3) the places in m that each UE walks through."""
    speed: float = number_field(1.2, above=0, key="speed_m_s")
    """The speed between the waypoints, in m/s."""
    process_noise: Array | None = process_noise_field()
    """(3,) the density of the white acceleration on x, y and z, in m²/s³."""
    clock_noise: float | None = number_field(None, at_least=0, at_most=1e-9, key="clock_noise_s2_s3")
    """The density of the clock biases' acceleration in s²/s³. Without it, each capture draws unknown ones anew."""
    lost: float = number_field(0.0, at_least=0, at_most=1)
    """The chance that a capture holds only noise."""

    def __attrs_post_init__(self) -> None:
        check_memory(_BYTES_A_CAPTURE * self.captures, f"a walk of {self.captures:,} captures", "take fewer captures")
        if self.waypoints is not None and self.process_noise is not None:
            raise InputError("a trajectory has waypoints or a process_noise; give only one of them")

    @property
    def times(self) -> Array:
        """(captures,) each capture's time in s, from 0."""
        return self.interval * np.arange(self.captures)

    def draw(self, positions: Array, velocities: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The positions and the velocities (captures, U, 3), from those at the start (U, 3)."""
        if self.waypoints is not None:
            walks = [self._along(np.vstack(points)) for points in zip(positions, self.waypoints, strict=True)]
            return np.stack([first for first, _ in walks], 1), np.stack([second for _, second in walks], 1)
        return self._accelerated(positions, velocities, 0 if self.process_noise is None else self.process_noise, rng)

    def drifting(self, biases: Array, rng: np.random.Generator) -> Array:
        """(captures, U) the clock biases under `clock_noise`, from those at the start."""
        return self._accelerated(biases, np.zeros(len(biases)), self.clock_noise or 0, rng)[0]

    def _accelerated(
        self, positions: Array, velocities: Array, density: Array | float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        draws = rng.standard_normal((self.captures, *positions.shape, 2))
        draws[0] = 0
        steps = draws @ np.linalg.cholesky(white_acceleration(self.interval)).T
        jumps, kicks = np.moveaxis(steps, -1, 0) * np.sqrt(density)
        walked = velocities + kicks.cumsum(0)
        jumps[1:] += self.interval * walked[:-1]
        return positions + jumps.cumsum(0), walked

    def _along(self, corners: Array) -> tuple[Array, Array]:
        corners = corners[np.append(True, np.diff(corners, axis=0).any(1))]
        legs = np.diff(corners, axis=0)
        arrivals = np.append(0, np.linalg.norm(legs, axis=1).cumsum()) / self.speed
        velocities = np.vstack([legs / np.diff(arrivals)[:, None], np.zeros(3)])
        leg = np.searchsorted(arrivals, self.times, "right") - 1
        return corners[leg] + (self.times - arrivals[leg])[:, None] * velocities[leg], velocities[leg]


def as_trajectory(given: Any) -> Trajectory | None:
    """From a record, or from a table of its fields."""
    if given is None or isinstance(given, Trajectory):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"trajectory must be a jf.Trajectory, or a table of its fields, not {given!r:.60}")
    return Trajectory(**python_options(Trajectory, given, "trajectory key"))
