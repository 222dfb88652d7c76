"""A link's samples made ready for fitting: pilots removed, scale normalised and, usually, whitened."""

from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Aperture, Array, Band

NOISE_FLOOR = 1e-12
"""Noise is taken to be at least this fraction of the data's power, below which rounding decides."""


class Whitening(NamedTuple):
    transform: Array | None
    """(N, r), to multiply rows of samples with. None where they are white already."""
    aperture: Aperture
    """The r orthonormal beams that the transformed samples were in effect received with."""


@lru_cache(maxsize=32)
def whitening(aperture: Aperture, single_precision: bool = False) -> Whitening:
    """Undoes `WᴴW`, leaving out the directions in which `W` is so weak that rounding would be amplified."""
    weights = aperture.weights
    if weights.shape[0] == weights.shape[1] and np.array_equal(weights, np.eye(len(weights))):
        return Whitening(None, aperture)
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(weights / norms, full_matrices=False)
    kept = values > values[0] * (1e-5 if single_precision or _is_single(weights) else 1e-10)
    return Whitening(left[:, kept].conj() / values[kept] / norms, Aperture(aperture.array, right[kept]))


def _is_single(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.complex64) == values).all())


class PilotPower(NamedTuple):
    scale: float
    """The RMS of the pilots in use."""
    derotation: Array
    """(K, G, 1) removes each pilot's phase, and zeroes what is not in use."""
    power: Array
    """(G, K) `|x|²`, with a mean of 1 over what is in use."""
    amplitude: Array | None
    """(K, G, 1) its root, or None where that is only ever 0 or 1."""
    over_time: Array
    over_band: Array
    """(J, G) and (J, K), with `power = over_timeᵀ over_band`. J is 1 for the usual pilots."""
    used: int


@lru_cache(maxsize=64)
def pilot_power(band: Band) -> PilotPower:
    peak = abs(band.pilots).max()
    size = abs(band.pilots) / peak
    used = size > 0
    rms = np.sqrt((size[used] ** 2).mean())
    power = (size / rms) ** 2
    left, values, right = np.linalg.svd(power, full_matrices=False)
    kept = values > 1e-13 * values[0]
    return PilotPower(
        scale=float(peak * rms),
        derotation=(np.exp(-1j * np.angle(band.pilots)) * used).T[..., None],
        power=power,
        amplitude=None if np.ptp(power[used]) < 1e-13 else np.sqrt(power).T[..., None],
        over_time=(left[:, kept] * values[kept]).T,
        over_band=right[kept],
        used=int(used.sum()),
    )


@lru_cache(maxsize=32)
def weighted_profiles(ris: Aperture, band: Band) -> Aperture:
    """The profiles, each scaled by the root of its transmission's pilot energy."""
    totals = pilot_power(band).power.sum(1)
    return ris if np.ptp(totals) < 1e-9 else Aperture(ris.array, ris.weights * np.sqrt(totals)[:, None])


class View:
    """The data of one link as `z[k, g] = |x[g, k]| Σ gain · time[g] · band[k] · space + noise`."""

    def __init__(self, link: jf.Link, *, whiten: bool) -> None:
        self.ris, self.band, self.pilots = link.ris, link.band, pilot_power(link.band)
        self.periods = link.setup.periods[link.ue_index]
        transform, self.bs = None, link.bs
        if whiten:
            transform, self.bs = whitening(link.bs, _is_single(link.samples[0, self.band.used[0]]))
        data = np.multiply(link.samples.transpose(1, 0, 2), self.pilots.derotation, order="C")
        shape, rows = data.shape, data.reshape(-1, data.shape[2])
        if transform is not None:
            rows = rows @ transform
        real = rows.view(float)
        peak = max(real.max(), -real.min())
        if peak == 0:
            raise jf.EstimationError("every sample on the pilots' subcarriers is zero")
        real *= 1 / peak
        self.gain_scale = peak / self.pilots.scale
        """Turns a gain fitted here into one of the capture."""
        self.rank = rows.shape[1]
        self.covariance = rows.T @ rows.conj()
        """(r, r) `Σ z zᴴ`."""
        self.energy = float(self.covariance.trace().real)
        self.noise_floor = NOISE_FLOOR * self.energy / (self.pilots.used * self.rank)
        self.matched = rows.reshape(*shape[:2], self.rank)
        """(K, G, r) `|x| z`: its inner product with a path's factors is that path's matched filter."""
        if self.pilots.amplitude is not None:
            self.matched *= self.pilots.amplitude

    @cached_property
    def summed(self) -> Array:
        """(K, r) `matched` summed over the transmissions."""
        return np.ones(self.matched.shape[1]) @ self.matched


_WHITENED: WeakKeyDictionary[jf.Link, View] = WeakKeyDictionary()


def whitened(link: jf.Link) -> View:
    """The whitened view, shared by the stages that work on this link and freed with it."""
    if link not in _WHITENED:
        _WHITENED[link] = View(link, whiten=True)
    return _WHITENED[link]
