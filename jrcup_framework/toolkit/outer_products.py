"""The inner products of plane-wave paths on an uncoupled RIS, each of which is one outer product."""

import math
from functools import lru_cache

import numpy as np

from ..model.fields import Array
from ..model.layout import Place
from .algebra import pick
from .noise import Noise
from .paths import PathKind, Paths, Products
from .samples import WhitenedSamples
from .two_path_products import time_band_gram

_SMALL = 2**15
"""Data of up to this many samples is kept whole."""
_MAX_DIRECTIONS = 16
_EDGE_ALLOWANCE = 1.05


class SplitSamples:
    """`matched[k, g] ≈ power[k, g] · mean[k] + varying[k, g]`, in the eigenbasis of what varies.

    Every RIS path arrives along one of the few rays from the RIS to the BS, and so does the RIS's noise. So with
    `condense`, `varying` keeps only the first r′ columns, which stand out from the noise.
    """

    def __init__(self, samples: WhitenedSamples, *, condense: bool) -> None:
        self.samples, self.power, rank = samples, samples.pilots.power.T, samples.rank
        self.totals = self.power.sum(1)
        values, vectors = np.linalg.eigh(samples.varying_covariance)
        count = max(samples.pilots.used - len(samples.band.used), 1)
        values, self.basis = values[::-1] / count, vectors[:, ::-1].conj()
        """(r, r) takes rows of the samples to this basis."""
        self.floor, kept = samples.noise_floor, rank
        if condense and samples.matched.size > _SMALL and count > 2 * rank:
            edge = max(float(np.median(values)), self.floor) * (1 + math.sqrt(rank / count)) ** 2
            kept = min(int((values > _EDGE_ALLOWANCE * edge).sum()) + 1, _MAX_DIRECTIONS, rank)
            self.floor = max(values[kept:].mean() if kept < rank else 0.0, self.floor)
        self.mean = samples.mean @ self.basis
        """(K, r)"""
        turned = (samples.matched.reshape(-1, rank) @ self.basis[:, :kept]).reshape(*self.power.shape, kept)
        self.varying = turned - self.power[..., None] * self.mean[:, None, :kept]
        """(K, G, r′)"""


@lru_cache(maxsize=64)
def _columns(reflected: tuple[bool, ...]) -> Array:
    """For each path's value, then each derivative: its path, and its rows of the time, band and space factors."""
    values, derivatives, next_time = [], [], 1
    for path, is_reflected in enumerate(reflected):
        time, band, space = next_time * is_reflected, 2 * path, 3 * path
        values.append((path, time, band, space))
        derivatives += [(path, time, band, space + 1), (path, time, band, space + 2), (path, time, band + 1, space)]
        if is_reflected:
            derivatives += [(path, time + 1, band, space), (path, time + 2, band, space)]
            next_time += 3
    return np.array(values + derivatives).T


def outer_products(data: SplitSamples, noise: Noise, paths: Paths) -> tuple[Products, Array, Array, Array]:
    """The products as Hadamard products of three small Gram matrices, and the paths' time, band and space factors."""
    samples, count, reflected = data.samples, len(paths.kinds), paths.kinds == PathKind.REFLECTED
    owners, time_rows, band_rows, space_rows = _columns(tuple(reflected.tolist()))
    subcarriers, transmissions, kept = data.varying.shape
    space = samples.bs.derivatives(paths.places[:, Place.BS_COSINES]).reshape(-1, samples.rank)
    band = samples.band.derivatives(paths.places[:, Place.DELAY]).reshape(-1, subcarriers)
    ris_gains = samples.ris.derivatives(paths.places[reflected, Place.RIS_COSINES]).reshape(-1, transmissions)
    time = np.vstack([np.ones(transmissions), ris_gains])
    white = space @ noise.whitening[0]
    gram = time_band_gram(samples.pilots, time, time_rows, band, band_rows) * pick(white.conj() @ white.T, space_rows)

    probes = white.conj() @ noise.whitening[0].T @ data.basis.conj()
    on_mean = band.conj()[band_rows] * (time.conj() @ data.power.T)[time_rows]
    matched = (on_mean * (probes @ data.mean.T)[space_rows]).sum(1)
    moving = np.flatnonzero(time_rows)
    used, rows = np.unique(band_rows[moving], return_inverse=True)
    filtered = (band[used].conj() @ data.varying.reshape(subcarriers, -1)).reshape(-1, transmissions, kept)
    projected = filtered[rows] @ probes[space_rows[moving], :kept, None]
    matched[moving] += np.vecdot(time[time_rows[moving]], projected[..., 0])
    return (
        Products(gram, matched, owners[count:]),
        time[time_rows[:count]],
        band[band_rows[:count]],
        space[space_rows[:count]],
    )
