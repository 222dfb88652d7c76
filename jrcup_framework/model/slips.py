"""A slip: a mistake in how a capture was written down."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from .capture import Capture, Link
from .fields import Array
from .setup import Setup


class Reading(NamedTuple):
    """A set-up with samples (..., G, K, any), which may be a capture's or only a few of their combinations."""

    setup: Setup
    """As this reading has it."""
    samples: Array
    """(..., G, K, any)"""

    def changed(self, samples: Array | None = None, **fields: object) -> "Reading":
        """With other samples, or other `fields` of the set-up."""
        setup = attrs.evolve(self.setup, **fields) if fields else self.setup  # type: ignore[arg-type]
        return Reading(setup, self.samples if samples is None else samples)


class Slip(NamedTuple):
    """One mistake, and how to undo it."""

    name: str
    """Completes "the samples fit if ..."."""
    remedy: str
    """What the user should do."""
    read: Callable[[Reading], Reading] | None
    """None where one capture cannot be mended."""
    shows_in: frozenset[Any] = frozenset()
    """The factors of a path that it spoils. It is empty for one that the fit of a single link cannot show."""
    conjugates: bool = False
    """Whether it conjugates the samples."""
    subtle: bool = False
    """Whether it may spoil only a little of a plane wave."""
    splices: bool = False
    """Whether it only joins the halves of the band anew, which may by luck undo some of a step with another cause."""
    of_taps: bool = False
    """Whether it takes the columns for taps, of which a few must then be loud."""
    rivals: tuple["Slip", ...] = ()
    """The slips that it stands for, where the samples show that there is one of them but not which."""

    def applied(self, reading: Reading) -> Reading:
        """The reading without the slip."""
        return reading if self.read is None else self.read(reading)

    def mended(self, capture: Capture) -> Capture:
        """The capture without the slip."""
        return Capture(*self.applied(Reading(capture.setup, capture.samples)))


def mended_by(capture: Capture, slips: Sequence[Slip]) -> Iterator[tuple[Slip, Capture]]:
    """Each slip with the capture that is free of it, where that is a valid capture."""
    for slip in slips:
        with suppress(InputError):
            yield slip, slip.mended(capture)


def heard_links(capture: Capture) -> list[Link]:
    """Those that hold anything where there are pilots."""
    is_heard = (capture.samples.any(4) & (capture.setup.pilots != 0)).any((2, 3))
    return [capture.link(*pair) for pair in np.argwhere(is_heard).tolist()]
