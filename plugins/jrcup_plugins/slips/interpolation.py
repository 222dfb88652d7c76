"""Estimates that were made on a comb and then filled in, so that neighbouring subcarriers share their noise."""

from functools import partial

import numpy as np

from jrcup_framework import Link
from jrcup_framework.model import Array, Reading, Slip
from jrcup_framework.toolkit import energy

_NONE = 0.01
"""Of what changes at the comb's own subcarriers: rounding leaves less between them, and noise as much."""
_TEETH, _PACKETS = 3, 2
_ORDINALS = {2: "second", 3: "third", 4: "fourth", 6: "sixth", 8: "eighth"}


def _on_the_comb(is_kept: Array, reading: Reading) -> Reading:
    return reading.changed(pilots=reading.setup.pilots * is_kept)


def interpolation_slip(link: Link) -> Slip | None:
    """Held values change only from one tooth to the next, and straight lines bend only at a tooth."""
    if not link.pilots.all():
        return None
    # Every packet is filled in alike, so a few show it.
    channels = link.samples[:_PACKETS] / link.pilots[:_PACKETS, :, None]
    for order in (1, 2):
        changes = energy(np.diff(channels, order, axis=1)).sum(0)
        teeth = np.flatnonzero(changes > _NONE * changes.max(initial=0)) + 1
        # The last subcarriers may have been extrapolated.
        if len(teeth) < _TEETH or len(steps := set(np.diff(teeth[:-1]).tolist())) > 1 or (comb := steps.pop()) < 2:
            continue
        first = int(teeth[0]) % comb
        is_kept = np.arange(link.samples.shape[1]) % comb == first
        return Slip(
            f"y was interpolated from a comb of {comb}, so that its noise is not independent",
            f"keep every {_ORDINALS.get(comb, f'{comb}th')} subcarrier from column {first}, with subcarrier_indices",
            partial(_on_the_comb, is_kept),
        )
    return None
