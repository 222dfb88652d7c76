"""Where in the residual another ray would lie."""

import math

import numpy as np

from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import Peak, RayKind, delay_peaks, direction_scan, energy, noise_ceiling, unit

from .residual import Residual

_LEFT_TO_INBOUND = 0.9
"""Of the main ray's direction: the search for outbound rays passes over this share, to find one close beside it."""
_SIDELOBES = 0.1
"""A delay with less than this share of the loudest one's energy may be only its sidelobe."""
_SEARCHED_IN_VAIN = 0.9
"""How often noise alone may make a delay loud enough for a scan of its directions."""
_ALIASED = 0.5
"""Where another `ϑ` explains this share of the main path, a weak path's `ϑ` cannot be trusted."""


def directions(residual: Residual, row: Array, margin: float = 0.0, limit: int = 1, masked: float = 0.0) -> list[Peak]:
    """Cosines at the BS for a row in units of the noise, best first.

    The scan allows for one loud direction only: the loudest, or the main ray's if a share of it is `masked`.
    """
    levels, back, size, along = residual.noise_levels, residual.basis.conj().T, len(row), residual.along
    row, loud, heard = row - masked * along[:size] * np.vdot(along[:size], row), back[0], levels[-1] / levels[0]
    if masked:
        loud = along * np.sqrt(levels) @ back
        heard = (1 - masked) * levels[-1] / energy(loud)
    scan, scaled = (
        direction_scan(residual.data.samples.bs, 1.0),
        row * np.sqrt(levels[-1] / levels[:size]) @ back[:size],
    )
    places = [peak.place for peak in scan.peaks(scaled, margin, limit, unit(loud), 1 - heard)]
    responses = unit(_response(residual, places))
    scores = abs(responses[:, :size].conj() @ row) ** 2 / (1 - masked * abs(responses @ along.conj()) ** 2)
    return sorted(map(Peak, scores.tolist(), places), reverse=True)


def _response(residual: Residual, cosines: object) -> Array:
    return residual.data.samples.bs.response(cosines) @ residual.whitening


def ris_cosines(residual: Residual, matrix: Array, space: Array, margin: float = 0.0, limit: int = 1) -> list[Peak]:
    """`ϑ` for what `matrix` (G, r′) holds along the whitened response `space`, best first."""
    gains = matrix @ unit(space)[: matrix.shape[1]].conj()
    return direction_scan(residual.data.samples.weighted_ris, 2.0).peaks(gains, margin, limit, residual.constant, 1.0)


def best_path(
    residual: Residual, kind: int, delay: float, put_back: Array | None = None
) -> tuple[Array, complex, float]:
    """The place, the gain and the nats of the path by which a ray of this kind would explain most at this delay."""
    matrix, samples, masked = residual.at_delay(delay, kind, put_back), residual.data.samples, 0.0
    at_bs, along = tuple(residual.fit.rays.places[residual.main, Place.BS_COSINES]), residual.along[: matrix.shape[1]]
    if kind == RayKind.STATIC:
        at_bs = directions(residual, matrix[0])[0].place
    elif kind == RayKind.OUTBOUND:
        masked, on_main = _LEFT_TO_INBOUND * (put_back is None), np.outer(matrix @ along.conj(), along)
        pattern = _leading_pattern(matrix - (1 - math.sqrt(1 - masked)) * on_main)
        at_bs, matrix = directions(residual, pattern.conj() @ matrix, masked=masked)[0].place, matrix - masked * on_main
    at_ris: tuple[float, ...] = (0.0, 0.0)
    space, gains = _response(residual, at_bs), np.ones(len(residual.constant))
    if kind != RayKind.STATIC:
        at_ris = ris_cosines(residual, matrix, space)[0].place
        gains = samples.ris.response(at_ris)
    place, pattern = np.array([*at_bs, delay, *at_ris]), residual.patterns(gains, kind)
    matched = pattern.conj() @ matrix @ space[: matrix.shape[1]].conj()
    norm = energy(pattern) * (energy(space) - masked * abs(np.vdot(space, residual.along)) ** 2) + 1e-300
    # A ray close beside the main one shares its gain with it, so only its own share is a start.
    gain = matched / (energy(pattern) * energy(space) + 1e-300) / residual.data.phases(place)
    return place, gain, abs(matched) ** 2 / norm


def _leading_pattern(matrix: Array) -> Array:
    """(G,) the first left singular vector, nearly: a few power steps from the loudest column."""
    pattern = matrix[:, energy(matrix.T).argmax()]
    for _ in range(4):
        pattern = unit(matrix @ (pattern.conj() @ matrix).conj())
    return pattern


def has_aliases(residual: Residual) -> bool:
    """Whether the profiles are too few, or too alike, to tell the main path's `ϑ` from others."""
    gains = residual.data.samples.ris.response(residual.fit.rays.places[residual.main, Place.RIS_COSINES])
    matrix = 1e3 * unit(residual.patterns(gains, RayKind.OUTBOUND))[:, None]
    return len(ris_cosines(residual, matrix, np.ones(1), (1 - _ALIASED) * 1e6, 2)) > 1


def new_paths(residual: Residual, kind: RayKind, least: float, limit: int) -> list[tuple[Array, complex]]:
    """The places and gains of up to `limit` paths of `least` nats, at distinct delays, where this kind shows."""
    power, noise = residual.powers[kind], residual.dimensions[kind]
    loud = max(noise_ceiling(max(noise, 1), len(power), _SEARCHED_IN_VAIN), noise + _SIDELOBES * (power.max() - noise))
    if not noise or power.max() < loud:
        return []
    peaks = delay_peaks(residual.data.samples.band, power, power.max() - loud, limit)
    found = (best_path(residual, kind, delay) for _, (delay,) in peaks)
    return [(place, gain) for place, gain, nats in found if nats > least]
