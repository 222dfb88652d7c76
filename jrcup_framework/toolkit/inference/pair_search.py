"""The search for a ray through all its paths at once: one with each ray of the RIS's other hop.

With few profiles, one path alone has aliases in `ϑ`. But its partners each shift `ϑ` by another amount, so that the
aliases of a ray's paths do not agree. Under coupling, too, the RIS's gains depend on the partner.
"""

import math
from typing import Any

import numpy as np

from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.waves import centre_phase
from ..algebra import TINY, energy
from ..search.delays import delay_spectrum
from ..signal.rays import Ray, RayKind
from .ray_search import FoundPath, RaySearch

_STEPS_A_LOBE, _MAX_PARTNERS, _MAX_DELAYS = 4, 8, 24
"""The grid in delay and direction; and the strongest partners, and the loudest points in delay, that count."""
_GAPS = 0.1
"""Of the mean energy of a ray's paths over all directions. With less, it would need a gain that no echo has."""


def through_all_partners(
    search: RaySearch, kind: int, ris: int, at_bs: Array | None = None, without: int | None = None
) -> FoundPath:
    """The ray of this kind that explains most, given as its path with the other hop's leading ray.

    Args:
        at_bs: An outbound ray's cosines at the BS.
        without: A ray whose paths are put back into the residual.

    Its `nats` allow for the diffuse power. A new inbound ray is taken to move as the leading one does.
    """
    rays, samples, residual = search.rays, search.samples, search.residual
    other = RayKind.OUTBOUND if kind == RayKind.INBOUND else RayKind.INBOUND
    partners, lead = rays.on_hop(other, ris), rays.lead(other, ris)
    partners = partners[np.argsort(-search.ray_nats[partners])[:_MAX_PARTNERS]]
    places, lead_place = rays.places[partners], rays.places[lead]
    cosines, patterns = _patterns(search, kind, ris, places, lead_place)
    spaces = search.at_bs(places[:, Ray.BS_COSINES] if at_bs is None else np.tile(at_bs, (len(places), 1)))
    bands = np.exp(np.outer(places[:, Ray.DELAY] - lead_place[Ray.DELAY], samples.delay_slopes))
    bands *= rays.gains[partners, None]

    # Each path's matched filter and the paths' inner products, in the noise of each transmission.
    filters: Any = sum(
        (spaces @ part.precision)[:, None] * np.reshape(part.on_varying * part.over_time, (-1, 1))
        for part in search.noise.weighting.parts
    )
    varying = residual.varying if without is None else residual.varying + residual.varying_part_of(without)
    beams = (varying.swapaxes(0, 1) @ filters.conj().transpose(1, 2, 0)).swapaxes(0, 1) * bands.T.conj()[:, None]
    over_band = (bands.conj() * residual.totals / residual.totals.sum()) @ bands.T
    overlaps = np.einsum("pr,qgr->gpq", spaces.conj(), filters) * over_band
    # Single precision halves the time, and needs numbers near 1.
    size = abs(overlaps).max() + TINY
    spectrum = delay_spectrum(samples.band, (beams / math.sqrt(size)).astype(np.complex64), _STEPS_A_LOBE)
    norms = (patterns.conj() * ((overlaps / size).astype(np.complex64) @ patterns)).real.sum((0, 1)).astype(float)
    rows = np.argsort(-energy(spectrum.reshape(len(spectrum), -1)))[:_MAX_DELAYS]
    matched = spectrum[rows].reshape(len(rows), -1) @ patterns.reshape(-1, len(cosines)).conj()
    scores = abs(matched).astype(float) ** 2 / np.maximum(norms, _GAPS * norms.mean() + TINY)

    row, column = np.unravel_index(scores.argmax(), scores.shape)
    delay = rows[row] / len(spectrum) * samples.band.delay_period
    exact = np.tensordot(np.exp(delay * samples.delay_slopes).conj(), beams, 1)
    gain = np.vdot(patterns[..., column], exact) / (size * norms[column] + TINY) * rays.gains[lead]
    place = np.r_[
        lead_place[Ray.BS_COSINES] if at_bs is None else at_bs, delay, cosines[column] + lead_place[Ray.RIS_COSINES]
    ]
    doppler = lead_place[Ray.DOPPLER] + _own_shift(search, kind, ris)
    return FoundPath(ris, place, complex(gain), float(scores[row, column]), doppler)


def _own_shift(search: RaySearch, kind: int, ris: int) -> float:
    return search.rays.places[search.rays.lead(kind, ris), Ray.DOPPLER] if kind == RayKind.INBOUND else 0.0


def _patterns(search: RaySearch, kind: int, ris: int, partners: Array, lead: Array) -> tuple[Array, Array]:
    """A grid (n, 2) of a new ray's own cosines, and the part of the RIS's gains (G, partners, n) that varies there."""
    surface, residual = search.signal.surfaces[ris], search.residual
    array, at_ris = surface.array, partners[:, Ray.RIS_COSINES]
    waves = array.steering(at_ris) / centre_phase(array, at_ris)[:, None]
    weights = surface.towards(waves).swapaxes(0, 1) if kind == RayKind.INBOUND else surface.reflected(waves)
    turns = doppler_phases(partners[:, Ray.DOPPLER] + _own_shift(search, kind, ris), search.samples.setup.burst_times)
    weights = weights * (residual.amplitudes * turns)[..., None]
    weights = (weights - residual.constant[:, None] * (residual.constant @ weights)[:, None]).swapaxes(0, 1)
    # Where only the sum of the two directions shows, the grid is one of `ϑ`, which reaches 2.
    centre, radius = (np.zeros(2), 1.0) if search.signal.shows_arrival(ris) else (-lead[Ray.RIS_COSINES], 2.0)
    axes, steering = [], []
    for middle, spacing, width, count in zip(centre, array.spacings, array.beamwidths, array.shape, strict=True):
        reach = min(radius, 0.5 / spacing) * (count > 1)
        axes.append(middle + np.linspace(-reach, reach, math.ceil(2 * reach / width * _STEPS_A_LOBE) + 1))
        offsets = np.arange(count) - (count - 1) / 2
        steering.append(np.exp(2j * np.pi * spacing * np.outer(offsets, axes[-1])).astype(np.complex64))
    along_z = weights.astype(np.complex64).reshape(-1, array.shape[1]) @ steering[1]
    patterns = (steering[0].T @ along_z.reshape(-1, array.shape[0], len(axes[1]))).reshape(*weights.shape[:2], -1)
    cosines = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    is_visible = np.hypot(*(cosines - centre).T) <= radius + array.beamwidths.min() / _STEPS_A_LOBE
    return cosines[is_visible], patterns[..., is_visible]
