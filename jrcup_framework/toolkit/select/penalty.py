"""The penalty of a model: the nats that chance would gain from its parameters, at the best of the places searched."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ...model.fields import Array
from ...model.layout import Ray
from ..chance import FALSE_ALARM, LENIENT_ALARM, best_of_places, noise_ceiling
from ..likelihood.noise import LinkNoise
from ..likelihood.path_model import LinkRays, PathModel
from ..signal.effect_traits import traits_of
from ..signal.rays import RayKind, RayTable

_WITHOUT_PARAMETERS = 4.0
"""The penalty of an effect without parameters.

Let D be the nats by which it changes the signal. Where it is absent, its gain is normal with mean −D and variance 2D.
So it passes at most one time in 400, which is at D = 4.
"""
_ALONGSIDE = -2.0
"""What each further such effect adds.

They are laws of real waves, so where one shows the others are likelier than not.
"""
_PLACES_IN_A_LOBE = 3
"""Along each axis: the independent places within the main lobe of a line of sight."""
PENALTY_OF_A_SHIFT = noise_ceiling(1 / 2, 1, LENIENT_ALARM)
"""Of one ray's Doppler shift within its main lobe, where something else is known to move."""
_KNOWN: WeakKeyDictionary[LinkNoise, dict[bytes, Array]] = WeakKeyDictionary()


def penalty(model: PathModel) -> float:
    """The nats that chance would gain from the rays of a model's first link, and from the effects that were found."""
    rays, found = model.rays, [traits_of(effect, model.setup) for effect in model.found_effects]
    total = ray_penalties(model.links[0]).sum() + sum(penalty_of_unknowns(traits.unknowns) for traits in found)
    if without_parameters := sum(not traits.unknowns for traits in found):
        total += _WITHOUT_PARAMETERS + _ALONGSIDE * (without_parameters - 1)
    if any("wavefront" in traits.changes for traits in found):
        # The curvatures are parameters too: a nat for each.
        total += len(np.r_[Ray.CURVED]) * rays.is_line_of_sight.sum()
    if rays.has_doppler.any():
        # The first shift must be beyond doubt. After it, more are likely.
        total += penalty_of_unknowns(1) - PENALTY_OF_A_SHIFT
    return float(total)


def penalty_of_unknowns(count: int) -> float:
    """The nats that chance would gain from so many real parameters of an effect."""
    return noise_ceiling(count / 2, 1) if count else 0.0


def ray_penalties(link: LinkRays) -> Array:
    """(n,) the nats that each ray must bring: what the best place takes of the noise, or of the diffuse power."""
    rays, noise = link.rays, link.noise
    assert noise is not None
    # Most moves leave the rays as they are.
    key = b"".join(column.tobytes() for column in (rays.places, rays.kinds, rays.riss, rays.is_line_of_sight))
    if key not in (known := _KNOWN.setdefault(noise, {})):
        known[key] = _ray_penalties(rays, noise)
    return known[key]


def _ray_penalties(rays: RayTable, noise: LinkNoise) -> Array:
    samples, kinds, is_echo = noise.residual.samples, rays.kinds, ~rays.is_line_of_sight
    # A RIS's profiles tell about four directions apart for each transmission.
    (at_bs, at_ue), at_ris, delays = samples.directions, 4 * len(samples.ris.weights), len(samples.band.used)
    anywhere = delays * np.array([at_bs * at_ue, at_bs * at_ris, at_ue * at_ris])
    bs_axes, ue_axes = int(samples.setup.antennas.at_bs.sum()), int(samples.setup.antennas.at_ue.sum())
    beside = _PLACES_IN_A_LOBE ** np.array([1 + bs_axes + ue_axes, 3 + bs_axes, 3 + ue_axes])
    places = rays.path_places(rays.main_pairs())
    is_beside = is_echo & (samples.lobes.apart(rays.riss, places, places[rays.lead_rows]).max(1) < 1)
    searched = np.where(is_beside, np.minimum(beside, anywhere)[kinds], anywhere[kinds])
    shows_in = np.where(noise.dimensions[kinds] > 0, kinds, RayKind.INBOUND)
    # A link's first echo must be beyond doubt. After it, more are likely.
    for_the_first = math.log(LENIENT_ALARM / FALSE_ALARM) * is_echo / max(is_echo.sum(), 1)
    in_noise = (best_of_places(1, LENIENT_ALARM) + np.log(searched) + for_the_first) / noise.levels[shows_in]
    in_diffuse_power = np.log(noise.window[shows_in] / LENIENT_ALARM)
    cells = 2 * abs(rays.places[:, Ray.DOPPLER]) / samples.setup.doppler_resolution
    of_shifts = (PENALTY_OF_A_SHIFT + np.log1p(cells)) * rays.has_doppler
    return np.maximum(in_noise, in_diffuse_power) * ~rays.is_reference + of_shifts
