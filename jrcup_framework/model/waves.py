"""How waves meet the arrays and the RIS. The simulator, the fit and the bounds all use these.

Derivatives come as further rows behind the value. Those of a wavefront are forward differences of its log gain.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .atoms import AnyArray, Aperture
from .coupling import CoupledSurface
from .effect import Factors
from .fields import Array
from .geometry import SPEED_OF_LIGHT
from .setup import Setup

_STEP = 1e-7
"""In a cosine, a curvature in 1/m or an angle: about the root of the rounding error, as suits a forward difference."""


class Hop(NamedTuple):
    """The straight ray between two arrays, such as that from the RIS to the BS."""

    departure_cosines: Array
    bs_cosines: Array
    curvature: float
    roll: float


class Accuracy(NamedTuple):
    """The relative error that interpolation over the band may make in a static path, and in a RIS's."""

    static: float
    """The relative error in a path that touches no RIS."""
    reflected: float
    """The relative error in a path by way of a RIS."""


class Waves:
    """The arrays' responses at J frequencies, from which `interpolation` (J, K) gives every subcarrier's.

    Apart from the delay between the centres a response is smooth in frequency, so a few Chebyshev nodes reach the
    `accuracy`. Without squint J is 1.
    """

    def __init__(self, setup: Setup, factors: Factors, accuracy: Accuracy) -> None:
        self.wavefront, self.wavelength = factors.wavefront, SPEED_OF_LIGHT / setup.carrier
        self.nodes, self.interpolation = np.ones(1), np.ones((1, setup.pilots.shape[2]))
        if factors.frequencies is not None:
            # The RIS's aperture counts twice, on the way in and on the way out.
            ends = setup.bs_array.radius + setup.ue_array.radius
            radii = ends, ends + 2 * max(alone.ris_array.radius for alone in setup.by_ris)
            count = max(map(partial(_node_count, factors.frequencies), radii, accuracy))
            count += 0 if factors.dispersion is None else len(factors.dispersion)
            self.nodes, self.interpolation = _nodes(factors.frequencies, min(count, len(factors.frequencies)))
        self.plain = factors.wavefront is None and factors.frequencies is None

    def _log_gain(self, along: Array, across_squared: Array, curvature: Any) -> Array:
        """At the carrier, with the plane wave's phase about the arrays' centres."""
        logs = np.zeros(along.shape, complex)
        np.multiply(along, 2 * np.pi, out=logs.imag)
        if self.wavefront is not None:
            logs += self.wavefront(along, across_squared, curvature * self.wavelength)
        return logs

    def _at_nodes(self, log_gain: Array) -> Array:
        """(J, ...): only the phase grows with the frequency."""
        result = np.empty((len(self.nodes), *log_gain.shape), complex)
        result.real = log_gain.real
        np.multiply.outer(self.nodes, log_gain.imag, out=result.imag)
        return result

    def response(self, array: AnyArray, cosines: Array, curvatures: Array, *, derivatives: bool = False) -> Array:
        """(J, n, rows, elements) for n point sources. The derivatives are by the two cosines and the curvature.

        As in `PlanarArray.steering`, a plane wave at the carrier has the phase 0 at the first element.
        """
        nudges = _STEP * np.eye(4, 3, -1)[: 4 if derivatives else 1]
        if self.plain:
            rows = (
                np.pad(array.derivatives(cosines), [(0, 0), (0, 1), (0, 0)])
                if derivatives
                else array.steering(cosines)[:, None]
            )
            return rows[None]
        sources = np.column_stack([cosines, curvatures])[:, None] + nudges
        along, across = array.across(sources[..., :2])
        logs = self._log_gain(along, across.real**2 + across.imag**2, sources[..., 2:])
        value = np.exp(self._at_nodes(logs[:, :1])) * centre_phase(array, cosines)[:, None, None]
        return np.concatenate([value, value * self._at_nodes((logs[:, 1:] - logs[:, :1]) / _STEP)], 2)

    def between(self, ris: AnyArray, bs: AnyArray, hop: Hop, *, derivatives: bool = False) -> tuple[Array, Array]:
        """The gains (J, N_R, N_B) from each element to each antenna, and the slopes (6, N_R, N_B) of their log.

        The slopes are by the hop's six numbers, at the carrier. They grow in proportion to the frequency.
        Any two arrays may stand in for the RIS and the BS.
        """
        nudges = _STEP * np.eye(7, 6, -1)[: 7 if derivatives else 1]
        departures, arrivals, curvatures, rolls = np.split(np.hstack(hop) + nudges, [2, 4, 5], 1)
        (ris_along, ris_across), (bs_along, bs_across) = ris.across(departures), bs.across(arrivals)
        bs_across = np.exp(1j * rolls) * bs_across.conj()
        # |a − b|² for all pairs, as one matrix product.
        from_ris = np.stack([ris_across.real, ris_across.imag, abs(ris_across) ** 2, np.ones(ris_along.shape)], -1)
        from_bs = np.stack([-2 * bs_across.real, -2 * bs_across.imag, np.ones(bs_along.shape), abs(bs_across) ** 2], 1)
        value, *nudged = (
            self._log_gain(ris_along[row, :, None] + bs_along[row], from_ris[row] @ from_bs[row], curvatures[row])
            for row in range(len(nudges))
        )
        centres = centre_phase(ris, hop.departure_cosines) * centre_phase(bs, hop.bs_cosines)
        slopes = np.empty((len(nudged), *value.shape), np.complex64)
        for slope, logs in zip(slopes, nudged, strict=True):
            slope[...] = logs - value
        gains = self._at_nodes(value)
        gains += np.log(centres)
        return np.exp(gains, out=gains), np.multiply(slopes, 1 / _STEP, out=slopes)


