"""Mutual coupling as a channel."""

import os
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, array_field, flag_field, number_field


@attrs.frozen(eq=False)
class MutualCoupling(jf.ChannelModel):
    """The `base` channel with the effect `mutual-coupling`, whose options it takes. With `known`, captures hold `S`."""

    spacing: float | None = number_field(None, above=0, key="spacing_wavelengths")
    half_length: float = number_field(1 / 64, above=0, at_most=0.45, key="half_length_wavelengths")
    radius: float = number_field(1 / 500, above=0, key="radius_wavelengths")
    reference_impedance: float = number_field(50.0, above=0, key="reference_impedance_ohm")
    matched: bool = flag_field(True)
    scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    file: str | os.PathLike[str] | None = None
    known: bool = flag_field(True)
    base: jf.ChannelModel = jf.component_field(jf.ChannelModel, "line-of-sight")
    _effect: Any = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        names = ("spacing", "half_length", "radius", "reference_impedance", "matched", "scattering", "file")
        effect = jf.create(jf.Effect, "mutual-coupling", **{name: getattr(self, name) for name in names})
        object.__setattr__(self, "_effect", effect)

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        scattering = self._effect.matrix(scenario.beam_request.ris_array, scenario.carrier)
        return attrs.evolve(self.base.propagate(scenario, rng), scattering=scattering, scattering_known=self.known)
