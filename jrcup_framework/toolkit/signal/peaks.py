"""What the searches over directions and over delays share."""

from typing import NamedTuple

GRID_LOSS = 0.12
"""The fraction of its height that a peak may lose between grid points."""
SLACK = 0.001
"""The fraction by which a score may be off because the other path is not perfectly removed."""
DELAY_SLACK = 0.02
"""The same for a score read off the parabola through three points of a delay grid."""


class Peak(NamedTuple):
    """One maximum of a scan."""

    score: float
    """The energy that a path here would explain: a log-likelihood, for data in units of the noise."""
    place: tuple[float, ...]
    """Where it lies: a delay in s, or two cosines."""


def best_peaks(peaks: list[Peak], margin: float, limit: int, slack: float = SLACK) -> list[Peak]:
    """Up to `limit`, best first, that trail by no more than `margin` and the fraction `slack`."""
    peaks.sort(reverse=True)
    return [peak for peak in peaks[:limit] if peak.score >= peaks[0].score * (1 - slack) - margin]


def vertex(before: float, here: float, after: float) -> tuple[float, float]:
    """Where the parabola through three even samples peaks, in steps from the middle one, and by how much."""
    curvature = before - 2 * here + after
    step = (before - after) / (2 * curvature) if curvature < 0 else 0.0
    return step, step * (after - before) / 4
