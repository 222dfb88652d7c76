"""The paper's Algorithm 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import too_few_measurements

from .shift_invariance import StructureError, axis_solvers


@attrs.frozen
class TensorEsprit(jf.ChannelEstimator):
    """Search-free tensor ESPRIT, for Kronecker beams with shift-invariant factors.

    The channel summed over the transmissions is a rank-two tensor over (subcarrier, y, z). Each column of
    its CP factors gives one frequency, so a path's parameters stay paired. The reflected path is the one
    whose gain varies over the transmissions, and those gains give `ϑ` in the same way.
    """

    handles_several_riss: ClassVar[bool] = False
    cp_iterations: int = number_field(50, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        if reason := too_few_measurements(setup):
            return reason
        for name, apertures in (("combiner", setup.bs_apertures), ("RIS profiles", [setup.ris_aperture])):
            try:
                for aperture in apertures:
                    axis_solvers(aperture)
            except StructureError as error:
                return f"the beams of the {name} {error}; use somp or matched-search, which take any beams"
        for band in setup.bands:
            if not band.pilots[:, band.used].all() or len(_neighbours(band.used)[0]) < 2:
                return "it needs pilots on the same subcarriers in every transmission, three of them evenly spaced"
        return None

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        used = link.band.used
        channel = link.samples[:, used] / link.pilots[:, used, None]
        channel /= abs(channel).max() or 1.0
        bs_y, bs_z = axis_solvers(link.bs)
        first, step = _neighbours(used)
        over_band, over_y, over_z = self._factors(channel.sum(0).reshape(-1, bs_y.beams, bs_z.beams), first)
        cycles = np.angle(np.vecdot(over_band[first].T, over_band[first + 1].T)) / (2 * np.pi)
        delays = -cycles % 1 / (step * link.band.spacing)
        cosines = np.array([[bs_y.cosine(over_y[:, path]), bs_z.cosine(over_z[:, path])] for path in range(2)])

        atoms = link.band.response(delays)[:, used, None] * link.bs.response(cosines)[:, None]
        gains = np.linalg.lstsq(atoms.reshape(2, -1).T, channel.reshape(len(channel), -1).T)[0]
        direct, reflected = np.argsort(gains.std(1) * np.linalg.norm(atoms, axis=(1, 2)))
        ris_y, ris_z = axis_solvers(link.ris)
        # The CP decomposition of a matrix at rank one is its first singular pair.
        left, _, right = np.linalg.svd(gains[reflected].reshape(ris_y.beams, ris_z.beams))
        return jf.ChannelEstimate(
            direct_cosines=cosines[direct],
            direct_delay=delays[direct],
            reflected_cosines=cosines[reflected],
            reflected_delay=delays[reflected],
            ris_cosines=np.array([ris_y.cosine(left[:, 0]), ris_z.cosine(right[0])]),
        )

    def _factors(self, tensor: Array, first: Array) -> list[Array]:
        """The rank-two CP factors, by alternating least squares from a start that is exact without noise."""
        from tensorly.cp_tensor import CPTensor
        from tensorly.decomposition import parafac

        unfolded = tensor.reshape(len(tensor), -1)
        subspace = np.linalg.svd(unfolded, full_matrices=False)[0][:, :2]
        over_band = subspace @ np.linalg.eig(np.linalg.lstsq(subspace[first], subspace[first + 1])[0])[1]
        left, values, right = np.linalg.svd(np.linalg.lstsq(over_band, unfolded)[0].reshape(2, *tensor.shape[1:]))
        start = [over_band * values[:, 0], left[:, :, 0].T, right[:, 0].T]
        misfit = np.linalg.norm(tensor - np.einsum("kr,yr,zr->kyz", *start))
        if misfit <= 1e-12 * np.linalg.norm(tensor):
            return start
        try:
            # parafac may change what it is given.
            with _numpy_backend():
                copy = CPTensor((np.ones(2), [factor.copy() for factor in start]))
                factors = parafac(tensor, 2, n_iter_max=self.cp_iterations, init=copy, tol=1e-8).factors
        except np.linalg.LinAlgError:
            return start
        return factors if np.isfinite(np.concatenate(factors)).all() else start


@contextmanager
def _numpy_backend() -> Iterator[None]:
    """For this thread alone. tensorly's own context would leave the thread's back end as every thread's default."""
    import tensorly

    if (before := tensorly.get_backend()) == "numpy":
        yield
        return
    tensorly.set_backend("numpy", local_threadsafe=True)
    try:
        yield
    finally:
        tensorly.set_backend(before, local_threadsafe=True)


def _neighbours(used: Array) -> tuple[Array, int]:
    """Which of the used subcarriers have a successor at the smallest distance, and that distance."""
    gaps = np.diff(used)
    step = int(np.gcd.reduce(gaps))
    return np.flatnonzero(gaps == step), step
