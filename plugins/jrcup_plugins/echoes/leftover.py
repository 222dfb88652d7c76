"""What a fit leaves in the data: its noise, and where another path would lie."""

import math

import numpy as np

from jrcup_framework.model import Array

from ..shared.algebra import energy
from ..shared.delays import delay_peaks, delay_spectrum
from ..shared.directions import direction_scan
from ..shared.peaks import Peak
from ..shared.view import weighted_profiles
from .condensed import Condensed
from .paths import Fit, Noise

_MAX_COLOUR = 1e3


class Leftover:
    """The residual's static part (K, 1, r) and its varying part (K, G, r′), scaled to the noise of a sample."""

    def __init__(self, data: Condensed, fit: Fit, noise: Noise | None = None) -> None:
        self.data, self.fit, kept = data, fit, data.varying.shape[2]
        weighted = fit.band.T * fit.gains
        means = weighted * (data.power @ fit.time.T) / np.where(data.totals > 0, data.totals, np.inf)[:, None]
        static = (data.mean - means @ fit.space) * data.totals[:, None] / math.sqrt(data.totals.sum())
        moving = fit.paths.reflected
        space = fit.space[moving, :kept]
        patterns = (fit.time[moving, :, None] * space[:, None]).reshape(len(space), data.varying[0].size)
        model = (weighted[:, moving] @ patterns).reshape(data.varying.shape) - (means[:, moving] @ space)[:, None]
        self._weights = np.sqrt(data.power.sum(0) + 1e-300)
        self._constant = self._weights / math.sqrt(energy(self._weights))
        varying = (data.varying - data.power[..., None] * model) / self._weights[:, None]
        self._parts = static[:, None], varying
        self._spectra = [delay_spectrum(data.view.band, part, 2) for part in self._parts]
        self.noise = self._noise() if noise is None else noise
        self._whitening = self.noise.rotation / np.sqrt(self.noise.levels)
        self._basis = data.basis @ self.noise.rotation

    def _noise(self) -> Noise:
        """From the quieter half of the delays, where echoes are few."""
        data, spectrum = self.data, self._spectra[1]
        kept, rank = spectrum.shape[2], data.view.rank
        # Delays are judged by their neighbours, so that the choice does not favour low noise.
        loudness = np.log(energy(spectrum.mT) + 1e-300).sum(1)
        around = sum(np.roll(loudness, shift) for shift in (-4, -2, 2, 4))
        quiet = spectrum[np.argsort(around)[: len(spectrum) // 2]]
        rows, dimensions = quiet.reshape(-1, kept), len(quiet) * (spectrum.shape[1] - 1)
        values, vectors = np.linalg.eigh(rows.T @ rows.conj() / dimensions)
        edge, across = 1.2 * (1 + math.sqrt(2 * kept / dimensions)) ** 2, data.floor
        if kept == rank:
            across = max(values[: kept - kept // 4].mean(), data.floor)
            across = max(values[values <= edge * across].mean(), data.floor)
        # In nearly noiseless data this is only the sidelobes of what is not yet fitted, which must not hide it.
        across = max(across, values[-1] / _MAX_COLOUR)
        rotation, levels = np.eye(rank, dtype=complex), np.full(rank, across)
        rotation[:kept, :kept] = vectors[:, ::-1].conj()
        levels[:kept] = np.where(values > edge * across, values, across)[::-1]
        return Noise(rotation, levels)

    def _whitened(self, rows: Array) -> Array:
        size = rows.shape[-1]
        return (rows.reshape(-1, size) @ self._whitening[:size, :size]).reshape(rows.shape)

    def at_delay(self, delay: float, *, reflected: bool) -> Array:
        """(G or 1, r′ or r) the part's matched filter, in units of the noise."""
        phases = self.data.view.band.response(delay).conj()
        return self._whitened(np.tensordot(phases, self._parts[reflected], 1))

    def with_path(self, index: int) -> Array:
        """`at_delay` for one of the fitted paths, with that path put back."""
        fit, reflected = self.fit, bool(self.fit.paths.reflected[index])
        matrix, time = (self.at_delay(fit.paths.places[index, 2], reflected=reflected), fit.time[index] * self._weights)
        mean = self._constant @ time
        pattern = time - mean * self._constant if reflected else np.array([mean])
        return matrix + fit.gains[index] * np.outer(pattern, self._whitened(fit.space[index, : matrix.shape[1]]))

    def directions(self, vector: Array, margin: float = 0.0, limit: int = 1) -> list[Peak]:
        """Cosines at the BS for a row in units of the noise. The scan allows for the loudest direction only."""
        levels, back, scan = self.noise.levels, self._basis.conj().T, direction_scan(self.data.view.bs, 1.0)
        scaled = vector * np.sqrt(levels[-1] / levels[: len(vector)]) @ back[: len(vector)]
        places = [peak.place for peak in scan.peaks(scaled, margin, limit, back[0], 1 - levels[-1] / levels[0])]
        scores = abs(self._responses(places)[:, : len(vector)].conj() @ vector) ** 2
        return sorted(map(Peak, scores.tolist(), places), reverse=True)

    def _responses(self, cosines: object) -> Array:
        responses = self.data.view.bs.response(cosines) @ self._basis / np.sqrt(self.noise.levels)
        return responses / np.sqrt(energy(responses) + 1e-300)[..., None]

    def turns(self, matrix: Array, cosines: object, margin: float = 0.0, limit: int = 1) -> list[Peak]:
        """`ϑ` for what `matrix` (G, r′) holds in one direction."""
        view, gains = self.data.view, matrix @ self._responses(cosines)[: matrix.shape[1]].conj()
        scan = direction_scan(weighted_profiles(view.ris, view.band), 2.0)
        return scan.peaks(gains - self._constant * (self._constant @ gains), margin, limit, self._constant, 1.0)

    def best_place(self, matrix: Array, delay: float) -> Peak:
        """The place (5,) of the path that explains most of a part's matched filter at this delay."""
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        score, cosines = self.directions(values[0] * right[0], 0.1 * values[0] ** 2, 3)[0]
        score, turn = self.turns(matrix, cosines)[0] if len(left) > 1 else (score, (0.0, 0.0))
        return Peak(score, (*cosines, delay, *turn))

    def level_near(self, index: int) -> float:
        """The residual's energy in a dimension, over the noise's, where it could move one of the fitted paths:
        within two resolution cells of its delay, and with either its direction or its gains over time."""
        fit, band, reflected = self.fit, self.data.view.band, bool(self.fit.paths.reflected[index])
        spectrum = self._spectra[reflected]
        nearest = round(fit.paths.places[index, 2] / band.delay_period * len(spectrum))
        near = self._whitened(spectrum.take(nearest + np.arange(-4, 5), axis=0, mode="wrap"))
        if not reflected:
            return float((abs(near) ** 2).mean())
        pattern = fit.time[index] * self._weights
        pattern -= self._constant * (self._constant @ pattern)
        along = near @ self._responses(fit.paths.places[index, :2])[: near.shape[2]].conj()
        across = pattern.conj() @ near / math.sqrt(energy(pattern) + 1e-300)
        return float(max((abs(along) ** 2).mean(), energy(across).mean() / self.data.view.rank))

    def strongest(self, *, reflected: bool) -> Peak:
        """The static or RIS path that would explain most."""
        spectrum = self._spectra[reflected]
        power = energy(self._whitened(spectrum).reshape(len(spectrum), -1))
        (delay,) = delay_peaks(self.data.view.band, power, 0, 1)[0].place
        return self.best_place(self.at_delay(delay, reflected=reflected), delay)
