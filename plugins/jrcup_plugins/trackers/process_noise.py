"""The density of each UE's white acceleration, as it is given or as a track shows it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array
from jrcup_framework.toolkit import StateSpace, Step, Walk, accelerations

_USUAL, _USUAL_COUNT = np.array([0.3, 0.3, 0.01]), 0.2
"""In m²/s³: that of someone who walks on a floor. It counts as a fifth of one measured acceleration."""
_SHARED = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
"""The two axes along the floor share one density."""
_MEMORY = 0.8
"""Of what is known from captures that have left the filter's window: the share that stays each time more leave."""


class ProcessNoise(NamedTuple):
    """Unless it is given, it is estimated by maximum marginal likelihood, with the fixed point of MacKay (1992).

    The new density is the fitted accelerations' energy over the number of them that the measurements determine.
    """

    density: Array
    """(U, 3) in m²/s³."""
    is_given: bool
    earlier: Array | float = 0.0
    """(2, U, 3) that energy and that number, from the steps that have left the window."""

    @classmethod
    def of(cls, given: Array | None, ue_count: int) -> "ProcessNoise":
        return cls(np.tile(_USUAL if given is None else given, (ue_count, 1)), given is not None)

    def learnt(self, space: StateSpace, walk: Walk, steps: Sequence[Step], leaving: int = 0) -> "ProcessNoise":
        """From a walk that was fitted with the present density. Its first `leaving` steps will not be seen again."""
        if self.is_given:
            return self
        noises, left = accelerations(walk.transitions, walk.states), walk.chain.variances_of(walk.transitions)
        moving, is_smooth = (
            space.rates.stop,
            np.array([not (step.turn or step.jump) and step.interval > 0 for step in steps]),
        )
        sums = np.array([noises**2, (1 - left).clip(0, 1)])[..., : 2 * moving].reshape(2, len(steps), 2, moving).sum(2)
        sums = (sums[..., space.velocities] * is_smooth[:, None]).reshape(2, len(steps), -1, 3)
        sums[0] *= self.density
        energies, counts = (self.earlier + sums.sum(1)) @ _SHARED
        earlier = _MEMORY * self.earlier + sums[:, :leaving].sum(1) if leaving else self.earlier
        return ProcessNoise((energies + _USUAL_COUNT * _USUAL) / (counts + _USUAL_COUNT), False, earlier)
