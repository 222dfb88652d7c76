"""What the greedy baselines share: their options, and the loop that adds one path after another."""

from abc import abstractmethod
from typing import ClassVar

import attrs

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field
from jrcup_framework.toolkit import Atom, Axis, PathDictionary

_SETTLED = 0.01
"""A round that gains fewer nats has moved no path by a noticeable part of its std."""
_WORTH_A_ROUND = 0.05
"""Of what the newest path gained. While more paths are to come, a round that gains less is the last."""
_FEW_PATHS, _LITTLE = 8, 0.1
"""Beyond so many paths, they are improved only once the residual's log has fallen by so much. Until then, the new ones
have hardly moved the others."""


@attrs.frozen
class Pursuit(jf.ChannelEstimator):
    """Adds the atom that best matches the residual, improves all atoms, and repeats until only noise is left."""

    handles_any_antennas: ClassVar[bool] = True

    oversampling: int = number_field(64, whole=True, at_least=4)
    """The atoms of the grid in each main lobe."""
    max_paths: int = number_field(25, whole=True, at_least=1)
    """On each hop, as `auto` has: so many without a RIS, and twice as many for each RIS."""
    dynamic_range_db: float = number_field(120.0, above=0)
    """No path is added that lies so far under the strongest of its kind."""

    def objection(self, setup: jf.Setup) -> str | None:
        return PathDictionary.objection(setup)

    def best_match(self, axis: Axis, columns: Array) -> Array:
        return axis.best_on_grid(columns, self.oversampling)

    def pursue(self, part: PathDictionary) -> list[Atom]:
        atoms, cost = list[Atom](), part.cost(part.values)
        improved_at = cost
        while len(atoms) < part.room(self.max_paths):
            residual = part.residual(atoms)
            atom = part.strongest(residual, self.best_match)
            if not part.stands_out(atom, residual, atoms, self.dynamic_range_db):
                break
            before, cost = cost, part.cost(residual - part.signal([atom]))
            if len(atoms) < _FEW_PATHS or improved_at - cost > _LITTLE * residual.size:
                atoms = self.improved(part, [*atoms, atom], max(_WORTH_A_ROUND * (before - cost), _SETTLED))
                improved_at = cost = part.cost(part.residual(atoms))
            else:
                atoms = part.with_gains([*atoms, atom])
        return atoms

    @abstractmethod
    def improved(self, part: PathDictionary, atoms: list[Atom], settled: float) -> list[Atom]:
        """All atoms after the newest has joined them. No round need follow one that gains under `settled` nats."""


@attrs.frozen
class OffGridPursuit(Pursuit):
    """A pursuit whose atoms leave the grid, and are improved one at a time against the samples less all others."""

    def estimate(self, link: jf.Link) -> jf.ChannelEstimate:
        atoms = PathDictionary.pursued(link, lambda part: self.improved(part, self.pursue(part), _SETTLED))
        whole = PathDictionary(link)
        # A RIS's path has a static share too, which helps only where no static echo is there to pull at it.
        has_static_echoes = sum(atom.ris is None for atom in atoms) > 1
        return whole.estimate(atoms if has_static_echoes else self.improved(whole, atoms, _SETTLED))
