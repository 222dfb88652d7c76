"""A link's RIS path reduced to a few numbers for each transmission, which are linear in the RIS's response."""

from functools import cached_property

import numpy as np

from ..model.fields import Array
from ..model.layout import Channel, Ray
from ..model.waves import Accuracy, Waves, band_polynomials
from ..toolkit.algebra import TINY, energy, unit
from ..toolkit.likelihood.path_model import ModelFit
from ..toolkit.signal.rays import NO_RAY, RayKind
from .hardware import Hardware, nominal_profiles, transmission_shares
from .observations import Visit

MAX_ORDER = 8
"""Of the response over the band: enough for a cell's whole resonance."""
_ACCURACY = Accuracy(1e-4, 1e-4)


class RisGains:
    """`data` (Q, G) ≈ gain · Σ_m `ways`[:, m] @ terms[m]ᵀ, in Q polynomials over the band and in units of the noise."""

    def __init__(self, visit: Visit, found: ModelFit, link: int, hardware: Hardware) -> None:
        plain, point = visit.capture.setup, found.points[link]
        signal, samples = point.signal, point.signal.samples
        self.nominal, self._elements, self._band = nominal_profiles(plain), signal.ends.riss[0], samples.band
        self.shares = transmission_shares(plain) * hardware.without_static
        self._waves = Waves(plain, signal.factors._replace(dispersion=None), _ACCURACY)
        self._offsets = plain.subcarrier_offsets
        self._measured = self.channel = found.detail.channels[link]
        onto, gains = _matched_to_ends(found, link)
        self.are_swept = plain.antennas.sweep
        self.beam_gains = gains / np.sqrt(np.mean(gains**2)) if self.are_swept else np.ones(len(gains))
        """(G,) the amplitude with which the beams at both ends pass the path, over its RMS."""

        power = samples.pilots.power.T
        amplitudes = np.sqrt(power.mean(1))
        count = int(np.clip(len(samples.band.used) // 2, 1, MAX_ORDER + 2))
        basis = np.linalg.qr(band_polynomials(self._offsets, self._offsets, count - 1) * amplitudes[:, None])[0]
        self._basis = basis.T * amplitudes
        back = samples.band.response(self.channel[Channel.REFLECTED_DELAY]).conj()[:, None]
        is_own = (point.rays.is_straight(point.pairs) & (point.pairs.inbound != NO_RAY))[point.paths.paths]
        slopes = self._basis @ (back * (point.paths.take(is_own).signal(point.path_weights[is_own]) * onto).sum(-1))
        residual = samples.values - np.sqrt(power)[..., None] * point.paths.signal(point.path_weights)
        left = back * (residual * onto).sum(-1) * np.sqrt(power) / np.maximum(amplitudes, TINY)[:, None]
        within = basis.T @ left
        transmissions = np.count_nonzero(power.any(0)) - hardware.without_static
        self.dimensions = count * transmissions - 1
        level = (energy(left.ravel()) - energy(within.ravel())) / max(
            (len(samples.band.used) - count) * transmissions, 1
        )
        # `ways` takes the BS as a point. With this model in place of the exact one, only differences suffer from that.
        model = unit(self.predicted(hardware).ravel()).reshape(slopes.shape)
        self.data = (model * np.vdot(model, slopes) + within) / np.sqrt(max(level, 1e-12 * energy(slopes.ravel())))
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
        at_nodes = self._elements.response(self._waves, cosines, curvatures, slopes=False)[:, :, 0].prod(1)
        shift = self._band.response((channel - self._measured)[Channel.REFLECTED_DELAY])
        polynomials = band_polynomials(self._offsets, self._offsets, MAX_ORDER)
        return np.einsum("qk,km,jk->qmj", self._basis * shift, polynomials, self._waves.interpolation), at_nodes

    def ways(self, order: int) -> Array:
        """(Q, order + 1, N_R) from each element's reflection, in each term over the band, to the data."""
        mixing, at_nodes = self._parts
        return mixing[:, : order + 1] @ at_nodes

    def as_measured(self, values: Array) -> Array:
        """(..., G) as the data hold them: through the beams, and without their mean if the static part is taken out."""
        return (values - (values @ self.shares)[..., None]) * self.beam_gains

    def predicted(self, hardware: Hardware) -> Array:
        """(Q, G) up to the path's gain."""
        terms, (mixing, at_nodes) = hardware.reflections(self.nominal), self._parts
        return self.as_measured(np.tensordot(mixing[:, : len(terms)], at_nodes @ terms.mT))

    def residual(self, hardware: Hardware) -> float:
        """The energy that is left at the best gain."""
        model, data = unit(self.predicted(hardware).ravel()), self.data.ravel()
        return float(energy(data - model * np.vdot(model, data)))


def _matched_to_ends(found: ModelFit, link: int) -> tuple[Array, Array]:
    """The weights (G, r) that take the outputs to the RIS's path in unit noise, and that path's amplitudes (G,)."""
    point, noise = found.points[link], found.model.links[link].noise
    assert noise is not None
    ends, rays, whitening = point.signal.ends, point.rays, noise.whitening_by_transmission
    at_bs = ends.bs.plane(rays.places[[rays.lead(RayKind.OUTBOUND, 0)], Ray.BS_COSINES])
    at_ue = ends.ue.plane(rays.places[[rays.lead(RayKind.INBOUND, 0)], Ray.UE_COSINES])
    sent, received = (at_bs, at_ue) if ends.downlink else (at_ue, at_bs)
    outputs = (point.signal.drift * ends.sent(sent)[0])[:, None] * ends.received(received)[0]
    white = (outputs[:, None] @ whitening)[:, 0]
    return (whitening @ unit(white).conj()[..., None])[..., 0], np.sqrt(energy(white))
