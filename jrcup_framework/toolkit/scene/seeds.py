"""Closed-form starting points for a scene seen over several links."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice, product

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, euler_angles, link_geometry, rotation_between, rotation_matrix
from ...model.hops import Poses, as_seen
from ...model.layout import Channel, LinkScene
from ...model.setup import Setup
from ...model.triangle import Triangle, assumed_tilt, closed_form_scenes, grating_copies, triangles
from ..algebra import energy, unit
from ..information import CHANNEL_UNITS
from .evidence import Evidence
from .geometry_fit import GeometryFit

_SEED_LINKS, _SEED_CANDIDATES, _SEED_READINGS = 3, 64, 64
_PAIRS, _PAIRS_WITHOUT_TILT = 8, 256
"""Without the tilt, one link alone gives no pose, so far more pairs of candidates are tried."""
_MAX_ARRIVALS, _APART = 8, 0.01
"""How many candidates that differ at the BS are used, and by how much they must, in a cosine or in m."""
_ALONG_THE_RAY = np.linspace(0, 1, 402)[1:-1]
"""Shares of the log of the RIS's possible ranges."""
_BATCH = 64
"""So many poses are scored at once. More would not fit in the cache."""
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
        matches = [
            _matches(
                (one, other),
                np.array([*islice(product(one_copies, other_copies), _SEED_READINGS)]),
                same_ue=first.ue == second.ue,
            )
            for (_, one, one_copies), (_, other, other_copies) in pairs[:pair_count]
        ]
        if matches:
            yield from _poses(*map(np.concatenate, zip(*matches, strict=True)))
    if len({link.bs for link in chosen}) == 1:
        for link, partial in product(chosen, problem.links):
            if partial.bs != link.bs and (partial.reflected_found or partial.ue == link.ue):
                yield from _crossed_poses(setup, link, partial)


def _readings(setup: Setup, link: Evidence) -> list[tuple[float, Triangle, list[tuple[float, float]]]]:
    return [
        (penalty, triangle, grating_copies(vector[Channel.RIS_COSINES], setup.ris_array.periods, 2))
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
    scaled = link.vectors[:, Channel.AT_BS] / CHANNEL_UNITS[Channel.AT_BS] * found
    kept = [0]
    for index in range(1, len(scaled)):
        if len(kept) < _MAX_ARRIVALS and (abs(scaled[kept] - scaled[index]).max(1) > _APART).all():
            kept.append(index)
    return list(link.vectors[kept])


def _matches(pair: tuple[Triangle, Triangle], ris_cosines: Array, *, same_ue: bool) -> tuple[Array, Array, Array]:
    """Positions (m, 3) of the RIS, with the two links' bisectors (m, 2, 3) in the global frame and in the RIS's.

    Two BSs fix the RIS by crossing their rays. With one BS only its range is unknown, and the angle between the two
    bisectors must be the same in both frames. `ris_cosines` (n, 2, 2) holds the readings of the two links' `ϑ`.
    """
    origins = [triangle.bs_position for triangle in pair]
    if math.dist(*origins) > 1e-6:
        positions = crossing(origins, [triangle.to_ris for triangle in pair])[None]
    else:
        low = max(triangle.excess / 2 for triangle in pair) + 1e-9
        high = min(triangle.excess / max(1 - triangle.cos_gamma, 1e-4) for triangle in pair)
        positions = origins[0] + low * max(high / low, 1) ** _ALONG_THE_RAY[:, None] * pair[0].to_ris
    if same_ue:
        ues = [crossing(origins, [triangle.to_ue for triangle in pair])] * 2
    else:
        ranges = (triangle.ue_range(np.sqrt(energy(positions - triangle.bs_position))) for triangle in pair)
        ues = [own.bs_position + reach[:, None] * own.to_ue for own, reach in zip(pair, ranges, strict=True)]
    world = np.array([unit(ue - positions) - triangle.to_ris for ue, triangle in zip(ues, pair, strict=True)])
    # (2, n, m): what each bisector's length leaves for the RIS's normal. It cannot be negative.
    left = energy(world)[:, None] - energy(ris_cosines).T[..., None]
    forward = np.sqrt(np.maximum(left, 0))
    between = np.vecdot(*world) - forward[0] * forward[1] - np.vecdot(ris_cosines[:, 0], ris_cosines[:, 1])[:, None]
    misses = np.full((len(ris_cosines), len(positions) + 2), np.inf)
    misses[:, 1:-1] = 2 * abs(between) - np.minimum(left, 0).sum(0)
    readings, places = np.nonzero((misses[:, 1:-1] < misses[:, :-2]) & (misses[:, 1:-1] <= misses[:, 2:]))
    local = np.concatenate([forward[:, readings, places].T[..., None], ris_cosines[readings]], 2)
    return positions[places], world[:, places].swapaxes(0, 1), local


def _poses(positions: Array, world: Array, local: Array) -> Array:
    """(m, 6) with the rotations that best take the bisectors from the RIS's frame to the global one."""
    return np.hstack([positions, euler_angles(rotation_between(local, world))])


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

    def scenes(self, poses: Array) -> tuple[Array, Array]:
        """For poses (n, 6), the scores (n,), of which lower is better, and the scenes' vectors."""
        batches = [self._scenes(poses[start : start + _BATCH]) for start in range(0, len(poses), _BATCH)]
        scores, vectors = map(np.concatenate, zip(*batches, strict=True))
        return scores, vectors

    def _scenes(self, poses: Array) -> tuple[Array, Array]:
        problem, setup, count = self._problem, self._problem.setup, len(poses)
        vectors = np.tile(problem.start.vector, (count, 1))
        vectors[:, problem.map.columns[0, LinkScene.POSE]] = poses
        scene = problem.scene(vectors)
        riss, rotations = scene["ris_positions"][:, 0], rotation_matrix(scene["ris_orientations"][:, 0])
        options = [(ue, np.tile(place, (count, 1)), np.full(count, bias)) for ue, place, bias in self._crossings]
        for ue, triangle in self._readings:
            ris_range = np.sqrt(energy(riss - triangle.bs_position))
            # Where the triangle does not close, start a UE as far away as the RIS.
            reach = np.where((reach := triangle.ue_range(ris_range)) > 0, reach, ris_range)
            place = triangle.bs_position + reach[:, None] * triangle.to_ue
            options.append((ue, place, triangle.delay - reach / SPEED_OF_LIGHT))
        owners, positions, biases = (np.array(column) for column in zip(*options, strict=True))
        scores = np.zeros(biases.shape)
        for link, periods in zip(problem.links, problem.periods, strict=True):
            own, bs = owners == link.ue, (setup.bs_positions[link.bs], setup.bs_rotations[link.bs])
            implied = link_geometry(*bs, positions[own], riss, rotations, biases[own], derivatives=False).parameters
            if not setup.bs_array.is_flat:
                implied = as_seen(setup, Poses(*bs, positions[own], riss, rotations, biases[own])).parameters
            if setup.corrections is not None:
                implied[..., Channel.TWO_PATHS] += setup.corrections.offsets[link.bs]
            misfits = _TRUSTED_MISFIT * np.log1p(link.misfits(implied, periods) / _TRUSTED_MISFIT)
            scores[own] += (link.penalties + misfits / 2).min(-1)
        totals, each = np.zeros(count), np.arange(count)
        for ue in set(problem.map.ues.tolist()):
            best = np.where(owners[:, None] == ue, scores, np.inf).argmin(0)
            scene["ue_positions"][:, ue], scene["clock_biases"][:, ue] = positions[best, each], biases[best, each]
            totals += scores[best, each]
        return totals, problem.scene(scene.vector).vector
