"""A link's RIS path reduced to a few numbers for each transmission, which are linear in the RIS's response."""

from functools import cached_property

import numpy as np

from ..model.effect import Factors
from ..model.fields import Array
from ..model.layout import Channel
from ..model.waves import Accuracy, Waves, band_polynomials
from ..toolkit.algebra import TINY, energy, unit
from ..toolkit.released.scene_model import SceneFit
from .hardware import Hardware, nominal_profiles, transmission_shares
from .observations import Visit

MAX_ORDER = 8
"""Of the response over the band: enough for a cell's whole resonance."""
_ACCURACY = Accuracy(1e-4, 1e-4)


class RisGains:
    """`data` (Q, G) ≈ gain · Σ_m `ways`[:, m] @ terms[m]ᵀ, in Q polynomials over the band and in units of the noise."""

    def __init__(self, visit: Visit, found: SceneFit, link: int, hardware: Hardware) -> None:
        plain, term, fit = visit.capture.setup, found.model.links[link], found.detail.links[link]
        samples, path = term.model.samples, int(term.direct)
        self.nominal, self._array, self._band = nominal_profiles(plain), plain.ris_array, samples.band
        self.shares = transmission_shares(plain) * hardware.without_static
        factors: Factors = found.detail.factors
        self._waves, self._offsets = (
            Waves(plain, factors._replace(dispersion=None), _ACCURACY),
            plain.subcarrier_offsets,
        )
        self._measured = self.channel = found.detail.channels[link, 0]

        power = samples.pilots.power.T
        amplitudes = np.sqrt(power.mean(1))
        count = int(np.clip(len(samples.band.used) // 2, 1, MAX_ORDER + 2))
        basis = np.linalg.qr(band_polynomials(self._offsets, self._offsets, count - 1) * amplitudes[:, None])[0]
        self._basis = basis.T * amplitudes
        response = unit(term.model.noise.whiten(fit.space[path][None]))[0].conj()
        onto = term.model.noise.whitening[0] @ response
        back = samples.band.response(self.channel[Channel.REFLECTED_DELAY]).conj()[:, None]
        assert fit.terms is not None
        bands, rest = (np.split(part, len(fit.gains))[path] for part in fit.terms)
        own = self._basis @ (back * (bands.T @ (rest @ onto)))
        left = back * (fit.residual(samples) @ onto) * np.sqrt(power) / np.maximum(amplitudes, TINY)[:, None]
        within = basis.T @ left
        transmissions = np.count_nonzero(power.any(0)) - hardware.without_static
        self.dimensions = count * transmissions - 1
        level = (energy(left.ravel()) - energy(within.ravel())) / max(
            (len(samples.band.used) - count) * transmissions, 1
        )
        # `ways` takes the BS as a point. With this model in place of the exact one, only differences suffer from that.
        model = unit(self.predicted(hardware).ravel()).reshape(own.shape)
        self.data = (model * np.vdot(model, own) + within) / np.sqrt(max(level, 1e-12 * energy(own.ravel())))
        self.energy = max(float(energy(self.data.ravel())) - self.dimensions, 1.0)

    def move_to(self, channel: Array) -> None:
        """Takes the path to be where these channel parameters (14,) say, and not where it was measured."""
        self.channel = channel
        vars(self).pop("_parts", None)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        channel, arrival = self.channel, self.channel[Channel.ARRIVAL_COSINES]
        cosines = np.array([arrival, channel[Channel.RIS_COSINES] - arrival])
        curvatures = channel[[Channel.INCOMING_CURVATURE, Channel.OUTGOING_CURVATURE]]
        at_nodes = self._waves.response(self._array, cosines, curvatures)[:, :, 0].prod(1)
        shift = self._band.response((channel - self._measured)[Channel.REFLECTED_DELAY])
        polynomials = band_polynomials(self._offsets, self._offsets, MAX_ORDER)
        return np.einsum("qk,km,jk->qmj", self._basis * shift, polynomials, self._waves.interpolation), at_nodes

    def ways(self, order: int) -> Array:
        """(Q, order + 1, N_R) from each element's reflection, in each term over the band, to the data."""
        mixing, at_nodes = self._parts
        return mixing[:, : order + 1] @ at_nodes

    def centred(self, values: Array) -> Array:
        """(..., G) without their mean, if the static part was taken out."""
        return values - (values @ self.shares)[..., None]

    def predicted(self, hardware: Hardware) -> Array:
        """(Q, G) up to the path's gain."""
        terms, (mixing, at_nodes) = hardware.reflections(self.nominal), self._parts
        return self.centred(np.tensordot(mixing[:, : len(terms)], at_nodes @ terms.mT))

    def residual(self, hardware: Hardware) -> float:
        """The energy that is left at the best gain."""
        model, data = unit(self.predicted(hardware).ravel()), self.data.ravel()
        return float(energy(data - model * np.vdot(model, data)))
