"""RMSEs, percentiles and bootstrap intervals. NaN marks a failed trial."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..model.fields import Array

_RESAMPLES = 1000
_LEVELS = (0.025, 0.975)
_BLOCK = 4096
"""Trials are resampled this many at a time, so that the memory does not grow with their number."""


def _resample_counts(size: int, draws: Array, rng: np.random.Generator) -> Iterator[Array]:
    """(resamples, size) how often each trial is drawn, when each resample takes its `draws` from these trials."""
    step = 2**16 // size + 1
    for start in range(0, len(draws), step):
        some = draws[start : start + step]
        drawn = rng.integers(size, size=some.sum()) + np.repeat(size * np.arange(len(some)), some)
        yield np.bincount(drawn, minlength=len(some) * size).reshape(-1, size).astype(float)


def means(columns: Sequence[Array], transform: Callable[[Array], Array] = np.asarray) -> tuple[Array, Array]:
    """Each transformed column's mean (q,) over what is not NaN, and the same for each resample (1000, q)."""
    rng, size = np.random.default_rng(0), len(columns[0])
    edges = [*range(0, size, _BLOCK), size]
    draws = np.random.default_rng(1).multinomial(size, np.diff(edges) / size, _RESAMPLES)
    sums = np.zeros((1 + _RESAMPLES, 2 * len(columns)))
    for start, share in zip(edges, draws.T, strict=False):
        values = transform(np.stack([column[start : start + _BLOCK] for column in columns], 1))
        answered = ~np.isnan(values)
        terms = np.concatenate([np.where(answered, values, 0), answered], 1)
        sums[0] += terms.sum(0)
        sums[1:] += np.concatenate([counts @ terms for counts in _resample_counts(len(terms), share, rng)])
    totals, counts = np.split(sums, 2, axis=1)
    ratios = totals / np.where(counts > 0, counts, np.nan)
    return ratios[0], ratios[1:]


def squares(errors: Array) -> Array:
    """Capped, so that their sums stay finite."""
    return np.minimum(errors, 1e150) ** 2


def interval(resampled: Array) -> tuple[float, float]:
    """The central 95% of a statistic's bootstrap values."""
    values = resampled[~np.isnan(resampled)]
    low, high = np.quantile(values, _LEVELS, method="nearest") if len(values) else (np.nan, np.nan)
    return float(low), float(high)


def share_interval(count: int, total: int) -> tuple[float, float]:
    """The exact 95% interval of a probability (Clopper and Pearson), which also holds where the count is 0."""
    from scipy.stats import binomtest

    low, high = binomtest(int(count), int(total)).proportion_ci() if total else (0, 1)
    return float(low), float(high)


def percentile(errors: Array, fraction: float) -> float:
    """Interpolated between trials, with failures counted as infinite."""
    ordered = np.sort(np.where(np.isnan(errors), np.inf, errors))
    place = fraction * (len(ordered) - 1)
    below, above = ordered[int(place)], ordered[int(np.ceil(place))]
    return float(above if np.isinf(above) else below + (above - below) * (place % 1))


def median_interval(errors: Array) -> tuple[float, float]:
    """The median's 95% interval between two of the errors, whatever their law. Failures count as infinite."""
    from scipy.special import bdtr

    ordered = np.sort(np.where(np.isnan(errors), np.inf, errors))
    outside = max(int((bdtr(np.arange(len(ordered)), len(ordered), 0.5) <= _LEVELS[0]).sum()) - 1, 0)
    return float(ordered[outside]), float(ordered[-1 - outside])


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """NaN where the denominator is zero or infinite, as for a known or an undetermined quantity."""
    return np.asarray(top / np.where(np.isfinite(bottom) & (np.asarray(bottom) > 0), bottom, np.nan))
