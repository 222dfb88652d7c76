"""Newtonized orthogonal matching pursuit."""

import math
from itertools import product

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary

_DIFFERENCE = 1e-5
"""In main lobes: the step of the central differences that give the gradient and the Hessian."""
_SETTLED = 0.01
"""A round that gains fewer nats has moved no path by a noticeable part of its std."""


@attrs.frozen
class Nomp(jf.ChannelEstimator):
    """OMP in which Newton steps take each new path off the grid, and then refine all paths in turn.

    After Mamandipoor, Ramasamy and Madhow (IEEE Trans. Signal Process., 2016), with one step for each of a path's
    delay, its direction at the BS, and its direction and distance at the RIS. There are up to `rounds` of cyclic
    refinement after each new path. The other options are those of `omp`.
    """

    oversampling: int = number_field(64, whole=True, at_least=4)
    max_paths: int = number_field(4, whole=True, at_least=1)
    dynamic_range_db: float = number_field(30.0, above=0)
    rounds: int = number_field(10, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        reflected = self._pursue(PathDictionary(link, "varying"))
        direct = self._pursue(static := PathDictionary(link, "static", reflected))
        atoms, whole = [*direct, *reflected], PathDictionary(link)
        # A RIS's path has a static share too, which helps only where no static echo is left beside it.
        return whole.estimate(self._refined(whole, atoms) if static.leaves_only_noise(direct) else atoms)

    def _pursue(self, part: PathDictionary) -> list[Atom]:
        atoms: list[Atom] = []
        while len(atoms) < self.max_paths * len(part.ris_axes):
            residual = part.residual(atoms)
            atom = part.strongest(residual, lambda axis, columns: axis.best_on_grid(columns, self.oversampling))
            if not part.stands_out(atom, residual, atoms, self.dynamic_range_db):
                break
            atoms = self._refined(part, [*atoms, part.updated(atom, residual, _newton_step)])
        return atoms

    def _refined(self, part: PathDictionary, atoms: list[Atom]) -> list[Atom]:
        residual, cost = part.residual(atoms), math.inf
        for _ in range(self.rounds):
            moved = []
            for atom in atoms:
                own = residual + part.signal([atom])
                moved.append(part.updated(atom, own, _newton_step))
                residual = own - part.signal(moved[-1:])
            atoms = part.with_gains(moved)
            before, cost = cost, part.cost(residual := part.residual(atoms))
            if before - cost < _SETTLED:
                break
        return atoms


def _newton_step(axis: Axis, column: Array, point: Array) -> Array:
    """On `|aᴴ c|² / |a|²`. As published, it is taken only where that is concave, and kept only if it is a gain."""
    steps = _DIFFERENCE * np.diag(axis.lobes)[axis.lobes > 0]
    signs = np.array(list(product((1, -1), repeat=2)))
    corners = point + signs[:, 0, None, None, None] * steps[:, None] + signs[:, 1, None, None, None] * steps
    both_up, up_down, down_up, both_down = axis.power(corners.reshape(-1, len(point)), column).reshape(
        corners.shape[:3]
    )
    gradient, hessian = (both_up - both_down).diagonal() / 4, (both_up - up_down - down_up + both_down) / 4
    if np.linalg.eigvalsh(hessian).max() >= 0:
        return point
    moved = point - np.linalg.solve(hessian, gradient) @ steps
    before, after = axis.power(np.array([point, moved]), column)
    return moved if after >= before else point
