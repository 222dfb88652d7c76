"""What is known of a scene, piece by piece. A fix, a calibration, a track and a map are all sums of such factors."""

import copy
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.features import entries_in
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Seen
from ...model.parameters import Parameters
from ...model.routes import Routes
from ...model.setup import Setup
from ..algebra import as_rows, energy
from .evidence import Evidence

_STEP = 1e-6
"""Of a numerical derivative, in each entry's `scale`."""
_TRUSTED = 12.0
"""The most that an outlier adds to χ²."""


class Rows(NamedTuple):
    """A factor near one or many scenes. Its cost in nats is `|residual|² / 2 + penalty`."""

    residual: Array
    """(..., rows) measured less implied values, in standard deviations."""
    jacobian: Array
    """(..., rows, free entries of the scene) the derivatives of the implied values."""
    penalty: Any = 0.0
    detail: Any = None
    """Whatever else the factor wants to hand back."""


class SceneFactor:
    """Something that is known of a scene, such as that a UE runs on a rail. Give it in `constraints`.

    A subclass names the parameters that it reads in `keys`, and writes `residuals`.
    """

    keys: tuple[str, ...] = ()
    """Among "ue_positions", "clock_biases", "ris_positions", "ris_orientations", "bs_positions" and so on."""

    def residuals(self, scene: Parameters) -> Any:
        """Numbers that are independent, with mean 0 and std 1, in the true scene.

        Read it as `scene["ue_positions"]`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define residuals(scene)")

    def linearise(self, scene: Parameters) -> Rows:
        """By default from numerical derivatives, for each of the scenes."""
        if unknown := [key for key in self.keys if key not in scene] or not self.keys:
            raise InputError(
                f"{type(self).__name__}.keys must be some of {', '.join(scene)}, not {unknown and self.keys!r}"
            )
        entries = np.concatenate([scene.index(key).ravel() for key in self.keys])
        entries, columns = entries[scene.free[entries]], np.cumsum(scene.free) - 1
        steps = np.eye(len(scene.free))[entries] * _STEP * scene.scale
        vectors = scene.vector[..., None, :] + np.vstack([np.zeros(len(scene.free)), steps])
        values = np.array([np.ravel(self.residuals(scene.at(vector))) for vector in as_rows(vectors)], float)
        if not np.isfinite(values).all():
            raise InputError(f"{type(self).__name__}.residuals gave NaN or infinity; it must be finite in any scene")
        values = values.reshape(*vectors.shape[:-1], -1)
        jacobian = np.zeros((*values[..., 0, :].shape, scene.free.sum()))
        jacobian[..., columns[entries]] = (values[..., :1, :] - values[..., 1:, :]).mT / (_STEP * scene.scale[entries])
        return Rows(values[..., 0, :], jacobian)


class PathFactor(SceneFactor):
    """Measured paths on their routes. Each `Evidence` counts with the candidate that suits the scene best.

    If `tolerant`, each `Evidence` of an echo may be an outlier, and pulls the less the further off it is.
    """

    def __init__(self, setup: Setup, links: Sequence[Evidence], *, tolerant: bool = False) -> None:
        self.setup, self.links, self.tolerant = setup, links, tolerant
        self.routes = [route for link in links for route in link.routes]
        self.firsts = list(accumulate((len(link.routes) for link in links), initial=0))
        """Where each link's paths begin among the `routes`."""
        self.measured = np.concatenate([link.measured for link in links])
        self._rolls = bool(self.measured[:, Seen.ROLL : Seen.INCOMING_ROLL + 1].any())
        self._known: dict[bytes, Routes] = {}

    def with_links(self, links: Sequence[Evidence]) -> "PathFactor":
        """For other values of the same paths, on the same routes."""
        other = copy.copy(self)
        other.links = links
        return other

    def routes_in(self, scene: Parameters) -> Routes:
        """The routes, prepared for this scene's free entries."""
        if (key := scene.free.tobytes()) not in self._known:
            self._known[key] = Routes(self.setup, scene, self.routes)
        return self._known[key]

    def linearise(self, scene: Parameters, *, slopes: bool = True) -> Rows:
        """Its `detail` is what the routes show, and each link's chosen candidate."""
        shown = self.routes_in(scene).measure(scene, slopes=slopes, rolls=self._rolls)
        residuals, jacobians, choices, penalty = [], [], [], 0.0
        for link, first in zip(self.links, self.firsts, strict=False):
            choice, residual = link.nearest(shown.values[..., first + link.paths, link.entries])
            roots, penalty = link.roots[choice], penalty + link.penalties[choice]
            if self.tolerant and link.routes[0].arriving:
                # The loss of Geman and McClure, as a weight and the penalty that makes up its cost.
                weight = 1 / (1 + (squares := energy(residual)) / _TRUSTED)
                residual, roots = residual * weight[..., None], roots * weight[..., None, None]
                penalty = penalty + squares * weight * (1 - weight) / 2
            residuals.append(residual)
            choices.append(choice)
            if slopes:
                jacobians.append(roots @ shown.jacobian[..., first + link.paths, link.entries, :])
        jacobian = np.concatenate(jacobians, -2) if slopes else np.empty(0)
        return Rows(np.concatenate(residuals, -1), jacobian, penalty, (shown, choices))


class Believed(SceneFactor):
    """A Gaussian belief `root @ (vector[entries] − mean)`, as from earlier captures, on some entries of a `layout`.

    It holds for scenes with further walls and scatterers too.
    """

    def __init__(self, layout: Parameters, entries: Array, mean: Array, root: Array) -> None:
        self._layout, self._entries, self._mean, self._root = layout, entries, mean, root

    def entries(self, scene: Parameters) -> Array:
        """Where they stand in this scene."""
        return entries_in(scene, self._layout)[self._entries]

    def linearise(self, scene: Parameters) -> Rows:
        """The belief's rows, which are linear in the scene."""
        slopes, entries = np.zeros((len(self._root), len(scene.free))), self.entries(scene)
        slopes[:, entries] = self._root
        return Rows(self._root @ wrap(self._mean - scene.vector[entries], scene.period[entries]), slopes[:, scene.free])


def stacked(factors: Sequence[SceneFactor], scene: Parameters) -> Rows:
    """The rows of all factors, with the `detail` of the first."""
    first, *others = parts = [factor.linearise(scene) for factor in factors]
    if not others:
        return first
    residuals, jacobians, penalties, _ = zip(*parts, strict=True)
    return Rows(np.concatenate(residuals, -1), np.concatenate(jacobians, -2), sum(penalties), first.detail)


def with_priors(rows: Rows, scene: Parameters) -> Rows:
    """With one more row for each prior that the scene's parameters have."""
    if not scene.has_priors:
        return rows
    misses, root = -scene.offset(scene.mean)[..., scene.free] @ scene.prior_root.T, scene.prior_root
    slopes = np.broadcast_to(root, (*misses.shape[:-1], *root.shape))
    jacobian = np.concatenate([rows.jacobian, slopes], -2) if rows.jacobian.ndim > 1 else rows.jacobian
    return rows._replace(residual=np.concatenate([rows.residual, misses], -1), jacobian=jacobian)
