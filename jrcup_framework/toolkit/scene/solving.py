"""The one solver of scenes: for a fix, a calibration, a track and a map."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.features import entries_in
from ...model.fields import Array
from ...model.parameters import Parameters
from ..algebra import energy
from ..fitting import Linearisation, fit
from ..information import covariance_from_root
from .factors import Rows, SceneFactor, stacked, with_priors

Elimination = Callable[[Parameters, Rows], Linearisation]
"""Turns the factors' rows into a step. A track has its own, which goes from capture to capture."""


class SceneFit(NamedTuple):
    """Factors and priors, linearised at one scene."""

    scene: Parameters
    residual: Array
    """(rows,) measured less implied values in standard deviations: the factors', then one for each prior."""
    jacobian: Array
    """(rows, free entries of the scene)"""
    penalty: float
    """Further nats against it, as for resting on a candidate that is not the best."""
    detail: Any
    """That of the first factor."""
    converged: bool = True

    @property
    def misfit(self) -> float:
        """The χ²."""
        return float(np.vdot(self.residual, self.residual))

    @property
    def cost(self) -> float:
        """In nats."""
        return self.misfit / 2 + self.penalty

    def covariance(self) -> Array:
        """That of the scene's whole vector: zero for what is known, and infinite where it is blind."""
        free = self.scene.free
        covariance = np.zeros((len(free), len(free)))
        if free.any():
            covariance[np.outer(free, free)] = covariance_from_root(self.jacobian, self.scene.scale[free]).ravel()
        return covariance


def linearised(factors: Sequence[SceneFactor], scene: Parameters) -> SceneFit:
    """The factors and the scene's priors at this scene, without any step."""
    return SceneFit(scene, *with_priors(stacked(factors, scene), scene))


def _all_at_once(_: Parameters, rows: Rows) -> Linearisation:
    whole = Linearisation.of_residual(rows.residual, rows.jacobian, rows)
    return whole._replace(cost=whole.cost + float(rows.penalty))


def solve(
    factors: Sequence[SceneFactor],
    start: Parameters,
    *,
    eliminate: Elimination = _all_at_once,
    give_up: float = math.inf,
    tolerance: float = 5e-4,
    max_iterations: int = 150,
) -> SceneFit:
    """The likeliest scene near `start`, under its priors. It stops once a cost of `give_up` nats is out of reach."""
    found = fit(
        lambda scene: eliminate(scene, stacked(factors, scene)),
        start,
        tolerance=tolerance,
        max_iterations=max_iterations,
        give_up=give_up,
        curved_valley=eliminate is _all_at_once,
    )
    return SceneFit(found.parameters, *with_priors(found.detail, found.parameters), found.converged)


class Eliminated(SceneFactor):
    """One capture's factors as a factor on what many captures share, with its own unknowns at their best.

    So a fit to many captures takes time and memory in proportion to their number. The `scene` holds this capture's
    parameters, and takes the `shared` ones by name. Its priors on those do not count.
    """

    def __init__(self, factors: Sequence[SceneFactor], scene: Parameters, shared: Parameters) -> None:
        self.factors, self._shared = factors, entries_in(scene, shared)
        is_shared = np.isin(np.arange(len(scene.free)), self._shared)
        self.scene = scene.holding(is_shared)
        """Where the latest fit of its own unknowns ended."""
        self._whole = scene.all_free().holding(~is_shared & ~scene.free)

    def linearise(self, scene: Parameters) -> Rows:
        """The `detail` projects further columns, as long as the factors' rows, as the Jacobian was projected."""
        vector = self.scene.vector.copy()
        vector[self._shared] = scene.vector
        inner = solve(self.factors, self.scene.at(vector), max_iterations=20)
        self.scene, whole = inner.scene, stacked(self.factors, self._whole.at(inner.scene.vector))
        axes, sizes, _ = np.linalg.svd(inner.jacobian * inner.scene.scale[inner.scene.free], full_matrices=False)
        basis = axes[:, sizes > 1e-11 * sizes.max(initial=0)]

        def projected(columns: Array) -> Array:
            columns = np.pad(columns, [(0, len(inner.residual) - len(columns)), (0, 0)])
            rest = columns - basis @ (basis.T @ columns)
            return rest * (np.linalg.norm(rest, axis=0) > 1e-9 * np.linalg.norm(columns, axis=0))

        slopes = projected(whole.jacobian[:, (np.cumsum(self._whole.free) - 1)[self._shared]])
        return Rows(projected(inner.residual[:, None])[:, 0], slopes[:, scene.free], inner.penalty, (projected, slopes))


def if_released(found: SceneFit, columns: Array) -> tuple[Array, Array, Array]:
    """What if the first rows had further unknowns of unit std, with the derivatives `columns` (..., rows, k)?

    Returns:
        The χ² that they would take; how many of them the other rows determine; and the log of the factor by which
        that shrinks their volume, which is what a perfect fit without them gains.
    """
    axes, sizes, _ = np.linalg.svd(found.jacobian * found.scene.scale[found.scene.free], full_matrices=False)
    basis, rest = (
        axes[:, sizes > 1e-10 * sizes.max(initial=0)],
        np.zeros((*columns.shape[:-2], len(axes), columns.shape[-1])),
    )
    rest[..., : columns.shape[-2], :] = columns
    rest -= basis @ (basis.T @ rest)
    # With the unit priors as further rows. An SVD of so many alike columns now and then fails to converge.
    priors = np.broadcast_to(np.eye(count := rest.shape[-1]), (*rest.shape[:-2], count, count))
    axes, triangle = np.linalg.qr(np.concatenate([rest, priors], -2))
    axes, sizes = axes[..., : rest.shape[-2], :], abs(triangle.diagonal(axis1=-2, axis2=-1))
    return energy(found.residual @ axes), energy(axes).sum(-1), np.log(sizes).sum(-1)
