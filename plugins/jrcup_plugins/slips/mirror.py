"""The mirror image of IQ imbalance: each RF chain adds a share of the conjugate of the subcarrier opposite DC."""

import math
from functools import partial

import numpy as np

from jrcup_framework import Link
from jrcup_framework.model import Array, Reading, Slip
from jrcup_framework.toolkit import FALSE_ALARM, LENIENT_ALARM, TINY, energy, noise_ceiling, unit, whitened

from .views import View

_LEAST_DB, _MOST_DB = -42.0, -10.0
"""A radio that corrects its IQ imbalance may leave the first. Phase noise mimics images above the second."""
_SCREENED = 4
"""So many chains are enough to see the image. All are fitted to take it out."""


class _Image:
    """The image in some `chains`, as far as static paths and one direction at the RIS cannot mimic it."""

    def __init__(self, link: Link, ris_gains: Array, chains: Array | slice) -> None:
        static = unit(link.pilots.T / abs(link.pilots).max())
        varying = static * unit(ris_gains)
        self._basis = np.stack([static, unit(varying - static * np.vecdot(static, varying)[:, None])], 2)
        """(K, G, 2) the two ways in which a path may change over the packets."""
        values = link.samples[..., chains].swapaxes(0, 1) * (link.pilots.T != 0)[..., None] / whitened(link).scale
        self._paths = self._basis.conj().mT @ values
        self._left = values - self._basis @ self._paths

    def matched(self, opposite: Array) -> tuple[Array, Array]:
        """(K, G, chains) twice: what is left, matched to the image, and the image's energy, for `opposite` (K,)."""
        shapes = _mirrored(self._basis, opposite, 0) * (self._basis[..., :1] != 0)
        image = (shapes - self._basis @ (self._basis.conj().mT @ shapes)) @ self._paths[opposite].conj()
        conjugate = image.conj()
        return conjugate * self._left, (conjugate * image).real


def mirror_slip(link: Link, view: View, noise: float) -> Slip | None:
    """The image, if all packets agree on one beyond the noise and beyond what else they leave."""
    setup, peaks = link.setup, view.ris_peaks(noise)
    gains = setup.by_ris[peaks.index(max(peaks))].ris_aperture.response(max(peaks).place)
    live = np.flatnonzero(levels := noise * energy(link.bs.weights))
    chains = live[:: math.ceil(len(live) / _SCREENED)]
    image = _Image(link, gains, chains)
    found: list[tuple[float, float, Array]] = []
    for opposite in _opposites(link):
        matched, powers = image.matched(opposite)
        matched, powers = matched / levels[chains], powers / levels[chains]
        explained = _nats(matched, powers, (0, 1))
        decibels = 10 * math.log10(explained / (powers.sum() + TINY) + TINY)
        if _LEAST_DB < decibels < _MOST_DB and _is_one_leak(matched, powers):
            found.append((explained, decibels, opposite))
    if not found:
        return None
    _, decibels, opposite = max(found, key=lambda option: option[0])
    return Slip(
        f"each subcarrier holds the mirror image of the one opposite DC, at {decibels:.0f} dB, as from IQ imbalance",
        "turn on the radio's IQ correction, or calibrate it",
        partial(_without_image, link, gains, opposite),
    )


def _is_one_leak(matched: Array, powers: Array) -> bool:
    """Whether the image (K, G, chains) stands out from unit noise, and all packets and subcarriers agree on it."""
    subcarriers, packets, chains = (np.count_nonzero(powers.sum(others)) for others in ((1, 2), (0, 2), (0, 1)))
    if not chains or (explained := _nats(matched, powers, (0, 1))) < noise_ceiling(chains, 2):
        return False
    # What a leak of its own for each packet, and for each subcarrier, would explain beyond that and the noise.
    by_packet = _nats(matched, powers, 0) - explained - chains * (packets - 1)
    by_subcarrier = _nats(matched, powers, 1) - explained - chains * (subcarriers - 1)
    in_phase = energy(matched.sum((0, 1))) / energy(matched.sum(0).ravel())
    return bool(
        # An echo at the RIS has only a little of the image's pattern over the packets.
        (packets - 4) * math.log1p(explained / max(by_packet, 1)) > -math.log(FALSE_ALARM)
        # Structured profiles may put the RIS's path into so few packets that any misfit of theirs has that pattern.
        and in_phase > -math.log(LENIENT_ALARM)
        # Clipping adds conjugates too, but from all subcarriers.
        and by_subcarrier < explained
    )


def _nats(matched: Array, powers: Array, alike: int | tuple[int, ...]) -> float:
    """What the image explains in unit noise, with the same leak along the axes `alike`."""
    return float((abs(matched.sum(alike)) ** 2 / (powers.sum(alike) + TINY)).sum())


def _opposites(link: Link) -> list[Array]:
    """(K,) the column opposite each, or −1, for each place that DC may have."""
    setup, count = link.setup, link.pilots.shape[1]
    sums = [round(-2 * setup.subcarrier_offsets[0] / setup.subcarrier_spacing)]
    # An FFT of even length has DC half a subcarrier above the middle of the band.
    sums += [count] * (setup.first_subcarrier is None and count % 2 == 0)
    return [
        np.where((mirrored >= 0) & (mirrored < count), mirrored, -1)
        for mirrored in np.subtract.outer(sums, np.arange(count))
    ]


def _mirrored(values: Array, opposite: Array, axis: int) -> Array:
    """The conjugates of the `opposite` columns along `axis`, and zero where there is none."""
    return (values.take(opposite, axis).swapaxes(axis, -1).conj() * (opposite >= 0)).swapaxes(axis, -1)


def _without_image(link: Link, ris_gains: Array, opposite: Array, reading: Reading) -> Reading:
    matched, powers = _Image(link, ris_gains, slice(None)).matched(opposite)
    samples, leaks = reading.samples.copy(), matched.sum((0, 1)) / (powers.sum((0, 1)) + TINY)
    samples[link.bs_index] -= leaks * _mirrored(samples[link.bs_index], opposite, 2)
    return reading.changed(samples)
