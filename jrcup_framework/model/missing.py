"""Samples that were lost or never taken, as zeros or NaN mark them."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array
from .gaps import with_gaps_filled
from .setup import Setup

_ZEROS_BY_CHANCE = 4
"""With fewer chains, coarsely quantised samples are now and then all zero, and only whole rows of zeros are marks."""


class Present(NamedTuple):
    setup: Setup
    """With zero pilots where samples are missing, and a zero column in the combiner for a dead chain."""
    samples: Array
    left_out: tuple[str, ...]


def without_missing(setup: Setup, samples: Array) -> Present:
    """For samples (B, U, G, K, N). A link that holds nothing at all is blocked, and is left to the pipeline."""
    if (lost := np.isnan(samples)).all():
        raise InputError("samples holds NaN throughout; give the values that were received")
    empty, used = lost | (samples == 0), setup.pilots != 0
    silent = (empty | ~used[..., None]).all((2, 3, 4))
    counted = (~silent[:, :, None, None] & used)[..., None]
    of_a_receiver = (0 if setup.downlink else 1, 2, 3)
    dead = (empty | ~counted).all(of_a_receiver) & counted.any(of_a_receiver)
    live = counted & ~np.expand_dims(dead, of_a_receiver)
    # A chain that is zero throughout one transmission or on one subcarrier has lost those.
    marked = lost | _whole_rows(empty, live, 2) | _whole_rows(empty, live, 3)
    gaps = (marked | ~live).all(3) & live.any(3)
    # Where the beams change, the other packets say nothing of a missing chain, so its whole packet is left out.
    gaps &= (~gaps & live.any(3)).any(3, keepdims=True) & (not setup.antennas.sweep)
    cells = (marked & live & ~gaps[:, :, :, None]).any(4)
    if samples.shape[4] >= _ZEROS_BY_CHANCE:
        cells |= (empty | ~live).all(4) & counted[..., 0]
    cells = cells.any(0)
    if (cells | ~used).all((1, 2)).any():
        raise InputError(
            "every pilot's samples hold NaN or zeros on some RF chain; mark whole chains, packets or subcarriers"
        )
    within = tuple(range(1, setup.combiners.ndim - 1))
    dead &= setup.combiners.any(within)
    samples = np.where(lost, 0, samples)
    gaps &= (used & ~cells).any(2)[..., None]
    for bs, ue in np.argwhere(gaps.any((2, 3))):
        samples[bs, ue] = with_gaps_filled(samples[bs, ue], gaps[bs, ue], used[ue] & ~cells[ue])
    samples.flags.writeable = False
    if gaps.any():
        setup = attrs.evolve(setup, gaps=gaps if setup.gaps is None else gaps | (setup.gaps > 0))
    if cells.any() or dead.any():
        combiners = setup.combiners * ~np.expand_dims(dead, within)
        setup = attrs.evolve(setup, pilots=setup.pilots * ~cells, combiners=combiners)
    return Present(
        setup, samples, (*_described(cells, used, dead, "UE" if setup.downlink else "BS"), *_described_gaps(gaps))
    )


def _whole_rows(empty: Array, live: Array, axis: int) -> Array:
    return (empty | ~live).all(axis, keepdims=True) & (live.sum(axis, keepdims=True) >= _ZEROS_BY_CHANCE)


def listed(noun: str, indices: Array) -> str:
    """Such as "subcarriers 0 to 2, 16"."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(texts[:8])}" + f" and more, {len(indices)} in all" * (
        len(runs) > 8
    )


def _described_gaps(gaps: Array) -> Iterator[str]:
    for bs, ue in np.argwhere(gaps.any((2, 3))):
        chains, count = np.flatnonzero(gaps[bs, ue].any(0)), gaps[bs, ue].any(1).sum()
        where = (
            listed("transmission", np.flatnonzero(gaps[bs, ue].any(1)))
            if len(chains) == 1
            else f"some of {count} transmissions"
        )
        yield f"{listed('RF chain', chains)} in {where}" + f" of BS {bs}, UE {ue}" * (gaps[..., 0, 0].size > 1)


def _described(cells: Array, used: Array, dead: Array, receiver: str) -> Iterator[str]:
    for ue, (ue_cells, sent) in enumerate(zip(cells, used, strict=True)):
        whose, whole = f" of UE {ue}" * (len(cells) > 1), ue_cells | ~sent
        transmissions, subcarriers = whole.all(1) & ue_cells.any(1), whole.all(0) & ue_cells.any(0)
        for noun, chosen in (("transmission", transmissions), ("subcarrier", subcarriers)):
            if chosen.any():
                yield listed(noun, np.flatnonzero(chosen)) + whose
        if rest := int((ue_cells & ~transmissions[:, None] & ~subcarriers).sum()):
            yield f"the samples of {rest} single pilot{'s' * (rest > 1)}{whose}"
    for index, chains in enumerate(dead):
        if chains.any():
            yield listed("RF chain", np.flatnonzero(chains)) + f" of {receiver} {index}" * (len(dead) > 1)
