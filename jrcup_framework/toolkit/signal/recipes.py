"""Which row of each factor makes up a path's value, and each of its derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Ray
from .terms import NO_ENTRY

_BS_Y, _BS_Z = range(Ray.SIZE)[Ray.BS_COSINES]
_RIS_Y, _RIS_Z = range(Ray.SIZE)[Ray.RIS_COSINES]
UE_ENTRIES = range(Ray.SIZE)[Ray.UE_COSINES]


class Recipe(NamedTuple):
    """One term of a path: its row in each factor (0 for the value, else a derivative), and what it is by."""

    time: int
    band: int
    space: int
    by_arriving: int
    by_inbound: int
    at_ue: int = 0


VALUE = [Recipe(0, 0, 0, Ray.GAIN, Ray.GAIN)]
BY_PLACE_AT_BS = [Recipe(0, 1, 0, Ray.DELAY, Ray.DELAY)] + [
    Recipe(0, 0, row, entry, NO_ENTRY) for row, entry in enumerate([_BS_Y, _BS_Z, Ray.BS_CURVATURE], 1)
]
BY_SUM = [Recipe(1, 0, 0, _RIS_Y, _RIS_Y), Recipe(2, 0, 0, _RIS_Z, _RIS_Z)]
"""Plane waves on an uncoupled RIS show only the sum of the two directions there."""
RIS_ENTRIES = [_RIS_Y, _RIS_Z, Ray.RIS_CURVATURE]
BY_EACH = [Recipe(row, 0, 0, entry, NO_ENTRY) for row, entry in enumerate(RIS_ENTRIES, 1)] + [
    Recipe(row, 0, 0, NO_ENTRY, entry) for row, entry in enumerate(RIS_ENTRIES, 1 + len(RIS_ENTRIES))
]
HOP_ENTRIES = [_RIS_Y, _RIS_Z, _BS_Y, _BS_Z, Ray.BS_CURVATURE, Ray.ROLL]
"""The entries that `Waves.between` gives slopes for."""


def raveled_labels(labels: Sequence[Any]) -> Array:
    """(labels, T) the labels, broadcast against each other, with one column for each term."""
    raveled = np.empty((len(labels), *np.broadcast_shapes(*map(np.shape, labels))), int)
    for row, label in zip(raveled, labels, strict=True):
        row[...] = label
    return raveled.reshape(len(labels), -1)
