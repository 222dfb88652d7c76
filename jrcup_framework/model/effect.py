"""An effect: one piece of physics, written once and forwards only."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from ..component import Component
from ..errors import InputError, unknown_name
from .fields import Array, converted_field
from .parameters import Parameter
from .receiver import Distortion

if TYPE_CHECKING:
    from .setup import Setup

RECEIVERS = ("unaware", "aware", "exact")
DEVICES = ("bs", "ris", "ue")
_IDEAL_DELAYS, _IDEAL_GAINS = np.zeros((1, 1, 1)), np.ones((1, 1, 1))


class Factors(NamedTuple):
    """All that an effect can change in a path's signal.

    `y[g, k, n] = x[g, k] · transmissions[g] · subcarriers[k] · chains[n] · (the path's waves)`, where the RIS reflects
    with `Γ = elements · profiles[g]`, or with `(Γ⁻¹ − scattering)⁻¹`. N_R counts the elements of all RISs in a row.
    The fields from `crosstalk` to `distortions` are the receiver's, and act on the noise too.
    """

    transmissions: Array
    """(B, U, G) a complex gain for each transmission."""
    subcarriers: Array
    """(B, U, K) a complex gain for each subcarrier."""
    chains: Array
    """(B, N) a complex gain for each RF chain."""
    elements: Array
    """(N_R,) a complex gain for each RIS element, in all its states."""
    profiles: Array
    """(G, N_R) what the cells reflect with, amplification included."""
    scattering: Array | None
    """(N_R, N_R) the RIS's coupling matrix `S`, or None without coupling."""
    frequencies: Array | None = None
    """(K,) each subcarrier's frequency over the carrier's, as the arrays see it. None is narrowband."""
    wavefront: Callable[[Array, Array, Array], Array] | None = None
    """The log of a wave's gain at the carrier over a plane wave's, or None for plane waves.

    It is given `(along, across², curvature)`, with lengths in wavelengths: how much nearer a pair of elements is along
    the ray than the arrays' centres are, their squared distance across it, and the ray's inverse length.
    """

    dispersion: Array | None = None
    """(M, G, N_R) what the profiles gain with each Legendre polynomial `P_1..P_M` over the `frequencies`."""
    crosstalk: Array | None = None
    """(B, N, N) rows of the chains' outputs are multiplied by it. None is no crosstalk."""
    packet_delays: Array = _IDEAL_DELAYS
    """(B, U, G) in s: how much later each packet's paths seem, as it is cut out at its own instant."""
    packet_gains: Array = _IDEAL_GAINS
    """(B, U, G) each packet's real and positive gain, as a gain control sets it."""
    chain_delays: Array = _IDEAL_DELAYS[0]
    """(B, N) each RF chain's delay in s. It leaves the phase at the carrier as it is."""
    packet_chains: Array = _IDEAL_GAINS[..., None]
    """(B, U, G, N) the complex gain of each chain in each packet."""
    distortions: tuple[Distortion, ...] = ()
    """Each `Distortion` that then acts on a link's samples, in turn."""
    patterns: tuple[tuple[str, Callable[[Array], Array]], ...] = ()
    """The elements' patterns, each with the name of its device. `with_pattern` adds one."""

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """The factors of a set-up before any effect."""
        if setup not in _NOMINAL:
            _NOMINAL[setup] = cls._nominal(setup)
        return cls._make(_NOMINAL[setup])

    @classmethod
    def _nominal(cls, setup: Setup) -> Self:
        (ues, transmissions, subcarriers), bss, chains = setup.pilots.shape, setup.bs_count, setup.chain_count
        return cls(
            transmissions=_filled(1, bss, ues, transmissions),
            subcarriers=_filled(1, bss, ues, subcarriers),
            chains=_filled(1, bss, chains),
            elements=_filled(1, setup.all_profiles.shape[1]),
            profiles=setup.all_profiles,
            scattering=setup.all_scattering,
            packet_delays=_filled(0, bss, ues, transmissions),
            packet_gains=_filled(1, bss, ues, transmissions),
            chain_delays=_filled(0, bss, chains),
            packet_chains=_filled(1, bss, ues, transmissions, chains),
        )

    def of_ris(self, setup: Setup, index: int) -> Self:
        """The factors for `setup.by_ris[index]`."""
        if setup.face_count == 1:
            return self
        alone, part, scattering = setup.by_ris[index], setup.ris_elements[index], self.scattering
        # What no effect has changed stays the very same array, for which much is already prepared.
        if scattering is not None:
            scattering = alone.ris_scattering if scattering is setup.all_scattering else scattering[part, part]
        profiles = alone.ris_profiles if self.profiles is setup.all_profiles else self.profiles[:, part]
        dispersion = None if self.dispersion is None else self.dispersion[..., part]
        return self._replace(
            elements=self.elements[part], profiles=profiles, scattering=scattering, dispersion=dispersion
        )

    def scaled(self, **gains: Any) -> Self:
        """A copy with some factors multiplied, by name: `factors.scaled(transmissions=np.exp(1j * phases))`."""
        return self.replace(**{name: getattr(self, name) * gain for name, gain in gains.items()})

    def with_pattern(self, device: str, amplitudes: Callable[[Array], Array]) -> Self:
        """A copy with a pattern on the elements of each "bs", "ris" or "ue", on top of any that they have.

        `amplitudes` is given n unit vectors (n, 3) that point away from the device, in its own axes. It returns complex
        amplitudes: (n,) for all elements alike, or (n, elements). A RIS's pattern acts on the way in and out.
        """
        return self._replace(patterns=(*self.patterns, (checked_device(device, "device"), amplitudes)))

    def replace(self, **factors: Any) -> Self:
        """A copy with other factors, by name."""
        for name, factor in factors.items():
            if isinstance(old := getattr(self, name), np.ndarray) and np.shape(factor) != old.shape:
                raise InputError(f"the factor {name} must keep its shape {old.shape}, not {np.shape(factor)}")
        return self._replace(**factors)

    def changed_from(self, other: Factors) -> set[str]:
        """The names of the factors that differ from `other`'s."""
        pairs: Iterable[tuple[str, Any, Any]] = zip(self._fields, self, other, strict=True)
        return {name for name, new, old in pairs if new is not old and not np.array_equal(new, old)}


