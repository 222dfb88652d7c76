"""Kronecker beams in random directions."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import kronecker_beams, profile_shape


@attrs.frozen
class RandomStructured(jf.BeamDesign):
    """Shift-invariant Kronecker beams, aimed uniformly at random over all that each array can see."""

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        bs_reach = min(np.pi, 2 * np.pi * request.bs_array.spacing)
        ris_reach = min(np.pi, 4 * np.pi * request.ris_array.spacing)
        # The RIS is drawn from a stream of its own, so that changing the BS leaves the profiles alone.
        bs_rng, ris_rng = rng.spawn(2)
        frequencies = [bs_rng.uniform(-bs_reach, bs_reach, count) for count in request.rf_shape]
        frequencies += [ris_rng.uniform(-ris_reach, ris_reach, n) for n in profile_shape(request.transmissions)]
        return kronecker_beams(request, frequencies)
