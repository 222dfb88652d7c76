"""Which of a link's fitted paths are the lines of sight, where else they might lie, and how well they are known."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Final, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel
from ...model.setup import Setup
from ..algebra import TINY
from ..chance import LENIENT_ALARM, MARGIN
from ..geometry.geometry_fit import Measured
from ..information import widened
from ..search.peaks import Peak
from ..signal.rays import NO_RAY, NO_RIS, SAME_WAY, Pairs, Ray, RayKind, RayTable, lobes_apart, lobes_at_ue
from .close_echoes import CloseEchoes
from .first_arrival import OBSTRUCTED, line_of_sight_costs, surely_there, unresolved_factor
from .likelihood import Evaluation
from .path_model import FINE, NO_STEP, ROUGH, ModelFit
from .pruning import LinearisedFit

_MAX_CHOICES, _MAX_ALIASES = 3, 10
ALIAS_SHARE = 0.02
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_BLURRED = 10.0
"""Under diffuse power so far above the noise, a refit would move an alias by less than it is uncertain."""
_UNRESOLVED = 0.5
"""In main lobes: two rays so close may be fitted in the wrong order."""


class PathSums:
    """What is stated of a line of sight.

    That is its place as in `Ray.PLANE`, its inbound ray's cosines and curvature, and its direction at the UE.
    """

    ARRIVAL_COSINES: Final = slice(5, 7)
    CURVATURE: Final = 7
    UE_COSINES: Final = slice(8, 10)
    SIZE: Final = 10


SUM_OF_ENTRY = np.zeros(Channel.WITH_UE_SIZE, int)
"""Where each channel parameter that a candidate may state stands among the `PathSums` of its path."""
SUM_OF_ENTRY[np.r_[Channel.DIRECT, Channel.REFLECTED]] = np.r_[Ray.AT_BS, Ray.PLANE]
SUM_OF_ENTRY[np.r_[Channel.ARRIVAL_COSINES, Channel.INCOMING_CURVATURE, Channel.UE_COSINES]] = np.r_[
    PathSums.ARRIVAL_COSINES, PathSums.CURVATURE, PathSums.UE_COSINES, PathSums.UE_COSINES
]
_BIASED_SUMS = np.r_[Ray.PLANE, PathSums.UE_COSINES]
"""Those for which the pull of a close echo is counted."""


class LineOfSight(NamedTuple):
    """One choice of the direct path, or of a RIS's straight one."""

    cost: float
    """The nats against it."""
    fit: ModelFit
    path: int
    """Its index among the paths of the fit's first link."""
    close: CloseEchoes | None
    """The echoes that may be too close to it to fit, on a link that has any."""

    @property
    def pair(self) -> Pairs:
        return self.fit.points[0].pairs.take(np.array([self.path]))

    @property
    def place(self) -> Array:
        return self.fit.points[0].rays.path_places(self.pair)[0]


def path_weights(rays: RayTable, pair: Pairs) -> Array:
    """(10, n, 11) the `PathSums` of one path, as sums over the rays' places."""
    weights, (arriving,), (inbound,) = np.zeros((PathSums.SIZE, *rays.places.shape)), *pair
    weights[Ray.PLANE, arriving] = np.eye(Ray.PLANE.stop, Ray.SIZE)
    if inbound != NO_RAY:
        weights[Ray.PLANE, inbound] = np.eye(Ray.PLANE.stop, Ray.SIZE)
        at_ris = np.r_[PathSums.ARRIVAL_COSINES, PathSums.CURVATURE]
        weights[at_ris, inbound] = np.eye(Ray.SIZE)[np.r_[Ray.RIS_COSINES, Ray.RIS_CURVATURE]]
    weights[PathSums.UE_COSINES, pair.from_ue[0]] = np.eye(Ray.SIZE)[Ray.UE_COSINES]
    return weights


