"""Second thoughts on the direct path. The start sees only strong paths, and so misses one that is obstructed."""

from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array, Channel, Place
from jrcup_framework.toolkit import (
    MARGIN,
    Evidence,
    LinkFit,
    LinkPaths,
    LinkTerm,
    PathKind,
    Paths,
    Residual,
    line_of_sight_costs,
    lobes_apart,
    surely_there,
)

_ALIAS_SHARE, _MAX_ALIASES = 0.02, 4
"""Of a path's energy: the other paths may make up this much of what an alias loses."""


def likeliest_rival(term: LinkTerm, found: LinkFit) -> tuple[int, float]:
    """The static echo that is likeliest to be the direct path, and the nats by which it trails the one taken for it."""
    samples, static = term.model.samples, np.flatnonzero(found.paths.kinds == PathKind.STATIC)
    if not term.direct or len(static) < 2:
        return 0, np.inf
    places, energies, strengths = found.paths.places[static], found.energies[static], found.strengths[static]
    band, sure = samples.band, surely_there(lobes_apart(samples, places[:, None], places), energies, strengths)
    variances = np.diag((band.resolution / band.delay_period) ** 2 / np.maximum(strengths, 1))
    powers = np.array([energies, abs(found.gains[static]) ** 2])
    costs = line_of_sight_costs(places[:, Place.DELAY] / band.delay_period, variances, powers, strengths, sure)
    behind = np.where(sure, costs - costs[0], np.inf)[1:]
    return int(static[1:][behind.argmin()]), float(behind.min())


class OtherDirectPath(NamedTuple):
    places: Array
    """(n, 3) its direction at the BS and its delay, then its aliases."""
    echoes: Paths

    @classmethod
    def of(cls, term: LinkTerm, found: LinkFit, residual: Residual, path: int) -> "OtherDirectPath":
        """The fitted `path` in exchange for the direct one."""
        *cosines, delay = found.paths.places[path, Place.AT_BS]
        aliases = residual.aliases(path, _ALIAS_SHARE, MARGIN, _MAX_ALIASES)[1:] if term.model.samples.rank > 1 else []
        echoes = [0, *(echo for echo in range(term.heard.sum(), len(found.gains)) if echo != path)]
        return cls(np.array([[*own, delay] for own in (cosines, *aliases)]), found.paths.take(echoes))

    def put_into(self, link: LinkPaths) -> LinkPaths:
        first, *others = link.evidence
        return link._replace(term=link.term._replace(echoes=self.echoes), evidence=[self._candidates(first), *others])

    def _candidates(self, link: Evidence) -> Evidence:
        rows = np.repeat(np.arange(len(link.vectors)), len(self.places))
        vectors = link.vectors[rows]
        vectors[:, Channel.DIRECT] = np.tile(self.places, (len(link.vectors), 1))
        return link._replace(vectors=vectors, roots=link.roots[rows], penalties=link.penalties[rows])
