"""A global matched search that keeps every candidate the data cannot rule out."""

from typing import ClassVar

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Ray, number_field
from jrcup_framework.toolkit import (
    MARGIN,
    OF_THE_RIS,
    AlignedLink,
    aligned_link,
    as_declared,
    can_defocus,
    find_paths,
    follows_profiles,
    has_element_patterns,
    leaves_much,
    no_paths,
    place_of,
    search_two_paths,
    shows_two_paths,
    traits_of,
    undetected_paths,
    whitened,
)


@attrs.frozen
class MatchedSearch(jf.ChannelEstimator):
    """Searches all directions, delays and `ϑ` on whitened data, for any beams, and returns the aliases too.

    It finds the direct path and each RIS's strongest, in any deployment. For a UE so near a RIS that plane waves miss
    it, it gives the UE's range too.
    """

    handles_any_antennas: ClassVar[bool] = True
    max_candidates: int = number_field(256, whole=True, at_least=1)
    """Two beams along an axis of the RIS give an exact alias for about every element on it."""

    def objection(self, setup: jf.Setup) -> str | None:
        return no_paths(setup)

    def estimate(self, link: jf.Link) -> list[jf.ChannelEstimate]:
        setup = link.setup
        if not shows_two_paths(setup) or has_element_patterns(setup) or _has_own_response(setup):
            return find_paths(link, self.max_candidates)
        # The paper's deployment has a search of its own, which is quicker and reaches further into the noise.
        samples = whitened(as_declared(link))
        candidates = search_two_paths(samples, self.max_candidates)
        if follows_profiles(samples, candidates[0]) and not can_defocus(setup):
            return candidates
        aligned = aligned_link(link)
        if _needs_a_richer_path(aligned):
            return find_paths(link, self.max_candidates)
        is_changed = aligned.measured or aligned.outliers
        candidates = search_two_paths(whitened(aligned.link), self.max_candidates) if is_changed else candidates
        if aligned.path is None or aligned.path.odds < MARGIN:
            return candidates
        # Two paths alone may spend the RIS's on a strong static echo, by the mean of its profiles.
        places = np.array([place_of(candidate.straight_paths[0]) for candidate in candidates])
        is_found = samples.lobes.apart(0, aligned.path.place, places).max(1).min() < 1
        return candidates if is_found else find_paths(link, self.max_candidates)


def _has_own_response(setup: jf.Setup) -> bool:
    """Whether the RIS is coupled, or an effect is declared that changes its gains."""
    return setup.coupled_surface is not None or any(
        traits_of(effect, setup).changes & OF_THE_RIS for effect in setup.effects
    )


def _needs_a_richer_path(aligned: AlignedLink) -> bool:
    """Whether the RIS's path is curved, or moves."""
    path = aligned.path
    if path is not None and leaves_much(path) and path.odds < MARGIN:
        path = next(iter(undetected_paths(aligned.search)), None)
    return path is not None and bool(path.is_near or path.place[Ray.DOPPLER])