def likely_paths(fit: ModelFit) -> dict[int, list[tuple[float, int]]]:
    """By RIS, and under `NO_RIS` for the direct path: the paths that may be it, behind the nats against each."""
    point, samples, found = fit.points[0], fit.model.links[0].samples, {}
    rays, (arriving, inbound), period = point.rays, point.pairs, samples.band.delay_period
    if not rays.has_echoes:
        return {int(ris): [(0.0, path)] for path, ris in enumerate(rays.riss[arriving])}
    places, powers = rays.path_places(point.pairs), np.array([point.path_nats, abs(rays.path_gains(point.pairs)) ** 2])
    of_delays = np.pad(fit.ray_covariance[Ray.DELAY :: Ray.SIZE, Ray.DELAY :: Ray.SIZE], (0, 1)) / period**2
    of_delays = of_delays[arriving] + of_delays[inbound]
    of_delays, losses = of_delays[:, arriving] + of_delays[:, inbound], np.append(LinearisedFit(point).losses(), np.inf)
    # A path is only as sure as the less sure of its two rays. Chance takes about half the margin of it.
    nats, by_chance = np.min([losses[arriving], losses[inbound], point.path_nats], 0), MARGIN / 2 + 1
    for ris in sorted(set(rays.riss.tolist())):
        own = np.flatnonzero(rays.riss[arriving] == ris)
        lobes = lobes_apart(samples, ris, places[own, None], places[own])
        if ris == NO_RIS and max(samples.directions) == 1:
            # One antenna has no array whose faults a static ray could be mimicking.
            lobes[...] = np.inf
        sure, absent = surely_there(lobes, point.path_nats[own], nats[own]), np.maximum(nats[own] - by_chance, 0)
        costs = line_of_sight_costs(
            places[own, Ray.DELAY] / period, of_delays[np.ix_(own, own)], powers[:, own], absent, sure
        )
        costs += np.maximum(by_chance - point.path_nats[own], 0)
        ranked = sorted(zip((costs - costs.min()).tolist(), own.tolist(), strict=True))
        found[ris] = [(cost, path) for cost, path in ranked[:_MAX_CHOICES] if cost < 2 * MARGIN]
    return found


def led_by_paths(rays: RayTable, pairs: Sequence[Pairs]) -> RayTable:
    """With the rays of these paths leading their hops."""
    for row in np.concatenate([np.ravel(own) for own in pairs]).tolist():
        rays = rays if row == NO_RAY or rays.leads[row] else rays.led_by(row)
    return rays


def led_by_lines_of_sight(fit: ModelFit) -> RayTable:
    """The first link's rays, with each hop led by the likeliest line of sight."""
    point = fit.points[0]
    return led_by_paths(point.rays, [point.pairs.take(np.array([own[0][1]])) for own in likely_paths(fit).values()])


def lines_of_sight(fit: ModelFit, given: Sequence[RayTable]) -> dict[int, list[LineOfSight]]:
    """The plausible choices for each line of sight, best first. The `given` tables' leading rays are tried too."""
    found = {}
    for ris, choices in likely_paths(fit).items():
        options = []
        for cost, path in choices:
            close = close_echoes(fit, 0, path)
            aliases = _with_aliases(fit, path, given) if cost < MARGIN else [(0.0, fit)]
            options += [
                LineOfSight(cost + more, own, same, close)
                for more, own in aliases
                for same in _same_path(fit, own, path)
            ]
        if ris == NO_RIS:
            options += _obstructed(fit, choices[0][1])
        best, *others = sorted(options, key=lambda choice: choice.cost)
        found[ris] = [best, *(other for other in others if not _is_vaguer_copy(other, best))]
    return found


def _obstructed(fit: ModelFit, path: int) -> Iterator[LineOfSight]:
    """A weak ray just behind a strong one looks much like a weak one just before it: an obstructed line of sight."""
    point, samples = fit.points[0], fit.model.links[0].samples
    rays, strong = point.rays, int(point.pairs.arriving[path])
    lobes = lobes_apart(samples, NO_RIS, rays.places, rays.places[strong]).max(1)
    is_beside = (rays.kinds == RayKind.STATIC) & (lobes < _UNRESOLVED) & (np.arange(len(lobes)) != strong)
    if not is_beside.any():
        return
    weak, places = int(np.where(is_beside, lobes, np.inf).argmin()), rays.places.copy()
    # The pair's centre of gravity is what the samples show best, so it stays.
    pair, gains = [strong, weak], rays.gains[[strong, weak]]
    centre = (gains / (gains.sum() + TINY)).real.clip(-1, 2) @ places[pair, Ray.AT_BS]
    places[pair, Ray.AT_BS] = 2 * centre - places[pair, Ray.AT_BS]
    other = fit.model.with_link(0, rays._replace(places=places)).fit(FINE, fit.cost + MARGIN)
    delays, cost = other.points[0].rays.places[pair, Ray.DELAY], other.cost - fit.cost - np.log(OBSTRUCTED)
    if delays[1] < delays[0] and cost < MARGIN:
        own = int(np.flatnonzero(other.points[0].pairs.arriving == weak)[0])
        yield LineOfSight(cost, other, own, close_echoes(other, 0, own))


def close_echoes(fit: ModelFit, link: int, path: int) -> CloseEchoes | None:
    """Those beside a path. A link without any echo is not expected to have one there."""
    point = fit.points[link]
    if not point.rays.has_echoes:
        return None
    return CloseEchoes(fit.model.links[link].likelihood, point, LinearisedFit(point), path)


