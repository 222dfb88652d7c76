"""Orthogonal matching pursuit, on a grid."""

import attrs

import jrcup_framework as jf
from jrcup_framework.model import number_field
from jrcup_framework.toolkit import Atom, PathDictionary

from ..pursuit import Pursuit


@attrs.frozen
class Omp(Pursuit):
    """Adds the atom that best matches the residual, fits all gains by least squares, and repeats. Atoms stay on a grid.

    This is OMP (Pati, Rezaiifar and Krishnaprasad, Asilomar, 1993). An atom is placed one dimension at a time, as in
    the multidimensional OMP of Palacios, González-Prelcic and Rusu (2022). A surveyed RIS also has the polar dictionary
    of Cui and Dai (IEEE Trans. Commun., 2022), which gives the distance of a near UE.

    The grid has `oversampling` atoms in each main lobe. The pursuit ends when the next atom does not stand out from the
    noise, lies `dynamic_range_db` under the strongest, or would be more than `max_paths` on a hop.
    """

    oversampling: int = number_field(128, whole=True, at_least=4)

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        return PathDictionary(link).estimate(PathDictionary.pursued(link, self.pursue))

    def improved(self, part: PathDictionary, atoms: list[Atom], settled: float) -> list[Atom]:
        return part.with_gains(part.with_riss_apart(atoms, self.best_match))
