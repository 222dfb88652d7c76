"""Space-alternating generalised expectation-maximisation."""

import attrs
import numpy as np

from jrcup_framework.model import Array, number_field, wrap
from jrcup_framework.toolkit import Atom, Axis, PathDictionary

from ..pursuit import OffGridPursuit


@attrs.frozen
class Sage(OffGridPursuit):
    """Takes each path's own signal as the samples less all other paths, and searches one axis at a time for it.

    After Fleury, Tschudin, Heddergott, Dahlhaus and Pedersen (IEEE J. Sel. Areas Commun., 1999). Each M-step is a
    search over all delays, or over all directions at one array. The paths start by successive cancellation, and up to
    `iterations` over all of them follow each new one. The other options are those of `omp`.
    """

    iterations: int = number_field(10, whole=True, at_least=1)

    def improved(self, part: PathDictionary, atoms: list[Atom], settled: float) -> list[Atom]:
        cost = part.cost(part.residual(atoms))
        for _ in range(self.iterations):
            atoms = part.cycled(atoms, _maximisation_step)
            before, cost = cost, part.cost(part.residual(atoms))
            if before - cost < settled:
                break
        return atoms


def _maximisation_step(axis: Axis, column: Array, point: Array) -> Array:
    """The maximum of `|aᴴ c|² / |a|²` over the whole axis. The present point is a start too, so no step can lose."""
    guesses = axis.first_guesses(column)
    is_elsewhere = (abs(wrap(guesses - point, axis.periods)) > axis.lobes / 2).any(1)
    return axis.highest_peak(np.vstack([point, guesses[is_elsewhere]]), column)
