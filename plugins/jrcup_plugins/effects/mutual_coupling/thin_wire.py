"""Impedances of parallel thin wires with sinusoidal current, by the induced-EMF method."""

from functools import lru_cache

import numpy as np

from jrcup_framework.model import Array


def impedance(across: Array, along: Array, half_length: float, radius: float) -> Array:
    """Z in Ω between two z-directed wires offset by `across` and `along` their axis. Lengths in wavelengths.

    `Z = 30j / sin²(kl) ∫ (g(z − l) + g(z + l) − 2 cos(kl) g(z)) sin(k (l − |z − along|)) dz` over the second
    wire, where `g(z) = exp(−jkR) / R` and `R² = across² + z²`. A wire's own field is taken at its surface.
    """
    across, along = (np.abs(offset)[..., None] for offset in np.broadcast_arrays(across, along))
    distance = np.maximum(across, np.where(along <= 2 * half_length, radius, 1e-9))
    nodes, weights = np.polynomial.legendre.leggauss(48)
    turn, total = 2 * np.pi * half_length, 0j
    for source, strength in ((-half_length, 1), (half_length, 1), (0, -2 * np.cos(turn))):
        for end in (-half_length, half_length):
            # With z = distance · sinh t, dz / R is dt, which removes the peak beside the source.
            first, last = (np.arcsinh((along + place - source) / distance) for place in (0, end))
            t = first + (last - first) * (nodes + 1) / 2
            current = np.sin(turn - 2 * np.pi * abs(distance * np.sinh(t) + source - along))
            values = np.exp(-2j * np.pi * distance * np.cosh(t)) * current * abs(last - first) / 2
            total = total + strength * (values @ weights)
    return 30j * total / np.sin(turn) ** 2


@lru_cache(maxsize=8)
def scattering_matrix(
    shape: tuple[int, int],
    spacings: tuple[float, float],
    half_length: float,
    radius: float,
    reference: float,
    matched: bool,
) -> Array:
    """`S = (Z + Z0 I)⁻¹ (Z − Z0 I)` of a grid of wires. `matched` makes each self-impedance Z0."""
    across, along = np.reshape(spacings, (2, 1, 1)) * np.indices(shape)
    by_offset = impedance(across, along, half_length, radius)
    if matched:
        by_offset[0, 0] = reference
    along_y, along_z = (abs(index[:, None] - index) for index in np.indices(shape).reshape(2, -1))
    impedances, load = by_offset[along_y, along_z], reference * np.eye(len(along_y))
    return np.linalg.solve(impedances + load, impedances - load)
