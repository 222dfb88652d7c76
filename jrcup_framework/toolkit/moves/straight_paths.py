"""Moves that add a line of sight which was missed: a RIS's, or a direct path where the scene says that it would be."""

import math
from collections.abc import Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Channel
from ..algebra import energy
from ..chance import LENIENT_ALARM, MARGIN, best_of_places
from ..inference.antenna_search import AntennaSearch
from ..inference.choice import Move
from ..inference.path_model import ModelFit
from ..inference.ray_search import FoundPath, RaySearch
from ..search.curvature import curved_starts
from ..search.ris_scans import GainScan, RisPeak
from ..signal.rays import NO_RAY, NO_RIS, Ray, RayKind, RayTable

_DELAYS = 3
"""So many of the loudest delays are searched in each part of the residual."""


class RisPath(NamedTuple):
    """The best path by way of one RIS at one delay."""

    odds: float
    """The nats against its being chance, with all else that arrives with it taken as noise."""
    ris: int
    peak: RisPeak
    gains: Array
    """(G,) as they were measured."""
    at_ue: Array = FoundPath._field_defaults["at_ue"]


def unheard_paths(search: RaySearch, *, may_curve: bool) -> list[RisPath]:
    """For each RIS that has no path yet, at each loud delay. The likeliest comes first."""
    if isinstance(search, AntennaSearch):
        return _with_any_antennas(search)
    rays, setup, found = search.rays, search.samples.setup, list[tuple[RisPath, GainScan]]()
    riss, direct = set(range(setup.ris_count)) - set(rays.heard_riss), rays.lead(RayKind.STATIC, NO_RIS)
    at_direct = np.full(Ray.AT_BS.stop, np.nan) if direct == NO_RAY else rays.places[direct, Ray.AT_BS]
    for kind in (RayKind.OUTBOUND, RayKind.INBOUND) if riss else ():
        for delay in search.loud_delays(kind, min(_DELAYS, len(riss))):
            matrix = search.residual.at_delay(delay)
            for direction, ris in product(_arrivals(search, matrix), riss):
                scan = search.gain_scan(ris, matrix, np.array([*at_direct, *direction, delay]))
                found.append(
                    (_path(search, ris, scan.gains, scan.peaks(curved=may_curve, limit=1, may_move=True)[0]), scan)
                )
    found.sort(key=lambda option: -option[0].odds)
    # The grid's best point is enough to rank them. Along a ridge it may miss the peak, so the first gets a full search.
    first = [
        _path(search, path.ris, scan.gains, scan.peaks(curved=may_curve, may_move=True)[0]) for path, scan in found[:1]
    ]
    return first + [path for path, _ in found[1:]]


def _with_any_antennas(search: AntennaSearch) -> list[RisPath]:
    """Only paths that are likelier than chance, and than a static echo.

    Where beams sweep, part of any echo's gains passes for a RIS's.
    """
    riss, found = set(range(search.samples.setup.ris_count)) - set(search.rays.heard_riss), []
    loud = (search.loud_delays(kind, _DELAYS) for kind in (RayKind.OUTBOUND, RayKind.INBOUND) if riss)
    for delay in dict.fromkeys(chain(*loud)):
        as_echo = search.best_path(RayKind.STATIC, delay).nats if search.samples.setup.antennas.sweep else 0
        for ris in riss:
            path, vector = search.best_path(RayKind.OUTBOUND, delay, ris=ris), np.zeros(Channel.TWO_PATHS.stop)
            if path.nats > as_echo:
                vector[Channel.REFLECTED], gains = path.place, search.gains_of(path)
                peak = RisPeak(path.nats, vector, gains, doppler=path.doppler)
                found.append(_path(search, ris, gains, peak)._replace(at_ue=path.at_ue))
        if any(own.odds > MARGIN for own in found):
            break
    return sorted((own for own in found if own.odds > 0), key=lambda own: -own.odds)


def _path(search: RaySearch, ris: int, gains: Array, peak: RisPeak) -> RisPath:
    count, elements = len(gains) - 1, search.samples.setup.by_ris[ris].ris_array.size
    nats = count * math.log1p(peak.score / max(float(energy(gains)) - peak.score, count))
    places = min(4 * count, elements) * (count if peak.doppler else 1) * search.samples.swept_directions
    return RisPath(nats - best_of_places(places, LENIENT_ALARM), ris, peak, gains)


def _arrivals(search: RaySearch, matrix: Array) -> list[Array]:
    """The likeliest directions at the BS for the samples (G, r) at one delay: in the noise, and as if that were white.

    An active RIS's own noise comes the way that its path does, so the first may overlook a RIS that is not yet known.
    """
    noise = search.noise
    white = np.eye(len(noise.whitening)) / math.sqrt(noise.white)
    first, second = (np.array(search.bs_peaks(matrix, False, own)[0].place) for own in (noise.whitening, white))
    return [first] if (abs(first - second) < search.samples.bs.array.beamwidths / 2).all() else [first, second]


def with_peak(rays: RayTable, ris: int, peak: RisPeak) -> RayTable:
    """With a RIS's first path."""
    arrival = np.zeros(Ray.PLANE.stop)
    arrival[Ray.RIS_COSINES] = peak.vector[Channel.ARRIVAL_COSINES] if len(peak.vector) > Channel.TWO_PATHS.stop else 0
    rays = rays.with_ray(RayKind.INBOUND, ris, arrival, 1).with_path(ris, peak.vector[Channel.REFLECTED])
    return rays.with_newest_shift(peak.doppler)


def unheard_ris(fit: ModelFit) -> Iterator[Move]:
    """A weak RIS may show only once a strong one's echoes and effects are fitted, or a moving echo.

    Where beams sweep, a static echo can hide it too.
    """
    sweep = fit.model.setup.antennas.sweep
    for index, point in enumerate(fit.points):
        signal, is_hidden = point.signal, point.rays.heard_riss or point.rays.moves.any() or sweep
        for path in unheard_paths(fit.search(index), may_curve=signal.curved)[:1] if is_hidden else ():
            rays = with_peak(point.rays, path.ris, path.peak).with_newest_at_ue(path.at_ue)
            if signal.needs_geometry(path.ris):
                rays = curved_starts(signal.samples, signal.factors, rays, path.ris, path.gains)[0]
                if signal.curved:
                    # The direct path is fitted already, and far better than the new path's rough geometry gives it.
                    rays.places[rays.kinds == RayKind.STATIC] = point.rays.places[point.rays.kinds == RayKind.STATIC]
            # It then competes with the echoes that could stand in for it, and so is scored as they are.
            score = path.peak.score / fit.search(index).noise.levels[RayKind.STATIC] if sweep else path.odds
            yield Move(("RIS", index, path.ris, len(rays.kinds)), score, fit.model.with_link(index, rays))


def unheard_direct_path(fit: ModelFit) -> Iterator[Move]:
    """Once the scene is known, a direct path shows even under a RIS's path, or too weak for a search."""
    for index, link in enumerate(fit.model.links):
        if not link.heard[0]:
            rays = link.rays.with_ray(RayKind.STATIC, NO_RIS, ())
            rays.leads[-1] = True
            yield Move(("direct path", index), MARGIN, fit.model.with_link(index, rays))