_NOMINAL: WeakKeyDictionary[Setup, Factors] = WeakKeyDictionary()
"""A factor that no effect has changed is then the very same array, which is quick to tell."""


def _filled(value: float, *shape: int) -> Array:
    array = np.full(shape, float(value))
    array.flags.writeable = False
    return array


def checked_device(value: Any, name: str) -> str:
    if value not in DEVICES:
        raise unknown_name(name, value, DEVICES)
    return value


def _receiver(value: Any, name: str) -> str:
    if value not in RECEIVERS:
        raise unknown_name(name, value, RECEIVERS)
    return value


def _values(value: Any, name: str) -> dict[str, Array]:
    try:
        return {key: np.array(item, float) for key, item in value.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name} must give real numbers by the names of the parameters, not {value!r:.60}") from None


@attrs.frozen(kw_only=True, eq=False)
class Effect(Component, ABC):
    """Declares its parameters and changes a factor of the signal.

    From that come the simulation, the fit and the bounds. Derivatives are taken by differencing the factor.
    """

    kind = "effect"
    receiver: str = converted_field(_receiver, "aware")
    """"unaware": it is in the samples only. "aware": the receiver knows its form and prior. "exact": its values too."""
    values: dict[str, Array] | None = converted_field(_values, None)
    """The true values of parameters, by name and in SI units. The others are drawn for each capture."""

    def parameters(self, setup: Setup) -> Mapping[str, Parameter]:
        """The effect's parameters by name, with their priors. It has none by default."""
        return {}

    @abstractmethod
    def apply(self, factors: Factors, values: Mapping[str, Array], setup: Setup) -> Factors:
        """The factors with this effect, for these values of its parameters. Change no array in place."""

    def draw(self, setup: Setup, rng: np.random.Generator) -> dict[str, Array]:
        """True values for one capture, from the priors. An entry without a prior keeps its value."""
        drawn = {}
        for name, parameter in self.parameters(setup).items():
            spread = np.where(np.isinf(parameter.std), 0, parameter.std)
            random = spread.any() and name not in (self.values or {})
            drawn[name] = parameter.value + (spread * rng.standard_normal(parameter.value.shape) if random else 0)
        return drawn

    def believed(self, setup: Setup) -> Setup:
        """The set-up as the receiver is told it, for an effect that is a wrong belief and not a factor."""
        return setup

    def with_values(self, values: Mapping[str, Array] | None) -> Self:
        """A copy that holds these true values, or none."""
        changed = copy.copy(self)
        object.__setattr__(changed, "values", None if values is None else dict(values))
        return changed


def declared_parameters(effect: Effect, setup: Setup) -> dict[str, Parameter]:
    """An effect's parameters, with those in its `values` known."""
    parameters = dict(effect.parameters(setup))
    for name, value in (effect.values or {}).items():
        if name not in parameters:
            raise unknown_name(f"parameter of {type(effect).__name__}", name, parameters)
        shape = parameters[name].value.shape
        try:
            parameters[name] = Parameter(np.broadcast_to(value, shape), 0.0)
        except ValueError:
            raise InputError(
                f"the value of {name} must be one number or have shape {shape}, not {value.shape}"
            ) from None
    return parameters


def applied(effects: Iterable[Effect], values: Iterable[Mapping[str, Array]], setup: Setup, start: Factors) -> Factors:
    """The factors after each effect in turn."""
    for effect, parameters in zip(effects, values, strict=True):
        start = effect.apply(start, parameters, setup)
        if not isinstance(start, Factors):
            raise TypeError(f"{type(effect).__name__}.apply must return the factors, not {start!r:.60}")
    return start
