"""Measures the faults of a real radio's packets before any path is known, where they would hide the RIS's path.

The static paths are the reference. A RIS's path also changes from packet to packet, and leaks into what is measured
against them. But its phase is random, so it leaks as much into a packet's amplitude as into its phase, and as much into
the slope of the amplitude over the band as into the timing. A fault shows as more scatter in one of each pair.

What is found here is only a start. The fit goes on from it, and the choice of model drops what is not needed.
"""

import math

import attrs
import numpy as np
from scipy.special import fdtri, gammaincinv

from ...model.capture import Link
from ...model.fields import Array
from ...model.outliers import Outliers
from ...model.receiver import delay_slopes
from ..algebra import TINY, energy, inner, leading_vectors, unit
from ..chance import FALSE_ALARM, MEDIAN_DEVIATION, STEADY, best_of_places
from ..inference.likelihood import Evaluation
from ..search.delays import delay_spectrum
from ..signal.layer import can_fit_jumps
from ..signal.samples import WhitenedSamples, whitened
from .alignment import Packets, usual_gains
from .outliers import FEW, standing_out, trimmed

_BEAMS = 2
"""The strongest combinations of the chains that are aligned: the direct path's, and a RIS's that may be stronger."""
_FALL = 2.0
"""A fault hides the RIS's path if undoing it lowers what varies, beyond the noise, by this factor."""
_NEIGHBOURS, _SPUR = 7, 8.0
"""A subcarrier is a spur at so many times the median power of so many around it. No channel is that narrow."""
_LEAST_PACKETS = 4


def gross_faults(link: Link) -> tuple[Outliers, dict[str, Array]]:
    """What does not belong, and the link's part of the `Factors` by which the other packets differ, by name."""
    if np.count_nonzero(link.pilots.any(1)) < _LEAST_PACKETS or len(link.band.used) <= _NEIGHBOURS:
        return Outliers(), {}
    spurs = Outliers(subcarriers=_spurs(whitened(link)))
    packets, measured = _faults(whitened(trimmed(link, spurs)))
    return attrs.evolve(spurs, packets=packets), measured


def realigned(point: Evaluation) -> dict[str, Array]:
    """The packets' factors anew, against a fitted signal, if that puts any packet into another lobe. Else empty.

    In a packet in which the RIS's path was the stronger, it may have been aligned with the direct path of the others.
    """
    samples, factors = point.signal.samples, point.signal.factors
    pair, expected = (samples.bs_index, samples.ue_index), point.paths.signal(point.path_weights)
    packets = Packets.of(samples)
    steps = packets.delays(expected) * packets.sent.any(0)
    if abs(steps).max() < samples.band.resolution / 2:
        return {}
    gains = packets.shifted(steps).gains(expected)[:, 0]
    gains = np.where(gains != 0, gains, 1) * factors.packet_gains[pair] * factors.transmissions[pair]
    delays = factors.packet_delays[pair] + steps
    return {"packet_delays": delays, "packet_gains": abs(gains), "transmissions": gains / abs(gains)}


def _spurs(samples: WhitenedSamples) -> Array:
    used = samples.band.used
    power = energy(samples.values.reshape(len(samples.values), -1))[used] / samples.pilots.power.sum(0)[used]
    if power.max() < _SPUR * power.min():
        return used[:0]
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
    return used[power > _SPUR * np.median(around, 1)]


def _faults(samples: WhitenedSamples) -> tuple[Array, dict[str, Array]]:
    """The packets that no alignment makes like the others, and the factors that the rest differ by."""
    every = Packets.of(samples)
    beams = _strongest(every)
    delays, gains = beams.aligned()
    is_used = (gains[:, 0] != 0) & every.sent.any(0)
    gains[~is_used] = 1
    shifted = every.shifted(delays)
    left = _left(shifted, gains)
    # The noise may or may not follow a packet's gain.
    is_odd = standing_out(left, is_used) & standing_out(left / abs(gains[:, 0]) ** 2, is_used)
    is_odd &= is_odd.sum() <= FEW * is_used.sum()
    measured = dict[str, Array]()
    at_chains = shifted._replace(values=samples.at_chains(shifted.values))
    may_jump = samples.rank > 1 and can_fit_jumps(samples.setup)
    if may_jump and (jumps := _chain_jumps(at_chains, gains, is_used & ~is_odd)) is not None:
        is_mended = is_used & (_left(at_chains, gains) > _FALL * _left(at_chains, jumps[0] * jumps[1]))
        if (is_odd | is_mended).sum() <= FEW * is_used.sum():
            is_odd |= is_mended
        else:
            gains, measured["packet_chains"] = jumps
            beams = _strongest(every._replace(values=samples.of_chains(samples.at_chains(every.values) / jumps[1])))
    if measured or _differ(_taken(beams, kept := is_used & ~is_odd), delays[kept], gains[kept]):
        sizes = abs(gains[:, 0])
        measured |= {"packet_delays": delays, "packet_gains": sizes, "transmissions": gains[:, 0] / sizes}
    return np.flatnonzero(is_odd), measured


def _strongest(packets: Packets) -> Packets:
    """Their strongest combinations of the chains, with all packets counted alike."""
    rows = unit(packets.values.swapaxes(0, 1).reshape(packets.sent.shape[1], -1)).reshape(-1, packets.values.shape[2])
    return packets._replace(values=packets.values @ np.linalg.eigh(rows.conj().T @ rows)[1][:, -_BEAMS:])


