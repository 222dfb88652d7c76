"""Parts of a link's samples that do not belong with the rest."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from .missing import listed
from .setup import Setup


def _indices(given: Any) -> tuple[int, ...]:
    numbers = np.ravel(given)
    if len(numbers) and (numbers.dtype.kind not in "iu" or numbers.min() < 0):
        raise InputError(f"outliers are named by whole numbers from 0, not by {given!r:.60}")
    return tuple(sorted(set(numbers.tolist())))


@attrs.frozen(kw_only=True)
class Outliers:
    """The packets, subcarriers and RF chains that a fit left out, by their places from 0 in the link's samples."""

    packets: tuple[int, ...] = attrs.field(default=(), converter=_indices)
    """The packets that were left out."""
    subcarriers: tuple[int, ...] = attrs.field(default=(), converter=_indices)
    """The subcarriers that were left out."""
    chains: tuple[int, ...] = attrs.field(default=(), converter=_indices)
    """The RF chains that were left out."""

    def __bool__(self) -> bool:
        return bool(self.packets or self.subcarriers or self.chains)

    def __str__(self) -> str:
        named = {"packet": self.packets, "subcarrier": self.subcarriers, "RF chain": self.chains}
        return " and ".join(listed(noun, np.array(numbers)) for noun, numbers in named.items() if numbers)


def without_outliers(setup: Setup, outliers: Mapping[tuple[int, int], Outliers]) -> Setup:
    """With zero pilots, and zero columns in the combiner, for the outliers of each link (BS, UE)."""
    if not any(outliers.values()):
        return setup
    pilots, combiners = setup.pilots.copy(), setup.combiners.copy()
    for (bs, ue), of_link in outliers.items():
        try:
            pilots[ue, list(of_link.packets)] = pilots[ue, :, list(of_link.subcarriers)] = 0
            combiners[ue if setup.downlink else bs][..., list(of_link.chains)] = 0
        except IndexError:
            raise InputError(f"the outliers ({of_link}) are not all among the link's samples") from None
    return attrs.evolve(setup, pilots=pilots, combiners=combiners)
