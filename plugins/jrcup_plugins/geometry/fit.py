"""Weighted least squares from all links' channel parameters to one scene."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, euler_axes, link_geometry, rotation_matrix, wrap

from ..shared import fisher
from ..shared.algebra import newton_steps
from .evidence import Evidence


class Point(NamedTuple):
    """The problem linearised at one `Scene.vector`."""

    scene: Array
    residual: Array
    """(L m,) measured less implied parameters, in standard deviations."""
    jacobian: Array
    """(L m, free entries of the scene)"""
    implied: Array
    facing: Array

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)


class Problem:
    """Minimises `Σ_links |A (η̂ − η(ξ))|²`, where `AᵀA` is the information of the link's chosen candidate."""

    def __init__(self, setup: jf.Setup, links: Sequence[Evidence]) -> None:
        self.setup, self.links = setup, links
        self.ris = 3 * setup.ue_count
        """Where the RIS's position starts in the scene; its orientation and the biases follow."""
        self.ue_indices = np.array([link.ue for link in links])
        bs_indices = [link.bs for link in links]
        self.bs_positions, self._bs_rotations = setup.bs_positions[bs_indices], setup.bs_rotations[bs_indices]
        self.size = max(link.vectors.shape[1] for link in links)
        self.periods = setup.periods[self.ue_indices][:, [*range(8), 6, 7][: self.size]]
        self._columns = fisher.scene_columns(setup.ue_count, self.ue_indices)
        self.located = np.zeros(4 * setup.ue_count + 6, bool)
        """The entries of the scene that some link depends on."""
        self.located[self._columns] = True
        self.known = ~np.isnan(setup.priors)
        self.free = self.located & ~self.known
        self.units = fisher.scene_units(setup.ue_count)[self.free]

    @cached_property
    def redundancy(self) -> int:
        """Measurements beyond the unknowns."""
        return sum(link.measurements for link in self.links) - len(self.units)

    def with_priors(self, scene: Array) -> Array:
        return np.where(self.known, self.setup.priors, scene)

    def select(self, choice: Sequence[int]) -> tuple[Array, Array]:
        """The parameters (L, m) and roots (L, m, m) of one candidate from each link."""
        vectors, roots = np.zeros((len(choice), self.size)), np.zeros((len(choice), self.size, self.size))
        for row, (link, index) in enumerate(zip(self.links, choice, strict=True)):
            size = link.vectors.shape[1]
            vectors[row, :size], roots[row, :size, :size] = link.vectors[index], link.roots[index]
        return vectors, roots

    def at(self, scene: Array, selected: tuple[Array, Array], *, by_rotation: bool = False) -> Point:
        """With `by_rotation`, derivatives are by a small global rotation, not by the Euler angles."""
        vectors, roots = selected
        local, orientation = scene[self._columns], scene[self.ris + 3 : self.ris + 6]
        geometry = link_geometry(
            self.bs_positions,
            self._bs_rotations,
            local[:, :3],
            local[:, 3:6],
            rotation_matrix(orientation),
            local[:, 9],
        )
        residual = roots @ wrap(vectors - geometry.parameters[:, : self.size], self.periods)[..., None]
        blocks = roots @ geometry.jacobian[:, : self.size]
        # The yaw turns about the global z axis, so it alone needs no conversion.
        if not by_rotation and self.free[self.ris + 3 : self.ris + 5].any():
            blocks[..., 6:9] = blocks[..., 6:9] @ euler_axes(orientation)
        stacked = (
            blocks[0]
            if len(scene) == blocks.shape[2] and len(blocks) == 1
            else fisher.stack_links(blocks, self._columns, len(scene))
        )
        return Point(scene, residual.ravel(), stacked[:, self.free], geometry.parameters, geometry.facing)

    def best_candidates(self, point: Point) -> tuple[int, ...]:
        """For each link, the candidate that best agrees with the point."""
        return tuple(
            int((link.penalties + misfits(link, implied, periods) / 2).argmin()) if len(link.penalties) > 1 else 0
            for link, implied, periods in zip(self.links, point.implied, self.periods, strict=True)
        )

    def descend(self, point: Point, selected: tuple[Array, Array], wall_stiffness: float = 0.0) -> Point:
        """Levenberg-Marquardt from `point`. A stiffness in 1/m makes the room's walls push back."""

        def system(point: Point) -> tuple[Array, Array]:
            if not wall_stiffness:
                return point.residual, point.jacobian
            inward = -self.outside(point.scene)[self.free]
            walls = np.diag(wall_stiffness * (inward != 0))
            return np.concatenate([point.residual, wall_stiffness * inward]), np.concatenate([point.jacobian, walls])

        residual, jacobian = system(point)
        damping, stalls = 1e-14, 0
        for _ in range(80):
            cost = residual @ residual
            if cost < 1e-4 or stalls > 5:
                break
            normal, ascent = jacobian.T @ jacobian, residual @ jacobian
            step = newton_steps(normal, ascent, damping)
            if step @ ascent < 1e-3:
                break
            trial = self.at(self._moved(point.scene, step), selected)
            new_residual, new_jacobian = system(trial)
            if new_residual @ new_residual > cost:
                # The valley along the poorly known scale is narrow and curved: step back into it.
                correction = newton_steps(
                    new_jacobian.T @ new_jacobian, new_residual @ new_jacobian, max(damping, 1e-7)
                )
                trial = self.at(self._moved(trial.scene, correction), selected)
                new_residual, new_jacobian = system(trial)
            gain = cost - new_residual @ new_residual
            if gain > 0:
                point, residual, jacobian, damping = (trial, new_residual, new_jacobian, max(damping / 10, 1e-14))
                stalls += gain < 0.01 + 1e-3 * cost
            else:
                damping = max(damping * 20, 1e-9)
        return point

    def _moved(self, scene: Array, step: Array) -> Array:
        moved = scene.copy()
        moved[self.free] += step
        return moved

    def outside(self, scene: Array) -> Array:
        """How far each position coordinate lies beyond the room, in the layout of the scene."""
        excess = np.zeros(len(scene))
        if self.setup.room is not None:
            positions = scene[: self.ris + 3].reshape(-1, 3)
            inside = np.minimum(np.maximum(positions, self.setup.room[0]), self.setup.room[1])
            excess[: self.ris + 3] = (positions - inside).ravel()
        return excess * self.located

    def covariance(self, point: Point) -> Array:
        """Of the whole scene: zero for what is known, infinite where blind."""
        covariance = np.zeros((len(self.free), len(self.free)))
        covariance[np.outer(self.free, self.free)] = fisher.covariance_from_root(point.jacobian, self.units).ravel()
        return covariance

    def difference(self, first: Array, second: Array) -> Array:
        """`first − second` for two scenes, with angles and biases wrapped."""
        difference = first - second
        difference[self.ris + 3 : self.ris + 6] = wrap(difference[self.ris + 3 : self.ris + 6], math.tau)
        difference[self.ris + 6 :] = wrap(difference[self.ris + 6 :], self.setup.periods[:, 2])
        return difference


def misfits(link: Evidence, implied: Array, periods: Array) -> Array:
    """(..., n) the squared distance of each candidate from implied parameters (..., 10), in its own metric."""
    size = link.vectors.shape[1]
    residual = link.roots @ wrap(link.vectors - implied[..., None, :size], periods[:size])[..., None]
    return (residual**2).sum((-2, -1))
