"""A link's samples made ready for fitting: pilots removed, scale normalised and, usually, whitened."""

import copy
import math
from functools import cached_property, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.atoms import Aperture, Band
from ...model.capture import Link
from ...model.effect import Factors
from ...model.fields import Array
from ...model.gaps import with_gaps_filled
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.receiver import RECEIVER_GAINS, receiver_gains, undistorted
from ..chance import best_of_places
from .lobes import Lobes

NOISE_FLOOR = 1e-12
"""Noise is taken to be at least this fraction of the data's power, below which rounding decides."""


class Whitening(NamedTuple):
    transform: Array | None
    """(N, r), to multiply rows of samples with. None where they are white already."""
    aperture: Aperture
    """The r orthonormal beams that the transformed samples were in effect received with."""


@lru_cache(maxsize=32)
def whitening(aperture: Aperture, single_precision: bool = False) -> Whitening:
    """Undoes `WᴴW`, leaving out the directions in which `W` is so weak that rounding would be amplified."""
    weights = aperture.weights
    if weights.shape[0] == weights.shape[1] and np.array_equal(weights, np.eye(len(weights))):
        return Whitening(None, aperture)
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(weights / norms, full_matrices=False)
    # A hundred times the rounding of single precision; in double precision, far beyond any real combiner.
    kept = values > values[0] * (1e-5 if single_precision or _is_single(weights) else 1e-10)
    return Whitening(left[:, kept].conj() / values[kept] / norms, Aperture(aperture.array, right[kept]))


def _inverse_roots(combiners: Array) -> Array:
    """(G, r, r) `(WᴴW)^(−1/2)` for the `combiners` (G, elements, r), with 0 for a beam that repeats the others."""
    values, vectors = np.linalg.eigh(combiners.conj().mT @ combiners)
    roots = np.sqrt(np.where(values > NOISE_FLOOR * values.max(), values, np.inf))
    return vectors / roots[:, None] @ vectors.conj().mT


def _is_single(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.complex64) == values).all())


class PilotPower(NamedTuple):
    scale: float
    """The RMS of the pilots in use."""
    derotation: Array
    """(K, G, 1) removes each pilot's phase, and zeroes what is not in use."""
    power: Array
    """(G, K) `|x|²`, with a mean of 1 over what is in use."""
    amplitude: Array | None
    """(K, G, 1) its root, or None where that is only ever 0 or 1."""
    over_time: Array
    over_band: Array
    """(J, G) and (J, K), with `power = over_timeᵀ over_band`. J is 1 for the usual pilots."""
    used: int

    @property
    def are_even(self) -> bool:
        """Whether every pilot is sent, and with the same power."""
        return self.amplitude is None and self.used == self.power.size

    @property
    def are_separable(self) -> bool:
        """Whether their power is one pattern over time times one over the band."""
        return len(self.over_time) == 1


@lru_cache(maxsize=64)
def pilot_power(band: Band) -> PilotPower:
    peak = abs(band.pilots).max()
    size = abs(band.pilots) / peak
    used = size > 0
    rms = np.sqrt((size[used] ** 2).mean())
    power = (size / rms) ** 2
    left, values, right = np.linalg.svd(power, full_matrices=False)
    kept = values > 1e-13 * values[0]
    return PilotPower(
        scale=float(peak * rms),
        derotation=(np.exp(-1j * np.angle(band.pilots)) * used).T[..., None],
        power=power,
        amplitude=None if np.ptp(power[used]) < 1e-13 else np.sqrt(power).T[..., None],
        over_time=(left[:, kept] * values[kept]).T,
        over_band=right[kept],
        used=int(used.sum()),
    )


@lru_cache(maxsize=32)
def _weighted_profiles(ris: Aperture, band: Band) -> Aperture:
    totals = pilot_power(band).power.sum(1)
    return ris if np.ptp(totals) < 1e-9 else Aperture(ris.array, ris.weights * np.sqrt(totals)[:, None])


