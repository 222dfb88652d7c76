"""Scenes for any deployment, by many descents at once from random places, a few devices at a time.

The closed form needs an array at the BS and both paths. This needs only that the measurements determine the scene.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations, compress, product
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT
from ...model.layout import Seen
from ...model.links import seen_lobes
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.routes import device_entries
from ...model.setup import Setup
from ...model.triangle import JUST_BEHIND
from ..algebra import energy, newton_steps, pick
from ..chance import AMBIGUITY_MARGIN, MARGIN, noise_ceiling
from ..deadline import is_out_of_time
from ..information import without_nuisance
from .drawing import drawn
from .evidence import Evidence
from .factors import stacked, with_priors
from .observability import left_open
from .problem import SceneProblem, beyond_room
from .solving import linearised

_DRAWS, _DESCENTS, _ITERATIONS = 512, 48, 40
"""In each round so many scenes are drawn, and the best of those that face the arrays are followed for so many steps."""
_MAX_ROUNDS, _OFTEN = 12, 4
"""The rounds go on until each likely solution has been reached so often.

Another of that size would hardly be missed.
"""
_ROUNDS_FOR_SEVERAL = 4
"""Without a measurement to spare there are usually several solutions, and a small one may hide beside a large one."""
_ROUGH, _WIDEST_LOBE = 0.02, 3 / SPEED_OF_LIGHT
"""In main lobes, of which that in delay counts up to a room's size."""
_VAGUE = 0.1
"""In m or rad: a prior that is wider than this does not place a device."""
_KEPT = 24
"""The most scenes that are carried on to the next devices."""
_AT_ONCE, _SETTLED = 2, 2
"""So many devices are drawn together. Those that so many other paths have placed are held meanwhile."""
_BEST_FEW, _BENT = 4, 0.25
"""So many of the best scenes get further starts, where a step back misses them by this share of its length."""
_SOME_AXES = np.array(list(product([True, False], repeat=3))[:-1])
_HOPELESS = 60.0
"""Nats behind the best scene."""
_SAME_FOCUS = 1.0
"""In rad at a RIS's corner: a fit to the samples finds the curvature from so far off."""


def multistart_scenes(problem: SceneProblem) -> list[Parameters]:
    """The distinct scenes that fit best. Where plane waves leave a range open, they are spread along it."""
    sharp, problem = problem, problem.with_links([roughened(problem.setup, link) for link in problem.links])
    rng, scenes, placed = np.random.default_rng(0), problem.start.vector[None], ~unplaced(problem)
    while True:
        part = _next_part(problem, placed)
        new = unplaced(part) & ~placed
        newcomers = _own_part(part, new, placed)
        draw = partial(drawn, newcomers, scenes[np.arange(_DRAWS) % len(scenes)], new, rng)
        batch = descend_from_draws(newcomers, draw)
        if newcomers is not part:
            batch = descend(part, batch.vectors[distinct_in(newcomers, batch, _DESCENTS, math.inf)[0]])
        scenes, placed = batch.vectors[distinct_in(part, batch, _KEPT, _HOPELESS)[0]], placed | new
        if not len(scenes) or not (unplaced(problem) & ~placed).any():
            return _with_neighbours(problem, sharp, scenes)


def _with_neighbours(rough: SceneProblem, sharp: SceneProblem, scenes: Array) -> list[Parameters]:
    """The `scenes` of the roughened problem, and starts for the narrow valleys that it may have blurred with theirs.

    Those lie along the direction that it knows least. And a RIS measures the sum of its two directions, so two ends of
    a link that are both unknown can change places, wholly or along an axis, and fit nearly as well.
    """
    is_open, starts = unplaced(rough), list[Array]()
    for bs, ue in product(rough.positions[len(rough.devices) :], rough.start.index("ue_positions")):
        for axes in _SOME_AXES if is_open[bs].any() and is_open[ue].any() else ():
            order, axes = np.arange(len(is_open)), axes & is_open[bs] & is_open[ue]
            order[bs[axes]], order[ue[axes]] = ue[axes], bs[axes]
            starts.append(scenes[:_BEST_FEW, order])
    if starts and len(scenes):
        batch = descend(rough, np.concatenate([scenes, *starts]))
        scenes = batch.vectors[distinct_in(rough, batch, _KEPT, _HOPELESS)[0]]
    found = [rough.scene(vector) for vector in scenes]
    for scene in found[:_BEST_FEW]:
        found += _along_the_valley(rough, sharp, scene)
    return found


def _along_the_valley(rough: SceneProblem, sharp: SceneProblem, scene: Parameters) -> list[Parameters]:
    """One rough std to either side along the least known coordinate, if the sharp problem is far from linear there."""
    covariance, coordinates = linearised(rough.factors, scene).covariance(), rough.positions.ravel()
    worst = coordinates[covariance.diagonal()[coordinates].argmax()]
    if not 0 < covariance[worst, worst] < np.inf or not np.isfinite(step := covariance[worst, scene.free]).all():
        return []
    step, here = step / math.sqrt(covariance[worst, worst]), linearised(sharp.factors, scene)
    found = []
    for side in (step, -step):
        there = linearised(sharp.factors, scene.moved(side))
        back = np.linalg.lstsq(there.jacobian, there.residual)[0] - np.linalg.lstsq(here.jacobian, here.residual)[0]
        column = scene.free[:worst].sum()
        if abs(back[column] + side[column]) > _BENT * abs(side[column]):
            found.append(scene.moved(side))
    return found


