"""Random scenes that agree with as many measured directions and delays as can be met one by one."""

import math

import numpy as np
from scipy.special import softmax

from ...model.atoms import AnyArray
from ...model.fields import Array
from ...model.geometry import rotation_matrix
from ...model.headings import turned
from ...model.layout import Seen
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import device_entries
from ..algebra import energy, unit
from .factors import PathFactor
from .problem import SceneProblem

_NEAREST, _LEAST_REACH = 0.3, 10.0
"""In m. Without a room, devices are drawn from this near a known one up to three times the deployment's size."""
_EDGE = 0.03
"""How far noise may push cosines outside the visible region."""
_FLATTER = 3.0
"""Candidates are drawn by their likelihoods to the power of one over this, as the geometry may overrule them."""


def drawn(problem: SceneProblem, vectors: Array, new: Array, rng: np.random.Generator) -> Array:
    """`vectors` (n, entries) with values for the `new` entries. What a path leaves open, such as a range, is random."""
    scene = problem.start.at(np.where(new, _anywhere(problem, len(vectors), rng), vectors))
    seen = []
    for link in problem.links:
        odds = softmax(-link.penalties / _FLATTER)
        seen.append(link.by_path(rng.choice(len(odds), len(vectors), p=odds)))
    draw = _Draw(problem, scene, new, np.concatenate(seen, 1), rng)
    straight = [index for index, route in enumerate(problem.paths.routes) if not (route.arriving or route.inbound)]
    for step in (draw.along_bs_direction, draw.along_ris_direction):
        for path in straight:
            step(path)
    vector = turned(problem.setup, scene, problem.paths.routes, draw.seen, new).vector
    return with_biases(problem.paths, scene.at(vector), draw.seen, new).vector


def _anywhere(problem: SceneProblem, count: int, rng: np.random.Generator) -> Array:
    """(count, entries) in the room, or around the known devices. What has a prior is drawn from it."""
    scene, room, shape = problem.start, problem.setup.room, (count, *problem.positions.shape)
    anchors = scene.vector[problem.positions[np.isfinite(scene.std[problem.positions]).all(1)]]
    anchors = anchors if len(anchors) else np.zeros((1, 3))
    reach = 3 * max(float(np.ptp(anchors, axis=0).max()), _LEAST_REACH)
    ranges = _NEAREST * (reach / _NEAREST) ** rng.random((*shape[:2], 1))
    places = anchors[rng.integers(len(anchors), size=shape[:2])] + ranges * unit(rng.standard_normal(shape))
    if room is not None:
        # A BS may stand outside.
        may_stay = ((places >= room[0]) & (places <= room[1])).all(-1, keepdims=True)
        may_stay[::2, len(problem.devices) :] = True
        places = np.where(may_stay, places, rng.uniform(room[0], room[1], shape))
    vectors = np.tile(scene.mean, (count, 1))
    vectors[:, problem.positions] = places
    for name in ("ris_orientations", "bs_orientations", "ue_orientations"):
        if name in scene:
            vectors[:, scene.index(name)] = rng.uniform(-1, 1, (count, *scene[name].shape)) * [1, 1, math.pi]
    is_told = np.isfinite(scene.std) & (scene.std < reach / 10)
    return np.where(is_told, scene.mean + np.where(is_told, scene.std, 0) * rng.standard_normal(vectors.shape), vectors)


