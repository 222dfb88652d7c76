"""Closed-form starting points for a scene seen over several links."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice, product

import numpy as np

from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT, euler_angles, link_geometry, rotation_matrix
from ..model.layout import Channel, LinkScene
from ..model.parameters import Parameters
from ..model.setup import Setup
from .evidence import Evidence
from .geometry_fit import GeometryFit
from .information import CHANNEL_UNITS
from .triangle import Triangle, assumed_tilt, closed_form_scenes, grating_copies, triangles

_SEED_LINKS, _SEED_CANDIDATES, _SEED_READINGS = 3, 64, 64
_PAIRS, _PAIRS_WITHOUT_TILT = 8, 256
"""Without the tilt, one link alone gives no pose, so far more pairs of candidates are tried."""
_MAX_ARRIVALS, _APART = 8, 0.01
"""How many candidates that differ at the BS are used, and by how much they must, in a cosine or in m."""
_TRUSTED_MISFIT = 16.0
"""Beyond four standard deviations a link's misfit counts only by its log, so that no one link dominates a score."""


def ris_poses(problem: GeometryFit) -> Iterator[Array]:
    """Positions and orientations (6,) of the RIS, from the best links alone, in pairs, and with a partial one."""
    setup = problem.setup
    chosen: list[Evidence] = []
    remaining = [link for link in problem.links if link.complete]
    while remaining and len(chosen) < _SEED_LINKS:
        # Prefer another BS, then a precise link of few aliases far from those taken, whose blind areas differ.
        def merit(link: Evidence) -> tuple[bool, float]:
            apart = min(
                (
                    math.dist(link.vectors[0, Channel.RIS_COSINES], other.vectors[0, Channel.RIS_COSINES])
                    for other in chosen
                ),
                default=1.0,
            )
            precision = np.linalg.norm(link.roots[0, :, Channel.RIS_COSINES]).item() / len(link.vectors)
            return all(link.bs != other.bs for other in chosen), apart * precision

        chosen.append(max(remaining, key=merit))
        remaining = [link for link in remaining if link is not chosen[-1]]
    for link in chosen:
        for vector in link.vectors[:_SEED_CANDIDATES]:
            for scene in closed_form_scenes(setup, link.bs, link.ue, vector):
                yield scene[LinkScene.POSE]
    pair_count = _PAIRS_WITHOUT_TILT if np.isnan(setup.ris_tilt).any() else _PAIRS
    for first, second in combinations(chosen, 2):
        pairs = sorted(
            product(_readings(setup, first), _readings(setup, second)), key=lambda pair: pair[0][0] + pair[1][0]
        )
        for (_, one, one_copies), (_, other, other_copies) in pairs[:pair_count]:
            for cosines in islice(product(one_copies, other_copies), _SEED_READINGS):
                yield from _pair_poses((one, other), np.array(cosines), same_ue=first.ue == second.ue)
    if len({link.bs for link in chosen}) == 1:
        for link, partial in product(chosen, problem.links):
            if partial.bs != link.bs and (partial.reflected_found or partial.ue == link.ue):
                yield from _crossed_poses(setup, link, partial)


def _readings(setup: Setup, link: Evidence) -> list[tuple[float, Triangle, list[tuple[float, float]]]]:
    return [
        (penalty, triangle, grating_copies(vector[Channel.RIS_COSINES], setup.ris_array.spacings, 2))
        for vector, penalty in zip(link.vectors[:_SEED_CANDIDATES], link.penalties, strict=False)
        for triangle in triangles(setup, link.bs, link.ue, vector)
    ]


def crossing(origins: Sequence[Array], directions: Sequence[Array]) -> Array:
    """The point nearest to all the lines."""
    across = np.eye(3) - np.array(directions)[:, :, None] * np.array(directions)[:, None]
    return np.linalg.lstsq(across.sum(0), (across @ np.array(origins)[..., None]).sum(0))[0].ravel()


def _crossed_poses(setup: Setup, link: Evidence, partial: Evidence) -> Iterator[Array]:
    """Another BS that hears only one of the paths still gives the triangle's scale, where its ray crosses."""
    roll, pitch, tilt = assumed_tilt(setup)
    rays = [ray for vector in _arrivals(partial)[:4] for ray in triangles(setup, partial.bs, partial.ue, vector)]
    for (_, triangle, copies), ray in product(_readings(setup, link), rays):
        directions = [side.to_ue if partial.direct_found else side.to_ris for side in (triangle, ray)]
        reach = math.dist(crossing([triangle.bs_position, ray.bs_position], directions), triangle.bs_position)
        beta = triangle.beta_at(reach if partial.direct_found else float(triangle.ue_range(reach)))
        for cosines in copies:
            if (scene := triangle.scene(beta, (roll, pitch, triangle.yaw(beta, cosines, tilt)))) is not None:
                yield scene[LinkScene.POSE]


def _arrivals(link: Evidence) -> list[Array]:
    """The first few candidates that differ at the BS in a path that was found, and not only in `ϑ`."""
    found = np.repeat([link.direct_found, link.reflected_found], 3)
    scaled = (link.vectors / CHANNEL_UNITS[: link.vectors.shape[1]])[:, Channel.AT_BS] * found
    kept = [0]
    for index in range(1, len(scaled)):
        if len(kept) < _MAX_ARRIVALS and (abs(scaled[kept] - scaled[index]).max(1) > _APART).all():
            kept.append(index)
    return list(link.vectors[kept])


