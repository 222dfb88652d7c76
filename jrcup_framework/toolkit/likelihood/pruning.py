"""Backward elimination: which rays the others can stand in for, by moving and by changing their gains."""

import copy
from weakref import WeakKeyDictionary

import numpy as np

from ...model.fields import Array
from ...model.layout import Ray
from ..algebra import regular_inverse
from ..signal.rays import RayKind, RayTable
from .evaluation import Evaluation

LINEAR = 0.3
"""In main lobes: the linearised fit is trusted to move a ray this far."""
_NONE = -1


class LinearisedFit:
    """The Gaussian that the full unknowns of an `Evaluation` have near it, with the places in units of `LINEAR`."""

    def __init__(self, point: Evaluation, *, others_move: bool = True) -> None:
        self._rays = rays = point.rays
        places = int(point.live.sum())
        self.reach = LINEAR * rays.widths(point.signal.samples)
        gains = len(point.full_ascent) - len(point.ascent)
        self.scale = np.concatenate([self.reach[point.live] * others_move, np.ones(len(point.full_ascent) - places)])
        priors = np.concatenate([np.ones(places), point.nudge_precisions, np.full(gains, 1e-12)])
        self.covariance = regular_inverse(point.full_information * self.scale * self.scale[:, None] + np.diag(priors))
        self.mean = self.covariance @ (point.full_ascent * self.scale)
        self.slots = np.full((len(rays.kinds), Ray.SIZE + 2), _NONE)
        """For each ray's place, the log of its gain's size, and its phase: where they stand among the unknowns."""
        self.slots[:, : Ray.SIZE][point.live] = np.arange(places)
        self.slots[~rays.is_reference, Ray.SIZE :] = len(point.ascent) + np.arange(gains).reshape(2, -1).T

    @classmethod
    def of(cls, point: Evaluation) -> "LinearisedFit":
        """That in which all rays may move. It is worked out once for each point, so change only a copy."""
        if point not in _LINEARISED:
            _LINEARISED[point] = cls(point)
        return _LINEARISED[point]

    def losses(self) -> Array:
        """(n,) the nats that the fit would lose without each ray; infinity for a reference."""
        return self._without(np.flatnonzero(~self._rays.is_reference))[0]

    def _without(self, rows: Array) -> tuple[Array, Array]:
        """To drop a ray is to condition on its gain falling by all of itself, and on its place staying."""
        slots, losses = self.slots[rows], np.full(len(self.slots), np.inf)
        is_unknown = slots != _NONE
        misses = (-np.eye(Ray.SIZE + 2)[Ray.SIZE] - self.mean[slots]) * is_unknown
        blocks = self.covariance[slots[:, :, None], slots[:, None]]
        blocks = np.where(is_unknown[:, :, None] & is_unknown[:, None], blocks, np.eye(Ray.SIZE + 2))
        pulls = np.linalg.solve(blocks, misses[..., None])[..., 0]
        losses[rows] = abs(np.vecdot(misses, pulls)) / 2
        return losses, pulls

    def drop_needless(self, rows: Array, penalties: Array) -> Array:
        """(n,) marks the rays that stay, after dropping those of `rows` that do not bring their penalty, cheapest
        first.

        Each hop keeps one ray.
        """
        rays = self._rays
        kept, leads = np.ones(len(penalties), bool), rays.lead_rows
        while True:
            is_last = rays.is_line_of_sight[leads] & (np.bincount(leads, kept)[leads] == 1)
            droppable = rows[kept[rows] & ~is_last[rows]]
            shares = self._without(droppable)[0][droppable] / penalties[droppable]
            if shares.min(initial=1) >= 1:
                return kept
            kept[row := droppable[shares.argmin()]] = False
            self.drop(row)

    def drop(self, row: int) -> float:
        """Conditions the Gaussian on this ray's absence, and gives the nats that are lost."""
        (losses, pulls), slots = self._without(np.array([row])), self.slots[row]
        pull, slots = pulls[0, slots != _NONE], slots[slots != _NONE]
        cross = self.covariance[:, slots]
        self.mean = self.mean + cross @ pull
        self.covariance = self.covariance - cross @ np.linalg.solve(cross[slots], cross.T)
        return float(losses[row])

    def moved(self) -> RayTable:
        """The rays at the Gaussian's mean."""
        rays, mean = self._rays, np.append(self.mean, 0)[self.slots]
        factors = 1 + mean[:, Ray.SIZE] + 1j * mean[:, Ray.SIZE + 1]
        # A ray that takes over another's gain makes the same change to the signal with a shorter move.
        moves = mean[:, : Ray.SIZE] * (factors.real / np.maximum(abs(factors) ** 2, 1e-9))[:, None]
        return rays._replace(places=rays.places + moves.clip(-1, 1) * self.reach, gains=rays.gains * factors)


_LINEARISED: WeakKeyDictionary[Evaluation, LinearisedFit] = WeakKeyDictionary()


def without_needless(point: Evaluation, penalties: Array, *, others_move: bool) -> RayTable:
    """The rays that bring their `penalties` (n,), moved to stand in for the others. Each hop keeps one ray."""
    rays = point.rays
    linear = copy.copy(LinearisedFit.of(point)) if others_move else LinearisedFit(point, others_move=False)
    protected = rays.is_reference | (rays.is_line_of_sight & point.signal.curved & (rays.kinds == RayKind.OUTBOUND))
    kept, leads = linear.drop_needless(np.flatnonzero(~protected), penalties), rays.lead_rows
    if kept.all():
        return rays
    rays = linear.moved()
    for lead in np.flatnonzero(rays.is_line_of_sight & ~kept):
        rays = rays.led_by(int(np.where(kept & (leads == lead), point.ray_powers, -1).argmax()))
    return rays.take(kept)


def led_by_strongest(point: Evaluation) -> RayTable:
    """The same paths, with each hop led by its strongest ray. The straight ray of curved waves keeps its lead."""
    rays, leads = point.rays, point.rays.lead_rows
    for lead in np.flatnonzero(rays.is_line_of_sight & ~(point.signal.curved & (rays.kinds == RayKind.OUTBOUND))):
        strongest = int(np.where(leads == lead, point.ray_powers, -1).argmax())
        rays = rays if strongest == lead else rays.led_by(strongest)
    return rays
