"""Which of a link's fitted paths arrive first, and where else they might lie."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel, Ray
from ...model.path import NO_RIS
from ..chance import MARGIN, SURE_NATS
from ..deadline import is_out_of_time
from ..likelihood.evaluation import Evaluation
from ..likelihood.path_model import NO_STEP, ROUGH, ModelFit
from ..likelihood.pruning import LinearisedFit
from ..search.path_search import OPEN, PathSearch
from ..signal.rays import NO_RAY, SAME_ARRIVAL, SAME_WAY, Pairs, RayKind, RayTable
from .path_errors import FittedPath, close_echoes, plane_entries

_MAX_ALIASES = 10
ALIAS_SHARE = 0.02
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_BLURRED = 10.0
"""Under diffuse power so far above the noise, a refit would move an alias by less than it is uncertain."""
_MAX_TIES, _TIE = 64, 0.001
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""
TIED = 4.0
"""In stds: delays that differ by less do not say which ray came first."""
WRAPPED = 0.25
"""Of the delay period: an echo that seems to come so long before the strongest ray is more likely a late one."""


def first_arrivals(fit: ModelFit) -> dict[int, int]:
    """By RIS, and under `NO_RIS` without one: the earliest path that is surely there. The scene may yet overrule it."""
    point, samples = fit.point, fit.model.links[0].samples
    rays, (arriving, inbound) = point.rays, point.pairs
    riss = rays.riss[arriving]
    if not rays.has_echoes:
        return {int(ris): path for path, ris in enumerate(riss)}
    nats, period = sureness(point), samples.band.delay_period
    delays = np.append(rays.places[:, Ray.DELAY], 0)[[arriving, inbound]]
    of_rays = np.append(fit.ray_covariance.diagonal()[Ray.DELAY :: Ray.SIZE], 0)
    stds, found = np.sqrt(abs(of_rays[arriving] + of_rays[inbound])), {}
    for ris in sorted(set(riss.tolist())):
        paths = np.flatnonzero(riss == ris)
        strongest = paths[point.path_nats[paths].argmax()]
        # Each hop's lag wraps on its own, or two late rays together could pass for an early path.
        lags = (((delays - delays[:, [strongest]]) / period + WRAPPED) % 1 * period).sum(0)
        paths = paths[(nats[paths] > SURE_NATS) | (paths == strongest)]
        tied = paths[lags[paths] - TIED * stds[paths] <= (lags + TIED * stds)[paths].min()]
        found[ris] = int(tied[point.path_nats[tied].argmax()])
    return found


def sureness(point: Evaluation) -> Array:
    """(P,) the nats that speak for each path. One that may be the misfit of a stronger one is never sure."""
    rays, pairs, samples = point.rays, point.pairs, point.signal.samples
    losses, riss = np.append(LinearisedFit.of(point).losses(), np.inf), rays.riss[pairs.arriving]
    nats, places = np.min([losses[pairs.arriving], losses[pairs.inbound], point.path_nats], 0), rays.path_places(pairs)
    for ris in set(riss.tolist()):
        paths = np.flatnonzero(riss == ris)
        lobes = samples.lobes.apart(ris, places[paths, None], places[paths])
        is_alike = lobes[..., Ray.DELAY] < SAME_ARRIVAL
        # One antenna has no array whose faults a static ray could be mimicking.
        if ris != NO_RIS or max(samples.directions) > 1:
            is_alike |= np.delete(lobes, Ray.DELAY, -1).max(-1) < SAME_WAY
        is_stronger = point.path_nats[paths] > point.path_nats[paths, None]
        nats[paths] = np.where((is_alike & is_stronger).any(1), np.minimum(nats[paths], SURE_NATS / 2), nats[paths])
    return nats


def led_by_first_arrivals(fit: ModelFit) -> RayTable:
    """The first link's rays, with each hop led by its earliest."""
    return led_by_paths(fit.point.rays, [fit.point.pairs.take([path]) for path in first_arrivals(fit).values()])


def lines_of_sight(fit: ModelFit, given: Sequence[RayTable]) -> dict[int, list[FittedPath]]:
    """Each first arrival and its aliases, best first. The `given` tables' leading rays are tried too."""
    found = {}
    for ris, path in first_arrivals(fit).items():
        close = close_echoes(fit, 0, path)
        options = [
            FittedPath(cost, other, same, close)
            for cost, other in _with_aliases(fit, path, given)
            for same in _same_path(fit, other, path)
        ]
        found[ris] = sorted(options, key=lambda option: option.cost)
    return found


def led_by_paths(rays: RayTable, pairs: Sequence[Pairs]) -> RayTable:
    """With the rays of these paths leading their hops."""
    for row in np.concatenate([np.ravel(pair) for pair in pairs]).tolist():
        rays = rays if row == NO_RAY or rays.is_line_of_sight[row] else rays.led_by(row)
    return rays


