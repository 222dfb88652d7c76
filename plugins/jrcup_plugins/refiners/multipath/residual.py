"""What a fit leaves in the data: its noise, and where another path would lie."""

import math

import numpy as np

from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import (
    LinkFit,
    Noise,
    PathKind,
    Peak,
    SplitSamples,
    delay_peaks,
    delay_spectrum,
    direction_scan,
    energy,
    unit,
)

_MAX_COLOUR = 1e3
"""The loudest direction over the quietest."""
_EDGE_ALLOWANCE = 1.2
"""On the Marchenko-Pastur edge, beyond which a direction's noise counts as louder than the rest."""
_OVERSAMPLING = 2
_NEAR = 2 * _OVERSAMPLING
"""Two resolution cells, in points of the delay spectrum."""


class Residual:
    """The residual's static part (K, 1, r) and its varying part (K, G, r′), scaled to the noise of a sample."""

    def __init__(self, data: SplitSamples, fit: LinkFit) -> None:
        self.data, self.fit, kept = data, fit, data.varying.shape[2]
        weighted, spaces = fit.band.T, fit.space @ data.basis
        self._spaces = spaces
        means = weighted * (data.power @ fit.time.T) / np.where(data.totals > 0, data.totals, np.inf)[:, None]
        static = (data.mean - means @ spaces) * data.totals[:, None] / math.sqrt(data.totals.sum())
        moving = fit.paths.kinds == PathKind.REFLECTED
        space = spaces[moving, :kept]
        patterns = (fit.time[moving, :, None] * space[:, None]).reshape(len(space), data.varying[0].size)
        model = (weighted[:, moving] @ patterns).reshape(data.varying.shape) - (means[:, moving] @ space)[:, None]
        self._weights = np.sqrt(data.power.sum(0) + 1e-300)
        self._constant = unit(self._weights)
        varying = (data.varying - data.power[..., None] * model) / self._weights[:, None]
        self._parts = static[:, None], varying
        self._spectra = [delay_spectrum(data.samples.band, part, _OVERSAMPLING) for part in self._parts]
        rotation, self._levels = self._noise()
        self._whitening, self._basis = rotation / np.sqrt(self._levels), data.basis @ rotation
        self.noise = Noise((data.basis @ self._whitening)[None])

    def _noise(self) -> tuple[Array, Array]:
        """The directions (r, r) in which the noise is independent, and its levels (r,) from the largest.

        They come from the quieter half of the delays, where echoes are few.
        """
        data, spectrum = self.data, self._spectra[1]
        kept, rank = spectrum.shape[2], data.samples.rank
        # Delays are judged by their neighbours, so that the choice does not favour low noise.
        loudness = np.log(energy(spectrum.mT) + 1e-300).sum(1)
        around = sum(np.roll(loudness, shift) for shift in (-_NEAR, -_OVERSAMPLING, _OVERSAMPLING, _NEAR))
        quiet = spectrum[np.argsort(around)[: len(spectrum) // 2]]
        rows, dimensions = quiet.reshape(-1, kept), len(quiet) * (spectrum.shape[1] - 1)
        values, vectors = np.linalg.eigh(rows.T @ rows.conj() / dimensions)
        edge, across = _EDGE_ALLOWANCE * (1 + math.sqrt(2 * kept / dimensions)) ** 2, data.floor
        if kept == rank:
            across = max(values[: kept - kept // 4].mean(), data.floor)
            across = max(values[values <= edge * across].mean(), data.floor)
        # In nearly noiseless data this is only the sidelobes of what is not yet fitted, which must not hide it.
        across = max(across, values[-1] / _MAX_COLOUR)
        rotation, levels = np.eye(rank, dtype=complex), np.full(rank, across)
        rotation[:kept, :kept] = vectors[:, ::-1].conj()
        levels[:kept] = np.where(values > edge * across, values, across)[::-1]
        return rotation, levels

    def _whitened(self, rows: Array) -> Array:
        size = rows.shape[-1]
        return (rows.reshape(-1, size) @ self._whitening[:size, :size]).reshape(rows.shape)

    def at_delay(self, delay: float, *, reflected: bool) -> Array:
        """(G or 1, r′ or r) the part's matched filter, in units of the noise."""
        phases = self.data.samples.band.response(delay).conj()
        return self._whitened(np.tensordot(phases, self._parts[reflected], 1))

    def with_path(self, index: int) -> Array:
        """`at_delay` for one of the fitted paths, with that path put back."""
        fit, reflected = self.fit, bool(self.fit.paths.kinds[index])
        matrix, time = (
            self.at_delay(fit.paths.places[index, Place.DELAY], reflected=reflected),
            fit.time[index] * self._weights,
        )
        mean = self._constant @ time
        pattern = time - mean * self._constant if reflected else np.array([mean])
        return matrix + np.outer(pattern, self._whitened(self._spaces[index, : matrix.shape[1]]))

    def directions(self, vector: Array, margin: float = 0.0, limit: int = 1) -> list[Peak]:
        """Cosines at the BS for a row in units of the noise. The scan allows for the loudest direction only."""
        levels, back, scan = self._levels, self._basis.conj().T, direction_scan(self.data.samples.bs, 1.0)
        scaled = vector * np.sqrt(levels[-1] / levels[: len(vector)]) @ back[: len(vector)]
        places = [peak.place for peak in scan.peaks(scaled, margin, limit, back[0], 1 - levels[-1] / levels[0])]
        scores = abs(self._responses(places)[:, : len(vector)].conj() @ vector) ** 2
        return sorted(map(Peak, scores.tolist(), places), reverse=True)

    def _responses(self, cosines: object) -> Array:
        return unit(self.data.samples.bs.response(cosines) @ self._basis / np.sqrt(self._levels))

    def ris_cosines(self, matrix: Array, cosines: object, margin: float = 0.0, limit: int = 1) -> list[Peak]:
        """`ϑ` for what `matrix` (G, r′) holds in one direction."""
        samples, gains = self.data.samples, matrix @ self._responses(cosines)[: matrix.shape[1]].conj()
        scan = direction_scan(samples.weighted_ris, 2.0)
        return scan.peaks(gains - self._constant * (self._constant @ gains), margin, limit, self._constant, 1.0)

    def best_place(self, matrix: Array, delay: float) -> Peak:
        """The place (5,) of the path that explains most of a part's matched filter at this delay."""
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        score, cosines = self.directions(values[0] * right[0], 0.1 * values[0] ** 2, 3)[0]
        score, at_ris = self.ris_cosines(matrix, cosines)[0] if len(left) > 1 else (score, (0.0, 0.0))
        return Peak(score, (*cosines, delay, *at_ris))

    def level_near(self, index: int) -> float:
        """The residual's energy in a dimension, over the noise's, where it could move one of the fitted paths:
        within two resolution cells of its delay, and with either its direction or its gains over time."""
        fit, band, reflected = self.fit, self.data.samples.band, bool(self.fit.paths.kinds[index])
        spectrum = self._spectra[reflected]
        nearest = round(fit.paths.places[index, Place.DELAY] / band.delay_period * len(spectrum))
        near = self._whitened(spectrum.take(nearest + np.arange(-_NEAR, _NEAR + 1), axis=0, mode="wrap"))
        if not reflected:
            return float((abs(near) ** 2).mean())
        pattern = fit.time[index] * self._weights
        pattern -= self._constant * (self._constant @ pattern)
        along = near @ self._responses(fit.paths.places[index, Place.BS_COSINES])[: near.shape[2]].conj()
        across = unit(pattern).conj() @ near
        return float(max((abs(along) ** 2).mean(), energy(across).mean() / self.data.samples.rank))

    def strongest(self, *, reflected: bool) -> Peak:
        """The static or RIS path that would explain most."""
        spectrum = self._spectra[reflected]
        power = energy(self._whitened(spectrum).reshape(len(spectrum), -1))
        (delay,) = delay_peaks(self.data.samples.band, power, 0, 1)[0].place
        return self.best_place(self.at_delay(delay, reflected=reflected), delay)