def covariance_of(choices: Sequence[LineOfSight]) -> Array:
    """(10 m, 10 m) of the `path_weights` of m lines of sight, with all other rays unknown."""
    size, covariance = PathSums.SIZE, np.zeros((PathSums.SIZE * len(choices),) * 2)
    weights = [path_weights(own.fit.points[0].rays, own.pair).reshape(size, -1) for own in choices]
    blocks = covariance.reshape(len(choices), size, len(choices), size)
    for (first, one), (second, other) in product(enumerate(choices), repeat=2):
        if one.fit is other.fit:
            blocks[first, :, second] = weights[first] @ one.fit.ray_covariance @ weights[second].T
    for index, own in enumerate(choices):
        point, block = own.fit.points[0], blocks[index, :, index]
        if point.rays.has_echoes:
            block *= quadrature_factor(point, own.pair.arriving[0])
            ascent = np.zeros(point.live.shape)
            ascent[point.live] = point.ascent[: point.live.sum()]
            # A fit that stopped short of its peak is off by the step that is left.
            step = weights[index] @ own.fit.ray_covariance @ ascent.ravel()
            block += np.outer(step, step)
    places = (size * np.arange(len(choices))[:, None] + _BIASED_SUMS).ravel()
    for own in choices:
        if own.close is not None:
            # Through an effect that they share, an echo beside one path may move the others with it.
            rays = own.fit.points[0].rays
            moved = [path_weights(rays, other.pair)[_BIASED_SUMS] * (other.fit is own.fit) for other in choices]
            covariance[np.ix_(places, places)] += own.close.spread(np.concatenate(moved))
    return covariance


def quadrature_factor(point: Evaluation, row: int) -> float:
    """The `unresolved_factor` on the covariance of the paths that arrive by one ray."""
    rows, entries = np.nonzero(point.live)
    own = np.flatnonzero((rows == row) & (entries < Ray.PLANE.stop))
    widths = point.rays.widths(point.signal.samples)[row, entries[own]]
    return unresolved_factor(point.quadrature[own], point.information[np.ix_(own, own)], widths)


def _same_path(fit: ModelFit, other: ModelFit, path: int) -> list[int]:
    """A path's index in another fit of the same rays, unless it is negligible there."""
    (arriving, inbound), pairs = fit.points[0].pairs.take(np.array(path)), other.points[0].pairs
    return np.flatnonzero((pairs.arriving == arriving) & (pairs.inbound == inbound)).tolist()


def _is_vaguer_copy(other: LineOfSight, best: LineOfSight) -> bool:
    """Whether an unlikely choice is an echo whose place cannot be told from the best one's anyway."""
    if other.cost < best.cost - np.log(LENIENT_ALARM):
        return False
    covariance = covariance_of([other])[Ray.PLANE, Ray.PLANE]
    scale = np.sqrt(covariance.diagonal()[shown := covariance.diagonal() > 0])
    offset = (other.place - best.place)[shown] / scale
    return bool(
        offset @ np.linalg.lstsq(covariance[np.ix_(shown, shown)] / scale / scale[:, None], offset)[0] < 2 * MARGIN
    )


def alias_places(fit: ModelFit, path: int) -> tuple[list[Peak], float]:
    """The places (5,) that might explain a fitted path, best first; and the level of the noise and diffuse power."""
    search, point = fit.search(0), fit.points[0]
    pair, pairs, levels = point.pairs.take(np.array([path])), search.residual.pairs, search.noise.levels
    here, ris = point.rays.path_places(pair)[0], int(point.rays.riss[pair.arriving[0]])
    put_back = (pairs.arriving == pair.arriving) & (pairs.inbound == pair.inbound)
    matrix = search.at_rest(search.residual.at_delay(here[Ray.DELAY], put_back), point.rays.path_shifts(pair)[0])
    level = levels[RayKind.STATIC] if ris == NO_RIS else levels[RayKind.OUTBOUND :].max()
    margin = (ALIAS_SHARE * point.path_nats[path] + MARGIN) * level
    return search.places_of(matrix, ris, here, margin, _MAX_ALIASES), level


