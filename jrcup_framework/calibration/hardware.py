"""The real chains and cells, and a capture that is corrected for them."""

from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..model.atoms import AnyArray
from ..model.capture import Capture
from ..model.effect import Effect, Factors
from ..model.fields import Array, array_field, as_tuple, flag_field
from ..model.setup import Setup
from ..registry import REGISTRY, create

_SAME_STATE = 1e-4
"""Of the largest reflection: well above the rounding of single precision."""


def nominal_profiles(setup: Setup) -> Array:
    """(G, N_R) without the amplification, which may differ between captures."""
    return setup.ris_profiles / abs(setup.ris_profiles).max()


def phase_slopes(array: AnyArray) -> Array:
    """(2, size) each element's phase in rad per unit of the y and the z cosine."""
    return 2 * np.pi * array.positions.T[1:]


def distinct_states(profiles: Array) -> Array:
    return np.unique(np.round(profiles / _SAME_STATE)) * _SAME_STATE


def state_indices(profiles: Array, states: Array) -> Array:
    """(G, N_R) the state of each cell."""
    apart = abs(profiles[..., None] - states)
    if apart.min(-1).max() > 3 * _SAME_STATE:
        raise InputError("ris_profiles holds a state that the calibration has not seen")
    return apart.argmin(-1)


def transmission_shares(setup: Setup) -> Array:
    """(G,) the weights of a mean over the transmissions in use."""
    used = setup.pilots.any((0, 2))
    return used / used.sum()


@attrs.frozen(kw_only=True, eq=False)
class Hardware:
    """A cell that is set to `γ` reflects `state(γ) · element_gains + Σ_m profile_terms[m] P_m(u)`.

    `P_m` are Legendre's polynomials, and u runs from −1 to 1 over the band. What was not learnt is None.
    """

    chain_gains: Array | None = array_field(("B", "N"), None, dtype=complex)
    states: Array | None = array_field((2, "S"), None, dtype=complex)
    """Each state's nominal reflection, and its real one."""
    element_gains: Array | None = array_field(("N_R",), None, dtype=complex)
    profile_terms: Array | None = array_field(("M+1", "G", "N_R"), None, dtype=complex)
    waves: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    """The effects of real waves that the rest was learnt with."""
    without_static: bool = flag_field(False)
    """Whether all that is the same in every transmission is taken out: clutter, and any direct path."""

    def reflections(self, nominal: Array) -> Array:
        """(M + 1, G, N_R) the terms of the real response to nominal profiles."""
        cells = nominal if self.states is None else self.states[1, state_indices(nominal, self.states[0])]
        terms = np.zeros((1, *nominal.shape), complex) if self.profile_terms is None else self.profile_terms.copy()
        terms[0] += cells if self.element_gains is None else cells * self.element_gains
        return terms

    def corrected(self, capture: Capture, effects: tuple[Effect, ...] = (), **changes: Any) -> Capture:
        """With the real profiles, without the chains' gains, and with further `effects` and `changes` to its set-up."""
        setup, samples = capture.setup, capture.samples
        terms = self.reflections(nominal_profiles(setup)) * abs(setup.ris_profiles).max()
        if self.chain_gains is not None:
            samples = samples / self.chain_gains[:, None, None, None]
        if self.without_static:
            shares, pilots = transmission_shares(setup), setup.pilots[..., None]
            channels = samples / np.where(pilots == 0, np.inf, pilots)
            samples = samples - pilots * np.tensordot(shares, channels, (0, 2))[:, :, None]
            terms -= (shares @ terms)[:, None]
        added = [create(Effect, name) for name in self.waves if not (name == "beam-squint" and len(terms) > 1)]
        added += [create(Effect, "cell-dispersion", terms=terms[1:])] if len(terms) > 1 else []
        return Capture(
            attrs.evolve(setup, ris_profiles=terms[0], effects=[*effects, *added], **changes),
            samples,
            left_out=capture.left_out,
            doubts=capture.doubts,
            time=capture.time,
        )


def kept_effects(setup: Setup, replaced: set[str]) -> tuple[Effect, ...]:
    """The declared effects, but for those with the `replaced` names."""
    return tuple(effect for effect in setup.effects if REGISTRY.name_of(effect) not in replaced)


def declared_waves(setup: Setup) -> set[str]:
    """Which of the factors "wavefront" and "frequencies" the set-up's own effects set."""
    nominal, changed = Factors.of(setup), set[str]()
    for effect in setup.effects:
        values = {name: parameter.value for name, parameter in effect.parameters(setup).items()}
        changed |= effect.apply(nominal, values, setup).changed_from(nominal)
    return changed & {"wavefront", "frequencies"}
