"""The usual patterns of antennas and of a RIS's cells, by name."""

from collections.abc import Callable, Mapping
from functools import partial

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field

_HALF_WAVE_DIRECTIVITY = 1.643
"""Balanis, Antenna Theory, section 4.6."""


def _sine_from_zenith(vectors: Array) -> Array:
    return np.hypot(vectors[:, 0], vectors[:, 1])


def _dipole(vectors: Array) -> Array:
    return np.sqrt(1.5) * _sine_from_zenith(vectors)


def _half_wave_dipole(vectors: Array) -> Array:
    sine = np.maximum(_sine_from_zenith(vectors), 1e-6)
    return np.sqrt(_HALF_WAVE_DIRECTIVITY) * np.cos(np.pi / 2 * vectors[:, 2]) / sine


def _tr38901(vectors: Array) -> Array:
    """3GPP TR 38.901, table 7.3-1: `8 − min(12 (elevation / 65°)² + 12 (azimuth / 65°)², 30)` dBi."""
    angles = np.degrees([np.arctan2(vectors[:, 1], vectors[:, 0]), np.arcsin(vectors[:, 2].clip(-1, 1))])
    return 10 ** ((8 - np.minimum(12 * ((angles / 65) ** 2).sum(0), 30)) / 20)


def _cosine(exponent: float, vectors: Array) -> Array:
    return np.maximum(vectors[:, 0], 0) ** (exponent / 2) * (vectors[:, 0] > 0)


_NAMED: dict[str, Callable[[Array], Array]] = {
    "iso": lambda vectors: np.ones(len(vectors)),
    "dipole": _dipole,
    "hw_dipole": _half_wave_dipole,
    "tr38901": _tr38901,
}


@attrs.frozen(eq=False)
class ElementPattern(jf.Effect):
    """One pattern for all elements of each "bs", "ris" or "ue". It scales each path, and so changes bounds and maps.

    The `pattern` is one of Sionna RT's "iso", "dipole", "hw_dipole" and "tr38901", with dipoles along the local z axis.
    Or it is "cos": the power `cos^q` of the angle from the local +x axis, and none behind. A RIS's pattern acts on the
    way in and on the way out.
    """

    device: str = "bs"
    pattern: str = "tr38901"
    q: float = number_field(1.0, at_least=0)

    def __attrs_post_init__(self) -> None:
        for name, choices in {"device": ("bs", "ris", "ue"), "pattern": (*_NAMED, "cos")}.items():
            if getattr(self, name) not in choices:
                raise jf.InputError(f"unknown {name} {getattr(self, name)!r}; the choices are: {', '.join(choices)}")

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors.with_pattern(self.device, _NAMED.get(self.pattern) or partial(_cosine, self.q))