def _pair_poses(pair: tuple[Triangle, Triangle], ris_cosines: Array, *, same_ue: bool) -> Iterator[Array]:
    """Two BSs fix the RIS by crossing their rays. With one BS only its range is unknown, and the angle
    between the two bisectors must be the same in the RIS's frame as in the global one."""
    origins = [triangle.bs_position for triangle in pair]
    if math.dist(*origins) > 1e-6:
        positions = crossing(origins, [triangle.to_ris for triangle in pair])[None]
    else:
        low = max(triangle.excess / 2 for triangle in pair)
        high = min(triangle.excess / max(1 - triangle.cos_gamma, 1e-4) for triangle in pair)
        ranges = np.geomspace(low + 1e-9, max(high, low) + 1e-9, 1002)[1:-1]
        positions = origins[0] + ranges[:, None] * pair[0].to_ris
    bisectors = []
    for triangle in pair:
        reach = triangle.ue_range(np.linalg.norm(positions - triangle.bs_position, axis=1))
        ue = triangle.bs_position + reach[:, None] * triangle.to_ue
        if same_ue:
            ue = crossing(origins, [member.to_ue for member in pair])[None]
        bisectors.append(
            (ue - positions) / (np.linalg.norm(ue - positions, axis=1, keepdims=True) + 1e-12) - triangle.to_ris
        )
    world = np.stack(bisectors, 1)
    forward = np.sqrt(np.maximum((world**2).sum(2) - (ris_cosines**2).sum(1), 0))
    local = np.concatenate([forward[..., None], np.broadcast_to(ris_cosines, (len(world), 2, 2))], 2)
    miss = np.pad(abs(world @ world.mT - local @ local.mT).sum((1, 2)), 1, constant_values=np.inf)
    dips = np.flatnonzero((miss[1:-1] < miss[:-2]) & (miss[1:-1] <= miss[2:]))
    for index in sorted(dips, key=lambda index: miss[index + 1])[:4]:
        left, _, right = np.linalg.svd(world[index].T @ local[index])
        left[:, 2] *= np.linalg.det(left @ right)
        yield np.concatenate([positions[index], euler_angles(left @ right)])


class Placer:
    """Puts every UE where its links say, given the RIS's pose."""

    def __init__(self, problem: GeometryFit) -> None:
        self._problem = problem
        setup = problem.setup
        self._readings = [
            (link.ue, triangle)
            for link in problem.links
            if link.complete
            for vector in _arrivals(link)
            for triangle in triangles(setup, link.bs, link.ue, vector)
        ]
        self._crossings: list[tuple[int, Array, float]] = []
        for ue in range(setup.ue_count):
            heard = [link for link in problem.links if link.ue == ue and link.direct_found]
            if len(heard) > 1:
                rays = [next(triangles(setup, link.bs, ue, link.vectors[0])) for link in heard]
                position = crossing([ray.bs_position for ray in rays], [ray.to_ue for ray in rays])
                bias = rays[0].delay - math.dist(position, rays[0].bs_position) / SPEED_OF_LIGHT
                self._crossings.append((ue, position, bias))

    def scene(self, pose: Array) -> tuple[float, Parameters]:
        """A score (lower is better), and the scene."""
        problem, setup = self._problem, self._problem.setup
        vector = problem.start.vector.copy()
        vector[problem.map.columns[0, LinkScene.POSE]] = pose
        scene = problem.scene(vector)
        (ris,), (orientation,) = scene["ris_positions"], scene["ris_orientations"]
        options = list(self._crossings)
        for ue, triangle in self._readings:
            reach = float(triangle.ue_range(math.dist(ris, triangle.bs_position)))
            # Where the triangle does not close, start a UE as far away as the RIS.
            reach = reach if reach > 0 else math.dist(ris, triangle.bs_position)
            options.append((ue, triangle.bs_position + reach * triangle.to_ue, triangle.delay - reach / SPEED_OF_LIGHT))
        owners, positions, biases = (np.array(column) for column in zip(*options, strict=True))
        for_each_bs = positions[:, None].repeat(setup.bs_count, axis=1)
        implied = link_geometry(
            setup.bs_positions, setup.bs_rotations, for_each_bs, ris, rotation_matrix(orientation), biases[:, None]
        ).parameters
        if setup.corrections is not None:
            implied[..., Channel.TWO_PATHS] += setup.corrections.offsets
        scores = np.zeros(len(options))
        for link, periods in zip(problem.links, problem.periods, strict=True):
            own = owners == link.ue
            misfits = _TRUSTED_MISFIT * np.log1p(link.misfits(implied[own, link.bs], periods) / _TRUSTED_MISFIT)
            scores[own] += (link.penalties + misfits / 2).min(1)
        total = 0.0
        for ue in set(problem.map.ues.tolist()):
            best = np.where(owners == ue, scores, np.inf).argmin()
            scene["ue_positions"][ue], scene["clock_biases"][ue] = positions[best], biases[best]
            total += scores[best]
        return total, problem.scene(scene.vector)