def roughened(setup: Setup, link: Evidence, share: float = _ROUGH) -> Evidence:
    """With no entry known better than a `share` of its main lobe. That widens the valleys of a fit."""
    lobes = np.array([seen_lobes(setup, route.ue, max(route.ris, 0)) for route in link.routes])
    lobes[:, Seen.DELAY] = np.minimum(lobes[:, Seen.DELAY], _WIDEST_LOBE)
    return link.widened(np.diag((share * lobes[link.paths, link.entries]) ** 2))


def unplaced(problem: SceneProblem) -> Array:
    """Marks the entries for which a search needs starts."""
    scene = problem.start
    is_vague = scene.std > np.where(scene.period < 1, _VAGUE / SPEED_OF_LIGHT, _VAGUE)
    return scene.free & problem.located & is_vague & ~problem.is_feature


def _device_masks(problem: SceneProblem) -> list[Array]:
    """For each BS, face of a RIS and UE: its entries in the scene."""
    scene = problem.start
    positions, angles = device_entries(problem.setup, scene)
    masks = np.zeros((len(positions), len(scene.free) + 1), bool)
    np.put_along_axis(masks, np.hstack([positions, angles]), True, 1)
    masks[np.arange(-problem.setup.ue_count, 0), scene.index("clock_biases")] = True
    return list(masks[:, :-1])


def _among(problem: SceneProblem, is_kept: Array) -> SceneProblem | None:
    """With the paths of a mask over all of them."""
    parts = np.split(is_kept, problem.paths.firsts[1:-1])
    links = [link.take(np.flatnonzero(kept)) for link, kept in zip(problem.links, parts, strict=True) if kept.any()]
    return SceneProblem(problem.setup, links, problem.start) if links else None


def _next_part(problem: SceneProblem, placed: Array) -> SceneProblem:
    """The problem with the placed devices and the fewest more that the measurements determine; else all of it."""
    is_open, masks = unplaced(problem) & ~placed, _device_masks(problem)
    waiting = [device for device, mask in enumerate(masks) if (mask & is_open).any()]
    ends = problem.paths.routes_in(problem.start).devices
    for size in range(1, min(len(waiting) - 1, _AT_ONCE + 1) + 1):
        for group in combinations(waiting, size):
            is_kept = np.isin(ends, np.setdiff1d(waiting, group)).sum(1) == 0
            if not np.isin(group, ends[is_kept]).all():
                continue
            routes, measured = list(compress(problem.paths.routes, is_kept)), problem.paths.measured[is_kept]
            if not left_open(problem.setup, routes, measured, unknown=unplaced(problem)):
                return _among(problem, is_kept) or problem
    return problem


def _own_part(part: SceneProblem, new: Array, placed: Array) -> SceneProblem:
    """The paths of the `new` entries with the placed ones held, so that a device costs the same however many there are.

    While the devices are few it is the whole `part`, in which they can still correct each other.
    """
    devices = [device for device, mask in enumerate(_device_masks(part)) if (mask & new).any()]
    is_own = np.isin(part.paths.routes_in(part.start).devices, devices).sum(1) > 0
    if (~is_own).sum() < 2 * _SETTLED or (newcomers := _among(part, is_own)) is None:
        return part
    newcomers.start = newcomers.start.holding(placed)
    return newcomers


class Batch(NamedTuple):
    """n scenes, each with the candidates that suit it best."""

    vectors: Array
    costs: Array
    ascents: Array
    informations: Array


