"""Multiple signal classification."""

import math

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary, energy

_NOISE_EDGE = 1.5
"""A signal's eigenvalue passes the edge of the noise's (Marchenko and Pastur) by this factor, to allow for chance."""


@attrs.frozen
class Music(jf.ChannelEstimator):
    """Finds the responses that lie closest to the signal's subspace: over delay, and then for each path's directions.

    After Schmidt (IEEE Trans. Antennas Propag., 1986). The transmissions and RF chains are the snapshots for the
    delays. Where they are few, shifted sub-bands add more (Shan, Wax and Kailath, IEEE Trans. ASSP, 1985). The samples
    at each delay then have a subspace of one dimension at the BS and at the RIS. The options are those of `omp`.
    """

    oversampling: int = number_field(1024, whole=True, at_least=4)
    max_paths: int = number_field(4, whole=True, at_least=1)
    dynamic_range_db: float = number_field(30.0, above=0)

    def objection(self, setup: jf.Setup) -> str | None:
        if any(np.ptp(abs(band.pilots[:, band.used])) > 1e-6 * abs(band.pilots).max() for band in setup.bands):
            return "its snapshots need pilots of one power, on the same subcarriers in every transmission; use nomp"
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        reflected = self._paths(varying := PathDictionary(link, "varying"), link.band.used)
        return varying.estimate([*self._paths(PathDictionary(link, "static", reflected), link.band.used), *reflected])

    def _paths(self, part: PathDictionary, used: Array) -> list[Atom]:
        snapshots = part.values.reshape(len(part.values), -1)
        subspace = self._signal_subspace(snapshots, used, self.max_paths * len(part.ris_axes))
        # The least `‖E_nᴴ a‖` over the noise's subspace is the greatest `‖E_sᴴ a‖` over the signal's.
        spectrum = part.delay_axis.spectrum(subspace, padding=16)
        starts = spectrum.points(spectrum.maxima(subspace.shape[1]))
        delays, _ = part.delay_axis.zoomed(starts, spectrum.steps, subspace, self.oversampling)
        responses = part.delay_axis.response(delays)[:, used].T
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
        count = math.ceil((2 * most + 1) / snapshots.shape[1])
        shifts = np.arange(count) * max(len(used) // (3 * count), 1) * np.gcd.reduce(np.diff(used))
        rows = used[np.isin(used[:, None] + shifts, used).all(1)]
        if len(rows) <= 2 * most:
            rows, shifts = used, shifts[:1]
        matrix = np.hstack([snapshots[rows + shift] for shift in shifts])
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        noise_edge = np.median(values) * (1 + math.sqrt(min(matrix.shape) / max(matrix.shape)))
        order = np.clip((values**2 > _NOISE_EDGE * noise_edge**2).sum(), 1, most)
        order = min(order, (values > 1e-6 * values[0]).sum() or 1)
        subspace = np.zeros((len(snapshots), order), complex)
        subspace[rows] = vectors[:, :order]
        return subspace

    def _closest(self, axis: Axis, eigenvector: Array) -> Array:
        return axis.best_on_grid(eigenvector, self.oversampling)
