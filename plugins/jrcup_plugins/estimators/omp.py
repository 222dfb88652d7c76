"""Orthogonal matching pursuit, on a grid."""

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary


@attrs.frozen
class Omp(jf.ChannelEstimator):
    """Adds the atom that best matches the residual, fits all gains by least squares, and repeats. Atoms stay on a grid.

    This is OMP (Pati, Rezaiifar and Krishnaprasad, Asilomar, 1993). An atom is chosen one dimension at a time, as in
    the multidimensional OMP of Palacios, González-Prelcic and Rusu (2022). A surveyed RIS also has the polar dictionary
    of Cui and Dai (IEEE Trans. Commun., 2022), which gives the distance of a near UE.

    The grid has at least `oversampling` atoms in each main lobe. The pursuit ends at the noise, at `dynamic_range_db`
    under the strongest path, or with `max_paths` for each RIS and as many without one.
    """

    oversampling: int = number_field(128, whole=True, at_least=4)
    max_paths: int = number_field(4, whole=True, at_least=1)
    dynamic_range_db: float = number_field(30.0, above=0)

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        reflected = self._pursue(varying := PathDictionary(link, "varying"))
        return varying.estimate([*self._pursue(PathDictionary(link, "static", reflected)), *reflected])

    def _pursue(self, part: PathDictionary) -> list[Atom]:
        atoms: list[Atom] = []
        while len(atoms) < self.max_paths * len(part.ris_axes):
            residual = part.residual(atoms)
            atom = part.strongest(residual, self._best_match)
            if not part.stands_out(atom, residual, atoms, self.dynamic_range_db):
                break
            atoms = part.with_gains(part.with_riss_apart([*atoms, atom], self._best_match))
        return atoms

    def _best_match(self, axis: Axis, columns: Array) -> Array:
        return axis.best_on_grid(columns, self.oversampling)