def _evaluated(problem: SceneProblem, vectors: Array, *, slopes: bool = True) -> Batch:
    scene = problem.start.at(vectors)
    rows = stacked(problem.factors, scene) if slopes else problem.paths.linearise(scene, slopes=False)
    residual, jacobian, penalty, (shown, _) = with_priors(rows, scene)
    # A path that may be an outlier may also seem to come from behind.
    facing = shown.facing[:, [not route.arriving for route in problem.paths.routes]]
    costs = np.where((facing < JUST_BEHIND).any((1, 2)), np.inf, energy(residual) / 2 + penalty)
    if not slopes:
        return Batch(vectors, costs, jacobian, jacobian)
    return Batch(vectors, costs, (residual[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian)


def descend_from_draws(problem: SceneProblem, draw: Callable[[], Array]) -> Batch:
    """The ends of descents from many of the scenes that `draw` gives."""
    scene, batches = problem.start, list[Batch]()
    spare = problem.redundancy - int((np.isfinite(scene.std) & unplaced(problem)).sum())
    rounds = 1 if spare > 1 else _ROUNDS_FOR_SEVERAL
    while True:
        draws = np.concatenate([draw() for _ in range(rounds)])
        batches.append(descend(problem, promising(problem, draws, rounds * _DESCENTS)))
        batch = Batch(*map(np.concatenate, zip(*batches, strict=True)))
        kept, counts = distinct_in(problem, batch, _KEPT, AMBIGUITY_MARGIN)
        fits = len(kept) and batch.costs[kept[0]] < noise_ceiling(max(problem.redundancy, 1) / 2, 1) + MARGIN
        is_done = len(kept) and counts.min() >= (_OFTEN if fits else 4 * _OFTEN)
        if (
            is_done
            or len(kept) == _KEPT
            or len(batch.costs) >= _MAX_ROUNDS * _DESCENTS
            or len(batches) > 3
            or is_out_of_time()
        ):
            return batch
        rounds = min(2 * rounds, _ROUNDS_FOR_SEVERAL)


def promising(problem: SceneProblem, draws: Array, count: int) -> Array:
    """Where much is measured, the best draws crowd around one solution. So half are taken as they come."""
    costs = _evaluated(problem, draws, slopes=False).costs
    return draws[np.union1d(np.argsort(costs)[: count // 2], np.flatnonzero(costs < np.inf)[: count // 2])]


def descend(problem: SceneProblem, vectors: Array, iterations: int = _ITERATIONS) -> Batch:
    """Levenberg-Marquardt for all at once. No step may take a device behind an array."""
    batch, free, damping = _evaluated(problem, vectors), problem.start.free, np.full(len(vectors), 1e-4)
    # The small ridge keeps what is not measured where it was drawn.
    ridge, active = np.diag(1e-6 / problem.start.scale[free] ** 2), np.flatnonzero(np.isfinite(batch.costs))
    for _ in range(iterations):
        if not len(active) or not free.any():
            break
        steps = newton_steps(batch.informations[active] + ridge, batch.ascents[active], damping[active])
        moved = batch.vectors[active]
        moved[:, free] += steps
        trial = _evaluated(problem, moved)
        better, promised = trial.costs < batch.costs[active], np.vecdot(steps, batch.ascents[active]) / 2
        for held, tried in zip(batch, trial, strict=True):
            held[active[better]] = tried[better]
        damping[active] = np.where(better, damping[active] / 10, damping[active] * 10)
        active = active[promised > 1e-3 + 1e-4 * batch.costs[active]]
    return batch


def distinct_in(problem: SceneProblem, batch: Batch, limit: int, margin: float) -> tuple[list[int], Array]:
    """The best scenes that differ in a device or, along an open range, in focus; and how often each came."""
    setup, scene, routes = problem.setup, problem.start.at(batch.vectors), problem.paths.routes
    costs = batch.costs + np.minimum(abs(beyond_room(problem.setup, scene)).max(1), 1)
    seen = problem.paths.routes_in(scene).measure(scene, slopes=False).values
    from_ue = [Seen.BS_CURVATURE if route.ris == NO_RIS else Seen.RIS_CURVATURE for route in routes]
    periods = SPEED_OF_LIGHT * np.array([setup.bands[route.ue].delay_period for route in routes])
    # As in the closed form, only a room can ask for a delay that has wrapped.
    wrapped = (seen[:, np.arange(len(routes)), from_ue] * periods < 1).any(1) & problem.paths.measured[
        :, Seen.DELAY
    ].any()
    if setup.room is None and costs[~wrapped].min(initial=np.inf) < costs.min() + AMBIGUITY_MARGIN:
        costs[wrapped] = np.inf
    radii = np.array([setup.by_ris[route.ris].ris_array.radius * (route.ris != NO_RIS) for route in routes])
    focuses = math.pi * radii**2 * SPEED_OF_LIGHT / setup.carrier * seen[..., Seen.RIS_CURVATURE]
    # The arrays' orientations follow from the places, and their Euler angles may differ where they themselves do not.
    follows = (problem.headings | problem.is_feature)[scene.free]
    placing, held = np.flatnonzero(scene.free)[~follows], ~scene.free & ~problem.is_feature
    kept, counts, is_left = list[int](), list[int](), costs < costs.min() + margin
    while is_left.any() and len(kept) < limit:
        kept.append(best := int(np.where(is_left, costs, np.inf).argmin()))
        information, offsets = batch.informations[best], scene.offset(batch.vectors[best])
        if follows.any():
            information = without_nuisance(pick(information, np.argsort(follows, kind="stable")), int(follows.sum()))
        # Within one standard deviation, only the curvature could tell them apart.
        is_near = np.vecdot(offsets[:, placing], offsets[:, placing] @ information) < 1
        is_near &= ~offsets[:, held].any(1) & (abs(focuses - focuses[best]).max(1) < _SAME_FOCUS)
        counts.append(int((is_near & is_left).sum()))
        is_left &= ~is_near
    return kept, np.array(counts)
