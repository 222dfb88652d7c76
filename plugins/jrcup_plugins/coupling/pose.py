"""The RIS's yaw and the triangle's angle β at the RIS, from the gains of a coupled surface.

A pose (8,) is the six parameters of a `FreeFit`, the yaw and β. It fixes both directions at the RIS.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

import jrcup_framework as jf
from jrcup_framework.model import Array, rotation_matrix, unit_vector

from ..shared.algebra import energy, newton_steps
from ..shared.coupled import coupled_gains
from ..shared.fisher import CHANNEL_UNITS, square_root
from ..shared.likelihood import MARGIN
from .free_gains import FreeFit

_STARTS = 12
_NUDGES = 1e-6 * np.eye(8) * CHANNEL_UNITS[:8]


class Poses(NamedTuple):
    """C poses, each with the likelihood around it."""

    poses: Array
    vectors: Array
    """(C, 10) in the order of `ChannelEstimate.vector`."""
    costs: Array
    """Nats behind the free gains."""
    information: Array
    """(C, 10, 10) on `vectors`."""
    curvature: Array
    ascent: Array
    """(C, 8, 8) and (C, 8) by the pose."""
    gains: Array
    noise_gains: Array

    def take(self, chosen: Array | list[int]) -> "Poses":
        return Poses(*(field[chosen] for field in self))


class PoseFit:
    """For one link of a set-up with `ris_scattering` and a known tilt."""

    def __init__(self, link: jf.Link, free: FreeFit) -> None:
        surface = link.setup.coupled_surface
        assert surface is not None
        self._surface, self._free, self._root = surface, free, square_root(free.information)
        self._bs_rotation, self._tilt = link.setup.bs_rotations[link.bs_index], link.setup.ris_tilt

    def _frame(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The global unit vectors to the RIS and normal to that towards the UE, and cos γ."""
        to_ue, to_ris = (unit_vector(parameters[..., at : at + 2]) @ self._bs_rotation.T for at in (0, 3))
        cos_gamma = np.vecdot(to_ue, to_ris)[..., None]
        normal = to_ue - cos_gamma * to_ris
        return to_ris, normal / (np.linalg.norm(normal, axis=-1, keepdims=True) + 1e-300), cos_gamma

    def _rotations(self, yaws: Array) -> Array:
        return rotation_matrix(np.stack(np.broadcast_arrays(*self._tilt, yaws), -1))

    def _vectors(self, poses: Array) -> Array:
        to_ris, normal, _ = self._frame(poses)
        arrival = np.sin(poses[..., 7:]) * normal - np.cos(poses[..., 7:]) * to_ris
        local = (np.stack([arrival - to_ris, arrival], -2) @ self._rotations(poses[..., 6]))[..., 1:]
        return np.concatenate([poses[..., :6], local.reshape(*poses.shape[:-1], 4)], -1)

    def starts(self, parameters: Array) -> Array:
        """(C, 8) the best local maxima of a grid over every yaw and β with both ends in front of the RIS."""
        array, reflections = self._surface.ris.array, self._surface.reflections
        step = min(0.05, 0.2 / (array.spacing * max(array.shape)))
        to_ris, normal, cos_gamma = self._frame(parameters)
        widest = math.pi - math.acos(np.clip(cos_gamma[0], -1, 1))
        betas = np.linspace(0, widest, int(widest / step) + 3)
        yaws = math.atan2(-to_ris[1], -to_ris[0]) + np.linspace(-math.pi, math.pi, int(math.tau / step))
        yaws = yaws[-to_ris @ self._rotations(yaws)[:, :, 0].T > -step]
        if not len(yaws):
            return np.empty((0, 8))
        rotations = self._rotations(yaws)
        arrivals = (np.outer(np.sin(betas), normal) - np.outer(np.cos(betas), to_ris)) @ rotations
        rows = (array.steering((-to_ris @ rotations)[:, 1:]) @ reflections).transpose(1, 2, 0)
        rows = rows / np.sqrt(self._free.along)
        gains = np.array([array.steering(line[:, 1:]) @ row for line, row in zip(arrivals, rows, strict=True)])
        measured = self._free.gains / np.sqrt(self._free.along)
        score = abs(gains @ measured.conj()) ** 2 / (energy(gains) + 1e-300) * (arrivals[..., 0] > -step)
        peaks = np.argwhere((score == maximum_filter(score, 3, mode="constant")) & (score > 0.5 * score.max()))
        peaks = peaks[np.argsort(-score[*peaks.T])[:_STARTS]]
        return np.column_stack([np.tile(parameters, (len(peaks), 1)), yaws[peaks[:, 0]], betas[peaks[:, 1]]])

    def _evaluate(self, poses: Array) -> Poses:
        count = len(self._free.gains)
        nudged = self._vectors(poses[:, None] + np.vstack([np.zeros(8), _NUDGES, -_NUDGES]))
        vectors, by_pose = nudged[:, 0], (nudged[:, 1:9] - nudged[:, 9:]).mT / (2 * _NUDGES.diagonal())
        gains, noise_gains = coupled_gains(self._surface, vectors[:, 6:8], vectors[:, 8:])
        on_gains = self._root[:, 6 : 6 + count] - 1j * self._root[:, 6 + count :]

        # The gain common to all transmissions enters linearly, so it is solved for.
        own = (on_gains @ gains[:, 0, :, None] * [1, 1j]).real
        target = self._root @ self._free.vector - poses[:, :6] @ self._root[:, :6].T
        spread = np.linalg.inv(own.mT @ own + 1e-100 * np.eye(2))
        common = (spread @ own.mT @ target[..., None])[..., 0]
        residual, common = target - (own @ common[..., None])[..., 0], common @ [1, 1j]
        columns = np.empty((*own.shape[:2], 10))
        columns[..., :6], columns[..., 6:] = (
            self._root[:, :6],
            (on_gains @ (common[:, None, None] * gains[:, 1:]).mT).real,
        )
        columns -= own @ (spread @ (own.mT @ columns))
        jacobian = columns @ by_pose
        return Poses(
            poses,
            vectors,
            (residual**2).sum(1) / 2,
            columns.mT @ columns,
            jacobian.mT @ jacobian,
            (residual[:, None] @ jacobian)[:, 0],
            common[:, None] * gains[:, 0],
            noise_gains,
        )

    def descend(self, starts: Array) -> Poses:
        """The distinct minima within twice `MARGIN` of the best, which comes first."""
        point, damping = self._evaluate(starts), np.full(len(starts), 1e-10)
        for _ in range(30):
            steps = newton_steps(point.curvature, point.ascent, damping)
            promised = (steps * point.ascent).sum(1) / 2
            hopeful = point.costs - 3 * promised < point.costs.min() + 2 * MARGIN
            active = np.flatnonzero(hopeful & (promised > 0.01))
            if not len(active):
                break
            strides = np.maximum(abs(steps[active, 6:]).max(1, keepdims=True) / 0.2, 1)
            trial = self._evaluate(point.poses[active] + steps[active] / strides)
            better = trial.costs < point.costs[active]
            for held, new in zip(point, trial, strict=True):
                held[active[better]] = new[better]
            damping[active] = np.where(better, damping[active] / 10, damping[active] * 20 + 1e-6)
        kept: list[int] = []
        for index in np.argsort(point.costs).tolist():
            offsets = point.poses[index] - point.poses[kept]
            distinct = (np.vecdot(offsets @ point.curvature[index], offsets) > 2).all()
            if distinct and point.costs[index] < point.costs.min() + 2 * MARGIN:
                kept.append(index)
        return point.take(kept)
