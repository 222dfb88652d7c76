"""Which of a link's fitted paths are the lines of sight, where else they might lie, and how well they are known."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel, Ray
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..algebra import TINY
from ..chance import LENIENT_ALARM, MARGIN
from ..deadline import is_out_of_time
from ..information import Measured, widened
from ..likelihood.close_echoes import CloseEchoes
from ..likelihood.likelihood import Evaluation
from ..likelihood.path_model import FINE, NO_STEP, ROUGH, ModelFit
from ..likelihood.pruning import LinearisedFit
from ..search.path_search import OPEN, PathSearch
from ..signal.rays import NO_RAY, SAME_WAY, Pairs, RayKind, RayTable
from .first_arrival import OBSTRUCTED, line_of_sight_costs, surely_there, unresolved_factor

_MAX_CHOICES, _MAX_ALIASES = 3, 10
ALIAS_SHARE = 0.02
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_BLURRED = 10.0
"""Under diffuse power so far above the noise, a refit would move an alias by less than it is uncertain."""
_UNRESOLVED = 0.5
"""In main lobes: two rays so close may be fitted in the wrong order."""


_MAX_TIES, _TIE = 64, 0.001
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""
_OF_PLANE_WAVES = np.r_[Channel.TWO_PATHS, Channel.UE_COSINES]
"""The channel parameters for which the pull of a close echo is counted."""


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
        return self.fit.point.pairs.take([self.path])


def likely_paths(fit: ModelFit) -> dict[int, list[tuple[float, int]]]:
    """By RIS, and under `NO_RIS` for the direct path: the paths that may be it, behind the nats against each."""
    point, samples, found = fit.point, fit.model.links[0].samples, {}
    rays, (arriving, inbound), period = point.rays, point.pairs, samples.band.delay_period
    if not rays.has_echoes:
        return {int(ris): [(0.0, path)] for path, ris in enumerate(rays.riss[arriving])}
    places, powers = rays.path_places(point.pairs), np.array([point.path_nats, abs(rays.path_gains(point.pairs)) ** 2])
    of_delays = np.pad(fit.ray_covariance[Ray.DELAY :: Ray.SIZE, Ray.DELAY :: Ray.SIZE], (0, 1)) / period**2
    of_delays = of_delays[arriving] + of_delays[inbound]
    of_delays, losses = (
        of_delays[:, arriving] + of_delays[:, inbound],
        np.append(LinearisedFit.of(point).losses(), np.inf),
    )
    # A path is only as sure as the less sure of its two rays. Chance takes about half the margin of it.
    nats, by_chance = np.min([losses[arriving], losses[inbound], point.path_nats], 0), MARGIN / 2 + 1
    for ris in sorted(set(rays.riss.tolist())):
        own = np.flatnonzero(rays.riss[arriving] == ris)
        lobes = samples.lobes.apart(ris, places[own, None], places[own])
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
    point = fit.point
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
    point, samples = fit.point, fit.model.links[0].samples
    rays, strong = point.rays, int(point.pairs.arriving[path])
    lobes = samples.lobes.apart(NO_RIS, rays.places, rays.places[strong]).max(1)
    is_beside = (rays.kinds == RayKind.STATIC) & (lobes < _UNRESOLVED) & (np.arange(len(lobes)) != strong)
    if not is_beside.any():
        return
    weak, places = int(np.where(is_beside, lobes, np.inf).argmin()), rays.places.copy()
    # The pair's centre of gravity is what the samples show best, so it stays.
    pair, gains = [strong, weak], rays.gains[[strong, weak]]
    centre = (gains / (gains.sum() + TINY)).real.clip(-1, 2) @ places[pair, Ray.AT_BS]
    places[pair, Ray.AT_BS] = 2 * centre - places[pair, Ray.AT_BS]
    other = fit.model.with_rays(rays._replace(places=places)).fit(FINE, fit.cost + MARGIN)
    delays, cost = other.point.rays.places[pair, Ray.DELAY], other.cost - fit.cost - np.log(OBSTRUCTED)
    if delays[1] < delays[0] and cost < MARGIN:
        own = int(np.flatnonzero(other.point.pairs.arriving == weak)[0])
        yield LineOfSight(cost, other, own, close_echoes(other, 0, own))


def close_echoes(fit: ModelFit, link: int, path: int) -> CloseEchoes | None:
    """Those beside a path. A link without any echo is not expected to have one there."""
    return CloseEchoes.of(fit, path, link) if fit.points[link].rays.has_echoes else None


def covariance_of(choices: Sequence[LineOfSight]) -> Array:
    """(20 m, 20 m) of the channel parameters of m lines of sight, with all other rays unknown."""
    size = Channel.WITH_UE_SIZE
    covariance = np.zeros((size * len(choices),) * 2)
    weights = [choice.fit.point.rays.channel_weights(choice.pair) for choice in choices]
    flat, blocks = [table.reshape(size, -1) for table in weights], covariance.reshape(len(choices), size, -1, size)
    for (first, one), (second, other) in product(enumerate(choices), repeat=2):
        if one.fit is other.fit:
            blocks[first, :, second] = flat[first] @ one.fit.ray_covariance @ flat[second].T
    for index, choice in enumerate(choices):
        point, block = choice.fit.point, blocks[index, :, index]
        if point.rays.has_echoes:
            block *= quadrature_factor(point, choice.pair.arriving[0])
            ascent = np.zeros(point.live.shape)
            ascent[point.live] = point.ascent[: point.live.sum()]
            # A fit that stopped short of its peak is off by the step that is left.
            step = flat[index] @ choice.fit.ray_covariance @ ascent.ravel()
            block += np.outer(step, step)
    entries = (size * np.arange(len(choices))[:, None] + _OF_PLANE_WAVES).ravel()
    for choice in choices:
        if choice.close is not None:
            # Through an effect that they share, an echo beside one path may move the others with it.
            moved = [
                table[_OF_PLANE_WAVES] * (other.fit is choice.fit)
                for table, other in zip(weights, choices, strict=True)
            ]
            covariance[np.ix_(entries, entries)] += choice.close.spread(np.concatenate(moved))
    return covariance


def quadrature_factor(point: Evaluation, row: int) -> float:
    """The `unresolved_factor` on the covariance of the paths that arrive by one ray."""
    rows, entries = np.nonzero(point.live)
    own = np.flatnonzero((rows == row) & (entries < Ray.PLANE.stop))
    widths = point.rays.widths(point.signal.samples)[row, entries[own]]
    return unresolved_factor(point.quadrature[own], point.information[np.ix_(own, own)], widths)


def _same_path(fit: ModelFit, other: ModelFit, path: int) -> list[int]:
    """A path's index in another fit of the same rays, unless it is negligible there."""
    (arriving, inbound), pairs = fit.point.pairs.take(np.array(path)), other.point.pairs
    return np.flatnonzero((pairs.arriving == arriving) & (pairs.inbound == inbound)).tolist()


