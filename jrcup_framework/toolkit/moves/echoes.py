"""Moves that add rays: where the residual is loudest, and within the main lobe of a line of sight."""

from collections.abc import Iterator

import attrs
import numpy as np

from ...model.fields import Array
from ...model.reasons import Doubt
from ..inference.choice import Move
from ..inference.close_echoes import CloseEchoes
from ..inference.doubts import mimicked_fault
from ..inference.pair_search import through_all_partners
from ..inference.path_model import Effort, ModelFit
from ..inference.prices import price, ray_prices
from ..inference.pruning import LinearisedFit
from ..inference.ray_search import FoundPath, RaySearch
from ..search.curvature import with_echoes_curved
from ..signal.rays import NO_RIS, SAME_WAY, Ray, RayKind, RayTable, lobes_apart

_BATCH = 3
"""A move adds up to so many rays of each kind."""
_GROWING = Effort(10.0, 2)
"""The next move goes on from where this one's fit stops."""
_BESIDE = Effort(1.0, 8)
"""Two rays within one lobe take more steps to part."""
_FULL = 0.4
"""The share of the dimensions around a line of sight, from which more rays would fit anything."""
FAINT = 0.03
"""Of a line of sight's power. An effect that takes more than this from it outscores any echo."""
_ON_THE_GRID = 0.5
"""On its coarse grid, a close echo shows about this share of its nats."""


@attrs.frozen
class MoreEchoes:
    """One change, whose steps add the strongest new rays of all links, up to `max_rays` on a hop."""

    max_rays: int

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        found = [self._with_more(fit, index) for index in range(len(fit.points))]
        every = np.concatenate([scores for _, scores in found])
        for least in set(every[np.isfinite(every)].tolist()):
            tables = [rays.take(scores >= least) for rays, scores in found]
            yield Move(("more echoes", fit.cost), least, fit.model.with_rays(tables), _GROWING)

    def _with_more(self, fit: ModelFit, index: int) -> tuple[RayTable, Array]:
        """One link's table with its new rays; and each ray's nats beyond its price, which is infinite for the old."""
        link, point, search = fit.model.links[index], fit.points[index], fit.search(index)
        rays, scores = link.rays, np.full(len(link.rays.kinds), np.inf)
        # More echoes would only mimic a fault further. One at the RIS leaves the static echoes as they are.
        for part in {"": list(RayKind), Doubt.RIS_RESPONSE: [RayKind.STATIC]}.get(mimicked_fault(point), []):
            if search.noise.crowding[part] > _FULL:
                continue
            for path, nats in _new_paths(search, part):
                kind = RayKind.STATIC if path.ris == NO_RIS else part
                more = search.with_found(kind, path, rays)
                more.leads[-1] &= fit.model.scene is None
                score = nats - ray_prices(link._replace(rays=more))[-1]
                if score > 0 and len(more.on_hop(kind, path.ris)) <= self.max_rays:
                    rays, scores = more, np.append(scores, score)
        # The echoes that could not be mimicking an effect need not wait for one, and come with the first step.
        is_new = np.isfinite(scores)
        scores[is_new & ~_may_mimic(rays, search)] = scores[is_new].max(initial=0)
        is_curved = point.signal.curved and rays is not link.rays
        return with_echoes_curved(link.samples, rays) if is_curved else rays, scores


def _may_mimic(rays: RayTable, search: RaySearch) -> Array:
    """(n,) marks the faint rays within a cell of a line of sight, which an effect on that path could have caused."""
    pairs = rays.main_pairs()
    delays, powers = rays.path_places(pairs)[:, Ray.DELAY], abs(rays.path_gains(pairs)) ** 2
    is_near = search.residual.cells_from(delays, delays[rays.leads]) < 1
    return is_near & (powers < FAINT * powers[rays.own_leads])


def _new_paths(search: RaySearch, kind: RayKind) -> Iterator[tuple[FoundPath, float]]:
    """The main paths of new rays in one kind's part of the residual, with their nats in the noise and diffuse power."""
    level, has_aliases = search.noise.levels[kind], kind != RayKind.STATIC and search.has_aliases
    # An alias of one ray leaves peaks at others, so they then come one at a time.
    for delay in search.loud_delays(kind, 1 if has_aliases else _BATCH):
        if has_aliases:
            at_bs = search.direction(kind, search.residual.at_delay(delay)) if kind == RayKind.OUTBOUND else None
            options = [
                (own := through_all_partners(search, kind, ris, at_bs), own.nats) for ris in search.rays.heard_riss
            ]
        elif kind == RayKind.STATIC or search.rays.heard_riss:
            options = [(own := search.best_path(kind, delay), own.nats / level)]
        else:
            options = []
        if (moving := search.moving_path(delay) if kind != RayKind.STATIC else None) and _is_new(moving, search):
            options.append((moving, moving.nats / level))
        if options:
            yield max(options, key=lambda option: option[1])


def _is_new(moving: FoundPath, search: RaySearch) -> bool:
    """What varies at the place of a static ray is that ray's own shift, or the oscillators' drift."""
    static = search.rays.places[search.rays.kinds == RayKind.STATIC]
    return bool((lobes_apart(search.samples, NO_RIS, moving.place, static).max(1) > SAME_WAY).all())


@attrs.frozen
class CloseEcho:
    """For each line of sight of a link that has echoes, a move that adds the likeliest echo within its main lobe."""

    max_rays: int

    def __call__(self, fit: ModelFit) -> Iterator[Move]:
        for index, (link, point) in enumerate(zip(fit.model.links, fit.points, strict=True)):
            if not link.rays.has_echoes or mimicked_fault(point):
                continue
            linear = LinearisedFit(point)
            for path in np.flatnonzero(link.rays.is_straight(point.pairs)).tolist():
                rays, nats = CloseEchoes(link.likelihood, point, linear, path).likeliest()
                ris, model = int(rays.riss[-1]), fit.model.with_link(index, rays)
                if len(rays.on_hop(RayKind.STATIC if ris == NO_RIS else RayKind.INBOUND, ris)) <= self.max_rays:
                    # It is tried if it might pay. But it ranks by the nats that it shows, as an effect does.
                    score = nats - _ON_THE_GRID * (price(model) - price(fit.model))
                    yield Move(("close echo", index, ris, len(rays.kinds)), score, model, _BESIDE)
