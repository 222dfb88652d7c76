"""Orthogonal Kronecker beams."""

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import kronecker_beams, profile_shape


@attrs.frozen
class Dft(jf.BeamDesign):
    """The DFT beams nearest to broadside on each axis: orthogonal and shift-invariant."""

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        counts = request.rf_shape + profile_shape(request.transmissions)
        sizes = request.bs_array.shape + request.ris_array.shape
        axes = list(zip(counts, sizes, strict=True))
        if any(count > size for count, size in axes):
            raise jf.InputError(
                f"an axis has only as many DFT beams as elements: {counts} were asked of {sizes} "
                "(BS y and z, RIS y and z); lower rf_shape or transmissions"
            )
        return kronecker_beams(request, [2 * np.pi * (np.arange(count) - count // 2) / size for count, size in axes])
