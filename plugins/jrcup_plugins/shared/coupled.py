"""The gains of the reflected path at a mutually coupled RIS."""

import numpy as np

from jrcup_framework.model import Array, CoupledSurface

from .algebra import energy, steering_derivatives


def coupled_gains(surface: CoupledSurface, ris_cosines: Array, arrival_cosines: Array) -> tuple[Array, Array]:
    """The gains `a(φ_D)ᵀ Γ̃_g a(φ_A)` with their derivatives, and the gain on the RIS's noise.

    For cosines (C, 2), returns (C, 5, G), for the value and the derivatives by `ϑ` (2) at fixed `φ_A` and by
    `φ_A` (2) at fixed `ϑ`; and `|a(φ_D)ᵀ Γ̃_g|²` (C, G).
    """
    array, count = surface.ris.array, len(ris_cosines)
    departures = steering_derivatives(array, ris_cosines - arrival_cosines)
    rows = (departures.reshape(-1, array.size) @ surface.reflections).reshape(-1, count, 3, array.size)
    gains = (rows @ steering_derivatives(array, arrival_cosines).mT).transpose(1, 2, 3, 0)
    by_departure, by_arrival = gains[:, 1:, 0], gains[:, 0, 1:]
    noise_gains = energy(rows[:, :, 0]).T
    return np.concatenate([gains[:, :, 0], by_arrival - by_departure], 1), noise_gains
