"""Space-alternating generalised expectation-maximisation."""

import math

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary

_REACH, _PRECISION = 0.1, 1e-8
"""In main lobes: how far one M-step looks, and how closely rounding lets it place a maximum."""
_SETTLED = 0.01
"""An iteration that gains fewer nats has moved no path by a noticeable part of its std."""


@attrs.frozen
class Sage(jf.ChannelEstimator):
    """Takes each path's own signal as the samples less all other paths, and maximises one parameter at a time.

    After Fleury, Tschudin, Heddergott, Dahlhaus and Pedersen (IEEE J. Sel. Areas Commun., 1999). The paths start by
    successive cancellation, and up to `iterations` over all of them follow each new one. The other options are those
    of `omp`.
    """

    oversampling: int = number_field(64, whole=True, at_least=4)
    max_paths: int = number_field(4, whole=True, at_least=1)
    dynamic_range_db: float = number_field(30.0, above=0)
    iterations: int = number_field(10, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        reflected = self._paths(PathDictionary(link, "varying"))
        direct = self._paths(static := PathDictionary(link, "static", reflected))
        atoms, whole = [*direct, *reflected], PathDictionary(link)
        # A RIS's path has a static share too, which helps only where no static echo is left beside it.
        return whole.estimate(self._iterated(whole, atoms) if static.leaves_only_noise(direct) else atoms)

    def _paths(self, part: PathDictionary) -> list[Atom]:
        atoms: list[Atom] = []
        while len(atoms) < self.max_paths * len(part.ris_axes):
            residual = part.residual(atoms)
            atom = part.strongest(residual, lambda axis, columns: axis.best_on_grid(columns, self.oversampling))
            if not part.stands_out(atom, residual, atoms, self.dynamic_range_db):
                break
            atoms = self._iterated(part, [*atoms, atom])
        return atoms

    def _iterated(self, part: PathDictionary, atoms: list[Atom]) -> list[Atom]:
        atoms, residual, cost = list(atoms), part.residual(atoms), math.inf
        for _ in range(self.iterations):
            for index, atom in enumerate(atoms):
                expected = residual + part.signal([atom])
                atoms[index] = part.updated(atom, expected, _maximisation_step)
                residual = expected - part.signal([atoms[index]])
            before, cost = cost, part.cost(residual := part.residual(atoms))
            if before - cost < _SETTLED:
                break
        return atoms


def _maximisation_step(axis: Axis, column: Array, point: Array) -> Array:
    """A search along each parameter in turn for the maximum of `|aᴴ c|² / |a|²`, by Brent's method."""
    from scipy.optimize import minimize_scalar

    for lobe in np.diag(axis.lobes)[axis.lobes > 0]:

        def loss(offset: float, start: Array = point, lobe: Array = lobe) -> float:
            return -axis.power((start + offset * lobe)[None], column)[0]

        found = minimize_scalar(loss, bounds=(-_REACH, _REACH), method="bounded", options={"xatol": _PRECISION})
        point = point + found.x * lobe if found.fun < loss(0) else point
    return point
