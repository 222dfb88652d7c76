"""Scenes for any deployment, by many descents at once from random places, a few devices at a time.

The closed form needs an array at the BS and both paths. This needs only that the measurements determine the scene.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.layout import Channel, Facing, LinkScene
from ...model.links import channel_lobes
from ...model.parameters import Parameters
from ...model.setup import Setup
from ...model.triangle import JUST_BEHIND
from ..algebra import newton_steps, pick
from ..chance import AMBIGUITY_MARGIN
from ..information import widened, without_nuisance
from .evidence import Evidence
from .geometry_fit import GeometryFit

_DRAWS, _DESCENTS, _ITERATIONS = 2048, 128, 40
"""So many places are drawn, and the best of those that face the arrays are followed for so many steps."""
_ROUGH = 0.02
"""In main lobes."""
_KEPT = 16
"""The most scenes that are carried on to the next devices."""
_SETTLED = 2
"""Devices that so many other paths have placed can be held while the next is looked for."""
_HOPELESS = 60.0
"""Nats behind the best scene."""
_NEAREST, _LEAST_REACH = 0.3, 10.0
"""In m. Without a room, devices are drawn from this near a known one up to three times the deployment's size."""
_SAME_FOCUS = 1.0
"""In rad at a RIS's corner: a fit to the samples finds the curvature from so far off."""


