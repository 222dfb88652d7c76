"""What a search needs to know of any effect: its name, the factors that it changes, and a start for its phases."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...model.effect import Effect, Factors, declared_parameters
from ...model.fields import Array
from ...model.parameters import Parameters
from ...model.setup import Setup
from ..fitting import Linearisation, fit

_NUDGE = 1e-6
_ROUGH_PHASE = 0.03
"""In rad: how well a measured phase is taken to be known, against an effect's prior."""


def labelled(effects: Sequence[Effect], entries: Iterable[Any]) -> dict[str, Effect]:
    """By their names among the `entries` of `jf.registered`, with a mark on any that comes again."""
    names, found = {entry.factory: entry.name for entry in entries}, dict[str, Effect]()
    for effect in effects:
        label = names.get(type(effect), type(effect).__name__)
        while label in found:
            label += "'"
        found[label] = effect
    return found


def prior_of(effect: Effect, setup: Setup) -> Parameters:
    """Its parameters at their prior means, with those in its `values` known."""
    return Parameters(declared_parameters(effect, setup))


def changed_factors(effect: Effect, setup: Setup) -> set[str]:
    """The names of the `Factors` that it changes."""
    prior, nominal = prior_of(effect, setup), Factors.of(setup)
    return effect.apply(nominal, prior.moved(_steps(prior)), setup).changed_from(nominal)


def _steps(prior: Parameters) -> Array:
    return _NUDGE * np.where(np.isinf(prior.std), prior.scale, prior.std)[prior.free]


def following(effects: Mapping[str, Effect], setup: Setup, gains: Array) -> tuple[dict[str, Array], float]:
    """Values, as `"label.name"`, with which the effects follow the phases of `gains` (B, U, G); the RMS miss in rad.

    It fits the phase from each transmission to the next, which no wrap spoils. Gains of zero are passed over.
    """
    own = {label: effect for label, effect in effects.items() if "transmissions" in changed_factors(effect, setup)}
    priors, nominal = {label: prior_of(effect, setup) for label, effect in own.items()}, Factors.of(setup)
    start = Parameters({f"{label}.{name}": p for label, prior in priors.items() for name, p in prior.declared.items()})

    def misses(values: Parameters) -> Array:
        factors = nominal
        for label, effect in own.items():
            factors = effect.apply(factors, {name: values[f"{label}.{name}"] for name in priors[label]}, setup)
        left = gains * factors.transmissions.conj()
        return np.concatenate(
            [row[row != 0][1:] * row[row != 0][:-1].conj() for row in left.reshape(-1, left.shape[-1])]
        )

    def model(values: Parameters) -> Linearisation:
        here, steps = misses(values), _steps(start)
        slopes = [np.angle(here * misses(values.moved(step)).conj()) for step in np.diag(steps)]
        jacobian = np.reshape(slopes, (len(steps), len(here))).T / steps
        return Linearisation.of_residual(np.angle(here) / _ROUGH_PHASE, jacobian / _ROUGH_PHASE)

    values = fit(model, start, max_iterations=3, tolerance=0.01).parameters
    return dict(values), float(np.sqrt(np.mean(np.cumsum(np.angle(misses(values))) ** 2)))
