"""Received samples with their set-up. Neither record holds any truth."""

from weakref import WeakValueDictionary

import attrs
import numpy as np

from ..errors import InputError
from .atoms import Aperture, Band
from .estimates import LinkEstimate
from .fields import Array, as_tuple, checked_array, converted_field
from .missing import without_missing
from .setup import Setup


def _samples(value: Array, name: str) -> Array:
    if getattr(value, "ndim", None) == 3:
        return checked_array(value, name, ("G", "K", "N"), complex, finite=False)[None, None]
    return checked_array(value, name, ("B", "U", "G", "K", "N"), complex, finite=False)


def _time(value: float | None) -> float | None:
    return None if value is None else float(checked_array(value, "time", ()))


@attrs.frozen(eq=False)
class Link:
    """The samples between one BS and one UE: `y[g, k] = Σ gain · x[g, k] · ris[g] · band[k] · bs + noise`.

    The factor `ris[g]` is 1 for a path that does not touch the RIS. Beams at either end multiply each path
    by a further factor; see `setup.antennas`.
    """

    setup: Setup
    """All that the receiver knows."""
    bs_index: int
    """The link's BS, counted from 0."""
    ue_index: int
    """The link's UE, counted from 0."""
    samples: Array = attrs.field(repr=False)
    """(G, K, N) the complex samples, read-only and at any scale."""

    @property
    def pilots(self) -> Array:
        """(G, K) the UE's pilot symbols, with zeros on unused subcarriers."""
        return self.band.pilots

    @property
    def bs(self) -> Aperture:
        """The BS's array behind its combiner, whose `response` is `Wᴴ a_B` (N,) for a direction."""
        return self.setup.bs_apertures[self.bs_index]

    @property
    def ris(self) -> Aperture:
        """The RIS behind its profiles, whose `response` is its gain in each transmission (G,) for `ϑ`."""
        return self.setup.ris_aperture

    @property
    def band(self) -> Band:
        """The subcarriers, whose `response` is the phase of each (K,) for a delay."""
        return self.setup.bands[self.ue_index]


_LINKS: WeakValueDictionary[tuple[int, ...], Link] = WeakValueDictionary()
"""A link keeps its set-up and its samples alive, so their addresses cannot be reused while it is here."""


@attrs.frozen(eq=False)
class Capture:
    """One burst of pilots: samples (B, U, G, K, N), or (G, K, N) for one link, and their set-up.

    Packets, subcarriers and RF chains that hold only zeros, and any NaN, are left out of `setup`. A chain that is
    missing in only some packets is marked in `setup.gaps`, and holds stand-ins there that the built-in fits ignore.
    """

    setup: Setup = attrs.field(validator=attrs.validators.instance_of(Setup))
    """All that the receiver knows before it estimates."""
    samples: Array = converted_field(_samples, attrs.NOTHING)
    """(B, U, G, K, N) the complex samples, at any scale."""
    left_out: tuple[str, ...] = attrs.field(default=(), converter=as_tuple, kw_only=True)
    """In words, the packets, subcarriers and RF chains that were left out as zero or NaN."""
    doubts: tuple[str, ...] = attrs.field(default=(), converter=as_tuple, kw_only=True)
    """Near-certain slips in its file, which the samples cannot show. With any, no fix is `ok`."""
    time: float | None = attrs.field(default=None, converter=_time, kw_only=True)
    """The burst's middle in s, on any clock that the captures of one recording share."""
    paths: tuple[LinkEstimate, ...] | None = attrs.field(default=None, kw_only=True)
    """Paths that another program found, in place of samples. The samples and the radio are then only stand-ins."""

    def __attrs_post_init__(self) -> None:
        wanted = (self.setup.bs_count, *self.setup.pilots.shape, self.setup.chain_count)
        if self.samples.shape != wanted:
            swapped = sorted(self.samples.shape) == sorted(wanted)
            raise InputError(
                f"samples has shape {self.samples.shape}, but the set-up asks for (B, U, G, K, N) = {wanted}"
                + ("; its axes look swapped" if swapped else "")
            )
        if self.samples.all() and np.isfinite(self.samples).all():
            return
        if np.isinf(self.samples).any():
            raise InputError("samples holds infinity; give finite numbers, or NaN for what is missing")
        setup, samples, left_out = without_missing(self.setup, self.samples)
        left_out = tuple(dict.fromkeys(self.left_out + left_out))
        for name, value in {"setup": setup, "samples": samples, "left_out": left_out}.items():
            object.__setattr__(self, name, value)

    def link(self, bs_index: int = 0, ue_index: int = 0) -> Link:
        """The samples between one BS and one UE. Stages that hold the same link share what is prepared for it."""
        new = Link(self.setup, bs_index, ue_index, self.samples[bs_index, ue_index])
        return _LINKS.setdefault((id(self.setup), self.samples.ctypes.data, bs_index, ue_index), new)

    def __repr__(self) -> str:
        return f"Capture({self.setup!r})"
