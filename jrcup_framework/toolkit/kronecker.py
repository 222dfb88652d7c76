"""The structure that beamspace ESPRIT needs."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..model.beams import BeamRequest, Beams
from ..model.fields import Array


def profile_shape(transmissions: int) -> tuple[int, int]:
    """The squarest way to arrange the transmissions as beams along y and z."""
    along_z = max(n for n in range(1, math.isqrt(transmissions) + 1) if transmissions % n == 0)
    if along_z == 1:
        raise InputError(
            f"structured beams arrange the transmissions in a grid, which {transmissions} cannot form; "
            "use a number such as 9, 12 or 16, or unstructured beams"
        )
    return transmissions // along_z, along_z


def kronecker_beams(request: BeamRequest, frequencies: Sequence[Sequence[float] | Array]) -> Beams:
    """`W = T_y ⊗ T_z` and the profiles `(T_y ⊗ T_z)ᵀ`, where column m of each `T` is `exp(j n ω_m)`.

    `frequencies` holds the ω in rad for the BS's y and z axes, then the RIS's; n runs from 1.
    """
    sizes = request.bs_array.shape + request.ris_array.shape
    bs_y, bs_z, ris_y, ris_z = (
        np.exp(1j * np.outer(np.arange(1, size + 1), axis)) for size, axis in zip(sizes, frequencies, strict=True)
    )
    return Beams(np.kron(bs_y, bs_z), np.kron(ris_y, ris_z).T)