def _is_vaguer_copy(other: LineOfSight, best: LineOfSight) -> bool:
    """Whether an unlikely choice is an echo whose place cannot be told from the best one's anyway."""
    if other.cost < best.cost - np.log(LENIENT_ALARM):
        return False
    covariance = covariance_of([other])[Channel.TWO_PATHS, Channel.TWO_PATHS]
    shown = covariance.diagonal() > 0
    scale = np.sqrt(covariance.diagonal()[shown])
    here, there = (
        np.tensordot(own.fit.point.rays.channel_weights(own.pair), own.fit.point.rays.places) for own in (best, other)
    )
    offset = (there - here)[Channel.TWO_PATHS][shown] / scale
    correlation = covariance[np.ix_(shown, shown)] / scale / scale[:, None]
    return bool(offset @ np.linalg.lstsq(correlation, offset)[0] < 2 * MARGIN)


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
    entries = _entries_of(ris, setup)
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


def _entries_of(ris: int, setup: Setup) -> Array:
    """The channel parameters that plane waves show of the direct path, or of a RIS's."""
    direct, reflected = (Channel.DIRECT, Channel.DIRECT_UE_COSINES), (Channel.REFLECTED, Channel.REFLECTED_UE_COSINES)
    entries = np.r_[direct if ris == NO_RIS else reflected]
    return entries[entries < setup.channel_size]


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
            weights.append(point.rays.channel_weights(point.pairs.take([path]))[own])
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
