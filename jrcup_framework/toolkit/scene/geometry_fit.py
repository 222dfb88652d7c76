"""Weighted least squares from all links' channel parameters to one scene."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ...model.headings import Sighting, with_headings
from ...model.layout import Channel
from ...model.links import LinkMap, channel_periods
from ...model.parameters import Parameters
from ...model.setup import Setup
from ..fitting import Linearisation, fit
from ..information import Measured, covariance_from_root
from .evidence import Evidence

_EXACT = 1e-4
"""A squared misfit, in standard deviations, that is not worth a step."""


class Point(NamedTuple):
    """The problem linearised at one scene."""

    scene: Parameters
    residual: Array
    """Measured less implied values in standard deviations: the links' L m, then one for each prior."""
    jacobian: Array
    """(rows of `residual`, free entries of the scene)"""
    implied: Array
    facing: Array
    converged: bool = True

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)


def link_periods(setup: Setup, links: Sequence[Evidence]) -> Array:
    """(L, 14 or 20) what each link's channel parameters are known modulo."""
    return np.reshape([channel_periods(setup, link.ue, link.ris) for link in links], (len(links), setup.channel_size))


class GeometryFit:
    """Minimises `Σ_links |A (η̂ − η(ξ))|²` with the priors, where `AᵀA` is the information of a link's candidate."""

    def __init__(self, setup: Setup, links: Sequence[Evidence]) -> None:
        self.setup, self.links = setup, links
        self.map = LinkMap(setup, [(link.bs, link.ue, link.ris) for link in links])
        self.located = self.map.reached([link.direct_found for link in links], [link.reflected_found for link in links])
        self.start = setup.parameters if self.located.all() else setup.parameters.holding(~self.located)
        """The scene as the receiver is told it. What no link depends on is held."""
        self.bs_positions = setup.bs_positions[self.map.bss]
        self.devices = np.concatenate([self.start.index("ue_positions"), self.start.index("ris_positions")])
        """(U + R, 3) where the positions of the UEs and the RISs stand in the scene's vector."""
        self.headings = np.zeros(len(self.start.vector), bool)
        """Marks the angles of the UEs' arrays. Where the paths leave them open, the positions may still be known."""
        if "ue_orientations" in self.start:
            self.start.part("ue_orientations", self.headings)[...] = True
        self.size = max(link.vectors.shape[1] for link in links)
        self.periods = link_periods(setup, links)

    @cached_property
    def redundancy(self) -> int:
        """The number of measurements and priors beyond that of the unknowns."""
        return sum(link.measurements for link in self.links) + len(self.start.prior_root) - int(self.start.free.sum())

    @cached_property
    def has_closed_form(self) -> bool:
        """Whether there is one RIS, and a link that measures both paths in full: the paper's problem."""
        in_full = self.setup.measurable.all() and any(link.complete for link in self.links)
        return bool(in_full and not self.setup.other_riss)

    def scene(self, vector: Array) -> Parameters:
        """The scene's parameters with the values of `vector`, except for what is known exactly."""
        return self.start.at(np.where(self.start.std > 0, vector, self.start.mean))

    def select(self, choice: Sequence[int]) -> Measured:
        """The measurements of one candidate from each link, by their indices in `choice`."""
        vectors, roots = np.zeros((len(choice), self.size)), np.zeros((len(choice), self.size, self.size))
        for row, (link, index) in enumerate(zip(self.links, choice, strict=True)):
            size = link.vectors.shape[1]
            vectors[row, :size], roots[row, :size, :size] = link.vectors[index], link.roots[index]
        return Measured(vectors, roots)

    def turned(self, scene: Parameters, measured: Measured) -> Parameters:
        """The scene with each UE's array turned to where it sees the `measured` directions."""
        sightings = (
            Sighting(link.bs, link.ue, link.ris, own[: link.vectors.shape[1]], link.direct_found, link.reflected_found)
            for link, own in zip(self.links, measured.vectors, strict=True)
        )
        return with_headings(self.setup, scene, sightings)

    def at(self, scene: Parameters, measured: Measured) -> Point:
        """The scene's residual and Jacobian against the `measured` candidates, in units of their noise."""
        vectors, roots, offset = measured
        size, blocks = vectors.shape[1], roots.shape[:2]
        geometry = self.map.geometry(scene, curved=size >= Channel.CURVED_SIZE)
        misses = wrap(vectors - geometry.parameters[:, :size], self.periods[:, :size])
        residual = (roots @ misses.reshape(*blocks, 1)).ravel() + offset
        jacobian = (roots @ geometry.jacobian[:, :size].reshape(*blocks, -1)).reshape(len(residual), -1)
        if scene.has_priors:
            residual = np.concatenate([residual, -scene.prior_root @ scene.offset(scene.mean)[scene.free]])
            jacobian = np.concatenate([jacobian, scene.prior_root])
        return Point(scene, residual, jacobian, geometry.parameters, geometry.facing)

    def best_candidates(self, point: Point) -> tuple[int, ...]:
        """For each link, the candidate that best agrees with the point."""
        return tuple(
            int((link.penalties + link.misfits(implied, periods) / 2).argmin()) if len(link.penalties) > 1 else 0
            for link, implied, periods in zip(self.links, point.implied, self.periods, strict=True)
        )

    def descend(
        self, start: Point, measured: Measured, wall_stiffness: float = 0.0, give_up: float = math.inf
    ) -> Point:
        """The nearest minimum, unless `give_up` nats are out of reach. A stiffness in 1/m makes the walls push back."""
        if start.misfit < _EXACT and not wall_stiffness:
            return start

        def model(scene: Parameters) -> Linearisation:
            point = start if scene is start.scene else self.at(scene, measured)
            # The fit adds the priors itself.
            residual, jacobian = point.residual[: measured.vectors.size], point.jacobian[: measured.vectors.size]
            if wall_stiffness:
                inward = -wall_stiffness * self.outside(scene)[scene.free]
                residual, jacobian = (
                    np.append(residual, inward),
                    np.vstack([jacobian, np.diag(wall_stiffness * (inward != 0))]),
                )
            return Linearisation.of_residual(residual, jacobian, point)

        found = fit(model, start.scene, tolerance=5e-4, give_up=give_up, curved_valley=True)
        return found.detail._replace(converged=found.converged)

    def outside(self, scene: Parameters) -> Array:
        """How far each position coordinate lies beyond the room, in the layout of the scene's vector."""
        excess = np.zeros(len(scene.vector))
        if self.setup.room is not None:
            positions, (low, high) = scene.vector[self.devices], self.setup.room
            excess[self.devices] = positions - np.minimum(np.maximum(positions, low), high)
        return excess * scene.free

    def covariance(self, point: Point) -> Array:
        """The covariance of the scene's whole vector: zero for what is known, and infinite where it is blind."""
        free = self.start.free
        covariance = np.zeros((len(free), len(free)))
        covariance[np.outer(free, free)] = covariance_from_root(point.jacobian, self.start.scale[free]).ravel()
        return covariance
