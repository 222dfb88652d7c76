"""What a fit needs to know of any effect: its name, the factors that it changes, and its parameters for each packet."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from ...errors import InputError
from ...model.effect import Effect, Factors, applied, declared_parameters
from ...model.fields import Array
from ...model.parameters import Parameter, Parameters
from ...model.setup import Setup
from .layer import OF_PACKETS, OUTSIDE_PATHS, difference

NUDGE = 1e-6
"""Of a parameter's std, or else of its scale: the step of a forward difference."""
NO_OWNER = -1


def labelled(effects: Sequence[Effect], entries: Iterable[Any]) -> dict[str, Effect]:
    """The effects by their names among the `entries` of `jf.registered`, with a mark on any name that comes again."""
    names, found = {entry.factory: entry.name for entry in entries}, dict[str, Effect]()
    for effect in effects:
        label = names.get(type(effect), type(effect).__name__)
        while label in found:
            label += "'"
        found[label] = effect
    return found


def prior_of(effect: Effect, setup: Setup) -> Parameters:
    """An effect's parameters at their prior means, with those in its `values` known."""
    return Parameters(declared_parameters(effect, setup))


def changed_factors(effect: Effect, setup: Setup) -> set[str]:
    """The names of the `Factors` that an effect changes in a set-up."""
    return set(traits_of(effect, setup).changes)


def steps_of(parameter: Parameter) -> Array:
    """The step by which each entry is differenced; 0 for one that is known."""
    std = np.broadcast_to(parameter.std, parameter.value.shape)
    return NUDGE * np.where(np.isinf(std), parameter.scale, std)


class Traits:
    """Found by trying the effect on a set-up, so that it need declare nothing but its parameters."""

    def __init__(self, effect: Effect, setup: Setup) -> None:
        self.parameters = declared_parameters(effect, setup)
        self.means = {name: parameter.value for name, parameter in self.parameters.items()}
        self.unknowns = sum(int(np.count_nonzero(steps_of(parameter))) for parameter in self.parameters.values())
        nominal, nudged = (
            Factors.of(setup),
            {name: parameter.value + steps_of(parameter) for name, parameter in self.parameters.items()},
        )
        try:
            changed = applied([effect], [nudged], setup, nominal)
        except InputError:
            # It may act on a coupling that an earlier effect brings.
            nominal = nominal._replace(scattering=np.eye(len(nominal.elements)))
            changed = applied([effect], [nudged], setup, nominal)
        self.changes = frozenset(changed.changed_from(nominal))
        # A weak reference, or the cache would keep every set-up alive.
        self._effect, self._setup = effect, ref(setup)

    @cached_property
    def owners(self) -> dict[str, Array]:
        """For each parameter whose entries each act on one packet: the entry of each, or `NO_OWNER`.

        They are shaped as the one factor that the effect changes: (B, U, G), or (B, U, G, N).
        """
        if len(self.changes) != 1 or not self.changes <= set(OF_PACKETS) or (setup := self._setup()) is None:
            return {}
        # Only a common gain is the paths' own. A prior on other packets' parameters says how well their mean is known.
        is_gain = self.changes <= {"transmissions", "packet_gains"}
        names = [name for name, parameter in self.parameters.items() if is_gain or np.isinf(parameter.std).all()]
        found = {name: self._owners(self._effect, setup, name) for name in names}
        return {name: owners for name, owners in found.items() if owners is not None}

    @cached_property
    def at_means(self) -> Factors:
        setup = self._setup()
        assert setup is not None
        return self._effect.apply(Factors.of(setup), self.means, setup)

    @cached_property
    def prior(self) -> Parameters:
        return Parameters(self.parameters)

    @cached_property
    def slopes(self) -> Array:
        """(n, ...) for an effect on one factor of gains or delays: its `difference` by each free entry of `prior`."""
        steps = np.concatenate([[], *(steps_of(parameter).ravel() for parameter in self.parameters.values())])[
            self.prior.free
        ]
        changes = self._changes([self.prior.moved(step) for step in np.diag(steps)])
        return (changes.T / steps).T

    @cached_property
    def packet_slopes(self) -> dict[str, Array]:
        """For each parameter of `owners`: the factor's `difference` by the entry that owns each of its own."""
        found = {}
        for name, owners in self.owners.items():
            steps = steps_of(self.parameters[name])
            (change,) = self._changes([self.means | {name: self.means[name] + steps}])
            found[name] = change / np.where(owners == NO_OWNER, np.inf, steps.ravel()[owners])
        return found

    def _changes(self, trials: Sequence[Mapping[str, Array]]) -> Array:
        """The `difference` of the effect's one factor from that at the priors' means, for each set of values."""
        setup, (name,) = self._setup(), self.changes
        assert setup is not None
        nominal = Factors.of(setup)
        factors = np.array([getattr(self._effect.apply(nominal, values, setup), name) for values in trials])
        return difference(name, factors, getattr(self.at_means, name))

    def _owners(self, effect: Effect, setup: Setup, name: str) -> Array | None:
        """Steps in proportion to the entries' numbers name each packet's entry, and irregular steps confirm it."""
        steps, nominal = steps_of(self.parameters[name]), Factors.of(setup)
        (factor,) = self.changes
        base = getattr(effect.apply(nominal, self.means, setup), factor)

        def change(weights: Array) -> Array:
            size = steps * weights.reshape(steps.shape)
            up, down = (self.means | {name: self.means[name] + sign * size} for sign in (1, -1))
            return np.subtract(*(getattr(effect.apply(nominal, values, setup), factor) for values in (up, down)))

        numbers, irregular = np.arange(steps.size), np.cos(np.arange(steps.size) ** 2.0)
        even = change(np.ones(steps.size))
        touched = abs(even) > NUDGE**2 * abs(base)
        even = np.where(touched, even, np.inf)
        owners = np.rint((change(numbers / steps.size) / even).real * steps.size).astype(int).clip(0, steps.size - 1)
        confirmed = abs(change(irregular) / even - irregular[owners])[touched] < NUDGE**0.5
        once = np.array_equal(np.sort(owners[touched]), np.flatnonzero(steps))
        return np.where(touched, owners, NO_OWNER) if once and confirmed.all() and touched.any() else None


