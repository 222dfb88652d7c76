"""The factors that multiply all paths alike: how each acts on the samples, and what its entries belong to."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.receiver import OF_BSS, RECEIVER_GAINS, delay_slopes
from ...model.setup import Setup
from .samples import WhitenedSamples

OUTSIDE_PATHS = frozenset({"transmissions", "subcarriers", "chains", "crosstalk", *RECEIVER_GAINS})
DELAYS = frozenset({"packet_delays", "chain_delays"})
"""These are in s. The others are gains."""
OF_PACKETS = ("transmissions", "packet_gains", "packet_delays", "packet_chains")
"""These have the axes (B, U, G, ...)."""


def of_link(name: str, factors: Factors, pair: tuple[int, int]) -> Any:
    """One link's part of a factor that is `OUTSIDE_PATHS`."""
    factor = getattr(factors, name)
    return factor if factor is None else factor[pair[0] if name in OF_BSS else pair]


def difference(name: str, new: Array, old: Array) -> Array:
    """Between two values of a factor: in s for delays, and the log of the ratio for gains."""
    return new - old if name in DELAYS else np.log(1 + (new - old) / np.where(old == 0, np.inf, old) + 0j)


def undone_changes(
    samples: WhitenedSamples, old: Factors, new: Factors, changed: set[str]
) -> Iterator[tuple[Any, Any, Any]]:
    """For the factors that `WhitenedSamples.under` undoes: a small change of the signal's log, as outer products.

    Each has a part over the packets (G,), the subcarriers (K,) and the RF chains (N,), or 1 where it does not vary.
    """
    pair, slopes = (samples.bs_index, samples.ue_index), delay_slopes(samples.setup.subcarrier_offsets)
    for name in sorted(changed & {*DELAYS, "packet_chains"}):
        change = difference(name, of_link(name, new, pair), of_link(name, old, pair))
        if name == "packet_delays":
            yield change, slopes, 1
        elif name == "chain_delays":
            yield 1, slopes, change
        else:
            for chain in np.flatnonzero(change.any(0)):
                yield change[:, chain], 1, np.arange(change.shape[1]) == chain


def can_fit_jumps(setup: Setup) -> bool:
    """Whether each chain has its own antenna, and no beam sweeps.

    Beams share their noise, which any error in a jump would amplify. Where beams sweep, each packet has another
    channel, so jumps would stand in for any misfit of the strongest path.
    """
    return bool((np.count_nonzero(setup.combiners, -2) <= 1).all()) and not setup.antennas.sweep
