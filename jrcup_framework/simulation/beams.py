"""The beams that a scenario's design gives for each RIS."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from ..errors import InputError
from ..model.beams import BeamRequest, Beams
from ..model.scene import Solution

if TYPE_CHECKING:
    from .scenario import Scenario


def designed_beams(scenario: Scenario, rng: np.random.Generator, belief: Solution | None = None) -> list[Beams]:
    designs = list[Beams]()
    for ris, own in enumerate(scenario.by_ris):
        request = own.beam_request if belief is None else attrs.evolve(own.beam_request, belief=_of_ris(belief, ris))
        beams = _designed(scenario, request, rng)
        # RISs are told apart by their profiles, so a design that repeats itself is played in another order.
        if any(np.array_equal(beams.ris_profiles, other.ris_profiles) for other in designs):
            beams = Beams(beams.combiners, rng.permutation(beams.ris_profiles))
        designs.append(beams)
    return designs


def _of_ris(belief: Solution, ris: int) -> Solution:
    """Without the other RISs."""
    index = Solution.from_vector(np.arange(len(belief.vector)), ris_count=len(belief.ris_positions))
    parts = index.ue_positions, index.ris_positions[ris], index.ris_orientations[ris], index.clock_biases
    entries = np.concatenate(parts, axis=None).astype(int)
    return Solution.from_vector(
        belief.vector[entries],
        covariance=None if belief.covariance is None else belief.covariance[np.ix_(entries, entries)],
        ue_velocities=belief.ue_velocities,
        ue_velocity_covariances=belief.ue_velocity_covariances,
    )


def _designed(scenario: Scenario, request: BeamRequest, rng: np.random.Generator) -> Beams:
    beams = scenario.beams.design(request, rng)
    if scenario.fully_digital:
        beams = Beams(np.eye(request.bs_array.size), beams.ris_profiles)
    combiner = request.bs_array.size, math.prod(request.rf_shape)
    for name, shape, wanted in [
        ("combiner (bs_shape, rf_shape)", beams.combiners.shape[1:], combiner),
        (
            "profiles (transmissions, ris_shape)",
            beams.ris_profiles.shape,
            (request.transmissions, request.ris_array.size),
        ),
    ]:
        if shape != wanted:
            raise InputError(f"beams gives the shape {shape} for the {name}, not {wanted}; choose other beams")
    return beams
