"""How a wall reflects, after Recommendation ITU-R P.2040."""

import math
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array

_VACUUM_PERMITTIVITY = 8.8541878e-12
"""In F/m."""


class Material(NamedTuple):
    """The relative permittivity `a f^b`, and the conductivity `c f^d` in S/m for `f` in GHz, within a band in GHz."""

    a: float
    c: float
    d: float
    band: tuple[float, float]
    b: float = 0.0


MATERIALS = {
    "vacuum": Material(1.0, 0.0, 0.0, (0, math.inf)),
    "concrete": Material(5.24, 0.0462, 0.7822, (1, 100)),
    "brick": Material(3.91, 0.0238, 0.16, (1, 40)),
    "plasterboard": Material(2.73, 0.0085, 0.9395, (1, 100)),
    "wood": Material(1.99, 0.0047, 1.0718, (0.001, 100)),
    "glass": Material(6.31, 0.0036, 1.3394, (0.1, 100)),
    "ceiling-board": Material(1.48, 0.0011, 1.075, (1, 100)),
    "chipboard": Material(2.58, 0.0217, 0.78, (1, 100)),
    "plywood": Material(2.71, 0.33, 0.0, (1, 40)),
    "marble": Material(7.074, 0.0055, 0.9262, (1, 60)),
    "floorboard": Material(3.66, 0.0044, 1.3515, (50, 100)),
    "vinyl-tile": Material(3.62, 0.0051, 0.8422, (1, 40)),
    "carpet-tile": Material(2.08, 0.0009, 0.82, (1, 40)),
    "asphalt-concrete": Material(4.83, 0.0108, 1.3969, (1, 40)),
    "metal": Material(1.0, 1e7, 0.0, (1, 100)),
    "very-dry-ground": Material(3.0, 0.00015, 2.52, (1, 10)),
    "medium-dry-ground": Material(15.0, 0.035, 1.63, (1, 10), b=-0.1),
    "wet-ground": Material(30.0, 0.15, 1.3, (1, 10), b=-0.4),
}
"""The Recommendation's table 3 up to 100 GHz, as Sionna RT 2.2 gives it."""


def complex_permittivity(name: str, carrier: float) -> complex:
    """`η = ε − j σ / (ε0 ω)` at a carrier in Hz."""
    a, c, d, (low, high), b = MATERIALS[name]
    if not low <= carrier / 1e9 <= high:
        raise jf.InputError(
            f"ITU-R P.2040 gives {name} from {low:g} to {high:g} GHz, not at {carrier / 1e9:g} GHz; choose another "
            "material"
        )
    return complex(a * (carrier / 1e9) ** b, -c * (carrier / 1e9) ** d / (_VACUUM_PERMITTIVITY * math.tau * carrier))


def slab_reflection(permittivity: Array, cosine: Array, thickness: float, carrier: float) -> Array:
    """(2, ...) the TE and the TM coefficient of a slab, `thickness` m thick, at the cosine of the angle of incidence.

    `R = R′ (1 − e^(−2jq)) / (1 − R′² e^(−2jq))`, with Fresnel's `R′` and `q = 2π d √(η − sin²θ) / λ`.
    """
    root = np.sqrt(permittivity - 1 + cosine**2)
    outside = np.array([cosine, permittivity * cosine])
    fresnel = (outside - root) / (outside + root)
    round_trip = np.exp(-2j * math.tau * thickness * carrier / SPEED_OF_LIGHT * root)
    return fresnel * (1 - round_trip) / (1 - fresnel**2 * round_trip)
