"""Each packet's timing, gain and phase against a reference: the mean packet, or a fitted signal."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.atoms import Band
from ...model.fields import Array, checked_array
from ...model.geometry import wrap
from ...model.receiver import delay_slopes
from ..algebra import TINY, energy, inner, unit
from ..signal.samples import WhitenedSamples
from .delays import delay_spectrum

_OVERSAMPLING, _NEWTON_STEPS = 4, 3
_ROUNDS = 3
"""The reference starts as one packet, with its noise and its share of the RIS's path. It is then their mean."""


class Alignment(NamedTuple):
    """Packet g is about `gains[g] · exp(−j 2π f_k delays[g])` times the reference, with f_k from the carrier."""

    delays: Array
    """(G,) in s."""
    gains: Array
    """(G, 1) complex, or (G, N) where each RF chain has its own."""
    packets: Array
    """(G, K, N) with those divided out."""


class Packets(NamedTuple):
    """Samples (K, G, N) without the pilots' phases, and what is known of the band."""

    values: Array
    """(K, G, N)"""
    sent: Array
    """(K, G) the pilots' amplitudes."""
    band: Band
    """The subcarriers."""
    offsets: Array
    """(K,) in Hz from the carrier."""

    @classmethod
    def of(cls, samples: WhitenedSamples) -> "Packets":
        """A link's whitened samples."""
        return cls(samples.values, np.sqrt(samples.pilots.power.T), samples.band, samples.setup.subcarrier_offsets)

    def shifted(self, delays: Array) -> "Packets":
        """With these delays (G,) undone."""
        return self._replace(values=self.values * np.exp(np.outer(delay_slopes(self.offsets), -delays))[..., None])

    def mean(self, gains: Array) -> Array:
        """(K, 1, N) the channel that is common to packets with these gains (G, 1 or N).

        All packets count alike, so that a few loud ones cannot take over.
        """
        sizes = np.sqrt(inner(self.values, self.values, 0).real.sum(1, keepdims=True) + TINY)
        turns = np.exp(-1j * np.angle(gains)) * (gains != 0) / sizes
        total = (self.sent[:, None] @ (self.values * turns))[:, 0]
        return (total / (self.sent**2 @ (abs(gains) / sizes) + TINY))[:, None]

    def strongest(self, count: int) -> "Packets":
        """Their strongest combinations of the chains, with all packets counted alike."""
        rows = unit(self.values.swapaxes(0, 1).reshape(self.sent.shape[1], -1)).reshape(-1, self.values.shape[2])
        return self._replace(values=self.values @ np.linalg.eigh(rows.conj().T @ rows)[1][:, -count:])

    def left(self, gains: Array) -> Array:
        """(G,) each packet's mean power beyond the mean packet under these `gains` (G, 1 or N)."""
        left = self.values - self.mean(gains) * self.sent[..., None] * gains
        return inner(left, left, 0).real.sum(1) / np.maximum(np.count_nonzero(self.sent, 0), 1)

    def jumps(self, gains: Array, counted: Array) -> tuple[Array, Array]:
        """The packets' gains (G, 1), and each chain's over those (G, N), from rough `gains` (G, 1).

        What a chain has in most of the `counted` (G,) packets is no jump, and nor is what most chains have in a packet.
        """
        by_chain = self.gains(self.mean(self.gains(self.mean(gains), by_chain=True)), by_chain=True)
        is_live = by_chain[counted].all(0)
        by_chain = np.where(by_chain != 0, by_chain, 1)
        for _ in range(2):
            relative = by_chain / gains
            relative /= usual_gains(relative[counted])
            gains = gains * usual_gains(relative[:, is_live].T)[:, None]
        relative = by_chain / gains
        return gains, np.where(is_live, relative / usual_gains(relative[counted]), 1)

    def gains(self, reference: Array, *, by_chain: bool = False) -> Array:
        """(G, 1 or N) by least squares, against a `reference` (K, 1 or G, N)."""
        expected = reference * self.sent[..., None]
        products, energies = inner(expected, self.values, 0), inner(expected, expected, 0).real
        if by_chain:
            return products / (energies + TINY)
        return products.sum(1, keepdims=True) / (energies.sum(1, keepdims=True) + TINY)

    def delays(self, reference: Array, *, by_chain: bool = False) -> Array:
        """(G,) those at which each packet matches a `reference` (K, 1 or G, N) best, anywhere in the delay period."""
        products = reference.conj() * self.values * self.sent[..., None]
        products = products if by_chain else products.sum(2, keepdims=True)
        power, slopes = energy(delay_spectrum(self.band, products, _OVERSAMPLING)), -delay_slopes(self.offsets)
        step = self.band.delay_period / len(power)
        delays = power.argmax(0) * step
        for _ in range(_NEWTON_STEPS):
            shifted = products * np.exp(np.outer(slopes, delays))[..., None]
            value, slope, bend = np.tensordot(slopes ** np.arange(3)[:, None], shifted, 1)
            curvature = energy(slope) + np.vecdot(value, bend).real
            delays -= (np.vecdot(value, slope).real / np.where(curvature < 0, curvature, -np.inf)).clip(-step, step)
        return wrap(delays, self.band.delay_period)

    def aligned(self, *, by_chain: bool = False) -> tuple[Array, Array]:
        """The delays (G,) and gains (G, 1 or N) against the mean packet. The delays have the mean 0."""
        energies, period = inner(self.values, self.values, 0).real.sum(1), self.band.delay_period
        heard = np.flatnonzero(energies)
        reference = self.values[:, heard[np.argsort(energies[heard])[len(heard) // 2]], None]
        for _ in range(_ROUNDS):
            shifted = self.shifted(delays := self.delays(reference, by_chain=by_chain))
            reference = shifted.mean(gains := shifted.gains(reference, by_chain=by_chain))
        # The delays may lie around the ends of the period.
        middle = np.angle(np.exp(2j * np.pi * delays[heard] / period).sum()) * period / (2 * np.pi)
        unwrapped = middle + wrap(delays - middle, period)
        gains = gains * np.exp(delay_slopes(self.offsets[self.band.used[0]]) * (delays - unwrapped))[:, None]
        return (unwrapped - unwrapped[heard].mean()) * (energies > 0), gains / abs(gains[heard]).mean(0).clip(TINY)


def align_packets(packets: Any, subcarrier_indices: Any, spacing: float, *, by_chain: bool = True) -> Alignment:
    """Undoes each packet's timing, gain and phase, against the mean packet of a channel that stands still.

    Args:
        packets: (G, K, N) channel estimates, with the pilots divided out.
        subcarrier_indices: (K,) whole numbers that count from the carrier, with any gaps.
        spacing: Between two indices, in Hz.
        by_chain: Whether each RF chain has a gain and a phase of its own in each packet. The timing is always shared.
    """
    packets = checked_array(packets, "packets", ("G", "K", "N"), complex)
    indices = checked_array(subcarrier_indices, "subcarrier_indices", (packets.shape[1],))
    if (indices != np.rint(indices)).any() or len(set(indices)) != len(indices) or len(indices) < 2:
        raise InputError("subcarrier_indices must be two or more whole numbers that all differ")
    if not packets.any():
        raise InputError("packets holds only zeros; give the values that were received")
    columns = (indices - indices.min()).astype(int)
    values = np.zeros((columns.max() + 1, *packets.shape[::2]), complex)
    sent = np.zeros(values.shape[:2])
    values[columns], sent[columns] = packets.swapaxes(0, 1) / abs(packets).max(), 1
    given = Packets(values, sent, Band(sent.T, spacing), (np.arange(len(sent)) + indices.min()) * spacing)
    delays, gains = given.aligned(by_chain=by_chain)
    shifted = given.shifted(delays).values[columns] * abs(packets).max()
    return Alignment(delays, gains, (shifted / np.where(gains != 0, gains, np.inf)).swapaxes(0, 1))


def usual_gains(gains: Array) -> Array:
    """(m,) for gains (n, m): in each column the median size, and the median phase about the commonest one."""
    turns = np.exp(1j * np.angle(gains))
    some = turns[:: -(-len(turns) // 32)]
    mode = np.take_along_axis(some, abs(some[:, None] - turns).sum(1).argmin(0)[None], 0)[0]
    return np.median(abs(gains), 0) * mode * np.exp(1j * np.median(np.angle(turns / mode), 0))
