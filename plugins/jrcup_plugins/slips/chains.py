"""Faults of one or two RF chains: swapped cables, an inverted chain, and a chain that is too weak or too strong.

Each spoils the plane wave of both strongest paths in the same chains, which echoes do not.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jrcup_framework import Link
from jrcup_framework.model import Aperture, Array, Channel, Reading, Slip
from jrcup_framework.toolkit import LENIENT_ALARM, TINY, direction_scan, energy, unit, whitened

from .views import BY_CHANCE, View

_LEAST_DB, _DEAD_DB = 1.0, 30.0
"""Sound chains differ by up to the first. One that loses the second holds little but noise, and is left out."""
_FITS = 64
"""So many readings, divided by the chains, are fitted. The fewer the chains, the further a fault pulls a direction."""
_SAME_DELAY = 0.9
"""The overlap of two delays' responses beyond which one cannot be taken out of the other."""


class _Fault(NamedTuple):
    chain: int
    other: int
    """The chain that it is swapped with, or the same one."""
    gain: float = 1.0
    """Of its amplitude: −1 if it is inverted."""

    @property
    def is_loss(self) -> bool:
        """Whether the chain is only too weak, or too strong."""
        return self.chain == self.other and self.gain > 0

    @property
    def decibels(self) -> float:
        return 20 * math.log10(abs(self.gain))

    def undone(self, values: Array, waves: Array) -> Array:
        """`values` (2, N) without the fault. What a chain lacks is made up from `waves`, so its noise does not grow."""
        undone = values.copy()
        if self.is_loss:
            undone[:, self.chain] += (1 - self.gain) * _from_others(values, waves)[:, self.chain]
        else:
            undone[:, [self.chain, self.other]] = self.gain * values[:, [self.other, self.chain]]
        return undone


