"""The information of two plane-wave paths on an uncoupled RIS, for many places at once, as maps need it.

It is the general fit's, in closed form. A test holds the two equal.
"""

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, Facing, LinkMap, Ray
from jrcup_framework.toolkit import energy, square_root, whitening, without_nuisance

# The rows of the three factors in ten columns: the derivatives by the eight parameters, then the two paths.
_TIME_ROWS = [0, 0, 0, 1, 1, 1, 2, 3, 0, 1]
_BAND_ROWS = np.array([0, 0, 1, 2, 2, 3, 2, 2, 0, 2])
_SPACE_ROWS = [1, 2, 0, 4, 5, 3, 3, 3, 0, 3]
_PATH_OF_PARAMETER = [0, 0, 0, 1, 1, 1, 1, 1]


def _coloured_gram(power: Array, time: Array, band: Array, band_rows: Array, space: Array, noise: Array) -> Array:
    """(..., n, n) `Σ |x|² uᴴ C⁻¹ u` for columns `u = time ⊗ band[band_rows] ⊗ space`.

    `time` is (..., n, G) and `space` (..., n, r). Transmission g has the noise `C = I + noise[g] b bᴴ`,
    where `b` is the last row of `space`.
    """
    over_band = (band.conj()[..., None, :] * band[..., None, :, :]) @ power.T
    pairs = time.conj()[..., None, :] * time[..., None, :, :] * over_band.take(band_rows, -3).take(band_rows, -2)
    over_space = space.conj() @ space.mT
    suppression = noise / (1 + noise * over_space[..., -1, -1:].real)
    suppressed = (pairs @ suppression[..., None, :, None])[..., 0]
    return pairs.sum(-1) * over_space - suppressed * over_space[..., -1:] * over_space[..., -1:, :]


class PlaneWaves:
    """P versions of a scenario that differ in the UEs' positions. Axes are (P, B, U, ...).

    `gains` (P, B, U, 2) are the two paths', `outgoing` (B,) those from the RIS to the BSs, and `boost` (P,) is each
    version's amplification over the scenario's.
    """

    def __init__(
        self, scenario: jf.Scenario, scene: jf.Parameters, gains: Array, outgoing: Array, boost: Array
    ) -> None:
        self._scenario, self._setup = scenario, scenario.realization.truth
        setup, links = self._setup, gains.shape[:3]
        geometry = LinkMap(setup, list(np.ndindex(links[1:]))).geometry(scene)
        channels, self.front = geometry.parameters.reshape(*links, -1), geometry.facing.reshape(*links, -1) > 0
        self.gains = gains * np.stack([self.front[..., Facing.UE_AT_BS], self.front[..., Facing.REFLECTED].all(-1)], -1)
        self._paths = channels[..., Channel.AT_BS].reshape(*links, 2, -1)
        boost = boost[:, None, None, None]
        ris_gains = boost[..., None] * setup.ris_aperture.derivatives(channels[..., Channel.RIS_COSINES])
        self._time = np.concatenate([np.ones_like(ris_gains[..., :1, :]), ris_gains], -2)
        """Ones, then the RIS's gains and their derivatives."""
        reaches = abs(outgoing[:, None]) ** 2 * (self.front[..., Facing.RIS_AT_BS] & self.front[..., Facing.BS_AT_RIS])
        ratio = scenario.effective_ris_noise_power / scenario.noise_power
        self._ris_noise = ratio * reaches[..., None] * boost**2 * energy(setup.ris_profiles)
        """(P, B, U, G) relative to the thermal noise."""

    def noise_scales(self) -> Array:
        """(P,) the factor on the noise that gives each version the scenario's SNR."""
        scenario, signal, noise = self._scenario, np.full(len(self.gains), 1e-300), np.zeros(len(self.gains))
        if scenario.snr_db is None:
            return noise + 1
        for bs, ue in np.ndindex(self.gains.shape[1:3]):
            aperture, band, paths = self._setup.bs_apertures[bs], self._setup.bands[ue], self._paths[:, bs, ue]
            time, ris_noise = self._time[:, bs, ue, :2] * self.gains[:, bs, ue, :, None], self._ris_noise[:, bs, ue]
            space = aperture.response(paths[..., Ray.BS_COSINES])
            power, phases = abs(band.pilots) ** 2, band.response(paths[..., Ray.DELAY])
            signal += _coloured_gram(power, time, phases, np.arange(2), space, 0 * ris_noise).sum((1, 2)).real
            noise += power.size * np.vdot(aperture.weights, aperture.weights).real
            noise += power.shape[1] * ris_noise.sum(1) * energy(space[:, -1])
        return np.maximum(signal / (noise * scenario.noise_power * 10 ** (scenario.snr_db / 10)), 1e-100)

    def roots(self, noise_scales: Array) -> Array:
        """(P, L, 8, 8) of the information on each link's `ChannelEstimate.vector`, with its two gains unknown."""
        information = np.stack([self._information(bs, ue) for bs, ue in np.ndindex(self.gains.shape[1:3])], 1)
        return square_root(information / (noise_scales * self._scenario.noise_power)[:, None, None, None])

    def _information(self, bs: int, ue: int) -> Array:
        band, paths, count = self._setup.bands[ue], self._paths[:, bs, ue], len(self.gains)
        space = whitening(self._setup.bs_apertures[bs]).aperture.derivatives(paths[..., Ray.BS_COSINES])
        gram = _coloured_gram(
            abs(band.pilots) ** 2,
            self._time[:, bs, ue, _TIME_ROWS],
            band.derivatives(paths[..., Ray.DELAY]).reshape(count, 4, -1),
            _BAND_ROWS,
            space.reshape(count, 6, -1)[:, _SPACE_ROWS],
            self._ris_noise[:, bs, ue],
        )
        scale = self.gains[:, bs, ue, _PATH_OF_PARAMETER]
        return 2 * (scale.conj()[..., None] * without_nuisance(gram, 2) * scale[..., None, :]).real