def _taken(packets: Packets, kept: Array) -> Packets:
    return packets._replace(values=packets.values[:, kept], sent=packets.sent[:, kept])


def _residual(packets: Packets, gains: Array) -> Array:
    """(K, G, N) beyond a static channel under these gains."""
    steady = packets.sent[..., None] * gains
    channel = inner(steady, packets.values, 1) / (inner(steady, steady, 1).real + TINY)
    return packets.values - steady * channel[:, None]


def _left(packets: Packets, gains: Array) -> Array:
    """(G,) each packet's mean power beyond the mean packet."""
    left = packets.values - packets.mean(gains) * packets.sent[..., None] * gains
    return inner(left, left, 0).real.sum(1) / np.maximum(np.count_nonzero(packets.sent, 0), 1)


def _noise(packets: Packets, left: Array) -> float:
    """The energy of the noise in a residual (K, G, N), from the quieter of its delays."""
    window = np.zeros(len(left))
    window[packets.band.used] = np.hanning(len(packets.band.used) + 2)[1:-1]
    power = energy(delay_spectrum(packets.band, (left * window[:, None, None]).reshape(len(left), -1), 1))
    return float(np.quantile(power, FEW)) * len(packets.band.used) / float(window @ window)


def _falls(before: float, after: float, noise: float, chance: float, factor: float = _FALL) -> bool:
    return before - after > chance and before - noise > factor * (after - noise)


def _outweighs(first: Array, second: Array) -> bool:
    """Whether the first scatters more over the packets than the second, beyond chance. Both are (G, ...)."""
    freedom = len(first) - 1
    return bool(first.var(0).sum() > fdtri(freedom, freedom, 1 - FALSE_ALARM) * second.var(0).sum())


def _is_steady(gains: Array) -> bool:
    """Whether the amplitudes of most of these gains (G, ...) are too much alike for a RIS's path."""
    sizes = abs(gains) / (np.median(abs(gains), 0) + TINY)
    return bool((np.median(abs(sizes - 1)) / MEDIAN_DEVIATION) ** 2 < STEADY)


def _differ(packets: Packets, delays: Array, gains: Array) -> bool:
    """Whether the packets differ in timing or gain by enough to hide the RIS's path. A phase alone is not counted."""
    shifted, count = packets.shifted(delays), len(delays)
    left = _residual(shifted, gains)
    after, unshifted = float(energy(left.ravel())), packets.gains(shifted.mean(gains))
    noise = _noise(packets, left)
    # An active RIS's noise comes from one direction, and the alignment follows the noisiest beam.
    noisiest = max(_noise(packets, own[..., None]) for own in np.moveaxis(left, 2, 0))
    # The quieter delays hold less than the mean: each has the energy of count − 1 complex numbers.
    level, places = noisiest / len(left) / gammaincinv(count - 1, FEW), len(packets.band.used)
    # Aligning noise lines up its peaks, and the mean packet takes its own share. So each packet must stand out alone.
    if energy(packets.values.ravel()) - after < level * (count * best_of_places(places) + left[:, 0].size):
        return False
    chance = level * count * best_of_places(places, 1)
    turns = np.exp(1j * np.angle(unshifted))
    before = min(float(energy(_residual(packets, own).ravel())) for own in (turns, np.ones(turns.shape)))
    if _falls(before, after, noise, chance):
        relative = gains / gains.mean()
        slopes = delay_slopes(packets.offsets - packets.offsets[packets.band.used].mean())[:, None, None]
        tilts = shifted._replace(values=left).gains(shifted.mean(gains) * slopes) / gains
        if _is_steady(gains) or _outweighs(abs(relative), np.angle(relative)) or _outweighs(delays, tilts.imag):
            return True
    # A RIS's path may be too strong for that. Two paths still have the rank 2 over the packets, unless they jitter.
    return before - after > chance and _falls(_beyond_two(packets), _beyond_two(shifted), noise, chance, _FALL**2)


def _beyond_two(packets: Packets) -> float:
    rows = packets.values.swapaxes(0, 1).reshape(packets.values.shape[1], -1)
    return float(energy(rows.ravel()) - energy((leading_vectors(rows, 2).conj().T @ rows).ravel()))


def _chain_jumps(packets: Packets, gains: Array, counted: Array) -> tuple[Array, Array] | None:
    """The packets' gains (G, 1) and each chain's over those (G, N), if chains jump in the `counted` (G,) packets."""
    own = packets.gains(packets.mean(gains), by_chain=True)
    own = packets.gains(packets.mean(own), by_chain=True)
    is_live = own[counted].all(0)
    own = np.where(own != 0, own, 1)
    common = gains
    for _ in range(2):
        relative = own / common
        relative /= usual_gains(relative[counted])
        common = common * usual_gains(relative[:, is_live].T)[:, None]
    relative = own / common
    relative = np.where(is_live, relative / usual_gains(relative[counted]), 1)
    logs, kept = np.log(relative[counted][:, is_live]), _taken(packets, counted)
    if not (_is_steady(relative[counted]) and (_outweighs(logs.real, logs.imag) or _outweighs(logs.imag, logs.real))):
        return None
    left = _residual(kept, (common * relative)[counted])
    before, noise = float(energy(_residual(kept, gains[counted]).ravel())), _noise(kept, left)
    chance = noise / left.size * logs.size * math.e
    return (common, relative) if _falls(before, float(energy(left.ravel())), noise, chance) else None
