"""Moves that add rays: where the residual is loudest, and within the main lobe of a line of sight."""

from collections.abc import Iterator

import attrs
import numpy as np

from jrcup_framework.model import NO_RIS
from jrcup_framework.toolkit import (
    AT_THE_PATH,
    RAY_KINDS,
    CloseEchoes,
    Effort,
    FoundPath,
    ModelFit,
    Move,
    PathSearch,
    RayKind,
    RayTable,
    ray_penalties,
    signal_of,
    with_echoes_curved,
)

from .partners import has_aliases, through_all_partners

ECHOES = "echoes"
_BATCH = 4
"""A move adds up to so many rays of each kind."""
_GROWING = Effort(10.0, 2)
"""The next move goes on from where this one's fit stops."""
_BESIDE = Effort(1.0, 8)
"""Two rays within one lobe take more steps to part."""
_FULL = 0.4
"""The share of the dimensions around a line of sight, from which more rays would fit anything."""


@attrs.frozen
class MoreEchoes:
    """Adds the strongest new rays of each kind, up to `max_echoes` on a hop beside its line of sight."""

    max_echoes: int

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        search, link = PathSearch.of(fit), fit.model.links[0]
        rays, nats = link.rays, list[float]()
        for kind in (kind for kind in RAY_KINDS if fit.noise.crowding[kind] <= _FULL):
            for path in new_paths(search, kind):
                more = path.added_to(rays, kind)
                has_room = len(more.on_hop(more.kinds[-1], path.ris)) <= 1 + self.max_echoes
                if has_room and not _is_found_twice(search, more, len(nats)):
                    rays, nats = more, [*nats, path.nats / fit.noise.levels[kind]]
        is_new = np.arange(len(rays.kinds)) >= len(link.rays.kinds)
        stands_out = ~is_new
        stands_out[is_new] = nats > ray_penalties(link._replace(rays=rays))[is_new]
        if (is_new & stands_out).any():
            rays = rays.take(stands_out)
            rays = with_echoes_curved(link.samples, rays) if fit.point.signal.curved else rays
            added = signal_of(fit, rays, rays.main_pairs().take(is_new[stands_out]))
            yield Move(ECHOES, fit.model.with_rays(rays), new_paths=added, effort=_GROWING)


def new_paths(search: PathSearch, kind: int) -> list[FoundPath]:
    """The main path of a new ray at each of the delays where this kind's part of the residual is loudest."""
    if kind == RayKind.STATIC:
        return search.best_paths(kind, NO_RIS, search.loud_delays(kind, _BATCH))
    riss = search.rays.detected_riss
    if any(has_aliases(search, ris) for ris in riss):
        # An alias of one ray leaves peaks at other delays, so the rays then come one at a time.
        delays = search.loud_delays(kind, 1)
        options = [[through_all_partners(search, kind, ris, delay) for delay in delays] for ris in riss]
    else:
        delays = search.loud_delays(kind, _BATCH)
        options = [search.best_paths(kind, ris, delays) for ris in riss]
    best = [max(paths, key=lambda path: path.nats) for paths in zip(*options, strict=True)]
    if search.samples.setup.antennas.sweep:
        return best
    # A moving echo varies over the transmissions as a RIS's path does.
    if not best:
        return search.moving_paths(delays)
    unclear = [index for index, path in enumerate(best) if search.may_be_moving(path)]
    for index, moving in zip(unclear, search.moving_paths([delays[index] for index in unclear]), strict=True):
        best[index] = max(best[index], moving, key=lambda path: path.nats)
    return best


def _is_found_twice(search: PathSearch, rays: RayTable, earlier: int) -> bool:
    """Whether the newest ray has the path of one of the `earlier` ones of its batch. Kinds may share a part."""
    places, others = rays.path_places(rays.main_pairs()), slice(len(rays.kinds) - 1 - earlier, -1)
    apart = search.samples.lobes.apart(rays.riss[-1], places[-1], places[others]).max(1)
    return bool(((apart < AT_THE_PATH) & (rays.riss[others] == rays.riss[-1])).any())


@attrs.frozen
class CloseEcho:
    """On a link that has echoes, adds the likeliest one within the main lobe of a line of sight."""

    max_echoes: int

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        point = fit.point
        for path in np.flatnonzero(point.rays.is_straight(point.pairs) & point.rays.has_echoes).tolist():
            rays = CloseEchoes.of(fit, path).likeliest()
            if len(rays.on_hop(rays.kinds[-1], rays.riss[-1])) <= 1 + self.max_echoes:
                added = signal_of(fit, rays, rays.main_pairs().take([-1]))
                yield Move(ECHOES, fit.model.with_rays(rays), new_paths=added, effort=_BESIDE)
