"""The rays of one hop as a sum of outer products: the response of one array, times that behind the other's beams."""

from typing import NamedTuple

import numpy as np

from ..model.atoms import AnyArray
from ..model.effect import Factors
from ..model.fields import Array
from ..model.hops import Sight, roll_between
from ..model.patterns import pattern_of
from ..model.propagation import Rays
from ..model.waves import Hop, Waves

_FIRST_END, _LAST_END = 0, 1
_UPLINK_ORDER = ("ue", "ris", "bs")


class Device(NamedTuple):
    """A "bs", a "ris" or a "ue" in its true pose."""

    kind: str
    array: AnyArray
    position: Array
    rotation: Array
    elements: slice = slice(None)
    """Where a RIS's elements stand among those of all."""
    side: int = 1
    """Which rays a RIS takes: 1 for those in front, −1 for those behind, and 0 for both."""


class HopTerms(NamedTuple):
    """n terms at each of the J frequencies."""

    at_far_end: Array
    """(J, n, elements)"""
    outputs: Array
    """(J, 1 or G, n, outputs), with the rays' gains."""
    delays: Array
    dopplers: Array
    """(n,)"""


def hop_terms(waves: Waves, factors: Factors, rays: Rays, near: Device, weights: Array, far: Device) -> HopTerms:
    """For the hop between two devices, of which the `near` one has the beams `weights` (1 or G, elements, outputs)."""
    is_first = _UPLINK_ORDER.index(near.kind) < _UPLINK_ORDER.index(far.kind)
    at_near, at_far = _ArrayView(factors, near, rays, is_first), _ArrayView(factors, far, rays, not is_first)
    outputs = (rays.gains[:, None] * at_near.response(waves))[:, None] @ weights
    terms = HopTerms(at_far.response(waves), outputs, rays.delays, rays.dopplers)
    ends = (near.position, far.position) if is_first else (far.position, near.position)
    straight = None if waves.wavefront is None else rays.line_of_sight(*ends)
    if straight is None or not (terms.at_far_end[:, straight].any() and outputs[:, :, straight].any()):
        return terms
    # With curved waves each element sees the other array from its own place, so the straight ray has several terms.
    first, second = at_far.sight(straight), at_near.sight(straight)
    roll = float(roll_between(first, second))
    hop = Hop(first.direction, second.direction, 1 / rays.ranges[straight, _LAST_END], roll)
    gains = waves.between(far.array, near.array, hop)[0] * np.outer(at_far.gains[straight], at_near.gains[straight])
    if len(weights) == 1:
        gains, weights = gains @ weights[0], np.eye(weights.shape[-1])[None]
    straight_gains = np.broadcast_to(rays.gains[straight] * weights, (len(gains), *weights.shape))
    order = [*np.delete(np.arange(len(rays)), straight), *[straight] * weights.shape[1]]
    return HopTerms(
        np.concatenate([np.delete(terms.at_far_end, straight, 1), gains.mT], 1),
        np.concatenate([np.delete(outputs, straight, 2), straight_gains], 2),
        rays.delays[order],
        rays.dopplers[order],
    )


class _ArrayView:
    """A hop's rays at one of its ends."""

    def __init__(self, factors: Factors, device: Device, rays: Rays, is_first: bool) -> None:
        self._device, local = device, (rays.departures if is_first else rays.arrivals) @ device.rotation
        self._directions = device.array.directions(local)
        self._curvatures = 1 / np.maximum(rays.ranges[:, _FIRST_END if is_first else _LAST_END], 1e-9)
        is_heard = device.array.facing(local) > 0
        if device.kind == "ris":
            is_heard, local[:, 0] = (device.side * local[:, 0] > 0) | (device.side == 0), abs(local[:, 0])
        self.gains = pattern_of(factors, device.kind, device.elements)(local) * is_heard[:, None]
        """(rays, 1 or elements) the elements' amplitudes, and 0 behind the array."""

    def response(self, waves: Waves) -> Array:
        """(J, rays, elements)"""
        return waves.response(self._device.array, self._directions, self._curvatures)[:, :, 0] * self.gains

    def sight(self, ray: int) -> Sight:
        return Sight(self._device.array, self._device.rotation, self._directions[ray])
