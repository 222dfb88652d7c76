"""Whether the choice of model is still getting anywhere, judged by the power that its fits leave."""

import math

import numpy as np

from ...model.fields import Array
from ..deadline import is_out_of_time
from ..likelihood.noise import DIFFUSE, UNEXPLAINED
from ..likelihood.path_model import ModelFit
from ..signal.rays import RAY_KINDS, RayKind

_FALL = 4.0
"""The factor by which the power in a part of the residual must fall to count as progress."""
_PATIENCE = 6
"""So many moves may add parameters without progress. Twice as many may for a part that is near the noise."""
_REARRANGING = 0.2
"""What a move counts that adds no parameters. The noise changes with each, so they could else go round for ever."""
ALLOWANCE = 40_000
"""In `Unknowns.work`: what may be spent without progress in the loudest part."""


class Progress:
    """Follows each part of a link's residual (see `LinkNoise`) from one kept move to the next."""

    def __init__(self, start: ModelFit, most_work: float = math.inf) -> None:
        self._reached, self._rays = start.noise.totals, _ray_counts(start)
        self._idle_moves, self._idle_work, self._is_unexplained = np.zeros(len(RAY_KINDS)), 0, False
        self.work, self._most_work = 0, most_work

    @property
    def is_given_up(self) -> bool:
        """Whether all the work that is allowed has not brought the samples near to being explained."""
        return self._idle_work > ALLOWANCE and self._is_unexplained

    @property
    def must_stop(self) -> bool:
        """If so, what is left counts as noise. That does not depend on the SNR, so a higher one changes nothing."""
        is_spent = self._idle_work > ALLOWANCE or self.work > self._most_work
        return bool(self._idle_moves.max() >= _PATIENCE) or is_spent or is_out_of_time()

    def spend(self, work: int) -> None:
        """Counts the `Unknowns.work` of a fit."""
        self.work += work
        self._idle_work += work

    def record(self, fit: ModelFit, *, has_grown: bool) -> None:
        """Notes a kept move, which `has_grown` the model if it raised its penalty."""
        left, is_diffuse, rays = fit.noise.totals, fit.noise.levels > DIFFUSE, _ray_counts(fit)
        has_fallen = left * _FALL < self._reached
        # A part that holds only noise, or that got no ray, cannot progress. So it counts only while no part does.
        is_excused = has_fallen | ((~is_diffuse | (rays <= self._rays)) & has_fallen.any())
        weights = np.where(is_diffuse, 1, 0.5) * (1 if has_grown else _REARRANGING)
        self._idle_moves = np.where(is_excused, 0, self._idle_moves + weights)
        self._reached, self._rays = np.where(has_fallen, left, self._reached), rays
        self._is_unexplained = fit.noise.unexplained > UNEXPLAINED
        if has_fallen[left.argmax()]:
            self._idle_work = 0


def _ray_counts(fit: ModelFit) -> Array:
    """(3,) the rays that show in each part. One that avoids the RIS and moves shows in all."""
    rays = fit.model.rays
    return np.bincount(rays.kinds, minlength=len(RAY_KINDS)) + (rays.has_doppler & (rays.kinds == RayKind.STATIC)).sum()
