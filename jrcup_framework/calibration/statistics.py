"""The tests by which a calibration judges its own parts."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtrc, ndtr

from ..model.fields import Array

_SIGNIFICANT = 3.5
"""Standard errors. Chance passes that one time in 4,000."""
_NO_GAIN = 1e-6
_MEDIAN_OF_SQUARE, _MEDIAN_ERROR = 0.455, 1.65
"""For a normal number: the median of its square, and that median's relative standard error over the mean's."""


def improves(before: Array, after: Array) -> bool:
    """Whether the residual energies of held-out captures fall by more than chance. Each capture counts alike."""
    gains = np.log(before / after)
    # The gains of strong and weak captures differ widely, and then their signs say more than their mean.
    by_signs = bdtrc(np.count_nonzero(gains > _NO_GAIN) - 1, len(gains), 0.5) < ndtr(-_SIGNIFICANT)
    return bool(by_signs or gains.mean() > _SIGNIFICANT * gains.std(ddof=1) / np.sqrt(len(gains)) + _NO_GAIN)


def excess_variance(errors: Array, variances: Array, *, robust: bool) -> tuple[float, float]:
    """What must be added to the `variances` to explain the `errors`, and how many standard errors ask for it.

    Both are 0 where chance explains the errors. If `robust`, up to half of them may be outliers.
    """

    def surplus(added: float) -> float:
        squares = errors**2 / (variances + added)
        return float(np.median(squares) / _MEDIAN_OF_SQUARE if robust else squares.mean()) - 1

    if len(errors) < 2:
        return 0.0, 0.0
    significance = surplus(0) / np.sqrt(2 / len(errors)) / (_MEDIAN_ERROR if robust else 1)
    if significance < _SIGNIFICANT:
        return 0.0, 0.0
    most = float((errors**2).max()) / _MEDIAN_OF_SQUARE
    return most * np.exp(brentq(lambda log: surplus(most * np.exp(log)), -200, 0, xtol=1e-3)), significance
