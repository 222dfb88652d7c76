"""Newtonized orthogonal matching pursuit."""

import attrs
import numpy as np

from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary

from ..pursuit import OffGridPursuit

_DIFFERENCE = 1e-5
"""In main lobes: the step of the central differences that give the gradient and the Hessian."""
_FIRST_SIGNS, _SECOND_SIGNS = np.reshape([[1, 1, -1, -1], [1, -1, 1, -1]], (2, 4, 1, 1, 1))


@attrs.frozen
class Nomp(OffGridPursuit):
    """OMP in which Newton steps take each new path off the grid, and then refine all paths in turn.

    After Mamandipoor, Ramasamy and Madhow (IEEE Trans. Signal Process., 2016), with one step for each of a path's
    delay, its direction at each end, and its direction and distance at the RIS. There are up to `rounds` of cyclic
    refinement after each new path. The other options are those of `omp`.
    """

    rounds: int = number_field(10, whole=True, at_least=1)

    def improved(self, part: PathDictionary, atoms: list[Atom], settled: float) -> list[Atom]:
        cost = part.cost(part.residual(atoms))
        for _ in range(self.rounds):
            atoms = part.with_gains(part.cycled(atoms, _newton_step))
            before, cost = cost, part.cost(part.residual(atoms))
            if before - cost < settled:
                break
        return atoms


def _newton_step(axis: Axis, column: Array, point: Array) -> Array:
    """On `|aᴴ c|² / |a|²`. As published, it is taken only where that is concave, and kept only if it is a gain."""
    steps = _DIFFERENCE * np.diag(axis.lobes)[axis.lobes > 0]
    corners = point + _FIRST_SIGNS * steps[:, None] + _SECOND_SIGNS * steps
    both_up, up_down, down_up, both_down = axis.power(corners.reshape(-1, len(point)), column).reshape(
        corners.shape[:3]
    )
    gradient, hessian = (both_up - both_down).diagonal() / 4, (both_up - up_down - down_up + both_down) / 4
    if np.linalg.eigvalsh(hessian).max() >= 0:
        return point
    moved = point - np.linalg.solve(hessian, gradient) @ steps
    before, after = axis.power(np.array([point, moved]), column)
    return moved if after >= before else point
