"""Diffuse power: echoes too many or too close to fit, as Gaussian noise that decays behind a line of sight."""

from typing import NamedTuple

import numpy as np

from ...model.atoms import Band
from ...model.fields import Array
from ..algebra import energy, unit

_LAGS = np.array([0.05, 0.17, 0.33, *np.arange(0.6, 12, 0.5)])
"""In resolution cells: where the profile is sampled, most densely at its onset. Later power counts as white."""
_DECAYS = np.array([0.25, 0.5, 1, 2, 4, 16])
"""In resolution cells. The profile is a sum of exponentials with these constants."""
_STEPS = 30


class DiffusePower(NamedTuple):
    """Over the subcarriers, noise and diffuse power have the covariance `C = floor · (I + Σ_n p_n e_n e_nᴴ)`."""

    responses: Array
    """(n, K) `e_n`: the response to a delay, times the pilots' amplitudes, with unit energy."""
    powers: Array
    """(n,) `p_n`: the diffuse power at each delay, over the floor."""
    floor: float
    """The power of the white noise."""

    @classmethod
    def estimate(cls, band: Band, onset: float, rows: Array, count: float, factor: float = 1.0) -> "DiffusePower":
        """Maximises Whittle's likelihood of the delay spectrum around the `onset` in s.

        Args:
            rows: (m, K) residuals with unit noise, which hold `count` independent draws.
            factor: On the power that is found, for what a fit has taken out of the rows.
        """
        # The last quarter of the delays is left to show the floor.
        lags, amplitudes = _LAGS[0.75 * len(band.used) > _LAGS], np.sqrt(energy(band.pilots.T))
        looks = np.arange(-lags[-1] / 3, lags[-1], 0.5)
        responses, probes = (unit(band.response(onset + lag * band.resolution) * amplitudes) for lag in (lags, looks))
        spectrum = energy(probes.conj() @ rows.T) / count
        shapes = np.exp(-lags / _DECAYS[:, None]) * np.gradient(lags)
        spectra = np.vstack([shapes @ abs(responses @ probes.conj().T) ** 2, np.ones(len(looks))])
        weights = (spectrum / spectra).min(1)
        for _ in range(_STEPS):
            expected = 1 + weights @ spectra
            weights *= (spectra @ (spectrum / expected**2)) / (spectra @ (1 / expected))
        floor = 1 + factor * weights[-1]
        return cls(responses, factor * weights[:-1] @ shapes / floor, float(floor))

    @property
    def modes(self) -> Array:
        """(n, K) rows V, with which `x − (x @ Vᴴ) @ V` is `floor · C⁻¹ x` for rows x."""
        _, sizes, rows = np.linalg.svd(np.sqrt(self.powers)[:, None] * self.responses, full_matrices=False)
        return rows * (sizes / np.hypot(sizes, 1))[:, None]