class _Draw:
    """Moves the devices of n scenes onto the lines that the paths (n, P, 13) show, each at the range that it has."""

    def __init__(self, problem: SceneProblem, scene: Parameters, new: Array, seen: Array, rng: np.random.Generator):
        self._setup, self._routes, self._vectors, self._rng = problem.setup, problem.paths.routes, scene.vector, rng
        self._new, self.seen = new, seen
        self._positions, self._angles = device_entries(problem.setup, scene)
        self._ends = problem.paths.routes_in(scene).devices
        self._is_open, self._may_turn = new.copy(), new.copy()

    def _place(self, device: int) -> Array:
        return self._vectors[:, self._positions[device]]

    def _rotation(self, device: int) -> Array:
        return rotation_matrix(self._vectors[:, self._angles[device]])

    def _is_free(self, device: int) -> bool:
        return bool(self._is_open[self._positions[device]].any())

    def _put(self, device: int, origin: int, directions: Array) -> None:
        entries, start = self._positions[device], self._place(origin)
        places = start + np.sqrt(energy(self._place(device) - start))[:, None] * directions
        self._vectors[:, entries] = np.where(self._new[entries], places, self._place(device))
        self._is_open[entries] = self._is_open[self._positions[origin]] = False

    def _visible(self, cosines: Array, array: AnyArray, present: Array, reach: float = 1.0) -> Array:
        """A random one of the copies that the array cannot tell apart; the `present` cosine where none is measured."""
        if array.is_flat:
            low, high = np.ceil((-reach - _EDGE - cosines) / array.periods), (reach + _EDGE - cosines) // array.periods
            cosines = cosines + array.periods * np.floor(low + (high + 1 - low) * self._rng.random(cosines.shape))
        return np.where(np.isnan(cosines), present, cosines)

    def _local(self, device: int, target: int) -> Array:
        return (unit(self._place(target) - self._place(device))[:, None] @ self._rotation(device))[:, 0]

    def along_bs_direction(self, path: int) -> None:
        (bs, target, *_), array, measured = self._ends[path], self._setup.bs_array, self.seen[:, path, Seen.BS_COSINES]
        if np.isnan(measured[0]).all():
            return
        measured[:] = self._visible(measured, array, array.directions(self._local(bs, target)))
        if not self._new[self._angles[bs]].any():
            directions = (self._rotation(bs) @ in_front(array, measured)[..., None])[..., 0]
            if self._is_free(target):
                self._put(target, bs, directions)
            elif self._is_free(bs):
                self._put(bs, target, -directions)

    def along_ris_direction(self, path: int) -> None:
        (bs, ris, _, ue), face = self._ends[path], self._routes[path].ris
        measured = self.seen[:, path, Seen.RIS_COSINES]
        if face == NO_RIS or np.isnan(measured[0]).all():
            return
        array, side = self._setup.by_ris[face].ris_array, self._setup.face_sides[face]
        sides = side or self._rng.choice([-1, 1], len(measured))
        if self._may_turn[yaw := self._angles[ris, 2]] and self._is_free(ue):
            # Any yaw will do that has the BS in front, as the UE can follow.
            to_bs = self._place(bs) - self._place(ris)
            self._vectors[:, yaw] = np.arctan2(to_bs[:, 1], to_bs[:, 0]) + self._rng.uniform(-1.5, 1.5, len(to_bs))
            self._may_turn[yaw] = False
        if self._may_turn[yaw]:
            # The sum of the two unit vectors is measured in the RIS's frame, and known in the room's.
            bisector = unit(self._place(bs) - self._place(ris)) + unit(self._place(ue) - self._place(ris))
            cosines = self._visible(measured, array, 0 * bisector[:, 1:], reach=2)
            local = np.column_stack([np.sqrt(np.maximum(energy(bisector) - energy(cosines), 1e-2)), cosines])
            present = (self._rotation(ris) @ local[..., None])[..., 0]
            turn = np.angle((bisector[:, 0] + 1j * bisector[:, 1]) * (present[:, 0] - 1j * present[:, 1]))
            self._vectors[:, yaw] += np.where(sides > 0, turn, 0)
            self._may_turn[yaw] = False
        elif self._is_free(ue) or self._is_free(bs):
            moved, other = (ue, bs) if self._is_free(ue) else (bs, ue)
            present = self._local(ris, moved)[:, 1:]
            if self._setup.monostatic:
                cosines = self._visible(measured, array, 2 * present, reach=2) / 2
            else:
                cosines = self._visible(measured - self._local(ris, other)[:, 1:], array, present)
            local = in_front(array, cosines)
            local[:, 0] *= sides if moved == ue else 1
            self._put(moved, ris, (self._rotation(ris) @ local[..., None])[..., 0])


def in_front(array: AnyArray, directions: Array) -> Array:
    """The local unit vectors (..., 3). A fit that started in a flat array's plane could end behind it."""
    if array.is_flat:
        radii = np.sqrt(energy(directions))[..., None]
        directions = np.where(radii < 1, directions, directions * (1 - _EDGE) / np.maximum(radii, 1))
    return array.vectors(directions)


def with_biases(paths: PathFactor, scene: Parameters, seen: Array, new: Array) -> Parameters:
    """The scenes with each `new` clock bias where it fits the delay of its UE's first path."""
    vector, is_open = scene.vector.copy(), new.copy()
    implied = paths.routes_in(scene).measure(scene, slopes=False).values
    for path, route in enumerate(paths.routes):
        if is_open[bias := scene.index("clock_biases")[route.ue]] and paths.measured[path, Seen.DELAY]:
            vector[..., bias] += (seen - implied)[..., path, Seen.DELAY]
            is_open[bias] = False
    return scene.at(vector)