def centre_phase(array: AnyArray, cosines: Array) -> Array:
    """A plane wave's phase factor at an array's centre, over that at the place from which `steering` counts."""
    return np.exp(1j * (cosines @ array.centre_slopes))


def _node_count(frequencies: Array, radius: float, accuracy: float) -> int:
    """The error of J Chebyshev nodes is `2 (φ/2)^J / J!`, for the phase φ at the array's corner and the band's edge."""
    phase, count, error = math.pi * np.ptp(frequencies) * radius, 0, 2.0
    while error > accuracy and count < len(frequencies):
        count += 1
        error *= phase / 2 / count
    return max(count, 1)


def _nodes(frequencies: Array, count: int) -> tuple[Array, Array]:
    middle, reach = (frequencies.max() + frequencies.min()) / 2, np.ptp(frequencies) / 2
    if count == len(frequencies):
        return frequencies, np.eye(count)
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(count)
    at_nodes, at_subcarriers = (
        chebyshev.chebvander(x, count - 1) for x in (nodes, (frequencies - middle) / (reach or 1))
    )
    return middle + reach * nodes, np.linalg.solve(at_nodes.T, at_subcarriers.T)


def band_polynomials(frequencies: Array, band: Array, order: int) -> Array:
    """(n, order + 1) Legendre's `P_0..P_order` at n frequencies, which run from −1 to 1 over the `band`."""
    return np.polynomial.legendre.legvander((2 * frequencies - band.max() - band.min()) / (np.ptp(band) or 1), order)


class Surface:
    """One RIS's reflection `Γ̃_g` in each transmission."""

    def __init__(self, setup: Setup, factors: Factors, ris: int = 0) -> None:
        self._whole, self._index, self._all_factors = setup, ris, factors
        self.setup, self.factors = setup, factors = setup.by_ris[ris], factors.of_ris(setup, ris)
        self.array = setup.ris_array
        self._nominal = factors.profiles is setup.ris_profiles and bool((factors.elements == 1).all())
        self.profiles = factors.profiles if self._nominal else factors.profiles * factors.elements
        self.coupled = factors.scattering is not None and bool(factors.scattering.any())

    def at(self, frequency: float) -> "Surface":
        """At one of the `Waves.nodes`."""
        if (whole := self._all_factors).dispersion is None or whole.frequencies is None:
            return self
        terms = band_polynomials(np.array([frequency]), whole.frequencies, len(whole.dispersion))[0, 1:]
        profiles = whole.profiles + np.tensordot(terms, whole.dispersion, 1)
        return Surface(self._whole, whole._replace(profiles=profiles, dispersion=None), self._index)

    @cached_property
    def aperture(self) -> Aperture:
        """Without the coupling."""
        return self.setup.ris_aperture if self._nominal else Aperture(self.array, self.profiles)

    @cached_property
    def coupling(self) -> CoupledSurface | None:
        setup, scattering = self.setup, self.factors.scattering
        if self._nominal and scattering is setup.ris_scattering:
            return setup.coupled_surface
        return None if scattering is None else CoupledSurface(self.aperture, scattering)

    @cached_property
    def _reflections(self) -> Array:
        assert self.coupling is not None
        return self.coupling.reflections

    def reflected(self, incident: Array) -> Array:
        """(..., G, N_R) `Γ̃_g a` for waves `a` (..., N_R) that arrive."""
        if not self.coupled:
            return self.profiles * incident[..., None, :]
        size = incident.shape[-1]
        flat = incident.reshape(-1, size) @ self._reflections.reshape(-1, size).T
        return flat.reshape(*incident.shape[:-1], -1, size)

    def towards(self, outgoing: Array) -> Array:
        """(G, n, N_R) `bᵀ Γ̃_g` for n waves `b` that leave: how each element's input, and noise, reaches them."""
        return outgoing @ self._reflections if self.coupled else outgoing * self.profiles[:, None]

    def transfer(self, incident: Array, outgoing: Array) -> Array:
        """(..., G, M) `Bᵀ Γ̃_g a`, for `a` (..., N_R) and `B` (..., N_R, M)."""
        if self.coupled or outgoing.shape[-1] >= len(self.profiles):
            return self.reflected(incident) @ outgoing
        ways = incident[..., None] * outgoing
        return self.profiles.astype(ways.dtype, copy=False) @ ways

    def nudged(self, other: Factors) -> "Surface":
        """Under slightly other factors, to first order where that saves inverting the coupling again."""
        return _NudgedSurface(self, other) if self.coupled else Surface(self._whole, other, self._index)

    def change(self, other: Factors, incident: Array) -> Array:
        """How `reflected` changes, to first order, on the way to other factors.

        `dΓ̃ = (I + Γ̃S) dΓ (I + SΓ̃) + Γ̃ dS Γ̃`, so nothing is inverted again.
        """
        other = other.of_ris(self._whole, self._index)
        profiles, scattering = other.profiles * other.elements - self.profiles, self.factors.scattering
        if scattering is None or other.scattering is None:
            return profiles * incident[..., None, :]
        waves = self.reflected(incident)
        first = profiles * (incident[..., None, :] + waves @ scattering.T)
        second = first @ scattering.T + waves @ (other.scattering - scattering).T
        return first + (self._reflections @ second[..., None])[..., 0]


class _NudgedSurface(Surface):
    def __init__(self, near: Surface, factors: Factors) -> None:
        super().__init__(near._whole, factors, near._index)
        self._near = near

    def reflected(self, incident: Array) -> Array:
        return self._near.reflected(incident) + self._near.change(self._all_factors, incident)
