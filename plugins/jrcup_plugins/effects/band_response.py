"""The filters of the two radios, and anything else that shapes the band for all paths alike."""

import math
from collections.abc import Mapping
from functools import lru_cache

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Band, number_field


@attrs.frozen(eq=False)
class BandResponse(jf.Effect):
    """Each link has a gain and a phase that vary over the band: a polynomial, plus a step for each sub-band.

    The polynomial is a sum of Legendre polynomials up to `order`. It has no constant and its phase no slope, as those
    are the paths' gains and the clock bias. Wi-Fi's tone rotation needs 8 `sub_bands`. With one for each subcarrier,
    any response is covered. Each coefficient has a Gaussian prior with `gain_std_db` or `phase_std`.
    """

    order: int = number_field(5, whole=True, at_least=0, at_most=32)
    sub_bands: int = number_field(1, whole=True, at_least=1)
    gain_std_db: float = number_field(1.0, at_least=0)
    phase_std: float = number_field(np.radians(10), at_least=0, key="phase_std_deg")

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        gains, phases = (np.zeros((setup.bs_count, setup.ue_count, len(shape))) for shape in self._shapes(setup))
        return {"gains_db": jf.Parameter(gains, self.gain_std_db), "phases_rad": jf.Parameter(phases, self.phase_std)}

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        of_gains, of_phases = self._shapes(setup)
        logs = values["gains_db"] @ of_gains * (math.log(10) / 20) + 1j * (values["phases_rad"] @ of_phases)
        return factors.scaled(subcarriers=np.exp(logs))

    def _shapes(self, setup: jf.Setup) -> tuple[Array, Array]:
        return _shapes(setup.bands, self.order, self.sub_bands)


@lru_cache(maxsize=32)
def _shapes(bands: tuple[Band, ...], order: int, sub_bands: int) -> tuple[Array, Array]:
    """(n, K) what the gains' and the phases' coefficients multiply, with the mean 0 over the subcarriers in use."""
    is_used = np.any([band.pilots.any(0) for band in bands], 0)
    subcarriers, count = len(is_used), min(sub_bands, len(is_used))
    steps = np.eye(count)[:, (2 * np.arange(subcarriers) + 1) * count // (2 * subcarriers)][: count if count > 1 else 0]
    order = min(order, subcarriers - count)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, subcarriers), order).T
    rows = np.vstack([polynomials[1:], steps])
    rows -= rows[:, is_used].mean(1, keepdims=True)
    return rows, rows[min(order, 1) :]
