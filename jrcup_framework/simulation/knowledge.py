"""From the true set-up and effects to what the receiver is told."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.effect import Effect, Factors, applied, declared_parameters
from ..model.setup import SURVEYED, Setup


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
    return applied(effects, (effect.values or {} for effect in effects), setup, Factors.of(setup))


def told_setup(truth: Setup, effects: Sequence[Effect], rng: np.random.Generator) -> Setup:
    """`truth` with the errors that its stds allow, and with the drawn `effects` as far as the receiver knows them.

    What it knows in full goes into the pilots, the combiners, the profiles or `S`, where every pipeline finds it.
    """
    errors: dict[str, Any] = {}
    for name, owner in SURVEYED.items():
        if (std := getattr(truth, name)).any():
            errors[owner] = getattr(truth, owner) + std * rng.standard_normal(np.shape(getattr(truth, owner)))
    setup, open_factors = attrs.evolve(truth, **errors) if errors else truth, set[str]()
    for effect in effects:
        setup = effect.believed(setup)
        if effect.receiver == "unaware":
            continue
        unknown = effect.receiver == "aware" and any(np.any(p.std) for p in effect.parameters(setup).values())
        factors, nominal = true_factors([effect], setup), Factors.of(setup)
        changed = factors.changed_from(nominal)
        # An effect cannot be moved ahead of an earlier one that works on the same factor.
        if not (unknown or changed & open_factors) and (fields := _as_fields(setup, factors, changed)) is not None:
            setup = attrs.evolve(setup, **fields)
        else:
            setup = attrs.evolve(setup, effects=[*setup.effects, effect.with_values(None) if unknown else effect])
            open_factors |= changed
    return setup


def _as_fields(setup: Setup, factors: Factors, changed: set[str]) -> dict[str, Any] | None:
    """The fields of a set-up whose nominal factors are these, or None if there is no such set-up."""
    gains = factors.transmissions[..., None] * factors.subcarriers[:, :, None]
    if changed & {"frequencies", "wavefront"} or (gains != gains[0]).any():
        return None
    return {
        "pilots": setup.pilots * gains[0],
        "combiners": setup.combiners * factors.chains.conj()[:, None],
        "ris_profiles": factors.profiles * factors.elements,
        "ris_scattering": factors.scattering,
    }
