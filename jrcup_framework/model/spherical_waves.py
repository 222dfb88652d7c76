"""Curved wavefronts at the RIS and at the BS. This effect is part of the framework, as a path's `ue_range` needs it."""

from collections.abc import Mapping

import attrs
import numpy as np

from .effect import Effect, Factors
from .fields import Array, flag_field
from .setup import Setup


@attrs.frozen(eq=False)
class SphericalWaves(Effect):
    """Each pair of elements has the phase of its own distance, `−2π ‖r_n − b_m‖ / λ`, on every hop.

    With `spreading` its amplitude falls with that distance too, and not only with the distance between the centres.
    """

    spreading: bool = flag_field(False)
    """Whether the amplitude, too, follows each pair's own distance."""

    def apply(self, factors: Factors, values: Mapping[str, Array], setup: Setup) -> Factors:
        """The factors with curved wavefronts."""
        return factors.replace(wavefront=_with_spreading if self.spreading else _phase_only)


def _distances(along: Array, across_squared: Array, curvature: Array) -> tuple[Array, Array]:
    """A pair's distance over the centres' d, and its excess over a plane wave's, in a form that holds at d = ∞."""
    plane, bend = 1 - curvature * along, curvature * across_squared
    ratio = np.sqrt(plane * plane + curvature * bend)
    return ratio, bend / (ratio + plane)


def _phase_only(along: Array, across_squared: Array, curvature: Array) -> Array:
    return -2j * np.pi * _distances(along, across_squared, curvature)[1]


def _with_spreading(along: Array, across_squared: Array, curvature: Array) -> Array:
    ratio, excess = _distances(along, across_squared, curvature)
    logs = -2j * np.pi * excess
    logs.real = -np.log(ratio)
    return logs
