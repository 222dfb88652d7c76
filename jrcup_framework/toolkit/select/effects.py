"""The effects that candidates were fitted under, as the labels and values of a model."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ...model.effect import Effect
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.setup import Setup
from ..likelihood.measured_gains import EXACTLY, MEASURED, Target, values_following
from ..likelihood.path_model import PathModel
from ..signal.effect_traits import factors_under, labelled, traits_of


def effects_of(candidates: Sequence[ChannelEstimate], setup: Setup) -> tuple[dict[str, Effect], dict[str, Array]]:
    """The declared effects and those that any of the candidates was fitted under; and their values by `"label.name"`.

    The candidates are those of different links. Where their values differ, the one furthest from the prior counts.
    """
    tried, first = dict[frozenset[str], Effect](), len(setup.effects)
    freed = [[effect.with_values(None) for effect in candidate.effects[first:]] for candidate in candidates]
    for free in chain(*freed):
        traits = traits_of(free, setup)
        if traits.changes not in tried or traits.unknowns > traits_of(tried[traits.changes], setup).unknowns:
            tried[traits.changes] = free
    effects, values = labelled([*setup.effects, *tried.values()], ()), dict[str, Array]()
    labels = dict(zip(tried, list(effects)[first:], strict=True))
    for candidate, its_freed in zip(candidates, freed, strict=True):
        fitted = labelled(candidate.effects[:first], ())
        for effect, free in zip(candidate.effects[first:], its_freed, strict=True):
            rival = tried[changes := traits_of(free, setup).changes]
            fitted[labels[changes]] = effect if repr(free) == repr(rival) else _as_rival(effect, rival, setup)
        for label, effect in fitted.items():
            means = traits_of(effects[label], setup).means if label in effects else {}
            for name in means.keys() & (effect.values or {}).keys():
                held, new = values.get(key := f"{label}.{name}", means[name]), (effect.values or {})[name]
                values[key] = np.where(abs(new - means[name]) > abs(held - means[name]), new, held)
    return effects, values


def _as_rival(effect: Effect, rival: Effect, setup: Setup) -> Effect:
    """A richer `rival` with the values that give the same factor, where it can follow one."""
    traits = traits_of(rival, setup)
    if len(traits.changes) != 1 or not traits.changes <= MEASURED or not traits.unknowns:
        return rival
    factor = getattr(factors_under({"": effect}, {}, setup), min(traits.changes))
    return rival.with_values(values_following(rival, setup, Target(factor, np.full(factor.shape, EXACTLY)))[0])


def fitted_effects(model: PathModel) -> list[Effect]:
    """Each with its fitted values."""
    return [
        effect.with_values({name: model.values[f"{label}.{name}"] for name in traits_of(effect, model.setup).means})
        for label, effect in model.effects.items()
    ]
