"""The periodogram: zero-padded transforms, with parabolic interpolation between their bins."""

from itertools import product
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary


@attrs.frozen
class Fft(jf.ChannelEstimator):
    """The highest peak of zero-padded transforms over the subcarriers and over the elements of each array.

    It finds one plane wave by way of each RIS, and the direct path. The search is the coarse one of Rife and Boorstyn
    (IEEE Trans. Inf. Theory, 1974), as Keykhosravi, Keskin, Seco-Granados and Wymeersch (IEEE ICC, 2021) apply it to a
    RIS. There are `padding` bins in a main lobe, of which only those near a peak are worked out. A parabola through
    the nearest bins places the peak.
    """

    handles_any_antennas: ClassVar[bool] = True

    padding: int = number_field(16, whole=True, at_least=2, at_most=64)

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        return PathDictionary(link, polar=False).estimate(
            PathDictionary.pursued(link, self._one_path_each, polar=False)
        )

    def _one_path_each(self, part: PathDictionary) -> list[Atom]:
        """The strongest first, and each is subtracted before the next is sought."""
        atoms: list[Atom] = []
        while unheard := [ris for ris in part.ris_axes if all(atom.ris != ris for atom in atoms)]:
            residual = part.residual(atoms)
            if not part.stands_out(atom := part.strongest(residual, self._peak, unheard), residual):
                break
            atoms = part.with_riss_apart([*atoms, atom], self._peak)
        return atoms

    def _peak(self, axis: Axis, columns: Array) -> Array:
        peak, bins = axis.best_on_grid(columns, self.padding), np.diag(axis.lobes / self.padding)[axis.lobes > 0]
        offsets = np.array(list(product((-1, 0, 1), repeat=len(bins))))
        return peak + _vertex(offsets, np.sqrt(axis.power(peak + offsets @ bins, columns))) @ bins


def _vertex(offsets: Array, heights: Array) -> Array:
    """(d,) the maximum of the paraboloid `c + g·x + x·H·x / 2` through `heights` (m,) at the `offsets` (m, d)."""
    count, size = offsets.shape
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(count, -1) / 2
    terms = np.linalg.lstsq(np.column_stack([np.ones(count), offsets, squares]), heights)[0]
    _, gradient, hessian = np.split(terms, [1, 1 + size])
    return -(np.linalg.pinv(hessian.reshape(size, size)) @ gradient).clip(-1, 1)
