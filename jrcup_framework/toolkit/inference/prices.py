"""The price of a model: the nats that chance would gain from its parameters, at the best of the places searched."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ...model.fields import Array
from ..chance import FALSE_ALARM, LENIENT_ALARM, MARGIN, best_of_places, noise_ceiling
from ..signal.effect_traits import traits_of
from ..signal.rays import Ray, RayKind, RayTable, lobes_apart
from .noise import LinkNoise
from .path_model import LinkRays, PathModel
from .sharing import shared_rows

_WITHOUT_PARAMETERS = 4.0
"""The price of an effect without parameters.

Let D be the nats by which it changes the signal. Where it is absent, its gain is normal with mean −D and variance 2D.
So it passes at most one time in 400, which is at D = 4.
"""
_ALONGSIDE = -2.0
"""Each further such effect lowers the price. Curvature and squint occur together in real waves, and the position can
absorb most of what either does. So they are kept unless the samples contradict them."""
_PLACES_IN_A_LOBE = 3
"""Along each axis: the independent places within the main lobe of a line of sight."""
PRICE_OF_A_SHIFT = noise_ceiling(1 / 2, 1, LENIENT_ALARM)
"""Of one ray's Doppler shift within its main lobe, where something else is known to move."""
_PRICES: WeakKeyDictionary[LinkNoise, dict[bytes, Array]] = WeakKeyDictionary()


def price(model: PathModel) -> float:
    """The nats that chance would gain from the model's rays and effects."""
    prices = [ray_prices(link) for link in model.links]
    rows = np.concatenate(shared_rows(model))
    total = np.concatenate(prices)[np.unique(rows, return_index=True)[1]].sum()
    tried = [traits_of(effect, model.setup) for effect in list(model.effects.values())[len(model.setup.effects) :]]
    total += sum(price_of_unknowns(own.unknowns) for own in tried)
    if without_parameters := sum(not own.unknowns for own in tried):
        total += _WITHOUT_PARAMETERS + _ALONGSIDE * (without_parameters - 1)
        # Diffuse power is no Gaussian noise: it is made of echoes, and any change of the waves fits some of them.
        total += MARGIN * any(link.rays.has_echoes and link.is_diffuse for link in model.links)
    if model.scene is None and any("wavefront" in own.changes for own in tried):
        # Without a scene, the curvatures are parameters too: a nat for each.
        total += len(np.r_[Ray.CURVED]) * sum(link.rays.leads.sum() for link in model.links)
    if any(link.rays.moves.any() for link in model.links):
        # The first shift must be beyond doubt. After it, more are likely.
        total += price_of_unknowns(1) - PRICE_OF_A_SHIFT
    return float(total)


def price_of_unknowns(count: int) -> float:
    """The nats that chance would gain from so many real parameters of an effect."""
    return noise_ceiling(count / 2, 1) if count else 0.0


def ray_prices(link: LinkRays) -> Array:
    """(n,) the nats that each ray must bring: what the best place takes of the noise, or of the diffuse power."""
    rays, noise = link.rays, link.noise
    assert noise is not None
    # Most moves leave the rays as they are.
    key = b"".join(own.tobytes() for own in (rays.places, rays.kinds, rays.riss, rays.leads))
    if key not in (known := _PRICES.setdefault(noise, {})):
        known[key] = _ray_prices(rays, noise)
    return known[key]


def _ray_prices(rays: RayTable, noise: LinkNoise) -> Array:
    samples = noise.residual.samples
    # A RIS's profiles tell about four directions apart for each transmission.
    (at_bs, at_ue), at_ris, delays = samples.directions, 4 * len(samples.ris.weights), len(samples.band.used)
    anywhere = delays * np.array([at_bs * at_ue, at_bs * at_ris, at_ue * at_ris])
    bs_axes, ue_axes = (int(own.sum()) for own in (samples.setup.antennas.at_bs, samples.setup.antennas.at_ue))
    beside = _PLACES_IN_A_LOBE ** np.array([1 + bs_axes + ue_axes, 3 + bs_axes, 3 + ue_axes])
    places, kinds = rays.path_places(rays.main_pairs()), rays.kinds
    is_beside = ~rays.leads
    for ris in set(rays.riss.tolist()):
        own = rays.riss == ris
        is_beside[own] &= lobes_apart(samples, ris, places[own], places[rays.own_leads[own]]).max(1) < 1
    searched = np.where(is_beside, np.minimum(beside, anywhere)[kinds], anywhere[kinds])
    shows_in = np.where(noise.dimensions[kinds] > 0, kinds, RayKind.INBOUND)
    # A link's first echo must be beyond doubt. After it, more are likely.
    for_the_first = math.log(LENIENT_ALARM / FALSE_ALARM) * ~rays.leads / max((~rays.leads).sum(), 1)
    in_noise = (best_of_places(1, LENIENT_ALARM) + np.log(searched) + for_the_first) / noise.levels[shows_in]
    cells = 2 * abs(rays.places[:, Ray.DOPPLER]) / samples.setup.doppler_resolution
    of_shifts = (PRICE_OF_A_SHIFT + np.log1p(cells)) * rays.moves
    # An oscillator's offset is far likelier than a direct path that turns by itself.
    of_shifts += MARGIN * (rays.moves & rays.leads & (kinds == RayKind.STATIC))
    return np.maximum(in_noise, np.log(noise.window[shows_in] / LENIENT_ALARM)) * ~rays.is_reference + of_shifts
