"""Mistakes in how a capture was written down, and the tests that name them."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import RECEIVER_GAINS, Slip, heard_links, mended_by
from jrcup_framework.toolkit import (
    SURE_NATS,
    aligned_link,
    as_declared,
    blindly_aligned,
    factors_under,
    labelled,
    traits_of,
    trimmed,
    undone,
)

from .interpolation import interpolation_slip
from .readings import Along, known_slips
from .screening import likely_slip


@attrs.frozen
class Slips(jf.SlipFinder):
    """Names a mistake in the file, if undoing it mends the samples.

    It looks where a fix is in doubt, or needed echoes or effects, since enough of those can mimic any slip.
    """

    def doubts(self, capture: jf.Capture, fix: jf.Fix) -> Iterator[str]:
        setup = capture.setup
        if slip := _interpolated(capture):
            yield f"{slip.name}; {slip.remedy}"
            return
        # A calibrated or a coupled RIS does not follow its nominal profiles, which the tests rest on.
        if setup.corrections or np.any(setup.all_scattering) or not _may_hide_a_slip(setup, fix):
            return
        if slip := _first_slip(_as_fitted(link, fix) for link in heard_links(capture)):
            yield f"the samples fit far better if {slip.name}; {slip.remedy}"

    def shown(self, capture: jf.Capture) -> Slip | None:
        return _interpolated(capture) or _first_slip(map(_as_given_or_aligned, heard_links(capture)))

    def hidden(self, capture: jf.Capture) -> Slip | None:
        """Each reading of the band is aligned anew. In the right one, a path follows the profiles far better."""

        def odds(reading: jf.Capture) -> float:
            return max((aligned_link(link).odds for link in heard_links(reading)), default=0)

        slips = [slip for slip in known_slips(capture.setup) if slip.shows_in == {Along.BAND}]
        scored = [(odds(reading), slip) for slip, reading in mended_by(capture, slips)]
        best, slip = max(scored, key=lambda option: option[0], default=(0, None))
        return slip if slip and best > max(odds(capture), 0) + SURE_NATS else None

    def unseen(self, setup: jf.Setup) -> list[Slip]:
        return [slip for slip in known_slips(setup) if not slip.shows_in]


def _interpolated(capture: jf.Capture) -> Slip | None:
    """This one spoils only the std, so it is looked for in every fix."""
    return next(filter(None, map(interpolation_slip, heard_links(capture))), None)


def _may_hide_a_slip(setup: jf.Setup, fix: jf.Fix) -> bool:
    best = [link.candidates[0] if link.candidates else None for link in fix.estimates]
    is_lacking = any(
        one is None or one.doubt or one.outliers or not (one.direct_found and one.reflected_found) for one in best
    )
    is_unfitted = not any(one and one.information is not None for one in best)
    found = list(filter(None, best))
    # Curved waves and squint have no parameters with which to mimic anything.
    is_free = any(one.other_paths or one.moves for one in found) or any(
        traits_of(effect.with_values(None), setup).unknowns for one in found for effect in one.effects
    )
    return is_lacking or is_free or (is_unfitted and fix.status != "ok")


def _as_given_or_aligned(link: jf.Link) -> Iterator[jf.Link]:
    yield as_declared(link)
    if (aligned := aligned_link(link)).measured:
        yield aligned.link
    elif aligned.odds < 0:
        # A slip may be what hides the RIS's path.
        yield from islice(blindly_aligned(link), 1)


def _as_fitted(link: jf.Link, fix: jf.Fix) -> Iterator[jf.Link]:
    """Without the radio's faults that the fix has found. A late chain, say, would look weak at the others' delay."""
    setup, pair = link.setup, (link.bs_index, link.ue_index)
    best = [one.candidates[0] for one in fix.estimates if one.candidates and (one.bs_index, one.ue_index) == pair]
    if best and not best[0].doubt:
        # A spur would read as a tap.
        link = trimmed(link, jf.Outliers(subcarriers=best[0].outliers.subcarriers))
    factors = factors_under(
        labelled([effect for one in best for effect in one.effects[len(setup.effects) :]], ()), {}, setup
    )
    if not factors.changed_from(jf.Factors.of(setup)) & {"transmissions", *RECEIVER_GAINS} or best[0].doubt:
        yield from _as_given_or_aligned(link)
    else:
        steady = undone(link, factors)
        yield attrs.evolve(steady, samples=steady.samples / factors.transmissions[pair][:, None, None])


def _first_slip(views: Iterable[Iterable[jf.Link]]) -> Slip | None:
    """The first that any view of any link shows."""
    return next(filter(None, map(likely_slip, chain.from_iterable(views))), None)
