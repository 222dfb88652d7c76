"""The periodogram: zero-padded FFTs, with parabolic interpolation between their bins."""

from itertools import product

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary


@attrs.frozen
class Fft(jf.ChannelEstimator):
    """The highest peak of zero-padded FFTs over the subcarriers, the BS's elements and each RIS's elements.

    It finds one plane wave by way of each RIS, and the direct path. The search is the coarse one of Rife and Boorstyn
    (IEEE Trans. Inf. Theory, 1974), as Keykhosravi, Keskin, Seco-Granados and Wymeersch (IEEE ICC, 2021) apply it to a
    RIS. Each FFT has at least `padding` bins in a main lobe, and a parabola through the nearest bins places the peak.
    """

    padding: int = number_field(16, whole=True, at_least=2, at_most=64)

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        varying = PathDictionary(link, "varying", polar=False)
        reflected = self._one_path_each(varying)
        direct = self._one_path_each(PathDictionary(link, "static", reflected, polar=False))
        return varying.estimate([*direct, *reflected])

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
        spectrum = axis.spectrum(columns, self.padding)
        bins, is_measured = spectrum.maxima(), axis.lobes > 0
        offsets = np.array(list(product(*[(-1, 0, 1) if measured else (0,) for measured in is_measured])))
        around = np.sqrt(spectrum.power[tuple(((bins[:, None] + offsets) % spectrum.power.shape).T)])
        peaks = bins.astype(float)
        peaks[:, is_measured] += _vertices(offsets[:, is_measured], around)
        points = spectrum.points(peaks)
        return points[axis.power(points, columns).argmax()]


def _vertices(offsets: Array, heights: Array) -> Array:
    """(n, d) the maxima of the paraboloids `c + g·x + x·H·x / 2` through `heights` (m, n) at the `offsets` (m, d)."""
    count, size = offsets.shape
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(count, -1) / 2
    terms = np.linalg.lstsq(np.column_stack([np.ones(count), offsets, squares]), heights)[0].T
    _, gradients, hessians = np.split(terms, [1, 1 + size], axis=1)
    return -(np.linalg.pinv(hessians.reshape(-1, size, size)) @ gradients[..., None])[..., 0].clip(-1, 1)
