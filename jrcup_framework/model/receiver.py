"""What a receiver does to all that it hears, the noise included: its timing and gains, and then any distortion."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from .fields import Array

if TYPE_CHECKING:
    from .effect import Factors
    from .setup import Setup

RECEIVER_GAINS = ("packet_delays", "packet_gains", "chain_delays", "packet_chains")
"""The `Factors` that make up `receiver_gains`."""
OF_BSS = frozenset({"chains", "crosstalk", "chain_delays"})
"""The `Factors` that have a row for each BS, and no axis for the UEs."""


class Distortion(NamedTuple):
    """A change of one link's samples (G, K, N) that is no gain, such as clipping."""

    apply: Callable[[Array], Array]
    """The function from samples (G, K, N) to distorted ones."""
    undo: Callable[[Array], Array] | None = None
    """The inverse of `apply`, if there is one. A receiver that is aware of the distortion calls it before the fit."""


def chain_outputs(setup: "Setup", factors: "Factors", bs: int, ue: int) -> Array:
    """(1 or G, elements, N) from a receiver's antennas to its chains: the combiner, their gains and their crosstalk."""
    outputs = setup.antennas.receiver(bs, ue).weights * factors.chains[bs]
    return outputs if factors.crosstalk is None else outputs @ factors.crosstalk[bs]


def has_chain_factors(setup: "Setup") -> bool:
    """Whether the factors `OF_BSS` are those of the receivers. In the downlink that holds for one link only."""
    return not setup.downlink or setup.bs_count * setup.ue_count == 1


def check_chain_effects(changes: Iterable[str], setup: "Setup") -> None:
    if OF_BSS & set(changes) and not has_chain_factors(setup):
        raise InputError("in the downlink, an effect on the RF chains takes one BS and one UE")


def undistorted(samples: Array, factors: "Factors") -> Array:
    """One link's samples (G, K, N), with each distortion undone that can be."""
    for distortion in reversed(factors.distortions):
        samples = distortion.undo(samples) if distortion.undo else samples
    return samples


def delay_slopes(offsets: Array) -> Array:
    """(K,) the derivative of each subcarrier's log by a receiver's delay, for their `offsets` in Hz from the carrier.

    The delay is one of the baseband signal, so it leaves the phase at the carrier as it is.
    """
    return -2j * np.pi * offsets


def receiver_gains(factors: "Factors", offsets: Array, bs: int, ue: int) -> Array:
    """What multiplies one link's signal and noise, to broadcast to (G, K, N). `offsets` (K,) are in Hz."""
    slopes = delay_slopes(offsets)
    gains = factors.packet_gains[bs, ue, :, None, None]
    if (delays := factors.packet_delays[bs, ue]).any():
        gains = gains * np.exp(np.outer(delays, slopes))[..., None]
    if (delays := factors.chain_delays[bs]).any():
        gains = gains * np.exp(np.outer(slopes, delays))
    jumps = factors.packet_chains[bs, ue, :, None]
    return gains if (jumps == 1).all() else gains * jumps