_MAX_KNOWN = 32
_TRAITS: WeakKeyDictionary[Setup, dict[int, tuple[Effect, Traits]]] = WeakKeyDictionary()
"""Each holds its effect, so that the address stays that effect's."""


def traits_of(effect: Effect, setup: Setup) -> Traits:
    """What a fit must know of an effect in this set-up. It is worked out once."""
    known = _TRAITS.setdefault(setup, {})
    if id(effect) not in known:
        if len(known) == _MAX_KNOWN:
            known.clear()
        known[id(effect)] = effect, Traits(effect, setup)
    return known[id(effect)][1]


def factors_under(effects: Mapping[str, Effect], values: Mapping[str, Array], setup: Setup) -> Factors:
    """After each effect in turn. `values` holds parameters as `"label.name"`; the others are at their means."""
    factors = Factors.of(setup)
    for label, effect in effects.items():
        parameters = {
            name: values.get(f"{label}.{name}", mean) for name, mean in traits_of(effect, setup).means.items()
        }
        factors = applied([effect], [parameters], setup, factors)
    return factors


def factors_with(
    effects: Mapping[str, Effect], values: Mapping[str, Array], setup: Setup, factors: Factors, key: str, value: Array
) -> Factors:
    """`factors_under` with another `value` for one parameter, given the `factors` for the `values` as they are."""
    label, _, changed = key.rpartition(".")
    traits = traits_of(effects[label], setup)
    others = (traits_of(effect, setup).changes for name, effect in effects.items() if name != label)
    if not traits.changes <= OUTSIDE_PATHS or any(traits.changes & changes for changes in others):
        return factors_under(effects, {**values, key: value}, setup)
    # It has these factors to itself, so the other effects need not be applied again.
    nominal, parameters = (
        Factors.of(setup),
        {name: values.get(f"{label}.{name}", mean) for name, mean in traits.means.items()},
    )
    before = factors._replace(**{name: getattr(nominal, name) for name in traits.changes})
    return applied([effects[label]], [parameters | {changed: value}], setup, before)
