"""The values with which effects follow a measured phase in each transmission."""

from collections.abc import Mapping

import numpy as np

from ...model.effect import Effect
from ...model.fields import Array
from ...model.parameters import Parameter, Parameters
from ...model.setup import Setup
from ..algebra import energy
from ..fitting import Linearisation, fit
from ..signal.effect_traits import NO_OWNER, factors_under, steps_of, traits_of

_ROUGH_PHASE = 0.03
"""In rad: how well a measured phase is taken to be known, against an effect's prior."""


def following(effects: Mapping[str, Effect], setup: Setup, gains: Array) -> tuple[dict[str, Array], float]:
    """The values with which the effects follow the phases of `gains` (B, U, G), and their RMS miss in rad.

    The values are named as `"label.name"`.
    A phase that a link has in all transmissions is part of the paths' gains. Gains of zero are passed over.
    """
    drifts = {label: effect for label, effect in effects.items() if "transmissions" in traits_of(effect, setup).changes}
    declared, owners = dict[str, Parameter](), dict[str, Array]()
    for label, effect in drifts.items():
        traits = traits_of(effect, setup)
        declared |= {f"{label}.{name}": parameter for name, parameter in traits.parameters.items()}
        owners |= {f"{label}.{name}": entries for name, entries in traits.owners.items()}
    values, is_heard = {name: parameter.value for name, parameter in declared.items()}, gains != 0

    def left(values: Mapping[str, Array]) -> Array:
        return gains * factors_under(drifts, values, setup).transmissions.conj()

    def steps_missed(values: Mapping[str, Array]) -> Array:
        """From each transmission to the next, which no wrap spoils."""
        rows = [row[row != 0] for row in left(values).reshape(-1, gains.shape[-1])]
        return np.concatenate([row[1:] * row[:-1].conj() for row in rows])

    def missed(values: Mapping[str, Array]) -> Array:
        return ((turns := left(values)) * turns.sum(-1, keepdims=True).conj())[is_heard]

    found = Parameters({name: parameter for name, parameter in declared.items() if name not in owners})
    steps = np.concatenate([[], *(steps_of(parameter).ravel() for parameter in found.declared.values())])[found.free]
    for misses in (steps_missed, missed) if len(steps) else ():

        def model(parameters: Parameters) -> Linearisation:
            here = misses(parameters)  # noqa: B023
            slopes = [np.angle(here * misses(parameters.moved(step)).conj()) for step in np.diag(steps)]  # noqa: B023
            return Linearisation.of_residual(np.angle(here) / _ROUGH_PHASE, np.transpose(slopes) / steps / _ROUGH_PHASE)

        found = fit(model, found, max_iterations=2, tolerance=1e-9).parameters
    values |= found
    for name, entries in owners.items():
        step, before, has_one = steps_of(declared[name]), left(values), entries != NO_OWNER
        slopes = np.angle(before * left(values | {name: values[name] + step}).conj()) / step.ravel()[entries]
        # The packets without a parameter, if any, are the reference.
        reference = np.where((held := (before * ~has_one).sum(-1)) != 0, held, before.sum(-1))[..., None]
        turns = has_one & (abs(slopes) > _ROUGH_PHASE)
        values[name] = values[name].copy()
        values[name].reshape(-1)[entries[turns]] += np.angle(before * reference.conj())[turns] / slopes[turns]
    return values, float(np.sqrt(energy(np.angle(missed(values))) / max(is_heard.sum(), 1)))
