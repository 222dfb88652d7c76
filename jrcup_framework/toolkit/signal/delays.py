"""The global search over one delay, with the peaks refined between grid points."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from ...model.atoms import Band
from ...model.fields import Array
from .peaks import DELAY_SLACK, GRID_LOSS, Peak, best_peaks, vertex

_NEIGHBOURS = np.arange(-1, 2)
_MANY = 256
_SHORT = 64
"""Up to this many subcarriers, a matrix product beats a padded FFT."""


def delay_spectrum(band: Band, columns: Array, oversampling: int) -> Array:
    """(L, ...) `Σ_k exp(+j 2π k Δf τ) columns[k]` at L even steps over one delay period.

    A comb's offset is left out, which turns each row by a common phase.
    """
    stride = round(1 / (band.spacing * band.delay_period))
    used = columns[band.used[0] : band.used[-1] + 1 : stride]
    if len(used) > _SHORT:
        return scipy.fft.ifft(used, scipy.fft.next_fast_len(oversampling * len(used)), axis=0, norm="forward")
    transform = _transform(len(used), oversampling, np.result_type(used, np.complex64))
    return (transform @ used.reshape(len(used), -1)).reshape(-1, *used.shape[1:])


@lru_cache(maxsize=16)
def _transform(count: int, oversampling: int, dtype: np.dtype) -> Array:
    turns = np.outer(np.arange(oversampling * count), np.arange(count)) / (oversampling * count)
    return np.exp(2j * np.pi * turns).astype(dtype)


def delay_peaks(band: Band, power: Array, margin: float, limit: int) -> list[Peak]:
    """Up to `limit` maxima of `power` (L,) over one delay period, within `margin` of the best."""
    count, top = len(power), float(power.max())
    high = np.nonzero(power >= top * (1 - 3 * GRID_LOSS) - margin)[0]
    if len(high) > _MANY:
        # Noise alone is flat, and then nearly every point is high.
        high = high[np.argsort(-power[high])[:_MANY]]
    found = []
    for index, around in zip(high.tolist(), power.take(high[:, None] + _NEIGHBOURS, mode="wrap").tolist(), strict=True):
        if around[0] <= around[1] >= around[2]:
            before, here, after = (math.log(value + 1e-9 * top + 1e-300) for value in around)
            step, rise = vertex(before, here, after)
            found.append(Peak(math.exp(here + rise), ((index + step) / count * band.delay_period,)))
    return best_peaks(found, margin, limit, slack=DELAY_SLACK)
