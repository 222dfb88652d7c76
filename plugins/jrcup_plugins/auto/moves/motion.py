"""The move that gives a Doppler shift to the rays that show one, and takes it from those that do not."""

from collections.abc import Iterator

import attrs
import numpy as np

from jrcup_framework.model import Array, Ray
from jrcup_framework.toolkit import (
    LINEAR,
    PENALTY_OF_A_SHIFT,
    TINY,
    ModelFit,
    Move,
    RayKind,
    fitted_effects,
    labelled,
    measured_shifts,
)

_FEWEST_TRANSMISSIONS = 5
"""The gains of fewer hold no more than a path's own gain, `ϑ` and the static part."""


@attrs.frozen
class Motion:
    """Without `direct_moves`, the direct path's shift is left to the effect that stands for the oscillators."""

    direct_moves: bool

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        rays, setup = fit.model.rays, fit.model.setup
        # A RIS's straight path has only one shift, which is that of its inbound ray.
        may_move = ~rays.is_line_of_sight | rays.is_reference | ((rays.kinds == RayKind.STATIC) & self.direct_moves)
        if len(setup.ris_profiles) < _FEWEST_TRANSMISSIONS or not may_move.any():
            return
        # The effects are held, which is far quicker. The move's score and its fit then free them.
        held_effects = attrs.evolve(fit.model, effects=labelled(fitted_effects(fit.model), ()), values={})
        _, rows, values, covariance = measured_shifts(held_effects, [may_move])
        held, needed, width = (
            rays.places[rows, Ray.DOPPLER],
            _without_needless(values, covariance),
            setup.doppler_resolution,
        )
        if ((needed == 0) != (held == 0)).any():
            places, reach = rays.places.copy(), LINEAR * width
            places[rows, Ray.DOPPLER] = np.where(needed == 0, 0, np.clip(needed * width, held - reach, held + reach))
            yield Move("motion", fit.model.with_rays(rays._replace(places=places)))


def _without_needless(shifts: Array, covariance: Array) -> Array:
    """The shifts once those that do not bring their penalty are held at 0, cheapest first."""
    moves = np.ones(len(shifts), bool)
    while moves.any():
        losses = np.where(moves, shifts**2 / (2 * abs(covariance.diagonal()) + TINY), np.inf)
        if losses[cheapest := losses.argmin()] > PENALTY_OF_A_SHIFT:
            break
        pull = covariance[cheapest] / (covariance[cheapest, cheapest] + TINY)
        shifts, covariance = shifts - pull * shifts[cheapest], covariance - np.outer(pull, covariance[cheapest])
        moves[cheapest] = False
    return shifts * moves
