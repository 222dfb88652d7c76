"""A capture with echoes in a track: its paths on the track's map, with its own walls and scatterers eliminated."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from jrcup_framework import Parameters, Solution
from jrcup_framework.model import Array, entries_in
from jrcup_framework.toolkit import (
    EXACT,
    Believed,
    Evidence,
    PathFactor,
    PathTable,
    Sources,
    StateSpace,
    Step,
    Walk,
    covariance_of,
    energy,
    grown,
    mean_of,
    noise_ceiling,
    pick,
    roughened,
    scatter_factor,
    triangle_of,
)

from .association import Expectation

_ROUGH = 0.03
"""In m and rad: how far a start may be off where nothing says more."""


class Mapped(NamedTuple):
    step: Step
    walk: Walk
    sources: Sources


def explained_with_echoes(
    expected: Expectation, links: Sequence[Evidence], solutions: Sequence[Solution], *, may_jump: bool
) -> Mapped | None:
    """None unless the echoes help, or stand in for a line of sight.

    The sources are sought from the capture's own solution, and without the motion: a UE that has jumped would else be
    taken for its own image in a new wall.
    """
    space, belief = expected.space, expected.belief_after(expected.blank)
    for solution in solutions[:2]:
        scene = space.scene_of(expected.started_at(solution))
        scene.vector[: len(solution.vector)] = np.where(
            np.isnan(solution.vector), scene.vector[: len(solution.vector)], solution.vector
        )
        covariance, size = space.scene_covariance(covariance_of(belief)), len(solution.vector)
        covariance[:size], covariance[:, :size] = 0, 0
        if solution.covariance is not None:
            covariance[:size, :size] = 4 * np.nan_to_num(solution.covariance, posinf=1)
        covariance = np.diag(covariance.diagonal()).clip(0, 1) + np.diag((_ROUGH * space.scene.scale / 10) ** 2)
        chosen = [_nearest(space, link, scene) for link in links]
        table = PathTable(space.setup, chosen, [_standing(space, belief), _told(space, expected.blank)])
        sources = grown(Sources.straight(table, scene, is_assumed=False), pick(covariance, np.flatnonzero(scene.free)))
        if sources.explained and any(sources.own_stops(path) for path in sources.explained):
            step, start = _as_step(space, sources), expected.predicted
            start[space.slots] = space.state_of(_in_space(space, sources.fitted.vector, sources.scene))[space.slots]
            for motion in expected.motions(may_jump=may_jump):
                tried = attrs.evolve(motion, **step | {"credit": step["credit"] + motion.credit})
                gate = noise_ceiling(len(step["rows"]) / 2, 1)
                if (walk := expected.fitted(tried, start, gate)).cost < gate:
                    return Mapped(tried, walk, sources)
    return None


def _nearest(space: StateSpace, link: Evidence, scene: Parameters) -> Evidence:
    if len(link.vectors) == 1:
        return link
    return link.only([PathFactor(space.setup, [link.first_arrivals]).linearise(scene, slopes=False).detail[1][0]])


def _standing(space: StateSpace, belief: Array) -> Believed:
    """The belief on the poses and the map alone."""
    stands = space.slots >= space.own.stop
    slots, others = space.slots[stands], np.setdiff1d(np.arange(space.size), space.slots[stands])
    root = triangle_of(belief[:, np.append(others, slots)])[len(others) :, len(others) :]
    return Believed(space.scene, space.entries[stands], mean_of(belief)[slots], root)


def _told(space: StateSpace, step: Step) -> Believed:
    values, stds = step.told
    told = np.flatnonzero(np.isfinite(stds))
    units = space.units[told]
    return Believed(
        space.scene, space.entries[told], values[told] * units, np.diag(1 / (np.maximum(stds[told], EXACT) * units))
    )


def _in_space(space: StateSpace, values: Array, scene: Parameters) -> Array:
    """Values (..., entries) of a scene with further walls and scatterers, without those."""
    return values[..., entries_in(scene, space.scene)]


def _as_step(space: StateSpace, sources: Sources) -> dict[str, Any]:
    scene, paths = sources.fitted, sources.problem.paths
    # These rows are never linearised again, so no value may count more finely than their error of second order.
    # That is (std / range)² / 2 in a cosine, or about (std / range)² of a main lobe.
    variances = scene.part("ue_positions", sources.fit.covariance().diagonal()).sum(1)
    ranges = energy(scene["ue_positions"] - scene["ris_positions" if space.setup.monostatic else "bs_positions"][0])
    share = min(float((variances / ranges).max()), 1)
    paths = paths.with_links([roughened(space.setup, link, share) for link in paths.links])
    residual, slopes, penalty, _ = paths.linearise(scene)
    by_entries = np.zeros((len(residual), len(scene.free)))
    by_entries[:, scene.free] = slopes
    shared = space.by_state(_in_space(space, by_entries, scene)[:, space.scene.free])
    by_others = np.delete(by_entries, entries_in(scene, space.scene), 1)
    rows = np.column_stack([shared, residual])
    rows -= by_others @ np.linalg.lstsq(by_others, rows)[0]
    # What no state could explain says nothing of the track.
    axes, sizes, _ = np.linalg.svd(rows[:, :-1], full_matrices=False)
    kept = axes[:, sizes > 1e-9 * np.linalg.norm(shared)].T @ rows
    unexplained = float(energy(rows[:, -1]) - energy(kept[:, -1])) / 2
    kept[:, -1] += kept[:, :-1] @ space.state_of(_in_space(space, scene.vector, scene))
    credit = noise_ceiling(len(kept) / 2, 1) + max(-sources.penalty - unexplained - penalty, 0)
    if not sources.blocked and all(len(legs) == 1 for legs in sources.legs.values()):
        # A wrong track can place such stops too, so to have learnt them sooner speaks for no track.
        links = (link.first_arrivals for link in sources.table.links if not link.hops.all())
        straight = min(sum(link.measurements for link in links), len(kept))
        credit = noise_ceiling(max(straight, 1) / 2, 1) + (len(kept) - straight) / 2
    return {
        "rows": kept / math.sqrt(scatter_factor(sources)),
        "stops": frozenset(sources.stored & sources.legs.keys()),
        "blocked": list(map(str, sources.blocked)),
        "credit": credit,
        "usual_cost": len(kept) / 2,
    }