class WhitenedSamples:
    """The data of one link as `z[k, g] = |x[g, k]| Σ gain · time[g] · band[k] · space + noise`.

    There are r ≤ N outputs, in which the receiver's own noise is white. `bs`, `ris` and `band` give a path's three
    factors, where the BS receives with a fixed combiner.
    """

    def __init__(self, link: Link, *, whiten: bool = True) -> None:
        self.setup, self.bs_index, self.ue_index = link.setup, link.bs_index, link.ue_index
        self.ris, self.band, self.pilots = link.ris, link.band, pilot_power(link.band)
        self.periods, self.widths = link.setup.periods[link.ue_index], link.setup.main_lobes[link.ue_index]
        """(8,) of each entry of `ChannelEstimate.vector`: its period, and the width of its main lobe."""
        receiver = link.setup.antennas.receiver(link.bs_index, link.ue_index)
        # Beams that sweep are first whitened as if those of all transmissions were one set.
        pooled = link.setup.downlink or receiver.sweeps
        self._given = Aperture(receiver.array, np.vstack(list(receiver.weights)).T) if pooled else link.bs
        self.transform, self._beams = Whitening(None, self._given)
        if whiten:
            self.transform, self._beams = whitening(self._given, _is_single(link.samples[0, self.band.used[0]]))
        self.combiners = self._beams.weights.T.reshape(*receiver.weights.shape[:2], -1)
        """(1 or G, elements, r) from the receiver's antennas to the outputs."""
        self._by_transmission = _inverse_roots(self.combiners) if whiten and receiver.sweeps else None
        if self._by_transmission is not None:
            self.combiners = self.combiners @ self._by_transmission
        self._received, self._undone = link.samples, Factors.of(link.setup)
        rows = self._rows(link.samples)
        real = rows.view(float)
        peak = max(real.max(), -real.min())
        if peak == 0:
            raise EstimationError("every sample on the pilots' subcarriers is zero")
        real *= 1 / peak
        self.scale = float(peak)
        """The capture's amplitude that is 1 here."""
        self.gain_scale = peak / self.pilots.scale
        """Turns a gain fitted here into one of the capture."""
        self.rank = rows.shape[1]
        self._hold(rows)
        self.noise_floor = NOISE_FLOOR * self.energy / (self.pilots.used * self.rank)

    def _rows(self, samples: Array) -> Array:
        """(K G, r) from samples (G, K, N)."""
        data = np.multiply(samples.transpose(1, 0, 2), self.pilots.derotation, order="C")
        rows = data.reshape(-1, data.shape[2])
        rows = rows if self.transform is None else rows @ self.transform
        if self._by_transmission is None:
            return rows
        whitened = rows.reshape(*data.shape[:2], -1).swapaxes(0, 1) @ self._by_transmission
        return np.ascontiguousarray(whitened.swapaxes(0, 1)).reshape(rows.shape)

    def whitened_beams(self, beams: Array) -> Array:
        """(1 or G, n, r) the whitened values of the RF chains' outputs (1 or G, n, N) in each transmission."""
        return self.of_chains(beams) if self._by_transmission is None else self.of_chains(beams) @ self._by_transmission

    @property
    def bs(self) -> Aperture:
        """The BS's array behind its whitened beams, where those are fixed."""
        is_receiver = not self.setup.downlink and len(self.combiners) == 1
        return self._beams if is_receiver else self.setup.bs_apertures[self.bs_index]

    @cached_property
    def directions(self) -> tuple[int, int]:
        """About how many directions the beams tell apart, at the BS and at the UE."""
        transmitter = self.setup.antennas.transmitter(self.bs_index, self.ue_index)
        sent = min(transmitter.array.size, len(transmitter.weights))
        received = min(self.combiners.shape[1], len(self.combiners) * self.rank)
        return (sent, received) if self.setup.downlink else (received, sent)

    def _hold(self, rows: Array) -> None:
        self.covariance = rows.T @ rows.conj()
        """(r, r) `Σ z zᴴ`."""
        self.energy = float(self.covariance.trace().real)
        self.values = rows.reshape(*self.pilots.power.T.shape, self.rank)
        """(K, G, r) `z`."""
        self.matched = self.values if self.pilots.amplitude is None else self.values * self.pilots.amplitude
        """(K, G, r) `|x| z`: its inner product with a path's factors is that path's matched filter."""

    @property
    def packet_gains(self) -> Array:
        """(G,) what has been divided out of each packet, so that all have the same noise."""
        return self._undone.packet_gains[self.bs_index, self.ue_index]

    def under(self, factors: Factors) -> "WhitenedSamples":
        """With the receiver's delays, jumps and distortions in these factors undone, which leaves the noise as it is.

        Undoing the packets' gains changes the noise, and so is left to `levelled`.
        """
        return self._undoing(factors._replace(packet_gains=self._undone.packet_gains))

    def levelled(self, packet_gains: Array) -> "WhitenedSamples":
        """With these gains (B, U, G) divided out."""
        return self._undoing(self._undone._replace(packet_gains=packet_gains))

    def _undoing(self, factors: Factors) -> "WhitenedSamples":
        pairs = ((getattr(factors, name), getattr(self._undone, name)) for name in (*RECEIVER_GAINS, "distortions"))
        if all(new is old or np.array_equal(new, old) for new, old in pairs):
            return self
        other, samples = copy.copy(self), undistorted(self._received, factors)
        for name in ("summed", "mean", "varying_covariance"):
            vars(other).pop(name, None)
        gains = receiver_gains(factors, self.setup.subcarrier_offsets, self.bs_index, self.ue_index)
        other._undone = factors
        other._hold(self._rows(samples * (1 / (gains * self.scale))))
        return other

    def with_new_stand_ins(self, left: Array) -> Array:
        """A residual (K, G, r) with any `Setup.gaps` filled from itself, so that it holds no error of the stand-ins."""
        if self.setup.gaps is None or not (gaps := self.setup.gaps[self.bs_index, self.ue_index] > 0).any():
            return left
        known = self.at_chains(left).swapaxes(0, 1) * ~gaps[:, None]
        return self.of_chains(np.ascontiguousarray(with_gaps_filled(known, gaps, self.pilots.power > 0).swapaxes(0, 1)))

    def at_chains(self, values: Array) -> Array:
        """(..., N) the RF chains' outputs that give these whitened `values` (..., r).

        For a combiner that sweeps, this and `of_chains` leave out how its beams' overlap differs from the average.
        """
        return values if self.transform is None else values @ self._to_chains

    def of_chains(self, outputs: Array) -> Array:
        """(..., r) the whitened values of the RF chains' `outputs` (..., N)."""
        return outputs if self.transform is None else outputs @ self.transform

    @cached_property
    def _to_chains(self) -> Array:
        return self._beams.weights.conj() @ self._given.weights.T

    @cached_property
    def summed(self) -> Array:
        """(K, r) `matched` summed over the transmissions."""
        return np.ones(self.matched.shape[1]) @ self.matched

    @cached_property
    def mean(self) -> Array:
        """(K, r) the channel that does not vary over the transmissions. Where beams sweep, there is none."""
        totals = self.pilots.power.sum(0) * (not self.setup.antennas.sweep)
        return self.summed / np.where(totals > 0, totals, np.inf)[:, None]

    @cached_property
    def varying_covariance(self) -> Array:
        """(r, r) `covariance` without the mean, which only the RIS and the noise give."""
        return self.covariance - self.mean.T @ self.summed.conj()

    @cached_property
    def delay_slopes(self) -> Array:
        """(K,) the derivative of each subcarrier's log by a delay, about the middle of the band."""
        return -2j * np.pi * self.band.spacing * (np.arange(self.band.pilots.shape[1]) - self.band.used.mean())

    @property
    def weighted_ris(self) -> Aperture:
        """The profiles, each scaled by the root of its transmission's pilot energy."""
        return _weighted_profiles(self.ris, self.band)

    @cached_property
    def lobes(self) -> Lobes:
        """How finely this link tells places apart."""
        return Lobes.of(self.setup, self.ue_index)

    def principal(self, parameters: Array) -> Array:
        """(8,) with the cosines nearest to broadside, and the delays within one period from zero."""
        wrapped = wrap(parameters, self.periods)
        wrapped[Channel.DELAYS] %= self.band.delay_period
        return wrapped


_WHITENED: WeakKeyDictionary[Link, WhitenedSamples] = WeakKeyDictionary()


def whitened(link: Link) -> WhitenedSamples:
    """The whitened samples, shared by the stages that work on this link and freed with it."""
    if link not in _WHITENED:
        _WHITENED[link] = WhitenedSamples(link)
    return _WHITENED[link]


def twin_of(link: Link) -> Link:
    """A copy that shares the link's whitened samples, and does not keep it alive."""
    twin = attrs.evolve(link)
    _WHITENED[twin] = whitened(link)
    return twin


def detection_threshold(samples: WhitenedSamples, *, reflected: bool) -> float:
    """The nats that the best of all places explains in noise about one time in a thousand."""
    places = len(samples.band.used) * math.prod(samples.directions) * (4 * samples.matched.shape[1] if reflected else 1)
    return best_of_places(places)
