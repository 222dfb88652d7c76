"""The scene of one capture as a problem: its factors, its unknowns, and the room that holds its devices."""

import copy
from collections.abc import Sequence

import numpy as np

from ...model.fields import Array
from ...model.parameters import Parameters
from ...model.routes import SCATTERERS, WALLS
from ...model.setup import Setup
from .evidence import Evidence
from .factors import Believed, PathFactor, Rows, SceneFactor


class SceneProblem:
    """Minimises `Σ_links |A (measured − implied)|²` with the priors and constraints, where `AᵀA` is the information.

    Args:
        links: Each with the paths that are to count, on their routes.
        scene: The parameters, if they are not just the set-up's, as with further walls.
        beliefs: What earlier captures have shown.
    """

    def __init__(
        self,
        setup: Setup,
        links: Sequence[Evidence],
        scene: Parameters | None = None,
        beliefs: Sequence[Believed] = (),
        *,
        tolerant: bool = False,
    ) -> None:
        self.setup, self.paths, self.beliefs = setup, PathFactor(setup, links, tolerant=tolerant), beliefs
        told = setup.parameters if scene is None else scene
        self.located = self.paths.routes_in(told).reached(self.paths.measured)
        """Marks the entries of the scene that any path depends on."""
        # To hold an entry whose prior is correlated with others would take it as exact.
        is_tied = np.isfinite(told.std) & (told.correlation is not None)
        for belief in beliefs:
            is_tied[belief.entries(told)] = True
        idle = told.free & ~self.located & ~is_tied
        self.start = told.holding(idle) if idle.any() else told
        """The scene as the receiver is told it. What no path depends on is held."""
        self.devices = in_room(setup, told)
        """(U + R, 3) where the positions of the UEs and the RISs stand in the scene's vector."""
        self.positions = np.concatenate(
            [self.devices, told.index("bs_positions")[: setup.bs_count * (not setup.monostatic)]]
        )
        """The same, and then the BSs'."""
        self.is_feature = np.arange(len(told.free)) >= len(told.free) - told[WALLS].size - told[SCATTERERS].size
        """Marks the entries of the walls and the scatterers."""
        self.headings = np.zeros(len(told.free), bool)
        """Marks the angles of the UEs' and the BSs' arrays. Where those stay open, the positions may still be known."""
        for name in {"ue_orientations", "bs_orientations"} & told.keys():
            told.part(name, self.headings)[...] = True

    @property
    def links(self) -> Sequence[Evidence]:
        """The measured paths."""
        return self.paths.links

    @property
    def factors(self) -> list[SceneFactor]:
        """The paths, the user's constraints and any beliefs."""
        return [self.paths, *self.setup.constraints, *self.beliefs]

    def with_links(self, links: Sequence[Evidence]) -> "SceneProblem":
        """For other values of the same paths, on the same routes."""
        other = copy.copy(self)
        other.paths = self.paths.with_links(links)
        return other

    @property
    def redundancy(self) -> int:
        """The number of measurements and priors beyond that of the unknowns."""
        return sum(link.measurements for link in self.links) + len(self.start.prior_root) - int(self.start.free.sum())

    def scene(self, vector: Array) -> Parameters:
        """The scene's parameters with the values of `vector`, except for what is known exactly."""
        return self.start.at(np.where(self.start.std > 0, vector, self.start.mean))


def in_room(setup: Setup, scene: Parameters) -> Array:
    """(U + R, 3) where the positions of the devices that the room holds stand in the scene's vector."""
    return np.concatenate([scene.index("ue_positions"), scene.index("ris_positions")[: setup.ris_count]])


def ranges_of(setup: Setup, scene: Parameters, positions: Array) -> Array:
    """(n, 1) in m, of some `positions` (n, 3) from the first BS; or from the RIS, if the BS is the UE itself."""
    anchor = scene["ris_positions" if setup.monostatic else "bs_positions"][0]
    return np.linalg.norm(positions - anchor, axis=1, keepdims=True) + 1e-9


def beyond_room(setup: Setup, scene: Parameters) -> Array:
    """How far each coordinate of one or many scenes lies beyond the room, in the layout of their vectors."""
    excess = np.zeros(scene.vector.shape)
    if setup.room is not None:
        positions, (low, high) = scene.vector[..., (devices := in_room(setup, scene))], setup.room
        excess[..., devices] = positions - np.minimum(np.maximum(positions, low), high)
    return excess * scene.free


class InRoom(SceneFactor):
    """The room's walls push a device back, with a `stiffness` in 1/m."""

    def __init__(self, setup: Setup, stiffness: float) -> None:
        self._setup, self._stiffness = setup, stiffness

    def linearise(self, scene: Parameters) -> Rows:
        inward = -self._stiffness * beyond_room(self._setup, scene)[scene.free]
        return Rows(inward, np.diag(self._stiffness * (inward != 0)))
