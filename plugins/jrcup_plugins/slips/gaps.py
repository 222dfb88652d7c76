"""Subcarriers that were removed anywhere in the band, such as Wi-Fi's pilot tones.

A path's phase turns by the same angle from each subcarrier to the next. So across w missing ones it steps by w such
angles more. A filter or an echo bends the phase too, but smoothly.
"""

from functools import partial

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Reading, Slip, wrap
from jrcup_framework.toolkit import TINY, energy, noise_ceiling, unit, whitened

from .readings import TONE_ROTATIONS, with_gap
from .views import BY_CHANCE

_ORDER = 5
"""Of the polynomial over the band that stands for filters and echoes."""
_MAX_GAPS, _WIDTHS = 10, np.arange(1, 6)
_ALIKE, _PULL = 3.0, 0.01
"""A step is a gap's if it misses that by less than so many stds, and so many rad that a weaker path may add."""
_SLOW = 0.15
"""In rad from one subcarrier to the next."""
_FADED = 0.5
"""Of the RMS amplitude. In a deeper fade between two paths, the phase does turn at once."""


def gap_slip(link: jf.Link) -> Slip | None:
    """The gaps that the strongest path shows. If that turns too slowly, those of the other part's strongest.

    The parts are what is static and what varies over the transmissions.
    """
    samples, used = whitened(link), link.band.used
    if len(used) < 3 * (_ORDER + 1) or np.diff(used).min() > 1 or not samples.pilots.are_separable:
        return None
    static = np.sqrt(samples.pilots.power.T)[used, :, None] * samples.mean[used, None]
    parts = (part.reshape(len(used), -1) for part in (static, samples.values[used] - static))
    for rows in sorted(parts, key=lambda rows: -energy(rows.ravel())):
        gaps, turn = _gaps(_strongest_path(rows), used) if rows.any() else ({}, 0.0)
        if gaps:
            columns = ", ".join(map(str, sorted(gaps)))
            missing = "a subcarrier is" if (count := sum(gaps.values())) == 1 else f"{count} subcarriers are"
            return Slip(
                f"{missing} missing, removed before column{'s' * (len(gaps) > 1)} {columns}",
                "give subcarrier_indices, or zero pilots in each gap",
                partial(_with_gaps, gaps),
            )
        if abs(turn) > _SLOW:
            break
    return None


def _strongest_path(rows: Array) -> Array:
    """(K,) the pattern over the band that holds most of `rows` (K, m), by a few steps of the power method."""
    path = rows @ rows[energy(rows).argmax()].conj()
    for _ in range(5):
        path = rows @ (unit(path).conj() @ rows).conj()
    return path / np.sqrt(np.mean(abs(path) ** 2) + TINY)


def _gaps(path: Array, columns: Array) -> tuple[dict[int, int], float]:
    """How many subcarriers are missing before each of the `columns` (K,) at which a `path` (K,) has such a step.

    Also the angle in rad by which it usually turns.
    """
    turns, spans = path[1:] * path[:-1].conj(), np.diff(columns)
    usual = np.angle(turns[spans == 1].sum())
    phases = np.append(0, np.cumsum(np.angle(turns * np.exp(-1j * usual * spans))))
    places = (columns - columns[0]) / np.ptp(columns)
    smooth = np.polynomial.legendre.legvander(2 * places - 1, _ORDER)
    rows, coefficients, stds = _steps(phases, abs(path), smooth)
    slopes = usual + np.gradient(smooth @ coefficients[: _ORDER + 1], columns)
    rises, found = np.diff(phases) / spans, {}
    for row, step, std in zip(rows, coefficients[_ORDER + 1 :], stds[_ORDER + 1 :], strict=True):
        misses = abs(wrap(step - _WIDTHS * slopes[row], 2 * np.pi))
        # The slope is known about as well as a step is over one bend of the polynomial.
        fits = misses < _ALIKE * std * (1 + _WIDTHS * (_ORDER + 1) / len(columns)) + _PULL
        is_rotation = any(
            abs(places[row] - start) < 0.05 and abs(np.angle(turn * np.exp(-1j * step))) < 2 * _ALIKE * std + _PULL
            for start, turn in TONE_ROTATIONS
        )
        # A staircase can also follow an echo's ripple, but that rises as fast before and after each stair.
        is_sudden = (rises[row - 1] - np.median(rises[max(row - 3, 0) : row + 2])) * spans[row - 1] / step > 1 / 2
        # A receiver's filter may step across DC, where the pilots are zero.
        is_plain = spans[row - 1] == 1 and abs(path[row - 1 : row + 1]).min() > _FADED and not is_rotation
        if fits.any() and is_sudden and is_plain:
            found[int(columns[row])] = int(_WIDTHS[fits.argmax()])
    return found, usual


def _steps(phases: Array, weights: Array, smooth: Array) -> tuple[list[int], Array, Array]:
    """The rows at which `phases` (K,) step beyond the `smooth` shapes (K, n) and beyond what else those leave.

    Also the least-squares coefficients of the shapes and then of the steps, and their stds.
    """
    rows, needed = list[int](), noise_ceiling(1 / 2, len(phases), BY_CHANCE)

    def design(chosen: list[int]) -> Array:
        return np.hstack([smooth, np.arange(len(phases))[:, None] >= np.array(chosen, int)]) * weights[:, None]

    def from_each_row_on(values: Array) -> Array:
        return np.cumsum((values.T * weights)[..., ::-1], -1)[..., ::-1]

    # Several steps hide each other, so all that there could be are taken before any is judged.
    for _ in range(min(_MAX_GAPS, len(phases) // 6)):
        basis = np.linalg.qr(design(rows))[0]
        left = phases * weights - basis @ (basis.T @ (phases * weights))
        sizes = from_each_row_on(weights) - energy(from_each_row_on(basis).T)
        rows.append(int((from_each_row_on(left) ** 2 / np.where(sizes > 1e-6, sizes, np.inf)).argmax()))
    while True:
        inverse = np.linalg.pinv(matrix := design(rows))
        coefficients = inverse @ (phases * weights)
        freedom = len(phases) - matrix.shape[1]
        level = energy(phases * weights - matrix @ coefficients) / freedom + 1e-12
        stds = np.sqrt(level * energy(inverse))
        nats = freedom / 2 * np.log1p((coefficients / stds)[smooth.shape[1] :] ** 2 / freedom)
        if nats.min(initial=np.inf) > needed:
            return rows, coefficients, stds
        rows.pop(int(nats.argmin()))


def _with_gaps(gaps: dict[int, int], reading: Reading) -> Reading:
    for column in sorted(gaps, reverse=True):
        reading = with_gap(column, gaps[column], reading)
    return reading
