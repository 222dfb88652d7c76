"""What a fit of rays leaves in the data, and the noise in it."""

import math

import numpy as np

from jrcup_framework.model import Array, Place, wrap
from jrcup_framework.toolkit import RayFit, RayKind, SplitSamples, delay_spectrum, energy, unit

_MAX_COLOUR = 1e3
"""The loudest direction over the quietest."""
_EDGE_ALLOWANCE = 1.2
"""On the Marchenko-Pastur edge, beyond which a direction's noise counts as louder than the rest."""
_OVERSAMPLING = 2
_TINY = 1e-300


class Residual:
    """The residual's static part (K, 1, r) and its varying part (K, G, r′), in directions with unit noise.

    Arrays of three hold a value for each `RayKind`. Static rays show in the static part. In the varying one, inbound
    rays show along the direction of the main outbound ray, which is the strongest, and other outbound rays across it.
    """

    def __init__(self, data: SplitSamples, fit: RayFit) -> None:
        self.data, self.fit, rays = data, fit, fit.rays
        (_, transmissions, kept), spaces = data.varying.shape, fit.space @ data.basis
        means = fit.band.T * (data.power @ fit.time.T) / np.where(data.totals > 0, data.totals, np.inf)[:, None]
        static = (data.mean - means @ spaces) * data.totals[:, None] / math.sqrt(data.totals.sum())
        outbound = rays.of_kind(RayKind.OUTBOUND)
        edges = np.searchsorted(fit.pairs.arriving, [outbound, outbound + 1])
        by_ray = [fit.band[own].T @ fit.time[own] - means[:, own].sum(1, keepdims=True) for own in map(slice, *edges)]
        model = (np.array(by_ray) * data.power).reshape(len(by_ray), -1).T @ spaces[edges[0], :kept]
        self.amplitudes = np.sqrt(data.power.sum(0) + _TINY)
        """(G,) of the transmissions."""
        self.constant = unit(self.amplitudes)
        varying = (data.varying - model.reshape(data.varying.shape)) / self.amplitudes[:, None]

        spectrum = delay_spectrum(data.samples.band, varying, _OVERSAMPLING)
        by_energy = edges[0, np.argsort(-fit.energies[outbound])]
        rotation, self.noise_levels = self._noise(spectrum, spaces[by_energy, :kept])
        self.basis = data.basis @ rotation
        self.whitening = self.basis / np.sqrt(self.noise_levels)
        """(r, r) from rows of the samples."""
        self._turn = rotation / np.sqrt(self.noise_levels)
        self.static, self.varying = self._whitened(static[:, None]), self._whitened(varying)

        self.strongest = np.array([own[fit.energies[own].argmax()] for own in map(rays.of_kind, RayKind)])
        """The row of each kind's strongest ray."""
        self.main = int(self.strongest[RayKind.OUTBOUND])
        self.along = unit(fit.space[by_energy[0]] @ self.whitening)
        on_mean = delay_spectrum(data.samples.band, self.static[:, 0], _OVERSAMPLING)
        on_rest = self._whitened(spectrum).reshape(len(spectrum), -1)
        along = energy((on_rest.reshape(-1, kept) @ self.along[:kept].conj()).reshape(len(spectrum), -1))
        self.powers = np.array([energy(on_mean), np.maximum(energy(on_rest) - along, 0), along])
        """(3, L) at `delays`, each summed over its `dimensions`."""
        self.delays = np.arange(len(along)) / len(along) * data.samples.band.delay_period
        self.dimensions = np.array([data.samples.rank, (kept - 1) * (transmissions - 1), transmissions - 1])

    def _noise(self, spectrum: Array, arrivals: Array) -> tuple[Array, Array]:
        """The directions (r, r) in which the noise is independent, and its levels (r,) from the largest.

        They come from the quieter half of the delays, where echoes are few. An active RIS's noise can only arrive as
        its signal does: by the fitted `arrivals` (J, r′), or in the direction that varies most.
        """
        kept, rank, across = spectrum.shape[2], self.data.samples.rank, self.data.floor
        # Delays are judged by their neighbours, so that the choice does not favour low noise.
        loudness = np.log(energy(spectrum.reshape(len(spectrum), -1)) * energy(spectrum[..., 0]) + _TINY)
        around = sum(np.roll(loudness, _OVERSAMPLING * cells) for cells in (-2, -1, 1, 2))
        quiet = spectrum[np.argsort(around)[: len(spectrum) // 2]]
        rows, dimensions = quiet.reshape(-1, kept), len(quiet) * (spectrum.shape[1] - 1)
        count = max(min(len(arrivals) + 1, kept - (kept == rank)), 1)
        axes = np.linalg.qr(np.vstack([np.eye(1, kept), arrivals]).conj().T, "complete")[0]
        covariance = axes.conj().T @ (rows.conj().T @ rows) @ axes / dimensions
        values, vectors = np.linalg.eigh(covariance[:count, :count])
        if kept == rank > count:
            across = max(covariance.diagonal()[count:].real.mean(), across)
        # In nearly noiseless data this is only the sidelobes of what is not yet fitted, which must not hide it.
        across = max(across, values[-1] / _MAX_COLOUR)
        edge = _EDGE_ALLOWANCE * (1 + math.sqrt(_OVERSAMPLING * count / dimensions)) ** 2
        rotation, levels = np.eye(rank, dtype=complex), np.full(rank, across)
        axes[:, :count] = axes[:, :count] @ vectors[:, ::-1]
        rotation[:kept, :kept], levels[:count] = axes, np.where(values > edge * across, values, across)[::-1]
        return rotation, levels

    def _whitened(self, rows: Array) -> Array:
        size = rows.shape[-1]
        return (rows.reshape(-1, size) @ self._turn[:size, :size]).reshape(rows.shape)

    @property
    def places(self) -> Array:
        """(n, 5) of each ray's strongest path."""
        rays = self.fit.rays
        return rays.places + np.outer(rays.kinds == RayKind.INBOUND, rays.places[self.main])

    def cells_between(self, delays: Array, delay: float) -> Array:
        return abs(wrap(delays - delay, self.data.periods[Place.DELAY])) / self.data.widths[Place.DELAY]

    def patterns(self, gains: Array, kind: int) -> Array:
        """(..., G or 1) how gains over the transmissions (..., G) show in the part that holds this kind."""
        means = (weighted := gains * self.amplitudes) @ self.constant
        return means[..., None] if kind == RayKind.STATIC else weighted - means[..., None] * self.constant

    def at_delay(self, delay: float, kind: int, put_back: Array | None = None) -> Array:
        """(G or 1, r′ or r) the matched filter of the part that holds this kind, with some fitted paths `put_back`."""
        part: Array = self.static if kind == RayKind.STATIC else self.varying
        phases = self.data.samples.band.response(delay).conj()
        matrix: Array = (phases @ part.reshape(len(part), -1)).reshape(part.shape[1:])
        if put_back is None:
            return matrix
        fit, totals = self.fit, self.data.totals
        overlaps = fit.band[put_back] @ (totals * phases) / totals.sum()
        spaces = fit.space[put_back] @ self.whitening[:, : matrix.shape[-1]]
        return matrix + self.patterns(fit.time[put_back], kind).T * overlaps @ spaces
