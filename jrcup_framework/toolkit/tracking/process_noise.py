"""The density of each UE's white acceleration, as it is given or as a track shows it."""

from collections.abc import Sequence

import numpy as np

from ...model.fields import Array
from .state import StateSpace
from .walk import Step, Walk, accelerations

_USUAL, _USUAL_COUNT = np.array([0.3, 0.3, 0.01]), 0.2
"""In m²/s³: that of someone who walks on a floor. It counts as a fifth of one measured acceleration."""
_SHARED = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
"""The two axes along the floor share one density."""
_MEMORY = 0.8
"""Of what is known from captures that have left the filter's window: the share that stays each time more leave."""


class ProcessNoise:
    """Unless it is given, it is estimated by maximum marginal likelihood, with the fixed point of MacKay (1992).

    The new density is the fitted accelerations' energy over the number of them that the measurements determine.
    """

    def __init__(self, given: Array | None, space: StateSpace) -> None:
        self.is_given, self._space, ue_count = given is not None, space, space.setup.ue_count
        self.density = np.tile(_USUAL if given is None else given, (ue_count, 1))
        """(U, 3) in m²/s³."""
        self._earlier = np.zeros((2, ue_count, 3))

    def learn(self, walk: Walk, steps: Sequence[Step], leaving: int = 0) -> None:
        """From a walk that was fitted with the present density. Its first `leaving` steps will not be seen again."""
        if self.is_given:
            return
        noises, left = accelerations(walk.transitions, walk.states), walk.chain.variances_of(walk.transitions)
        moving, is_smooth = self._space.rates.stop, np.array([not own.turn and own.interval > 0 for own in steps])
        sums = np.array([noises**2, (1 - left).clip(0, 1)])[..., : 2 * moving].reshape(2, len(steps), 2, moving).sum(2)
        sums = (sums[..., : self.density.size] * is_smooth[:, None]).reshape(2, len(steps), -1, 3)
        sums[0] *= self.density
        energies, counts = (self._earlier + sums.sum(1)) @ _SHARED
        self.density = (energies + _USUAL_COUNT * _USUAL) / (counts + _USUAL_COUNT)
        if leaving:
            self._earlier = _MEMORY * self._earlier + sums[:, :leaving].sum(1)