def _same_path(fit: ModelFit, other: ModelFit, path: int) -> list[int]:
    """A path's index in another fit of the same rays, unless it is negligible there."""
    (arriving, inbound), pairs = fit.point.pairs.take(np.array(path)), other.point.pairs
    return np.flatnonzero((pairs.arriving == arriving) & (pairs.inbound == inbound)).tolist()


def aliases_of(fit: ModelFit, path: int) -> list[tuple[float, RayTable]]:
    """The rays with a fitted path at each other place that might explain it, behind the nats that it alone loses."""
    search, point, pair = PathSearch.of(fit), fit.point, fit.point.pairs.take([path])
    rays, pairs, levels = point.rays, search.residual.pairs, fit.noise.levels
    here, ris = rays.path_places(pair)[0], int(rays.riss[pair.arriving[0]])
    level = levels[RayKind.STATIC] if ris == NO_RIS else levels[RayKind.OUTBOUND :].max()
    place = np.where(search.samples.lobes.is_measured[ris], OPEN, 0)
    place[[Ray.DELAY, Ray.DOPPLER]] = 0, here[Ray.DOPPLER]
    put_back = (pairs.arriving == pair.arriving) & (pairs.inbound == pair.inbound)
    margin = (ALIAS_SHARE * point.path_nats[path] + MARGIN) * level
    (found,) = search.paths(ris, [here[Ray.DELAY]], place, put_back=put_back, margin=margin, limit=_MAX_TIES)
    tables = []
    for rank, alias in enumerate(found):
        moved = rays.with_path_at(pair, alias.place)
        moved = moved if alias.arrival is None else moved.with_arrival(ris, alias.arrival)
        if (rank < _MAX_ALIASES or alias.nats > (1 - _TIE) * found[0].nats) and _is_elsewhere(
            point, pair, moved, [rays]
        ):
            tables.append(((found[0].nats - alias.nats) / level, moved))
    return tables


def _is_elsewhere(point: Evaluation, pair: Pairs, rays: RayTable, others: Sequence[RayTable]) -> bool:
    """Whether a path lies in another lobe in these `rays` than in all the `others`."""
    ris, lobes = int(rays.riss[pair.arriving[0]]), point.signal.samples.lobes
    apart = lobes.apart(ris, rays.path_places(pair), np.concatenate([other.path_places(pair) for other in others]))
    if ris != NO_RIS and point.signal.surfaces[ris].coupled:
        arrivals = np.concatenate([other.places[pair.inbound] for other in others])
        apart = np.maximum(apart, lobes.apart(ris, rays.places[pair.inbound], arrivals))
    return bool(apart.max(1).min() > SAME_WAY)


def _as_given(point: Evaluation, pair: Pairs, given: Sequence[RayTable]) -> Iterator[RayTable]:
    """The rays with a line of sight where each of the `given` tables has it."""
    rays, setup = point.rays, point.signal.samples.setup
    kind, ris = rays.kinds[pair.arriving[0]], int(rays.riss[pair.arriving[0]])
    entries = plane_entries(ris, setup)
    if ris != NO_RIS and point.signal.surfaces[ris].coupled:
        entries = np.r_[entries, Channel.ARRIVAL_COSINES]
    for table in given if rays.is_straight(pair)[0] else ():
        if table.lead(kind, ris) != NO_RAY:
            channels = rays.channels(setup)
            channels[max(ris, 0), entries] = table.channels(setup)[max(ris, 0), entries]
            yield rays.at_channels(channels)


def _with_aliases(fit: ModelFit, path: int, given: Sequence[RayTable]) -> list[tuple[float, ModelFit]]:
    """The fit, and those with one path at each other place that might explain it; each behind the nats against it."""
    point, pair = fit.point, fit.point.pairs.take([path])
    found, tried = [(0.0, fit)], [point.rays]
    effort = NO_STEP if fit.noise.levels.max() > _BLURRED else ROUGH
    # The echoes may be on aliases of their own, so a move loses no more than the path alone does.
    options = [(loss if point.rays.has_echoes else np.inf, rays) for loss, rays in aliases_of(fit, path)]
    for most, rays in [*options, *((np.inf, rays) for rays in _as_given(point, pair, given))]:
        if _is_elsewhere(point, pair, rays, tried) and not is_out_of_time():
            tried.append(rays)
            other = fit.model.with_rays(rays).fit(effort, min(known.cost for _, known in found) + 2 * MARGIN)
            cost = min(other.cost - fit.cost, most)
            if cost < 3 * MARGIN and _is_elsewhere(
                point, pair, other.point.rays, [known.point.rays for _, known in found]
            ):
                found.append((cost, other))
    least = min(cost for cost, _ in found)
    return [(cost - least, other) for cost, other in found]
