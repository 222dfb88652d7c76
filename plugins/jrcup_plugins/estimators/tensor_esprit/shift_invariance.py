"""Recovers the Kronecker factors of a set of beams, and ESPRIT along one of their axes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Aperture, Array

_TOLERANCE = 1e-5
"""Loose enough for beams saved in single precision."""


class StructureError(Exception):
    """The beams lack what ESPRIT needs. The message continues "the beams ..."."""


class AxisSolver(NamedTuple):
    """For `b = Tᴴ a(ω)` at any scale, `after @ b = exp(jω) · before @ b`."""

    before: Array
    after: Array
    spacing: float

    @property
    def beams(self) -> int:
        return self.before.shape[1]

    def cosine(self, outputs: Array) -> float:
        return float(np.angle(np.vdot(self.before @ outputs, self.after @ outputs)) / (2 * np.pi * self.spacing))


def _axis_solver(factor: Array, spacing: float) -> AxisSolver:
    """`factor` is `Tᴴ` (beams, elements)."""
    beams, elements = factor.shape
    if beams >= elements and np.linalg.cond(factor) < 1e10:
        restore = np.linalg.pinv(factor)
        return AxisSolver(restore[:-1], restore[1:], spacing)
    if beams < 3:
        raise StructureError(f"number only {beams} along one axis, where beamspace ESPRIT needs 3")
    # Fᴴ of the paper, from J1 T = J2 T F.
    shift = np.linalg.lstsq(factor[:, 1:].T, factor[:, :-1].T)[0].T
    if np.linalg.norm(shift @ factor[:, 1:] - factor[:, :-1]) > _TOLERANCE * np.linalg.norm(factor):
        raise StructureError("are not shift-invariant")
    # Q projects onto the complement of the two edge terms, which coincide for DFT beams.
    basis, values, _ = np.linalg.svd(np.stack([factor[:, -1], shift @ factor[:, 0]], 1))
    complement = basis[:, int((values > 1e-9 * values[0]).sum()) :].conj().T
    return AxisSolver(complement, complement @ shift, spacing)


@lru_cache(maxsize=32)
def axis_solvers(aperture: Aperture) -> tuple[AxisSolver, AxisSolver]:
    """The solvers along y and z, for weights of the form `T_yᴴ ⊗ T_zᴴ`."""
    outputs, (along_y, along_z) = len(aperture.weights), aperture.array.shape
    problem = StructureError("are not a Kronecker product of beams along y and z")
    for beams_y in (n for n in range(1, outputs + 1) if outputs % n == 0):
        blocks = aperture.weights.reshape(beams_y, -1, along_y, along_z).transpose(0, 2, 1, 3)
        matrix = blocks.reshape(beams_y * along_y, -1) / abs(blocks).max()
        # A Kronecker product, rearranged so, has rank one: any row and column through it are its factors.
        row, column = np.unravel_index(abs(matrix).argmax(), matrix.shape)
        first, second = matrix[:, column] / matrix[row, column], matrix[row]
        if np.linalg.norm(np.outer(first, second) - matrix) <= _TOLERANCE * np.linalg.norm(matrix):
            try:
                factors = first.reshape(-1, along_y), second.reshape(-1, along_z)
                for_y, for_z = map(_axis_solver, factors, aperture.array.spacings)
                return for_y, for_z
            except StructureError as error:
                problem = error
    raise problem
