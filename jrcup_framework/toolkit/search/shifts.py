"""The search over a path's Doppler shift, by an FFT over the transmissions."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from ...model.atoms import Aperture
from ...model.fields import Array
from ...model.motion import doppler_phases
from ...model.setup import Setup
from ..algebra import TINY, energy
from .directions import DirectionScan
from .peaks import Peak, vertex

_OVERSAMPLING = 2
"""Grid points for each resolution cell, in the shift and in `ϑ`."""
_TICKS = 4
"""Uneven times are rounded to this part of the mean interval, which turns a phase by at most π / 8."""
_FINE = np.linspace(-1, 1, 32)
"""In resolution cells: the shifts around a grid point among which its peak is placed."""
_ROUNDING = 1e-9
_FOLLOWED = 3
"""So many of the grid's peaks are refined, as each may have lost 3 dB between the points."""
_AT_ONCE = 2**20
"""The most grid points that are held in memory."""


def shift_spectrum(setup: Setup, values: Array) -> tuple[Array, Array]:
    """Shifts (F,) up to half the rate of transmissions, and the `values` (G, m) matched to each of them (F, m)."""
    steps = (setup.burst_times - setup.burst_times[0]) / setup.interval
    ticks = 1 if np.allclose(steps, steps.round(), rtol=0, atol=0.5 / _TICKS) else _TICKS
    grid = np.zeros((_OVERSAMPLING * ticks * len(steps), values.shape[1]), np.complex64)
    # Of two transmissions that round to the same time, one serves.
    grid[(ticks * steps).round().astype(int)] = values / (abs(values).max() + TINY)
    shifts = scipy.fft.fftfreq(len(grid), setup.interval / ticks)
    kept = abs(shifts) <= 0.5 / setup.interval
    return shifts[kept], scipy.fft.fft(grid, axis=0)[kept]


def _refined(setup: Setup, products: Array, shift: float, masked: Array | None = None) -> Peak:
    """The shift near this one to which the `products` (G,) of a measured and a unit pattern match best.

    `masked` (G,) are the same products for a static path, whose share has been taken out of what was measured.
    """
    shifts = shift + _FINE * setup.doppler_resolution
    turns = doppler_phases(-shifts, setup.burst_times)
    power = abs(turns @ products) ** 2 / (1 if masked is None else 1 + _ROUNDING - abs(turns @ masked) ** 2)
    best = 1 + int(power[1:-1].argmax())
    step = np.clip(vertex(*power[best - 1 : best + 2])[0], -1, 1)
    return Peak(float(power[best]), (float(shifts[best] + step * (shifts[1] - shifts[0])),))


def strongest_shift(setup: Setup, gains: Array, constant: Array | None = None) -> Peak:
    """Of a path that touches no RIS, in `gains` (G,) that lack any static path of the pattern `constant`."""
    shifts, spectrum = shift_spectrum(setup, (products := gains if constant is None else gains * constant)[:, None])
    return _refined(setup, products, shifts[energy(spectrum).argmax()], None if constant is None else constant**2)


def explains_far_more(moving: float, at_rest: float, gains: Array, price: float) -> bool:
    """Whether a moving path explains `price` nats more of the `gains` (G,) than one at rest does, from their scores.

    What each leaves is taken as noise, of at least the known level.
    """
    count, total = len(gains) - 1, float(energy(gains))
    return max(count - 2, 1) * math.log(max(total - at_rest, count) / max(total - moving, count)) > price


def _over_directions(aperture: Aperture, rows: Array) -> Array:
    """The power of `rows` (n, elements) in each direction of a grid (n, directions)."""
    shape = aperture.array.shape
    padded = [_OVERSAMPLING * count if count > 1 else 1 for count in shape]
    return abs(scipy.fft.fft2(rows.reshape(-1, *shape), padded)).reshape(len(rows), -1) ** 2


def _in_parts(rows: Array) -> list[Array]:
    return np.array_split(rows, rows.size * _OVERSAMPLING**2 // _AT_ONCE + 1)


@lru_cache(maxsize=8)
def _norms(aperture: Aperture) -> Array:
    rows = (aperture.weights.conj() / abs(aperture.weights).max()).astype(np.complex64)
    norms = sum((_over_directions(aperture, own).sum(0) for own in _in_parts(rows)), np.zeros(1, np.float32))
    return norms + 1e-3 * norms.mean()


def shifted_ris_peak(setup: Setup, aperture: Aperture, scan: DirectionScan, gains: Array, constant: Array) -> Peak:
    """The shift, and then `ϑ`, of the path that explains most of a RIS's `gains` (G,), which have no mean.

    The `scan` is that of the `aperture`, and `constant` (G,) is the unit pattern of a path that stands still.
    """
    shifts, spectrum = shift_spectrum(setup, gains[:, None] * aperture.weights.conj())
    power = np.concatenate([(_over_directions(aperture, own) / _norms(aperture)).max(1) for own in _in_parts(spectrum)])
    tops = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))

    def at(shift: float) -> Peak:
        back = doppler_phases(-shift, setup.burst_times)
        score, place = scan.peaks(gains * back, 0, 1, constant * back, 1.0)[0]
        return Peak(score, (shift, *place))

    def refined(peak: Peak) -> Peak:
        shift, *place = peak.place
        return max(peak, at(*_refined(setup, gains * aperture.response(place).conj(), shift).place))

    return refined(max(refined(at(shift)) for shift in shifts[tops[np.argsort(-power[tops])[:_FOLLOWED]]]))
