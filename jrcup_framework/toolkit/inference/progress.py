"""Whether a search for a model is still getting anywhere, judged by the power that its fits leave."""

import numpy as np

from ...model.fields import Array
from ..signal.rays import RayKind
from .allowance import start_counting
from .noise import DIFFUSE
from .path_model import ModelFit

_FALL = 4.0
"""The factor by which the power in a part of the residual must fall to count as progress."""
_PATIENCE = 6
"""So many moves may add parameters without progress. Twice as many may for a part that is near the noise."""
_REARRANGING = 0.2
"""What a move counts that adds no parameters. The noise changes with each, so they could else go round for ever."""


class Progress:
    """Follows each part of each link's residual (see `LinkNoise`) from one kept move to the next."""

    def __init__(self, start: ModelFit) -> None:
        self._reached = self._at_last_look = _leftover(start)[0]
        self._idle_moves = np.zeros(len(self._reached))
        self._rays = _ray_counts(start)

    @property
    def has_stalled(self) -> bool:
        """If so, what is left counts as noise. That does not depend on the SNR, so a higher one changes nothing."""
        return bool(self._idle_moves.max() >= _PATIENCE)

    def record(self, fit: ModelFit, *, has_grown: bool) -> bool:
        """Notes a kept move, which `has_grown` the model if it raised its price.

        Returns whether it is time to look for other causes than echoes. That is when echoes are getting nowhere, and
        when all diffuse power has fallen twice over, so that fainter causes may show.
        """
        left, is_diffuse = _leftover(fit)
        has_fallen, was_idle = left * _FALL < self._reached, self._idle_moves.max()
        # A part that holds only noise, or that got no ray, cannot progress. So it counts only while no part does.
        rays, before = _ray_counts(fit), self._rays
        self._rays, is_excused = rays, has_fallen | ((~is_diffuse | (rays <= before)) & has_fallen.any())
        weights = np.where(is_diffuse, 1, 0.5) * (1 if has_grown else _REARRANGING)
        self._idle_moves = np.where(is_excused, 0, self._idle_moves + weights)
        for link, own in zip(fit.model.links, has_fallen.reshape(-1, len(RayKind)), strict=True):
            start_counting(link.pair, anew=bool(own.any()))
        self._reached = np.where(has_fallen, left, self._reached)
        if is_diffuse.any() and (left * _FALL**2 < self._at_last_look)[is_diffuse].all():
            self._at_last_look = left
            return True
        return bool(was_idle < _PATIENCE / 2 <= self._idle_moves.max())


def is_much_quieter(fit: ModelFit, before: ModelFit) -> bool:
    """Whether the loudest part of the residual has fallen by what counts as progress."""
    return bool(_leftover(fit)[0].max() * _FALL < _leftover(before)[0].max())


def _ray_counts(fit: ModelFit) -> Array:
    """For each part of each link's residual: the rays of the kind that shows there."""
    return np.concatenate([np.bincount(link.rays.kinds, minlength=len(RayKind)) for link in fit.model.links])


def _leftover(fit: ModelFit) -> tuple[Array, Array]:
    """For each part of each link's residual: its power, and whether that is far above the noise."""
    noises = [link.noise for link in fit.model.links if link.noise]
    return np.concatenate([own.totals for own in noises]), np.concatenate([own.levels for own in noises]) > DIFFUSE
