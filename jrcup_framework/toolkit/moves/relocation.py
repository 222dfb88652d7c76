"""Second thoughts on rays that were placed among others not yet fitted: an alias, or the wrong hop."""

from collections.abc import Iterator

import numpy as np

from ...model.fields import Array
from ..chance import LENIENT_ALARM, MARGIN, noise_ceiling
from ..inference.choice import Move
from ..inference.pair_search import through_all_partners
from ..inference.path_model import ModelFit
from ..inference.ray_search import RaySearch
from ..signal.rays import NO_RAY, SAME_ARRIVAL, SAME_WAY, Ray, RayKind, RayTable, lobes_apart, lobes_at_ue

_OTHER_LOBE = 0.4
"""In main lobes."""
_MAX_MOVES = 6


def relocations(fit: ModelFit) -> Iterator[Move]:
    """For the strongest rays of each link. The score is the ray's own nats, as all of them may be misplaced."""
    for index, point in enumerate(fit.points):
        rays, search, count = point.rays, fit.search(index), 0
        places, nats = rays.path_places(rays.main_pairs()), point.ray_nats
        movable = rays.has_echoes & (nats > 2 * MARGIN) & ~(rays.leads if fit.model.scene else rays.is_reference)
        for row in [row for row in np.argsort(-nats).tolist() if movable[row]]:
            lobes = lobes_apart(search.samples, rays.riss[row], places, places[row])
            moved = _as_inbound(rays, row, lobes, nats) or _elsewhere(search, row, places, lobes, nats)
            if moved is not None and (count := count + 1) <= _MAX_MOVES:
                where = np.round(places[row] / rays.widths(search.samples)[row, Ray.PLANE] / _OTHER_LOBE)
                name = "relocate", index, rays.kinds[row], len(fit.model.effects), *where
                yield Move(name, float(nats[row]), fit.model.with_link(index, moved))


def _as_inbound(rays: RayTable, row: int, lobes: Array, nats: Array) -> RayTable | None:
    """Two paths that reach the BS the same way have come to the RIS in two ways."""
    alike = (rays.kinds == RayKind.OUTBOUND) & (rays.riss == rays.riss[row]) & (nats > nats[row])
    alike &= (lobes[:, Ray.BS_COSINES].max(1) < SAME_ARRIVAL) & (lobes[:, Ray.DELAY] > SAME_WAY)
    if rays.kinds[row] != RayKind.OUTBOUND or rays.leads[row] or not alike.any():
        return None
    other, ris = (nats * alike).argmax(), rays.riss[row]
    place = rays.places[rays.lead(RayKind.INBOUND, ris)].copy()
    place[Ray.DELAY : Ray.PLANE.stop] += (rays.places[row] - rays.places[other])[Ray.DELAY : Ray.PLANE.stop]
    place[Ray.DOPPLER] += rays.places[row, Ray.DOPPLER] - rays.places[other, Ray.DOPPLER]
    rest = rays.take(np.arange(len(nats)) != row)
    return rest.with_ray(RayKind.INBOUND, ris, place, rays.gains[row] / rays.gains[other])


def _elsewhere(search: RaySearch, row: int, places: Array, lobes: Array, nats: Array) -> RayTable | None:
    """What an alias misses stays in the residual, or has drawn weaker rays to its delay. So those are put back."""
    rays, pairs, delay = search.rays, search.residual.pairs, places[row, Ray.DELAY]
    kind, ris = rays.kinds[row], int(rays.riss[row])
    companions = (lobes[:, Ray.DELAY] < SAME_WAY) & (nats <= nats[row]) & (rays.riss == ris) & ~rays.is_reference
    # Rays that leave the RIS the same way and arrive at once make up for an alias at the BS.
    is_split = kind == RayKind.OUTBOUND and (companions & (lobes[:, Ray.RIS_COSINES].max(1) < SAME_ARRIVAL)).sum() > 1
    if search.has_aliases and kind != RayKind.STATIC and not is_split:
        at_bs = places[row, Ray.BS_COSINES] if kind == RayKind.OUTBOUND else None
        place = through_all_partners(search, kind, ris, at_bs, without=row).place
        moved = rays.places.copy()
        moved[row, Ray.PLANE] += place - places[row]
        return (
            rays._replace(places=moved)
            if lobes_apart(search.samples, ris, place, places[row]).max() > _OTHER_LOBE
            else None
        )
    if companions.sum() == 1 and not _is_loud(search, kind, delay):
        return None
    main = rays.main_pairs().take(companions)
    put_back = ((pairs.arriving[:, None] == main.arriving) & (pairs.inbound[:, None] == main.inbound)).any(1)
    put_back |= (pairs.arriving == row) | (pairs.inbound == row)
    path = search.best_path(kind, delay, put_back, ris, rays.places[row, Ray.DOPPLER] * (kind == RayKind.STATIC))
    apart = lobes_apart(search.samples, ris, path.place, places[companions]).max(1)
    if np.maximum(apart, lobes_at_ue(search.samples, path.at_ue, rays.directions_at_ue(main))).min() < _OTHER_LOBE:
        return None
    if rays.leads[row]:
        inbound = rays.lead(RayKind.INBOUND, ris) if kind == RayKind.OUTBOUND else NO_RAY
        return rays.with_path_at(row, inbound, np.append(path.place, path.at_ue))
    moved = rays.places.copy()
    moved[row, Ray.PLANE] += path.place - places[row]
    moved[row, Ray.UE_COSINES] = 0 if kind == RayKind.OUTBOUND else path.at_ue
    return rays._replace(places=moved)


def _is_loud(search: RaySearch, kind: int, delay: float) -> bool:
    """Whether more than noise is left at this delay, where a wrong place of such a ray would show."""
    noise, at = search.noise, search.residual.cells_from(search.residual.delays, np.array([delay])).argmin()
    kinds = {kind, RayKind.INBOUND} if kind == RayKind.OUTBOUND else {kind}
    tries = len(search.rays.kinds)
    return any(
        noise.powers[own, at] > noise_ceiling(max(noise.dimensions[own], 1), tries, LENIENT_ALARM) for own in kinds
    )