def _other_places(fit: ModelFit, path: int, given: Sequence[RayTable]) -> Iterator[tuple[RayTable, float]]:
    """Tables with one path moved, and the most that each move can cost."""
    point = fit.points[0]
    rays, (arriving, inbound) = point.rays, map(int, point.pairs.take(np.array(path)))
    options, level = alias_places(fit, path)
    for score, place in options:
        # The echoes may be on aliases of their own, so a move loses no more than the path alone does.
        most = (options[0].score - score) / level if rays.has_echoes else np.inf
        yield rays.with_path_at(arriving, inbound, np.array(place)), most
    ris, setup = int(rays.riss[arriving]), point.signal.samples.setup
    for table in given if rays.leads[arriving] and (inbound == NO_RAY or rays.leads[inbound]) else ():
        if table.lead(rays.kinds[arriving], ris) != NO_RAY:
            channels, entries = rays.channels(setup), _entries_of(ris, setup)
            if ris != NO_RIS and point.signal.surfaces[ris].coupled:
                entries = np.r_[entries, Channel.ARRIVAL_COSINES]
            channels[max(ris, 0), entries] = table.channels(setup)[max(ris, 0), entries]
            yield rays.at_channels(channels), np.inf


def _entries_of(ris: int, setup: Setup) -> Array:
    """The channel parameters that plane waves show of the direct path, or of a RIS's."""
    direct, reflected = (Channel.DIRECT, Channel.DIRECT_UE_COSINES), (Channel.REFLECTED, Channel.REFLECTED_UE_COSINES)
    entries = np.r_[direct if ris == NO_RIS else reflected]
    return entries[entries < setup.channel_size]


def _with_aliases(fit: ModelFit, path: int, given: Sequence[RayTable]) -> list[tuple[float, ModelFit]]:
    """The fit, and those with one path at each other place that might explain it; each behind the nats against it."""
    link, point = fit.model.links[0], fit.points[0]
    pair, found, tried = point.pairs.take(np.array([path])), [(0.0, fit)], [point.rays]
    ris, effort = (
        int(point.rays.riss[pair.arriving[0]]),
        NO_STEP if link.noise and link.noise.levels.max() > _BLURRED else ROUGH,
    )
    shows_arrival = ris != NO_RIS and point.signal.surfaces[ris].coupled

    def is_new(rays: RayTable, others: Sequence[RayTable]) -> bool:
        places = np.concatenate([own.path_places(pair) for own in others])
        apart = lobes_apart(link.samples, ris, rays.path_places(pair), places).max(1)
        at_ue = np.concatenate([own.directions_at_ue(pair) for own in others])
        apart = np.maximum(apart, lobes_at_ue(link.samples, rays.directions_at_ue(pair), at_ue))
        if shows_arrival:
            arrivals = [abs(rays.places - own.places)[pair.inbound, Ray.RIS_COSINES].max() for own in others]
            apart = np.maximum(apart, np.divide(arrivals, point.signal.surfaces[ris].array.beamwidths.min()))
        return bool(min(apart) > SAME_WAY)

    for rays, most in _other_places(fit, path, given):
        if is_new(rays, tried) and not fit.model.must_stop:
            tried.append(rays)
            other = fit.model.with_link(0, rays).fit(effort, min(own.cost for _, own in found) + 2 * MARGIN)
            cost = min(other.cost - fit.cost, most)
            if cost < 3 * MARGIN and is_new(other.points[0].rays, [own.points[0].rays for _, own in found]):
                found.append((cost, other))
    least = min(cost for cost, _ in found)
    return [(cost - least, own) for cost, own in found]


def measured_among_echoes(fit: ModelFit) -> Measured:
    """What the samples say of the channel parameters, widened for the echoes that are too close to fit."""
    vectors, (root,), offset = fit.measured()
    spread, setup = np.zeros((vectors.size,) * 2), fit.model.setup
    for link, point in enumerate(fit.points):
        paths = np.flatnonzero(point.rays.is_straight(point.pairs)).tolist() if point.rays.has_echoes else []
        entries, weights = [], []
        for path in paths:
            ris = point.rays.riss[point.pairs.arriving[path]]
            own = _entries_of(ris, setup)
            entries.append((link * setup.ris_count + max(ris, 0)) * setup.channel_size + own)
            weights.append(path_weights(point.rays, point.pairs.take(np.array([path])))[SUM_OF_ENTRY[own]])
        for path, own in zip(paths, entries, strict=True):
            row, every, close = point.pairs.arriving[path], np.concatenate(entries), close_echoes(fit, link, path)
            assert close is not None
            spread[np.ix_(every, every)] += close.spread(np.concatenate(weights))
            shown = own[root[:, own].any(0)]
            if (factor := quadrature_factor(point, row)) > 1 and len(shown):
                scale = np.linalg.norm(root[:, shown], axis=0)
                inverse = np.linalg.pinv((root[:, shown] / scale).T @ (root[:, shown] / scale), hermitian=True)
                spread[np.ix_(shown, shown)] += (factor - 1) * inverse / scale / scale[:, None]
    shrink = widened(root, spread)
    return Measured(vectors, (shrink @ root)[None], shrink @ offset)