def multistart_scenes(problem: GeometryFit) -> list[Parameters]:
    """The distinct scenes that fit best. Where plane waves leave a range open, they are spread along it."""
    problem = GeometryFit(problem.setup, [_roughened(problem.setup, link) for link in problem.links])
    rng, scenes, placed = np.random.default_rng(0), problem.start.vector[None], ~_unknown(problem)
    while True:
        part = _next_part(problem, placed, rng)
        new = _unknown(part) & ~placed
        own = _own_part(part, new, placed)
        draws = _drawn(own, scenes[np.arange(_DRAWS) % len(scenes)], new, rng)
        costs = _Batch(own, draws).costs
        # Where much is measured, the best draws crowd around one solution. So half are taken as they come.
        chosen = np.union1d(np.argsort(costs)[: _DESCENTS // 2], np.flatnonzero(np.isfinite(costs))[: _DESCENTS // 2])
        batch = _descended(own, draws[chosen])
        if own is not part:
            batch = _descended(part, batch.vectors[_distinct(own, batch, _DESCENTS, math.inf)])
        scenes, placed = batch.vectors[_distinct(part, batch, _KEPT, _HOPELESS)], placed | new
        if not len(scenes) or not (_unknown(problem) & ~placed).any():
            return [problem.scene(vector) for vector in scenes]


def _roughened(setup: Setup, link: Evidence) -> Evidence:
    """With no entry known better than `_ROUGH`, which widens the valleys that a descent from far away must follow."""
    lobes = channel_lobes(setup, link.ue, link.ris)[: link.vectors.shape[1]]
    return link._replace(roots=widened(link.roots, np.diag((_ROUGH * lobes) ** 2)) @ link.roots)


def _own_part(part: GeometryFit, new: Array, placed: Array) -> GeometryFit:
    """The links of the `new` entries with the placed ones held, so that a device costs the same however many there are.

    While the devices are few it is the whole `part`, in which they can still correct each other.
    """
    links = [link for link, columns in zip(part.links, part.map.columns, strict=True) if new[columns].any()]
    if len(part.links) - len(links) < _SETTLED:
        return part
    own = GeometryFit(part.setup, links)
    own.start = own.start.holding(placed)
    return own


def _unknown(problem: GeometryFit) -> Array:
    return problem.start.free & np.isinf(problem.start.std)


def _next_part(problem: GeometryFit, placed: Array, rng: np.random.Generator) -> GeometryFit:
    """The problem with the placed devices and the fewest more that the measurements determine; else all of it."""
    scene, open_ = problem.start, _unknown(problem) & ~placed
    ues = {ue for ue, entries in enumerate(scene.index("ue_positions")) if open_[entries].any()}
    ues |= set(np.flatnonzero(scene.part("clock_biases", open_)).tolist())
    poses = np.hstack([scene.part(name, open_) for name in ("ris_positions", "ris_orientations")])
    riss = set(np.flatnonzero(poses.any(1)).tolist())

    def groups() -> Iterator[tuple[set[int], set[int]]]:
        yield from (({ue}, set()) for ue in ues)
        yield from ((set(), {ris}) for ris in riss)
        yield from (({ue}, {ris}) for ue, ris in product(ues, riss))

    for new_ues, new_riss in groups():
        links = [_without_ris(link) if link.ris in riss - new_riss else link for link in problem.links]
        links = [link for link in links if link.measurements and link.ue not in ues - new_ues]
        if links and (new := _unknown(part := GeometryFit(problem.setup, links)) & open_).any():
            point = part.at(
                part.scene(_drawn(part, scene.vector[None], _unknown(part), rng)[0]), part.select([0] * len(links))
            )
            if np.isfinite(part.covariance(point).diagonal()[new & ~problem.headings]).all():
                return part
    return problem


def _without_ris(link: Evidence) -> Evidence:
    roots = np.zeros_like(link.roots)
    roots[..., Channel.DIRECT] = link.roots[..., Channel.DIRECT]
    return link._replace(roots=roots, reflected_found=False)


def _drawn(problem: GeometryFit, vectors: Array, new: Array, rng: np.random.Generator) -> Array:
    """`vectors` (n, entries) with random values for the `new` entries."""
    setup, scene, count = problem.setup, problem.start.at(vectors.copy()), len(vectors)
    told = problem.devices[~_unknown(problem)[problem.devices].any(1) & problem.located[problem.devices].all(1)]
    anchors = np.vstack([setup.bs_positions, problem.start.vector[told]])
    shape = (count, *problem.devices.shape)
    directions = rng.standard_normal(shape)
    reach = 3 * max(float(np.ptp(anchors, axis=0).max()), _LEAST_REACH)
    ranges = _NEAREST * (reach / _NEAREST) ** rng.random((*shape[:2], 1))
    places = anchors[rng.integers(len(anchors), size=shape[:2])]
    places += ranges * directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    if setup.room is not None:
        inside = ((places >= setup.room[0]) & (places <= setup.room[1])).all(-1, keepdims=True)
        places = np.where(inside, places, rng.uniform(setup.room[0], setup.room[1], shape))
    drawn = vectors.copy()
    drawn[:, problem.devices] = places
    drawn[:, scene.index("ris_orientations")] = rng.uniform(-1, 1, scene["ris_orientations"].shape) * [1, 1, math.pi]
    scene.vector[:, new] = drawn[:, new]
    turned = problem.turned(scene, problem.select([0] * len(problem.links)))
    scene.vector[:, new] = turned.vector[:, new]
    # A bias starts where it fits one of the delays.
    implied, unset = problem.map.geometry(scene).parameters, new.copy()
    for index, (link, columns) in enumerate(zip(problem.links, problem.map.columns, strict=True)):
        delay, bias = Channel.DIRECT_DELAY if link.direct_found else Channel.REFLECTED_DELAY, columns[LinkScene.BIAS]
        if unset[bias] and link.measurements:
            scene.vector[:, bias] += link.vectors[0, delay] - implied[:, index, delay]
            unset[bias] = False
    return scene.vector


class _Batch:
    """The cost of n scenes, each with the candidates that suit it best, and its derivatives."""

    def __init__(self, problem: GeometryFit, vectors: Array) -> None:
        scene, count = problem.start.at(vectors), len(vectors)
        implied, jacobians, facing = problem.map.geometry(scene, curved=problem.size >= Channel.CURVED_SIZE)
        offsets = scene.offset(scene.mean)[:, scene.free]
        self.vectors, self.ascents = vectors, -offsets @ scene.prior_information
        self.costs = -np.vecdot(offsets, self.ascents) / 2
        self.informations = np.tile(scene.prior_information, (count, 1, 1))
        for index, (link, periods) in enumerate(zip(problem.links, problem.periods, strict=True)):
            own, size = implied[:, index], link.vectors.shape[1]
            costs = link.penalties + link.misfits(own, periods) / 2
            best = costs.argmin(1)
            residuals = link.roots[best] @ wrap(link.vectors[best] - own[:, :size], periods[:size])[..., None]
            slopes = link.roots[best] @ jacobians[:, index, :size]
            self.costs += costs.min(1)
            self.ascents += (slopes.mT @ residuals)[..., 0]
            self.informations += slopes.mT @ slopes
            heard = [Facing.UE_AT_BS] * link.direct_found + [*np.r_[Facing.REFLECTED]] * link.reflected_found
            self.costs[(facing[:, index, heard] < JUST_BEHIND).any(1)] = np.inf


def _descended(problem: GeometryFit, vectors: Array) -> _Batch:
    """Levenberg-Marquardt for all at once. No step may take a device behind an array."""
    batch, free, damping = _Batch(problem, vectors), problem.start.free, np.full(len(vectors), 1e-2)
    scale, active = problem.start.scale[free], np.flatnonzero(np.isfinite(batch.costs))
    for _ in range(_ITERATIONS):
        if not len(active) or not free.any():
            break
        # The small ridge keeps what is not measured where it was drawn.
        ridge = np.diag(1e-6 / scale**2)
        steps = newton_steps(batch.informations[active] + ridge, batch.ascents[active], damping[active])
        moved = batch.vectors[active]
        moved[:, free] += steps
        trial = _Batch(problem, moved)
        better, promised = trial.costs < batch.costs[active], np.vecdot(steps, batch.ascents[active]) / 2
        for name in ("vectors", "costs", "ascents", "informations"):
            getattr(batch, name)[active[better]] = getattr(trial, name)[better]
        damping[active] = np.where(better, damping[active] / 10, damping[active] * 10)
        active = active[promised > 1e-4]
    return batch


def _distinct(problem: GeometryFit, batch: _Batch, limit: int, margin: float) -> list[int]:
    """The best scenes that differ in a place, an orientation, or, along a range that is left open, in focus."""
    scene = problem.start.at(batch.vectors)
    outside = np.array([abs(problem.outside(scene.at(vector))).max() for vector in batch.vectors])
    costs = batch.costs + np.minimum(outside, 1)
    curvatures = problem.map.geometry(scene, curved=True).parameters[..., Channel.INCOMING_CURVATURE]
    # As in the closed form, only a room can ask for a delay that has wrapped.
    wrapped = (curvatures * SPEED_OF_LIGHT * problem.periods[:, Channel.REFLECTED_DELAY] < 1).any(1)
    if problem.setup.room is None and costs[~wrapped].min(initial=np.inf) < costs.min() + AMBIGUITY_MARGIN:
        costs[wrapped] = np.inf
    radii = np.array([problem.setup.by_ris[link.ris].ris_array.radius * link.reflected_found for link in problem.links])
    focuses = math.pi * radii**2 * SPEED_OF_LIGHT / problem.setup.carrier * curvatures
    # The UEs' orientations follow from the places, and their Euler angles may differ where the orientations do not.
    placing, informations = scene.free & ~problem.headings, batch.informations
    if count := int((scene.free & problem.headings).sum()):
        informations = without_nuisance(
            pick(informations, np.argsort(problem.headings[scene.free], kind="stable")), count
        )
    kept: list[int] = []
    for index in np.argsort(costs).tolist():
        if len(kept) == limit or not costs[index] < costs.min() + margin:
            break
        offsets = scene.at(batch.vectors[kept]).offset(batch.vectors[index])
        # Within one standard deviation, only the curvature could tell them apart.
        near = np.vecdot(offsets[:, placing], offsets[:, placing] @ informations[index]) < 1
        near &= ~offsets[:, ~scene.free].any(1)
        if not (near & (abs(focuses[kept] - focuses[index]).max(1) < _SAME_FOCUS)).any():
            kept.append(index)
    return kept
