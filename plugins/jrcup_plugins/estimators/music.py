"""Multiple signal classification."""

import math
from functools import partial
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Band, number_field
from jrcup_framework.toolkit import TINY, Atom, Axis, PathDictionary, delay_peaks, delay_spectrum, energy, triangle_of

_NOISE_EDGE = 1.5
"""A signal's eigenvalue passes the edge of the noise's (Marchenko and Pastur) by this factor, to allow for chance."""
_PADDING, _MOST_VALUES = 16, 2**20
"""The points of the spectrum in each main lobe, and the most numbers that the sub-bands hold together."""


@attrs.frozen
class Music(jf.ChannelEstimator):
    """Finds the responses that lie closest to the signal's subspace: over delay, and then for each path's directions.

    After Schmidt (IEEE Trans. Antennas Propag., 1986). The transmissions and RF chains are the snapshots for the
    delays. Echoes are coherent, so shifted sub-bands (Shan, Wax and Kailath, IEEE Trans. ASSP, 1985) and their mirror
    images (Pillai and Kwon, IEEE Trans. ASSP, 1989) add more. They are shorter than the band by the share `smoothing`.
    The samples at each delay then have a subspace of one dimension at each array. The other options are those of `omp`.
    """

    handles_any_antennas: ClassVar[bool] = True

    oversampling: int = number_field(1024, whole=True, at_least=4)
    max_paths: int = number_field(25, whole=True, at_least=1)
    dynamic_range_db: float = number_field(120.0, above=0)
    smoothing: float = number_field(0.25, at_least=0, at_most=0.75)

    def objection(self, setup: jf.Setup) -> str | None:
        if any(np.ptp(abs(band.pilots[:, band.used])) > 1e-6 * abs(band.pilots).max() for band in setup.bands):
            return "its snapshots need pilots of one power, on the same subcarriers in every transmission; use nomp"
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        return PathDictionary(link).estimate(PathDictionary.pursued(link, partial(self._paths, link.band)))

    def _paths(self, band: Band, part: PathDictionary) -> list[Atom]:
        snapshots, used = part.values.reshape(len(part.values), -1), band.used
        subspace = self._signal_subspace(snapshots, used, part.room(self.max_paths))
        # The least `‖E_nᴴ a‖` over the noise's subspace is the greatest `‖E_sᴴ a‖` over the signal's.
        axis = part.delay_axis
        spectrum = energy(delay_spectrum(band, subspace, _PADDING)) + TINY
        peaks = delay_peaks(band, spectrum, spectrum.max(), subspace.shape[1])
        delays, _ = axis.zoomed(np.array([peak.place for peak in peaks]), subspace, self.oversampling)
        responses = axis.response(delays)[:, used].T
        amplitudes = np.linalg.lstsq(responses, snapshots[used])[0]
        atoms: list[Atom] = []
        for index in np.argsort(-energy(amplitudes)):
            separated = np.zeros(snapshots.shape, complex)
            separated[used] = np.outer(responses[:, index], amplitudes[index])
            separated, riss = separated.reshape(part.values.shape), list(part.ris_axes)
            # The paths of two RISs may share a delay.
            while riss:
                atom = part.strongest_at(delays[index], separated, self._closest, riss)
                if not part.stands_out(atom, part.residual(atoms), atoms, self.dynamic_range_db):
                    break
                atoms.append(atom)
                riss.remove(atom.ris)
                separated = separated - part.signal([atom])
        return atoms

    def _signal_subspace(self, snapshots: Array, used: Array, most: int) -> Array:
        """(K, n) for up to `most` paths, with zeros on the subcarriers that it leaves out."""
        stride, reach = np.gcd.reduce(np.diff(used)), int(self.smoothing * len(used))
        count = min(reach + 1, max(_MOST_VALUES // snapshots.size, 1))
        shifts = np.unique(np.linspace(0, reach, count).round().astype(int)) * stride
        rows = used[np.isin(used[:, None] + shifts, used).all(1)]
        if 2 * len(rows) < len(used):
            # Gaps in the band leave too little that all sub-bands share.
            rows, shifts = used, shifts[:1]
        matrix = np.hstack([snapshots[rows + shift] for shift in shifts])
        if self.smoothing and np.ptp(rows + rows[::-1]) == 0:
            matrix = np.hstack([matrix, matrix[::-1].conj()])
        vectors, values, _ = np.linalg.svd(triangle_of(matrix.T).T, full_matrices=False)
        noise_edge = np.median(values) * (1 + math.sqrt(min(matrix.shape) / max(matrix.shape)))
        order = np.clip((values**2 > _NOISE_EDGE * noise_edge**2).sum(), 1, min(most, max(len(rows) // 2, 1)))
        order = min(order, (values > 1e-6 * values[0]).sum() or 1)
        subspace = np.zeros((len(snapshots), order), complex)
        subspace[rows] = vectors[:, :order]
        return subspace

    def _closest(self, axis: Axis, eigenvector: Array) -> Array:
        return axis.best_on_grid(eigenvector, self.oversampling)
