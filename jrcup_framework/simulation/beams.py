"""A scenario's arrays, and the beams that its design gives them."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..model.atoms import AnyArray, PlanarArray, element_array
from ..model.beams import BeamRequest, Beams
from ..model.fields import Array
from ..model.scene import Solution
from .knowledge import surveyed_pose

if TYPE_CHECKING:
    from .scenario import Scenario


class Arrays(NamedTuple):
    bs: AnyArray
    ris: AnyArray
    ue: AnyArray


_planar = lru_cache(maxsize=64)(PlanarArray)
"""An array keeps what it has worked out about itself, so the scenes of a study share one."""


def arrays_of(scenario: Scenario) -> Arrays:
    """With the first RIS's."""
    first, arrays = scenario.by_ris[0], list[AnyArray]()
    for device in Arrays._fields:
        positions = getattr(first, name := f"{device}_element_positions")
        if positions is None:
            arrays.append(_planar(getattr(first, f"{device}_shape"), getattr(first, f"{device}_spacing")))
        else:
            arrays.append(element_array(positions, scenario.carrier, name))
    return Arrays(*arrays)


def beam_request(scenario: Scenario) -> BeamRequest:
    bs, ris, ue = arrays_of(scenario)
    digital = bs.shape if isinstance(bs, PlanarArray) else (bs.size, 1)
    headings = scenario.ue_orientations
    is_one_heading = scenario.known_ue_orientation and (headings == headings[0]).all()
    return BeamRequest(
        bs_array=bs,
        ris_array=ris,
        ue_array=ue,
        rf_shape=digital if scenario.fully_digital else scenario.rf_shape,
        transmissions=scenario.transmissions,
        downlink=scenario.downlink,
        swept_combiner=scenario.swept_combiner,
        bs_positions=tuple(map(tuple, scenario.bs_positions.tolist())),
        bs_orientations=tuple(map(tuple, scenario.bs_orientations.tolist())),
        carrier=scenario.carrier,
        subcarriers=scenario.subcarriers,
        subcarrier_spacing=scenario.subcarrier_spacing,
        tx_power=scenario.tx_power,
        ris_power=scenario.effective_ris_power,
        noise_power=scenario.noise_power,
        ris_noise_power=scenario.effective_ris_noise_power,
        ue_rf_chains=scenario.ue_rf_chains,
        known_ue_orientation=tuple(headings[0].tolist()) if is_one_heading else None,
        has_ris=scenario.has_ris,
        **surveyed_pose(scenario.by_ris[0]),
    )


def designed_beams(scenario: Scenario, rng: np.random.Generator, belief: Solution | None = None) -> list[Beams]:
    designs = list[Beams]()
    for ris, alone in enumerate(scenario.by_ris):
        request = (
            alone.beam_request if belief is None else attrs.evolve(alone.beam_request, belief=_of_ris(belief, ris))
        )
        beams = _designed(scenario, request, rng)
        # RISs are told apart by their profiles, so a design that repeats itself is played in another order.
        if any(np.array_equal(beams.ris_profiles, other.ris_profiles) for other in designs):
            beams = attrs.evolve(beams, ris_profiles=rng.permutation(beams.ris_profiles))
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
    receiver, sender = (
        (request.ue_array, request.bs_array) if request.downlink else (request.bs_array, request.ue_array)
    )
    is_digital = scenario.ue_rf_chains is None if request.downlink else scenario.fully_digital
    chains = receiver.size if is_digital else scenario.ue_rf_chains or math.prod(request.rf_shape)
    combiners, precoders, transmissions = beams.combiners, beams.precoders, request.transmissions

    def random_phases(*shape: int) -> Array:
        return np.exp(2j * np.pi * rng.random(shape))

    if is_digital:
        combiners = np.eye(chains)[None]
    elif request.swept_combiner and combiners.ndim < 4:
        combiners = random_phases(1, transmissions, receiver.size, chains)
    elif request.downlink and precoders is None:
        combiners = random_phases(1, receiver.size, chains)
    if precoders is None and sender.size > 1:
        # With unit norm, `tx_power` is that of all elements together.
        precoders = random_phases(transmissions, sender.size) / math.sqrt(sender.size)
    sizes = "ue_shape, ue_rf_chains" if request.downlink else "bs_shape, rf_shape"
    for name, shape, wanted in [
        (f"combiner ({sizes})", combiners.shape[-2:], (receiver.size, chains)),
        ("profiles (transmissions, ris_shape)", beams.ris_profiles.shape, (transmissions, request.ris_array.size)),
    ]:
        if shape != wanted:
            raise InputError(f"beams gives the shape {shape} for the {name}, not {wanted}; choose other beams")
    return Beams(combiners, beams.ris_profiles, precoders)
