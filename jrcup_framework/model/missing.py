"""Samples that were lost or never taken, as zeros or NaN mark them."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array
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
    dead = (empty | ~counted).all((1, 2, 3)) & counted.any((1, 2, 3))
    live = counted & ~dead[:, None, None, None]
    # A chain that is zero throughout one transmission or on one subcarrier has lost those.
    marked = lost | _whole_rows(empty, live, 2) | _whole_rows(empty, live, 3)
    cells = (marked & live).any(4)
    if samples.shape[4] >= _ZEROS_BY_CHANCE:
        cells |= (empty | ~live).all(4) & counted[..., 0]
    cells = cells.any(0)
    if (cells | ~used).all((1, 2)).any():
        raise InputError(
            "every pilot's samples hold NaN or zeros on some RF chain; mark whole chains, packets or subcarriers"
        )
    dead &= setup.combiners.any(1)
    samples = np.where(lost, 0, samples)
    samples.flags.writeable = False
    if cells.any() or dead.any():
        setup = attrs.evolve(setup, pilots=setup.pilots * ~cells, combiners=setup.combiners * ~dead[:, None])
    return Present(setup, samples, tuple(_described(cells, used, dead)))


def _whole_rows(empty: Array, live: Array, axis: int) -> Array:
    return (empty | ~live).all(axis, keepdims=True) & (live.sum(axis, keepdims=True) >= _ZEROS_BY_CHANCE)


def listed(noun: str, indices: Array) -> str:
    """Such as "subcarriers 0 to 2, 16"."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(texts[:8])}" + f" and more, {len(indices)} in all" * (
        len(runs) > 8
    )


def _described(cells: Array, used: Array, dead: Array) -> Iterator[str]:
    for ue, (own, sent) in enumerate(zip(cells, used, strict=True)):
        whose, whole = f" of UE {ue}" * (len(cells) > 1), own | ~sent
        transmissions, subcarriers = whole.all(1) & own.any(1), whole.all(0) & own.any(0)
        for noun, chosen in (("transmission", transmissions), ("subcarrier", subcarriers)):
            if chosen.any():
                yield listed(noun, np.flatnonzero(chosen)) + whose
        if rest := int((own & ~transmissions[:, None] & ~subcarriers).sum()):
            yield f"the samples of {rest} single pilot{'s' * (rest > 1)}{whose}"
    for bs, chains in enumerate(dead):
        if chains.any():
            yield listed("RF chain", np.flatnonzero(chains)) + f" of BS {bs}" * (len(dead) > 1)