def chain_slip(link: Link, view: View, noise: float) -> Slip | None:
    """The fault that makes both paths plane waves, if one does. Any that do so equally well are its `rivals`."""
    bs, count = link.bs, link.samples.shape[2]
    freedom = count - 1 - link.setup.measurable[Channel.DIRECT_COSINES].sum() / 2
    if freedom < 1:
        return None
    values = _both_paths(link, view) / (whitened(link).scale * math.sqrt(noise * energy(bs.weights).mean()))
    waves = _plane_waves(bs, values)
    before = np.maximum(energy(values - waves), freedom)
    has_beams = np.count_nonzero(bs.weights, axis=1).max() > 1

    def nats(left: Array) -> float:
        # Chains that are all a little off spoil both paths alike, so the two count as one look. Behind beams, one
        # path's echo may fall into a single chain, so there each path must show the fault.
        each = freedom * np.log(before / np.maximum(left, freedom))
        return float(each.min() if has_beams else each.mean())

    needed = math.log(count * (count + 3) / 2 / BY_CHANCE)
    if nats(0 * before) < needed:
        return None
    fits = max(_FITS // count, 2)
    faults = [*_likely_swaps(values, waves, before, fits), *_likely_gains(values, waves, before, fits)]
    faults.sort(key=lambda fault: -nats(_left_of(fault.undone(values, waves), waves)))
    found = []
    for fault in faults[:fits]:
        refitted = _plane_waves(bs, undone := fault.undone(values, waves))
        if fault.is_loss:
            # Only now is it known which path gives the gain more precisely.
            gains, _ = _gains(values, refitted, np.maximum(energy(undone - refitted), freedom))
            undone = (fault := fault._replace(gain=gains[fault.chain])).undone(values, refitted)
        found.append((nats(_left_of(undone, refitted)), fault))
    best, fault = max(found)
    if best < needed or (fault.is_loss and abs(fault.decibels) < _LEAST_DB):
        return None
    slips = [
        _named(link, candidate)
        for score, candidate in sorted(found, reverse=True)
        if score > best + math.log(LENIENT_ALARM)
    ]
    return slips[0] if len(slips) == 1 else _one_of(slips)


def _both_paths(link: Link, view: View) -> Array:
    """(2, N) the strongest static path and the RIS's in each chain, with the noise of one sample."""
    pilots = link.pilots / abs(link.pilots).max()
    static, of_ris = (pilots * link.band.response(delay) for delay in (view.static_delay, view.ris_delay))
    # The RIS's mean is static too, and comes from another direction.
    if abs(overlap := np.vdot(of_ris, static) / energy(static.ravel())) ** 2 < _SAME_DELAY:
        static = static - overlap * of_ris
    filters = unit(np.reshape([static, of_ris * (view.ris_gains / (view.sizes + TINY))[:, None]], (2, -1)))
    return filters.conj() @ link.samples.reshape(filters.shape[1], -1)


def _plane_waves(bs: Aperture, values: Array) -> Array:
    """(2, N) the plane wave that fits each row of `values` best."""
    shapes = unit(bs.response([direction_scan(bs, 1.0).peaks(row)[0].place for row in values]))
    return shapes * np.vecdot(shapes, values)[:, None]


def _left_of(values: Array, waves: Array) -> Array:
    """(2,) the energy that the `waves` leave of `values`, at any gain."""
    return energy(values) - abs(np.vecdot(unit(waves), values)) ** 2


def _likely_swaps(values: Array, waves: Array, levels: Array, count: int) -> list[_Fault]:
    """The swaps that bring `values` (2, N) nearest to the `waves`, with each path weighted by its misfit `levels`."""
    first, second = np.triu_indices(values.shape[1], 1)
    gains = ((waves[:, first] - waves[:, second]).conj() * (values[:, second] - values[:, first])).real
    return [_Fault(int(first[pair]), int(second[pair])) for pair in np.argsort(-(1 / levels) @ gains)[:count]]


def _likely_gains(values: Array, waves: Array, levels: Array, count: int) -> list[_Fault]:
    """The chains that lie furthest from the `waves`, each as inverted and as having the wrong gain."""
    gains, weights = _gains(values, waves, levels)
    chains = np.argsort(-weights * (1 - gains) ** 2)[:count].tolist()
    return [_Fault(chain, chain, gain) for chain in chains for gain in (-1.0, gains[chain])]


def _gains(values: Array, waves: Array, levels: Array) -> tuple[Array, Array]:
    """(N,) twice: each chain's gain over what the others give it, which is above 0, and that estimate's weight."""
    expected = _from_others(values, waves)
    weights = (1 / levels) @ abs(expected) ** 2 + TINY
    return np.maximum((1 / levels) @ (expected.conj() * values).real / weights, TINY), weights


def _from_others(values: Array, waves: Array) -> Array:
    """(2, N) the `waves` in each chain, at the gain that fits the `values` of all other chains."""
    matched, powers = waves.conj() * values, abs(waves) ** 2
    return waves * (matched.sum(1, keepdims=True) - matched) / (powers.sum(1, keepdims=True) - powers + TINY)


def _named(link: Link, fault: _Fault) -> Slip:
    whose, read = f" of BS {link.bs_index}" * (link.setup.bs_count > 1), partial(_undone, link.bs_index, fault)
    chain, size = f"RF chain {fault.chain}{whose}", fault.decibels
    if fault.other != fault.chain:
        name = f"the cables of RF chains {fault.chain} and {fault.other}{whose} are swapped"
        return Slip(name, "swap those two chains in y, counted from 0", read)
    if fault.gain < 0:
        return Slip(f"{chain} is inverted, by 180 degrees", "change the sign of that chain in y, counted from 0", read)
    if size < -_DEAD_DB:
        return Slip(f"{chain} hears next to nothing", "check its cable, and set it to zero in y, counted from 0", read)
    return Slip(
        f"{chain} is {abs(size):.1f} dB {'weaker' if size < 0 else 'stronger'} than the others",
        f"check its antenna and cable, or multiply that chain of y, counted from 0, by {1 / fault.gain:.2f}",
        read,
    )


def _one_of(slips: list[Slip]) -> Slip:
    slips = sorted(slips, key=lambda slip: slip.name)
    return Slip(
        ", or equally if ".join(slip.name for slip in slips),
        "one capture cannot tell which, so check the cables (counted from 0), or run jrcup check on a capture with a "
        "known_ue_position_m",
        None,
        rivals=tuple(slips),
    )


def _undone(bs_index: int, fault: _Fault, reading: Reading) -> Reading:
    samples, scale = reading.samples.copy(), 0 if fault.decibels < -_DEAD_DB else 1 / fault.gain
    samples[bs_index][..., [fault.chain, fault.other]] = scale * samples[bs_index][..., [fault.other, fault.chain]]
    return reading.changed(samples)
