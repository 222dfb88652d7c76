"""The three factors of a path's signal as dictionaries: over delay, and over direction at a RIS or at the BS."""

from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter

from ...model.atoms import Aperture, Band
from ...model.fields import Array
from ...model.geometry import wrap
from ..algebra import TINY, energy
from ..search.delays import delay_spectrum

_PADDING = 4
"""A first grid with so many points in a main lobe loses at most 5% of a peak along each parameter."""
_LEAST_POINTS = 96
"""Along a cosine. Between close beams the response turns much faster than the width of the main lobe suggests."""
_MAXIMA, _COMPETITIVE = 8, 0.6
"""So many maxima of the first grid are followed, if they reach this share of the best: aliases are nearly as high."""


class Spectrum(NamedTuple):
    """The power on a periodic grid, with one array axis for each parameter."""

    power: Array
    steps: Array
    """(d,) between the grid's points."""

    def maxima(self, count: int = _MAXIMA) -> Array:
        """(n, d) the indices of the highest local maxima, best first."""
        found = np.flatnonzero(self.power == maximum_filter(self.power, 3, mode="wrap"))
        return np.transpose(np.unravel_index(found[np.argsort(-self.power.flat[found])[:count]], self.power.shape))

    def points(self, indices: Array) -> Array:
        """The parameters (..., d) at whole or fractional `indices`, within half a period of zero."""
        return wrap(indices, np.array(self.power.shape)) * self.steps


class Axis(ABC):
    """One factor of a path's signal, as a function of a *point* of d parameters."""

    lobes: Array
    """(d,) the width of the main lobe in each parameter, or 0 for one that the link cannot measure."""

    @abstractmethod
    def response(self, points: Array) -> Array:
        """(n, m) the factor `a` for points (n, d)."""

    def spectrum(self, columns: Array, padding: int = _PADDING) -> Spectrum:
        """The `power` on a grid with at least `padding` points in each main lobe, by a zero-padded FFT."""
        raise NotImplementedError("only delays and plane waves have a spectrum; use best_on_grid")

    def power(self, points: Array, columns: Array) -> Array:
        """(n,) `Σ |aᴴ c|² / |a|²` over the `columns` (m, c): the energy that each point would explain."""
        responses = self.response(points)
        return energy(responses.conj() @ columns) / (energy(responses) + TINY)

    def first_guesses(self, columns: Array) -> tuple[Array, Array]:
        """The maxima (n, d) of a coarse grid, and that grid's steps (d,)."""
        spectrum = self.spectrum(columns)
        return spectrum.points(spectrum.maxima()), spectrum.steps

    def best_on_grid(self, columns: Array, oversampling: int) -> Array:
        """(d,) the point of most `power` on a grid with at least `oversampling` points in each main lobe."""
        points, steps = self.first_guesses(columns)
        powers = self.power(points, columns)
        points, powers = self.zoomed(points[powers >= _COMPETITIVE * powers.max()], steps, columns, oversampling)
        return points[powers.argmax()]

    def zoomed(self, points: Array, steps: Array, columns: Array, oversampling: int) -> tuple[Array, Array]:
        """The maxima (n, d) of that fine grid near the `points` of a coarse one, and their `power` (n,).

        The fine grid is never formed. Each point climbs to its highest neighbour, and the `steps` (d,) are then halved.
        """
        neighbours = np.array(list(product(*[(0, -1, 1) if lobe else (0,) for lobe in self.lobes])))
        while True:
            around = points[:, None] + neighbours * steps
            powers = self.power(around.reshape(-1, len(steps)), columns).reshape(len(points), -1)
            has_risen = powers.max(1) > powers[:, 0] * (1 + 1e-12)
            points = around[np.arange(len(points)), powers.argmax(1) * has_risen]
            if has_risen.any():
                # Points that have met go on as one.
                points = points[np.sort(np.unique(np.rint((points - points[0]) / steps), axis=0, return_index=True)[1])]
                continue
            if (steps * oversampling <= self.lobes)[self.lobes > 0].all():
                return points, powers[:, 0]
            steps = steps / 2


class FixedAxis(Axis):
    """A factor without parameters: one antenna's, or that of a path without a RIS over the transmissions."""

    lobes = np.zeros(0)

    def __init__(self, factor: Array) -> None:
        self._factor = factor

    def response(self, points: Array) -> Array:
        return np.tile(self._factor, (len(points), 1))


class DelayAxis(Axis):
    """`exp(−j 2π k Δf τ)` over the subcarriers. The point is the delay τ in s."""

    def __init__(self, band: Band) -> None:
        self._band, self.lobes = band, np.array([band.resolution])

    def response(self, points: Array) -> Array:
        return self._band.response(points[:, 0])

    def spectrum(self, columns: Array, padding: int = _PADDING) -> Spectrum:
        power = energy(delay_spectrum(self._band, columns, padding)) / len(columns)
        return Spectrum(power, np.array([self._band.delay_period / len(power)]))


class DirectionAxis(Axis):
    """A plane wave's response through an aperture. The point is the y and z cosine, or at a RIS their sum `ϑ`.

    Args:
        radius: How far the cosines reach: 1 at a BS, and 2 for the sum at a RIS.
    """

    def __init__(self, aperture: Aperture, radius: float) -> None:
        self._aperture, self._radius = aperture, radius
        self.lobes = aperture.array.beamwidths * (np.array(aperture.array.shape) > 1)

    def response(self, points: Array) -> Array:
        return self._aperture.response(points)

    def spectrum(self, columns: Array, padding: int = _PADDING) -> Spectrum:
        scale, steps = _normalisation(self._aperture, self._radius, padding)
        elements = (self._aperture.weights.conj().T @ columns).reshape(*self._aperture.array.shape, -1)
        return Spectrum(energy(scipy.fft.fft2(elements, scale.shape, (0, 1))) * scale, steps)


@lru_cache(maxsize=16)
def _normalisation(aperture: Aperture, radius: float, padding: int) -> tuple[Array, Array]:
    """`1 / |a|²` on the FFT's grid, with 0 where no wave can come from; and the grid's steps."""
    array, shape = aperture.array, np.array(aperture.array.shape)
    sizes = np.maximum(padding * shape, _LEAST_POINTS / np.minimum(2 * radius * array.spacings, 1))
    sizes = np.where(shape > 1, [scipy.fft.next_fast_len(int(size)) for size in sizes], 1)
    # |a|² is the transform of the weights' summed autocorrelation, which a small FFT gives.
    beams = aperture.weights.conj().T.reshape(*shape, -1)
    correlation, padded = scipy.fft.ifft2(energy(scipy.fft.fft2(beams, 2 * shape, (0, 1)))), np.zeros(sizes, complex)
    lags = np.ix_(*(np.arange(1 - count, count) for count in shape))
    np.add.at(padded, tuple(lag % size for lag, size in zip(lags, sizes, strict=True)), correlation[lags])
    norms, steps = scipy.fft.fft2(padded).real, 1 / (array.spacings * sizes)
    along_y, along_z = map(scipy.fft.fftfreq, sizes.tolist(), array.spacings)
    is_visible = np.hypot(along_y[:, None], along_z) <= radius + steps[shape > 1].max(initial=0)
    return is_visible / (norms + 1e-10 * norms.max()), steps
