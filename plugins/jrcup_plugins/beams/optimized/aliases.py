"""How much any other direction looks like those of a region, as a function of the beams."""

import numpy as np

from jrcup_framework.model import AnyArray, Array, wrap
from jrcup_framework.toolkit import energy

from ..regions import OUTSIDE_THE_LOBE, SAFE_GAP

_PROBES = 24
_LEAST_DENSITY, _MOST_DENSITY, _MANY_POINTS = 2, 5, 50
"""Points in a main lobe, and along an axis. A large array has so many lobes that it gets the sparser grid."""


class AliasPenalty:
    """About `log(1 / gap)` while the smallest gap `1 − |correlation|²` is under `SAFE_GAP`, and flat above.

    The gap is taken between a probe's normalised response and that of every direction within `radius` that
    lies outside its main lobe. The SNR needed to tell the two apart is inverse to it.
    """

    def __init__(self, array: AnyArray, probes: Array, radius: float) -> None:
        probes = probes[:: max(len(probes) // _PROBES, 1)]
        self._shape, self._probes = array.shape, array.steering(probes)
        widths, reach = 1 / (array.spacing * np.array(array.shape)), min(radius, 0.5 / array.spacing)
        lobes = 2 * reach / widths
        counts = np.clip(_MANY_POINTS, _LEAST_DENSITY * lobes, _MOST_DENSITY * lobes).astype(int) + 3
        axes = [
            np.linspace(-reach, reach, n) if size > 1 else np.zeros(1)
            for n, size in zip(counts, array.shape, strict=True)
        ]
        self._along_y, self._along_z = (
            np.exp(2j * np.pi * array.spacing * np.outer(axis, np.arange(size)))
            for axis, size in zip(axes, array.shape, strict=True)
        )
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
        apart = np.linalg.norm(wrap(grid - probes[:, None], 1 / array.spacing) / widths, axis=2) > OUTSIDE_THE_LOBE
        self._rivals = apart & (np.linalg.norm(grid, axis=1) <= radius)

    def cost(self, weights: Array) -> tuple[float, Array]:
        """For weights (outputs, elements), with the gradient by their conjugate."""
        field = self._along_y @ weights.reshape(-1, *self._shape) @ self._along_z.T
        others, probes = field.reshape(len(weights), -1), weights @ self._probes.T
        other_norms, probe_norms = (energy(x.T) + 1e-12 for x in (others, probes))
        overlaps, norms = probes.conj().T @ others, np.outer(probe_norms, other_norms)
        likeness = (overlaps.real**2 + overlaps.imag**2) / norms
        closeness = self._rivals * SAFE_GAP / (1 + 1e-6 - likeness)
        # Fourth powers make the sum a smooth maximum.
        terms = np.square(np.square(closeness))
        total = len(terms) + terms.sum()
        slopes = terms * closeness / (SAFE_GAP * total)
        mixed, with_itself = slopes * overlaps / norms, slopes * likeness
        by_others = probes @ mixed - others * (with_itself.sum(0) / other_norms)
        by_probes = others @ mixed.conj().T - probes * (with_itself.sum(1) / probe_norms)
        gradient = self._along_y.conj().T @ by_others.reshape(field.shape) @ self._along_z.conj()
        return float(np.log(total / len(terms)) / 4), gradient.reshape(weights.shape) + by_probes @ self._probes.conj()
