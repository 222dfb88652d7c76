"""The reflection of a RIS whose elements are mutually coupled."""

import warnings
from functools import cached_property, lru_cache

import attrs
import numpy as np

from ..errors import InputError, JrcupWarning
from .atoms import Aperture
from .fields import MAX_VALUES, Array, ComparedByContent, digest
from .memory import COMPLEX_BYTES, check_memory


@attrs.frozen(eq=False)
class CoupledSurface(ComparedByContent):
    """A RIS with the scattering matrix `S` (N_R, N_R)."""

    ris: Aperture
    """The RIS's array behind its profiles."""
    scattering: Array
    """(N_R, N_R) the coupling matrix `S`."""

    @property
    def reflections(self) -> Array:
        """`Γ̃_g = (Γ_g⁻¹ − S)⁻¹` (G, N_R, N_R). Computed once for equal surfaces."""
        return _reflections(self)

    def warn_of_oscillation(self) -> None:
        """Warns where the spectral radius of `ΓS` reaches 1, as real hardware may then oscillate."""
        # The cheap norm bounds the spectral radius.
        if abs(self.ris.weights).max() * abs(self.scattering).sum(1).max() >= 1 and (radius := _loop_gain(self)) >= 1:
            message = f"the RIS may oscillate: the spectral radius of ΓS is {radius:.2g}; lower its power"
            warnings.warn(message, JrcupWarning, stacklevel=2)

    @cached_property
    def _key(self) -> tuple[Aperture, bytes]:
        return self.ris, digest(self.scattering)


@lru_cache(maxsize=2)
def _reflections(surface: CoupledSurface) -> Array:
    transmissions, size = surface.ris.weights.shape
    if transmissions * size**2 > MAX_VALUES:
        raise InputError(
            f"coupling of {size} RIS elements over {transmissions} transmissions is past the limit of "
            f"G × N_R² = {MAX_VALUES:,}; use fewer of either"
        )
    check_memory(COMPLEX_BYTES * transmissions * size**2, "this coupling", "use fewer RIS elements or transmissions")
    reflections = np.empty((transmissions, size, size), complex)
    for index, profile in enumerate(surface.ris.weights):
        # (I − ΓS)⁻¹ Γ also holds for elements that are switched off.
        try:
            reflections[index] = np.linalg.inv(np.eye(size) - profile[:, None] * surface.scattering) * profile
        except np.linalg.LinAlgError:
            raise InputError(f"ris_scattering makes the RIS resonate exactly in transmission {index}") from None
    reflections.flags.writeable = False
    return reflections


@lru_cache(maxsize=8)
def _loop_gain(surface: CoupledSurface) -> float:
    """The largest over the transmissions."""
    return max(abs(np.linalg.eigvals(row[:, None] * surface.scattering)).max() for row in surface.ris.weights)
