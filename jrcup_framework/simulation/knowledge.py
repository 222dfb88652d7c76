"""The true set-up and effects, and what the receiver is told of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.beams import Beams
from ..model.effect import DEVICES, Effect, Factors, applied, declared_parameters
from ..model.patterns import check_patterns, differing_pattern
from ..model.propagation import Propagation
from ..model.receiver import RECEIVER_GAINS, chain_outputs, check_chain_effects
from ..model.ris import IN_SETUP, Ris
from ..model.setup import SURVEYED, Setup
from .moving import transmission_times
from .riss import both_profiles

if TYPE_CHECKING:
    from .scenario import Scenario


def true_setup(scenario: Scenario, beams: Sequence[Beams], propagations: Sequence[Propagation]) -> Setup:
    """With the `beams` and the rays of each RIS."""
    bs_count, ue_count, riss = len(scenario.bs_positions), len(scenario.ue_positions), []
    for index, (alone, designed, rays) in enumerate(zip(scenario.by_ris, beams, propagations, strict=True)):
        counts = [len(rays.ue_to_bs), len(rays.ris_to_bs), len(rays.ue_to_ris)]
        if counts != [bs_count, bs_count, ue_count] or {len(row) for row in rays.ue_to_bs} != {ue_count}:
            raise InputError(f"channel must give rays for every hop of {bs_count} BSs and {ue_count} UEs")
        (*tilt, yaw), (reflected, through) = alone.ris_orientation, both_profiles(alone, designed.ris_profiles, index)
        riss.append(
            Ris(
                profiles=rays.amplification * reflected,
                transmission_profiles=None if through is None else rays.amplification * through,
                array=alone.beam_request.ris_array,
                tilt=np.where(alone.known_tilt, tilt, np.nan),
                known_yaw=yaw if alone.known_yaw else None,
                known_position=alone.ris_position if alone.known_ris_position else None,
                scattering=rays.scattering,
                tilt_std=alone.ris_tilt_std * alone.known_tilt,
                known_yaw_std=alone.known_ris_yaw_std * alone.known_yaw,
                known_position_std=alone.known_ris_position_std * alone.known_ris_position,
            )
        )
    symbols, combiners = 1.0 if scenario.pilots is None else scenario.pilots, beams[0].combiners
    receivers = ue_count if scenario.downlink else bs_count
    told = np.array([False, False, scenario.known_ue_height]) | scenario.known_ue_position
    first = {key: getattr(riss[0], name) for name, key in IN_SETUP.items()} if len(scenario.ris_positions) else {}
    known_bs_positions = np.logical_and(scenario.known_bs_position, not scenario.monostatic)
    return Setup(
        carrier=scenario.carrier,
        subcarrier_spacing=scenario.subcarrier_spacing,
        pilots=np.full((ue_count, scenario.transmissions, scenario.subcarriers), math.sqrt(scenario.tx_power))
        * symbols,
        combiners=combiners.repeat(receivers if len(combiners) == 1 else 1, axis=0),
        precoders=beams[0].precoders,
        downlink=scenario.downlink,
        ue_array=scenario.beam_request.ue_array,
        known_ue_orientations=scenario.scene.ue_orientations if scenario.known_ue_orientation else None,
        bs_positions=np.where(np.reshape(known_bs_positions, (-1, 1)), scenario.bs_positions, np.nan),
        bs_orientations=np.where(np.reshape(scenario.known_bs_orientation, (-1, 1)), scenario.bs_orientations, np.nan),
        monostatic=scenario.monostatic,
        known_line_of_sight=scenario.known_line_of_sight,
        constraints=scenario.constraints,
        bs_array=scenario.beam_request.bs_array,
        known_clock_biases=scenario.scene.clock_biases if scenario.known_clock_bias else None,
        room=scenario.room,
        transmission_times=transmission_times(scenario),
        known_ue_positions=np.where(told, scenario.ue_positions, np.nan) if told.any() else None,
        other_riss=riss[1:],
        **first,
        **{name: getattr(scenario, name) for name in SURVEYED if name not in IN_SETUP.values()},
    )


def drawn_effects(effects: Sequence[Effect], setup: Setup, rng: np.random.Generator) -> list[Effect]:
    """Each effect with true values for all its parameters."""
    drawn = []
    for effect in effects:
        fixed = effect.with_values({**effect.draw(setup, rng), **(effect.values or {})})
        parameters = declared_parameters(fixed, setup)
        if missing := parameters.keys() - (fixed.values or {}).keys():
            raise InputError(f"{type(effect).__name__}.draw gives no value for {', '.join(missing)}")
        drawn.append(effect.with_values({name: parameter.value for name, parameter in parameters.items()}))
    return drawn


def true_factors(effects: Sequence[Effect], setup: Setup) -> Factors:
    factors = applied(effects, (effect.values or {} for effect in effects), setup, Factors.of(setup))
    check_patterns(factors, setup)
    check_chain_effects(factors.changed_from(Factors.of(setup)), setup)
    return factors


def told_setup(truth: Setup, effects: Sequence[Effect], rng: np.random.Generator) -> Setup:
    """`truth` with the errors that its stds allow, and with the drawn `effects` as far as the receiver knows them.

    What it knows in full goes into the pilots, the combiners, the profiles or `S`, where every pipeline finds it.
    A pattern that all elements share goes into the paths' gains, so the receiver has no need of it.
    """
    setup, open_factors = truth, set[str]()
    if errors := _survey_errors(truth, SURVEYED, rng):
        setup = attrs.evolve(truth, **errors)
    if truth.other_riss:
        of_ris = {name: owner for name, owner in SURVEYED.items() if name in IN_SETUP.values()}
        others = [
            attrs.evolve(alone, **_survey_errors(alone, of_ris, rng)).riss[0]
            for alone in truth.by_ris[1 : truth.ris_count]
        ]
        others = [
            attrs.evolve(told, profiles=ris.profiles, transmission_profiles=ris.transmission_profiles)
            for told, ris in zip(others, truth.other_riss, strict=True)
        ]
        setup = attrs.evolve(setup, other_riss=others)
    for effect in effects:
        setup = effect.believed(setup)
        if effect.receiver == "unaware":
            continue
        unknown = effect.receiver == "aware" and any(np.any(p.std) for p in effect.parameters(setup).values())
        factors, nominal = true_factors([effect], setup), Factors.of(setup)
        changed = factors.changed_from(nominal)
        # An effect cannot be moved ahead of an earlier one that works on the same factor.
        if not (unknown or changed & open_factors) and (folded := _folded(setup, factors, changed)):
            setup = folded
        else:
            setup = attrs.evolve(setup, effects=[*setup.effects, effect.with_values(None) if unknown else effect])
            open_factors |= changed
    return setup


def _survey_errors(truth: Setup, stds: Mapping[str, str], rng: np.random.Generator) -> dict[str, Any]:
    return {
        owner: getattr(truth, owner) + getattr(truth, name) * rng.standard_normal(np.shape(getattr(truth, owner)))
        for name, owner in stds.items()
        if getattr(truth, name).any()
    }


def _folded(setup: Setup, factors: Factors, changed: set[str]) -> Setup | None:
    """The set-up whose nominal factors are these, or None if there is none."""
    gains = factors.transmissions[..., None] * factors.subcarriers[:, :, None]
    if changed & {"frequencies", "wavefront", "distortions", *RECEIVER_GAINS} or (gains != gains[0]).any():
        return None
    if any(differing_pattern(factors, device) for device in DEVICES) or any(
        ris.transmission_profiles is not None for ris in setup.riss
    ):
        return None
    parts = (factors.of_ris(setup, index) for index in range(setup.pose_count))
    riss = [
        attrs.evolve(ris, profiles=part.profiles * part.elements, scattering=part.scattering)
        for ris, part in zip(setup.riss, parts, strict=True)
    ]
    combiners = setup.combiners
    if changed & {"chains", "crosstalk"}:
        combiners = np.conj([chain_outputs(setup, factors, bs, 0) for bs in range(setup.bs_count)]).reshape(
            combiners.shape
        )
    return setup.with_riss(riss, pilots=setup.pilots * gains[0], combiners=combiners)


def surveyed_pose(scenario: Scenario) -> dict[str, Any]:
    """The fields of a `BeamRequest` on the pose of a scenario's one RIS, with errors drawn from the survey's stds."""
    rng, (*tilt, yaw) = np.random.default_rng([scenario.seed, 4]), scenario.ris_orientation

    def surveyed(value: Any, std: Any) -> tuple[float, ...]:
        return tuple((value + std * rng.standard_normal(np.size(value))).tolist())

    position, tilts = (
        surveyed(scenario.ris_position, scenario.known_ris_position_std),
        surveyed(tilt, scenario.ris_tilt_std),
    )
    return {
        "known_ris_position": position if scenario.known_ris_position else None,
        "known_ris_tilt": tilts if scenario.known_tilt else None,
        "known_ris_yaw": surveyed(yaw, scenario.known_ris_yaw_std)[0] if scenario.known_yaw else None,
    }
