"""Looks for a slip in a whole capture, also behind the faults of a real radio."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from ..errors import InputError
from ..model.capture import Capture, Link
from ..toolkit.chance import SURE_NATS
from ..toolkit.slips.readings import Axis, Slip, known_slips
from ..toolkit.slips.screening import likely_slip
from ..toolkit.stages.steadying import ris_odds, steadied_link


def heard_links(capture: Capture) -> list[Link]:
    """Those that hold anything where there are pilots."""
    is_heard = (capture.samples.any(4) & (capture.setup.pilots != 0)).any((2, 3))
    return [capture.link(*pair) for pair in np.argwhere(is_heard).tolist()]


def shown_slip(capture: Capture) -> Slip | None:
    """The first that a link shows, as it is or with a radio's packets made alike."""
    links = heard_links(capture)
    views = chain(links, (even for link in links if (even := steadied_link(link)) is not link))
    return next(filter(None, map(likely_slip, views)), None)


def hidden_slip(capture: Capture) -> Slip | None:
    """A slip in the band keeps a radio's packets from being aligned, and so hides itself and the RIS's path.

    So each such reading is aligned anew. In the right one, a path follows the profiles far better.
    """

    def odds(reading: Capture) -> float:
        return max((ris_odds(steadied_link(link)) for link in heard_links(reading)), default=0)

    slips = [own for own in known_slips(capture.setup) if own.shows_in == {Axis.BAND}]
    scored = [(odds(reading), slip) for slip, reading in mended_by(capture, slips)]
    best, slip = max(scored, key=lambda own: own[0], default=(0, None))
    return slip if slip and best > max(odds(capture), 0) + SURE_NATS else None


def mended_by(capture: Capture, slips: Sequence[Slip]) -> Iterator[tuple[Slip, Capture]]:
    """Each slip with the capture that is free of it, where that is a valid capture."""
    for slip in slips:
        with contextlib.suppress(InputError):
            yield slip, slip.mended(capture)
