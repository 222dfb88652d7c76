"""The inner products of paths that are more than one outer product each, and of the effects' parameters.

Every column is still a short sum of products `band ⊗ (transmission, output)`, so all of them lie in a few of the K
dimensions of the band. The data is reduced to those once, and nothing else grows with K.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.waves import Accuracy
from ..algebra import TINY, energy, regular_inverse
from ..signal.samples import WhitenedSamples
from .noise import Noise
from .path_signals import PathSignal, PathSignals, chain_outputs
from .paths import PathKind, Paths, Products

_SPAN_ERROR = 1e-3
"""Of the accuracy: a dimension of the band that holds less of any column is left out."""
_AT_RIS = {"elements", "profiles", "scattering"}


class Nudge(NamedTuple):
    """The factors after a small `step` in one of the effects' parameters."""

    factors: Factors
    changed: set[str]
    step: float


class DenseLink:
    """The columns (n, G, Q, r) of one link, in Q dimensions of the band and in units of the noise.

    Paths with free gains are projected out of everything else, one transmission at a time.
    """

    def __init__(
        self,
        samples: WhitenedSamples,
        noise: Noise,
        paths: Paths,
        factors: Factors,
        nudges: Sequence[Nudge],
        accuracy: Accuracy,
    ) -> None:
        self._samples, self._noise, self._paths = samples, noise, paths
        self._factors, self._accuracy = factors, accuracy
        self._link = link = samples.bs_index, samples.ue_index
        self._model = PathSignals(samples, factors, accuracy)
        self._signals = [self._model.of(place, kind) for place, kind in zip(*paths, strict=True)]
        self._time = factors.transmissions[link][:, None]
        smooth = self._model.waves.interpolation * factors.subcarriers[link]
        phases, slopes = samples.band.derivatives(paths.places[:, Place.DELAY]).swapaxes(0, 1)
        self._bands, self._band_slopes = phases[:, None] * smooth, slopes[:, None] * smooth
        """(P, J, K)"""
        changes = [self._band_change(nudge) for nudge in nudges if "subcarriers" in nudge.changed]
        self._reduce(np.concatenate([self._bands, self._band_slopes, *changes]))
        self._fit_gains()

    def _band_change(self, nudge: Nudge) -> Array:
        return self._bands * (nudge.factors.subcarriers[self._link] / self._factors.subcarriers[self._link] - 1)

    def _reduce(self, bands: Array) -> None:
        """Finds the Q dimensions: one set, or one for each transmission if their pilots differ in power."""
        samples, power = self._samples, self._samples.pilots.power
        amplitudes = np.sqrt(power[:1] if (power == power[0]).all() or np.ptp(power, axis=0).max() < 1e-12 else power)
        rows = bands.reshape(-1, bands.shape[-1])
        _, values, basis = np.linalg.svd(
            rows / np.sqrt(energy(rows) + TINY)[:, None] * amplitudes[:, None], full_matrices=False
        )
        basis = basis[:, : (values > _SPAN_ERROR * self._accuracy.static * values.max()).sum(1).max()].conj()
        self._onto = (basis * amplitudes[:, None]).mT
        """(1 or G, K, Q)"""
        reduced = (
            np.tensordot(basis[0], samples.values, 1)
            if len(basis) == 1
            else (basis @ samples.values.swapaxes(0, 1)).swapaxes(0, 1)
        )
        self._data = self._noise.whiten(reduced).swapaxes(0, 1)

    def _columns(self, bands: Array, rest: Array) -> Array:
        """(..., G or 1, Q, r) for `bands` (J, K) and `rest` (..., J, G or 1, r)."""
        return (bands @ self._onto).mT @ self._noise.whiten(rest).swapaxes(-3, -2)

    def _spread(self, columns: Array, gains: Array) -> Array:
        """(..., G, Q, r) with a gain (G, 1) in each transmission."""
        return columns * gains[..., None]

    def _fit_gains(self) -> None:
        self._free = free = self._paths.kinds == PathKind.FREE_GAINS
        self._values = [
            self._columns(band, signal.value) for band, signal in zip(self._bands, self._signals, strict=True)
        ]
        shape, transmissions = self._data.shape, len(self._data)
        single = [
            self._spread(value, self._time) for value, is_free in zip(self._values, free, strict=True) if not is_free
        ]
        self._single = np.reshape(single, (-1, *shape))
        self.gains = np.zeros((len(free), transmissions), complex)
        """(P, G), with the effects' gains over the transmissions."""
        self.explained = 0.0
        """The energy of the data that the free gains take."""
        if free.any():
            templates = np.array([value for value, is_free in zip(self._values, free, strict=True) if is_free])
            self._templates = templates.reshape(*templates.shape[:2], -1).swapaxes(0, 1)
            """(1 or G, F, Q r)"""
            self._spreads = regular_inverse(self._templates.conj() @ self._templates.mT)
            on_data, self._on_single = self._regress(self._data[None]), self._regress(self._single)
            before = energy(self._data.ravel())
            self._data, self._single = self._without_free(self._data[None])[0], self._without_free(self._single)
            self.explained = float(before - energy(self._data.ravel()))
        rows = self._single.reshape(len(self._single), self._data.size)
        self._gram = rows.conj() @ rows.T
        self._amounts = regular_inverse(self._gram) @ (rows.conj() @ self._data.ravel())
        self.gains[~free] = self._amounts[:, None] * self._time[:, 0]
        if free.any():
            self.gains[free] = (on_data[..., 0] - self._on_single @ self._amounts).T

    def _regress(self, columns: Array) -> Array:
        """(G, F, n) the free gains that best match each of the columns (n, G, Q, r)."""
        flat = columns.reshape(*columns.shape[:2], self._templates.shape[-1]).transpose(1, 2, 0)
        return self._spreads @ (self._templates.conj() @ flat)

    def _without_free(self, columns: Array) -> Array:
        return columns - (self._regress(columns).mT @ self._templates).swapaxes(0, 1).reshape(columns.shape)

    def products(self, live: Array, nudges: Sequence[Nudge]) -> Products:
        """With the derivatives by the `live` entries of the places, then by each nudged parameter."""
        singles, counts = len(self._single), live.sum(1)
        columns = np.empty((singles + counts.sum() + len(nudges), *self._data.shape), complex)
        single, *of_paths, of_nudges = np.split(columns, np.cumsum([singles, *counts]))
        single[...] = self._single
        for path, (signal, gains) in enumerate(zip(self._signals, self.gains, strict=True)):
            slopes = self._columns(self._bands[path], signal.slopes[live[path]])
            slopes[Place.DELAY] = self._columns(self._band_slopes[path], signal.value)
            np.multiply(slopes, gains[:, None, None], out=of_paths[path])
        if nudges:
            total = np.sum(
                [self._spread(value, gains[:, None]) for value, gains in zip(self._values, self.gains, strict=True)], 0
            )
            for column, nudge in zip(of_nudges, nudges, strict=True):
                column[...] = self._change(nudge, total) / nudge.step
        if self._free.any():
            columns[singles:] = self._without_free(columns[singles:])
        # The parameters are real, so between two derivatives only the real part counts.
        rows = columns.reshape(len(columns), -1)
        gram = (rows.view(float) @ rows.view(float).T).astype(complex)
        gram[:singles] = rows[:singles].conj() @ rows.T
        gram[:, :singles] = gram[:singles].conj().T
        return Products(gram, (rows @ self._data.ravel().conj()).conj(), np.full(len(rows) - singles, -1))

    @cached_property
    def _to_antennas(self) -> Array:
        """(1 or G, r, N_B) from the outputs in units of the noise back to what the antennas could have received."""
        return np.linalg.pinv(self._model.outputs @ self._noise.whitening)

    def _change(self, nudge: Nudge, total: Array) -> Array:
        """How the whole signal (G, Q, r) changes with one nudge, to first order."""
        samples, other, change = self._samples, nudge.factors, np.zeros_like(total)
        if "transmissions" in nudge.changed:
            change += self._spread(total, other.transmissions[self._link][:, None] / self._time - 1)
        if "chains" in nudge.changed:
            outputs = chain_outputs(samples, other) - self._model.outputs
            mixing = self._to_antennas @ outputs @ self._noise.whitening
            change += (
                total @ mixing if len(mixing) > 1 else (total.reshape(-1, samples.rank) @ mixing).reshape(total.shape)
            )
        if nudge.changed <= {"transmissions", "chains"}:
            return change
        bent = PathSignals(samples, self._factors._replace(wavefront=other.wavefront), self._accuracy)
        for path, (signal, gains) in enumerate(zip(self._signals, self.gains[..., None], strict=True)):
            if "subcarriers" in nudge.changed:
                change += self._spread(self._columns(self._band_change(nudge)[path], signal.value), gains)
            if nudge.changed & _AT_RIS and signal.incident is not None:
                rest = self._model.surface(self._paths.places[path]).change(other, signal.incident) @ signal.leaving
                change += self._spread(self._columns(self._bands[path], rest), gains)
            if "wavefront" in nudge.changed:
                rest = bent.of(self._paths.places[path], self._paths.kinds[path]).value - signal.value
                change += self._spread(self._columns(self._bands[path], rest), gains)
        return change

    def free_strengths(self) -> Array:
        """(F,) the nats of each path with free gains that the others could not explain in its place."""
        strengths = []
        for index, gains in enumerate(self.gains[self._free]):
            precision, mixed = 1 / self._spreads[:, index, index].real, self._on_single[:, index]
            pull = mixed.conj().T @ (gains * precision)
            shared = regular_inverse(self._gram + mixed.conj().T * precision @ mixed)
            strengths.append(np.vdot(gains, gains * precision).real - np.vdot(pull, shared @ pull).real)
        return np.array(strengths)

    def energies(self) -> Array:
        """(P,)"""
        norms = [energy(value.reshape(len(value), -1)) for value in self._values]
        return np.array([(abs(gains) ** 2 * norm).sum() for gains, norm in zip(self.gains, norms, strict=True)])

    def factors(self) -> tuple[Array, Array, Array, tuple[Array, Array]]:
        """`time`, `band`, `space` and `terms` of a `LinkFit`."""
        rest = np.array(
            [signal.value * gains[:, None] for signal, gains in zip(self._signals, self.gains, strict=True)]
        )
        time, space = zip(*map(_outer_product, self._signals, rest), strict=True)
        terms = self._bands.reshape(-1, self._bands.shape[-1]), rest.reshape(-1, *rest.shape[2:])
        return np.array(time), self._bands.sum(1), np.array(space), terms


def _outer_product(signal: PathSignal, scaled: Array) -> tuple[Array, Array]:
    """The gains over time and the response that come nearest to a path, at the band's centre."""
    middle = len(scaled) // 2
    space = signal.value[middle, energy(signal.value[middle]).argmax()]
    return scaled[middle] @ space.conj() / (energy(space) + TINY), space
