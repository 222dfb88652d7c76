"""What the search needs to know of any effect: its name, the factors that it changes, and a start for its phases."""

from collections.abc import Mapping, Sequence

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array
from jrcup_framework.toolkit import Linearisation, fit

_NUDGE = 1e-6
_ROUGH_PHASE = 0.03
"""In rad: how well a measured phase is taken to be known, against an effect's prior."""


def labelled(effects: Sequence[jf.Effect]) -> dict[str, jf.Effect]:
    """By their registered names, with a mark on any that comes again."""
    names, found = {entry.factory: entry.name for entry in jf.registered(jf.Effect.kind)}, dict[str, jf.Effect]()
    for effect in effects:
        label = names.get(type(effect), type(effect).__name__)
        while label in found:
            label += "'"
        found[label] = effect
    return found


def prior_of(effect: jf.Effect, setup: jf.Setup) -> jf.Parameters:
    declared = dict(effect.parameters(setup))
    for name, value in (effect.values or {}).items():
        declared[name] = jf.Parameter(np.broadcast_to(value, declared[name].value.shape), 0.0)
    return jf.Parameters(declared)


def changed_factors(effect: jf.Effect, setup: jf.Setup) -> set[str]:
    prior, nominal = prior_of(effect, setup), jf.Factors.of(setup)
    return effect.apply(nominal, prior.moved(_steps(prior)), setup).changed_from(nominal)


def _steps(prior: jf.Parameters) -> Array:
    return _NUDGE * np.where(np.isinf(prior.std), prior.scale, prior.std)[prior.free]


def following(effects: Mapping[str, jf.Effect], setup: jf.Setup, gains: Array) -> tuple[dict[str, Array], float]:
    """Values, as `"label.name"`, with which the effects follow the phases of `gains` (B, U, G); the RMS miss in rad.

    It fits the phase from each transmission to the next, which no wrap spoils. Gains of zero are passed over.
    """
    own = {label: effect for label, effect in effects.items() if "transmissions" in changed_factors(effect, setup)}
    priors, nominal = {label: prior_of(effect, setup) for label, effect in own.items()}, jf.Factors.of(setup)
    start = jf.Parameters(
        {f"{label}.{name}": p for label, prior in priors.items() for name, p in prior.declared.items()}
    )

    def misses(values: jf.Parameters) -> Array:
        factors = nominal
        for label, effect in own.items():
            factors = effect.apply(factors, {name: values[f"{label}.{name}"] for name in priors[label]}, setup)
        left = gains * factors.transmissions.conj()
        return np.concatenate(
            [row[row != 0][1:] * row[row != 0][:-1].conj() for row in left.reshape(-1, left.shape[-1])]
        )

    def model(values: jf.Parameters) -> Linearisation:
        here, steps = misses(values), _steps(start)
        slopes = [np.angle(here * misses(values.moved(step)).conj()) for step in np.diag(steps)]
        jacobian = np.reshape(slopes, (len(steps), len(here))).T / steps
        return Linearisation.of_residual(np.angle(here) / _ROUGH_PHASE, jacobian / _ROUGH_PHASE)

    values = fit(model, start, max_iterations=3, tolerance=0.01).parameters
    return dict(values), float(np.sqrt(np.mean(np.cumsum(np.angle(misses(values))) ** 2)))
