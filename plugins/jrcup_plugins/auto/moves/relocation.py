"""Second thoughts on a ray that was placed among others not yet fitted: an alias, the wrong hop, or the wrong kind."""

from collections.abc import Iterator, Sequence

import numpy as np

from jrcup_framework.model import NO_RIS, Array, Ray
from jrcup_framework.toolkit import (
    LENIENT_ALARM,
    MARGIN,
    NO_RAY,
    SAME_ARRIVAL,
    SAME_WAY,
    ModelFit,
    Move,
    PathSearch,
    RayKind,
    RayTable,
    Terms,
    leaves_much,
    noise_ceiling,
    signal_of,
)

from .partners import has_aliases, through_all_partners

_OTHER_LOBE = 0.4
"""In main lobes."""
_MAX_RAYS = 4
"""So many of the strongest rays that may be misplaced are searched anew."""


def relocations(fit: ModelFit) -> Iterator[Move]:
    """Puts a ray back into the residual, with the weaker ones that it has drawn to its delay, and searches again."""
    point, search = fit.point, PathSearch.of(fit)
    rays, nats = point.rays, point.ray_nats
    places = rays.path_places(rays.main_pairs())
    suspects = []
    for row in np.argsort(-nats).tolist():
        if nats[row] > 2 * MARGIN and not rays.is_reference[row]:
            lobes = search.samples.lobes.apart(rays.riss[row], places, places[row])
            together = (lobes[:, Ray.DELAY] < SAME_WAY) & (nats <= nats[row]) & (rays.riss == rays.riss[row])
            together &= ~rays.is_line_of_sight | (np.arange(len(nats)) == row)
            if (inbound := _as_inbound(rays, row, lobes, nats)) is not None:
                yield Move("relocation", fit.model.with_rays(inbound), _change(fit, inbound, [row]))
            elif together.sum() > 1 or _is_loud(search, rays.kinds[row], places[row, Ray.DELAY]):
                suspects.append((row, together))
    for row, together in suspects[:_MAX_RAYS]:
        if (moved := _elsewhere(search, row, places[row], together)) is not None:
            yield Move("relocation", fit.model.with_rays(moved))


def _change(fit: ModelFit, rays: RayTable, gone: Sequence[int]) -> Terms:
    """The paths of the newest of the `rays`, less those of the fitted rays that are `gone`."""
    old, new = fit.point.pairs, rays.pairs()
    added = signal_of(fit, rays, new.take((new.arriving == len(rays.kinds) - 1) | (new.inbound == len(rays.kinds) - 1)))
    lost = signal_of(fit, fit.point.rays, old.take(np.isin(old.arriving, gone) | np.isin(old.inbound, gone)))
    both = Terms.joined([added, lost.times(np.full(len(lost.paths), -1.0))])
    return both._replace(paths=np.zeros_like(both.paths))


def _as_inbound(rays: RayTable, row: int, lobes: Array, nats: Array) -> RayTable | None:
    """Two paths that reach the BS the same way have come to the RIS in two ways."""
    alike = (rays.kinds == RayKind.OUTBOUND) & (rays.riss == rays.riss[row]) & (nats > nats[row])
    alike &= (lobes[:, Ray.BS_COSINES].max(1) < SAME_ARRIVAL) & (lobes[:, Ray.DELAY] > SAME_WAY)
    if rays.kinds[row] != RayKind.OUTBOUND or rays.is_line_of_sight[row] or not alike.any():
        return None
    other, ris = (nats * alike).argmax(), rays.riss[row]
    place = rays.places[rays.lead(RayKind.INBOUND, ris)].copy()
    entries = np.r_[Ray.DELAY, Ray.RIS_COSINES, Ray.DOPPLER]
    place[entries] += (rays.places[row] - rays.places[other])[entries]
    rest = rays.take(np.arange(len(nats)) != row)
    return rest.with_ray(RayKind.INBOUND, ris, place, rays.gains[row] / rays.gains[other])


def _elsewhere(search: PathSearch, row: int, place: Array, together: Array) -> RayTable | None:
    """The rays without those that arrive `together` with this one, and with it where a search then puts it."""
    rays, pairs, delay = search.rays, search.residual.pairs, place[Ray.DELAY]
    kind, ris = int(rays.kinds[row]), int(rays.riss[row])
    put_back = together[pairs.arriving] | (together[pairs.inbound] & (pairs.inbound != NO_RAY))
    if ris != NO_RIS and has_aliases(search, ris):
        path = through_all_partners(search, kind, ris, delay, put_back)
    else:
        (path,) = search.best_paths(kind, ris, [delay], put_back)
    if ris != NO_RIS and leaves_much(path) and not search.samples.setup.antennas.sweep:
        path = max(path, *search.moving_paths([delay], put_back), key=lambda found: found.nats)
    if path.ris != ris:
        return path.added_to(_without(rays, row, together))
    places = rays.path_places(rays.main_pairs())[together]
    if search.samples.lobes.apart(ris, path.place, places).max(1).min() < _OTHER_LOBE:
        return None
    if not rays.is_line_of_sight[row]:
        return path.added_to(rays.take(~together), kind)
    return rays.with_path_at(rays.main_pairs().take([row]), path.place).take(~together | rays.is_line_of_sight)


def _without(rays: RayTable, row: int, together: Array) -> RayTable:
    """Without the rays `together` with this one. If it leads its hop, the inbound echoes were found as its partners."""
    if not rays.is_line_of_sight[row]:
        return rays.take(~together)
    of_ris, others = (
        rays.riss == rays.riss[row],
        np.setdiff1d(rays.on_hop(RayKind.OUTBOUND, rays.riss[row]), np.flatnonzero(together)),
    )
    if not len(others):
        return rays.take(~of_ris)
    is_partner = of_ris & (rays.kinds == RayKind.INBOUND) & ~rays.is_line_of_sight
    return rays.led_by(int(others[0])).take(~together & ~is_partner)


def _is_loud(search: PathSearch, kind: int, delay: float) -> bool:
    """Whether more than noise and diffuse power is left at this delay, where a wrong place of such a ray would show."""
    noise, cell = search.noise, search.residual.cells_from(search.residual.delays, np.array([delay])).argmin()
    kinds = [kind, RayKind.INBOUND] if kind == RayKind.OUTBOUND else [kind]
    ceilings = [
        noise_ceiling(max(count, 1), len(search.rays.kinds), LENIENT_ALARM) for count in noise.dimensions[kinds]
    ]
    return bool((noise.powers[kinds, cell] > ceilings * noise.levels[kinds]).any())
