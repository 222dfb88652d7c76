"""Fixes from plane rays, on the samples as they are or with real waves undone."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.toolkit import global_maxima, labelled

from .undoing import PlanePaths

_PATH_PRICE = 4.0
"""In nats: a little more than a path's seven unknowns take out of noise."""
_MAX_PASSES, _PROGRESS = 4, 30.0
"""Each pass undoes the waves on better paths. It is the last if it gains fewer nats than a new ray must."""


class Rays(NamedTuple):
    fix: jf.Fix
    capture: jf.Capture
    """The samples that it was fitted to."""

    @property
    def best(self) -> list[tuple[jf.Link, jf.ChannelEstimate]]:
        return best_candidates(self.capture, self.fix.refitted)

    @property
    def cost(self) -> float:
        """In nats: the misfit, and a price for each path."""
        return sum(
            PlanePaths(link, own).misfit(link.samples) + _PATH_PRICE * len(own.other_paths) for link, own in self.best
        )


def best_candidates(
    capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]
) -> list[tuple[jf.Link, jf.ChannelEstimate]]:
    return [(capture.link(e.bs_index, e.ue_index), e.candidates[0]) for e in estimates if e.candidates]


def searched(capture: jf.Capture) -> list[jf.LinkEstimate]:
    """The two strongest paths of each link."""

    def estimate(bs: int, ue: int) -> jf.LinkEstimate:
        try:
            return jf.LinkEstimate(bs, ue, global_maxima(capture.link(bs, ue)))
        except jf.EstimationError as error:
            return jf.LinkEstimate(bs, ue, (), str(error))

    return [estimate(*pair) for pair in np.ndindex(capture.samples.shape[:2])]


def plane_rays(capture: jf.Capture, estimates: Sequence[jf.LinkEstimate], max_rays: int) -> Rays:
    """What the pipeline `multipath` does."""
    refiner = jf.create(jf.Refiner, "multipath", max_paths=max_rays)
    refined = [
        attrs.evolve(e, candidates=refiner.refine(capture.link(e.bs_index, e.ue_index), e.candidates))
        if e.candidates
        else e
        for e in estimates
    ]
    echoes = any(candidate.other_paths for e in refined for candidate in e.candidates[:1])
    fix = jf.create(jf.Localizer, "joint").localize(capture, refined)
    return Rays(attrs.evolve(fix, model=["echoes"] * echoes, refitted=refined), capture)


def rays_under(capture: jf.Capture, start: jf.Fix, options: Sequence[Sequence[jf.Effect]], max_rays: int) -> Rays:
    """Undoes the waves on the paths of `start`, fits rays to what is left, and repeats that with their paths.

    Each of the `options` is a set of effects without unknowns. The one that suits the first paths best is taken.
    """
    paths = [PlanePaths(*pair) for pair in best_candidates(capture, start.refitted)]
    effects, solution, passes = options[0], start.solution, list[tuple[float, Rays]]()
    if len(options) > 1:
        effects = min(
            options,
            key=lambda tried: sum(own.misfit(own.link.samples - own.added_by(tried, solution)) for own in paths),
        )
    for _ in range(_MAX_PASSES):
        samples = capture.samples.copy()
        for own in paths:
            samples[own.link.bs_index, own.link.ue_index] -= own.added_by(effects, solution)
        undone = jf.Capture(capture.setup, samples)
        rays = plane_rays(undone, searched(undone), max_rays)
        before = min((cost for cost, _ in passes), default=np.inf)
        passes.append((cost := rays.cost, rays))
        if cost > before - _PROGRESS:
            break
        paths, solution = [PlanePaths(*pair) for pair in rays.best], rays.fix.solution or solution
    rays = min(passes, key=lambda found: found[0])[1]
    names = labelled(effects, jf.registered(jf.Effect.kind))
    return rays._replace(fix=attrs.evolve(rays.fix, model=[*names, *rays.fix.model]))
