"""Makes a real radio's packets alike, so that the search for paths can see the RIS."""

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from ...model.capture import Link
from ...model.effect import Factors
from ...model.fields import Array
from ...model.outliers import Outliers
from ...model.receiver import RECEIVER_GAINS, receiver_gains, undistorted
from ..chance import MARGIN
from ..inference.path_model import LinkRays, PathModel
from ..moves.straight_paths import unheard_paths
from ..packets.faults import gross_faults
from ..packets.outliers import trimmed
from ..signal.effect_traits import factors_under, labelled
from ..signal.rays import RayTable
from ..signal.samples import whitened
from .starts import search_of_samples


class Steadied(NamedTuple):
    link: Link
    """Without the outliers, and with the measured factors and what is declared of the receiver divided out."""
    outliers: Outliers
    measured: Mapping[str, Array]
    """The link's part of some `Factors`, by name."""


_KNOWN: WeakKeyDictionary[Link, Steadied | None] = WeakKeyDictionary()


def steadied(link: Link) -> Steadied | None:
    """None where the packets are alike as they are, or have no static path to be aligned by."""
    if link not in _KNOWN:
        _KNOWN[link] = _steadied(link)
    return _KNOWN[link]


def steadied_link(link: Link) -> Link:
    """The steadied link, or the link itself where there is nothing to steady."""
    return aligned.link if (aligned := steadied(link)) else link


def as_declared(link: Link) -> Link:
    """With all that is known of the receiver's timing, gains and distortions undone."""
    setup = link.setup
    return undone(link, factors_under(labelled(setup.effects, ()), {}, setup)) if setup.effects else link


def undone(link: Link, factors: Factors) -> Link:
    """With the receiver's timing, gains and distortions in these factors undone."""
    if not factors.changed_from(Factors.of(link.setup)) & {*RECEIVER_GAINS, "distortions"}:
        return link
    gains = receiver_gains(factors, link.setup.subcarrier_offsets, link.bs_index, link.ue_index)
    return attrs.evolve(link, samples=undistorted(link.samples, factors) / gains)


def _steadied(given: Link) -> Steadied | None:
    link = as_declared(given)
    outliers, measured = (Outliers(), {}) if link.setup.antennas.sweep else gross_faults(link)
    if outliers or measured:
        nominal = Factors.of(link.setup)
        factors = nominal.scaled(**{name: own for name, own in measured.items() if name != "packet_delays"})
        factors = factors.replace(packet_delays=nominal.packet_delays + measured.get("packet_delays", 0))
        even = undone(trimmed(link, outliers), factors)
        even = attrs.evolve(even, samples=even.samples / np.reshape(measured.get("transmissions", 1), (-1, 1, 1)))
        # A strong RIS's own path can pass for a fault, but taking it out does not make any path follow the profiles.
        if (before := ris_odds(link)) < 0 or ris_odds(even) > before + MARGIN / 2:
            return Steadied(even, outliers, measured)
    return None if link is given else Steadied(link, Outliers(), {})


def ris_odds(link: Link) -> float:
    """The nats against chance for the path that best follows a RIS's profiles."""
    search = search_of_samples(PathModel([LinkRays.in_white_noise(whitened(link), RayTable.empty())]))
    return max((path.odds for path in unheard_paths(search, may_curve=True)), default=-np.inf)
