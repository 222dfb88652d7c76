"""The search for a ray through all its paths at once: one with each ray of the RIS's other hop.

With few profiles, one path alone has aliases in `ϑ`. But its partners each shift `ϑ` by another amount, so that the
aliases of a ray's paths do not agree. Under coupling, too, the RIS's gains depend on the partner.
"""

from functools import lru_cache

import numpy as np

from jrcup_framework.model import Aperture, Array, Ray, doppler_phases
from jrcup_framework.toolkit import TINY, FoundPath, PathSearch, RayKind, centre_phases, direction_scan, energy, unit

_MAX_PARTNERS = 8
"""So many of the strongest count."""
_ALIASED = 0.5
"""Where another `ϑ` explains this share of the strongest path, a weak path's `ϑ` cannot be trusted."""


def has_aliases(search: PathSearch, ris: int) -> bool:
    """Whether one path alone cannot tell `ϑ`: under coupling, or with profiles that are too few or too alike."""
    rays, surface = search.rays, search.signal.surfaces[ris]
    if search.samples.setup.antennas.sweep or surface.coupled:
        return not search.samples.setup.antennas.sweep
    cosines = rays.path_places(rays.main_pairs())[rays.lead(RayKind.OUTBOUND, ris), Ray.RIS_COSINES]
    return _has_aliases(surface.aperture, tuple((cosines / surface.array.beamwidths).round(1).tolist()))


@lru_cache(maxsize=8)
def _has_aliases(aperture: Aperture, lobes: tuple[float, float]) -> bool:
    gains = aperture.response(lobes * aperture.array.beamwidths)
    gains, constant = 1e3 * unit(gains - gains.mean()), unit(np.ones(len(gains)))
    return len(direction_scan(aperture, 2.0).peaks(gains, (1 - _ALIASED) * 1e6, 2, constant, 1.0)) > 1


def through_all_partners(
    search: PathSearch, kind: int, ris: int, delay: float, put_back: Array | None = None
) -> FoundPath:
    """The ray of this kind that explains most, as its path at this `delay` with the other hop's leading ray."""
    rays, residual, surface = search.rays, search.residual, search.signal.surfaces[ris]
    other_hop = RayKind.OUTBOUND if kind == RayKind.INBOUND else RayKind.INBOUND
    partners, lead = rays.on_hop(other_hop, ris), rays.lead(other_hop, ris)
    partners = partners[np.argsort(-abs(rays.gains[partners]))[:_MAX_PARTNERS]]
    main = search.open_place(kind, ris)
    if np.isnan(main[Ray.BS_COSINES]).any():
        main[Ray.BS_COSINES] = search.arrival(delay, put_back)
    main[Ray.DELAY], main[Ray.RIS_COSINES] = delay, 0
    parts, weights = [], []
    for partner in partners:
        place = main + rays.places[partner] - rays.places[lead]
        gains, size = search.gains_from(place, put_back)
        wave = surface.array.steering(rays.places[partner, Ray.RIS_COSINES])
        through = surface.towards(wave[None])[:, 0] if kind == RayKind.INBOUND else surface.reflected(wave)
        through = (
            through
            * (residual.amplitudes * doppler_phases(place[Ray.DOPPLER], search.samples.setup.burst_times))[:, None]
        )
        through -= np.outer(residual.constant, residual.constant @ through)
        centre = centre_phases(
            search.samples.setup, ris, rays.places[partner] * (np.arange(Ray.SIZE) >= Ray.RIS_COSINES.start)
        )
        parts.append(gains)
        weights.append(through * (size * rays.gains[partner] / rays.gains[lead] / centre))
    # Where only the sum of the two directions shows, the ray's own cosines are any that keep `ϑ` within 2.
    offset = np.zeros(2) if search.signal.shows_arrival(ris) else -rays.places[lead, Ray.RIS_COSINES]
    aperture = Aperture(surface.array, np.vstack(weights) * surface.array.steering(offset))
    measured = np.concatenate(parts)
    nats, cosines = direction_scan(aperture, 1.0 if search.signal.shows_arrival(ris) else 2.0).peaks(measured)[0]
    ray = np.zeros(Ray.SIZE)
    ray[Ray.RIS_COSINES] = offset + cosines
    response = aperture.response(cosines) / centre_phases(search.samples.setup, ris, ray)
    main[Ray.RIS_COSINES] = ray[Ray.RIS_COSINES] + rays.places[lead, Ray.RIS_COSINES]
    return FoundPath(
        ris, main, complex(np.vdot(response, measured) / (energy(response) + TINY)), nats, measured, 4 * len(measured)
    )
