"""The whole cost, by the phases of the combiners and the profiles."""

import math
from collections.abc import Sequence

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array

from .accuracy import LinkAccuracy
from .aliases import AliasPenalty

_ALIAS_WEIGHT = 0.5
_CONDITIONING_WEIGHT = 0.05
"""The bound depends only on a combiner's span. This keeps its columns apart, as hardware needs."""


class Objective:
    """The mean over the BSs of each one's own log bound, with the penalties."""

    def __init__(self, request: jf.BeamRequest, links: Sequence[LinkAccuracy]) -> None:
        self._links = links
        # One RF chain tells no direction, and with a chain for each element the combiner changes nothing.
        has_aliases = 1 < math.prod(request.rf_shape) < request.bs_array.size
        self._bs_aliases = [
            AliasPenalty(request.bs_array, link.bs_cosines, 1.0) if has_aliases else None for link in links
        ]
        self._ris_aliases = AliasPenalty(request.ris_array, np.concatenate([link.ris_cosines for link in links]), 2.0)

    def __call__(self, combiner_phases: Array, profile_phases: Array) -> tuple[float, Array, Array]:
        """For phases (B, N_B, N) and (G, N_R) in rad, with the gradient by each."""
        combiners, profiles = np.exp(1j * combiner_phases), np.exp(1j * profile_phases)
        penalty, by_profiles = self._ris_aliases.cost(profiles)
        total, by_profiles, share = _ALIAS_WEIGHT * penalty, _ALIAS_WEIGHT * by_profiles, 1 / len(combiners)
        by_combiners = np.zeros_like(combiners)
        for index, (link, aliases) in enumerate(zip(self._links, self._bs_aliases, strict=True)):
            basis, triangle = np.linalg.qr(combiners[index])
            beams, spread = basis.conj().T, _CONDITIONING_WEIGHT / len(triangle)
            cost, by_beams, by_own_profiles = link.cost(beams, profiles)
            penalty, by_aliases = aliases.cost(beams) if aliases else (0.0, np.zeros_like(beams))
            total += share * (cost + _ALIAS_WEIGHT * penalty - 2 * spread * np.log(abs(triangle.diagonal())).sum())
            by_profiles += share * by_own_profiles
            # Only what leaves the span changes the projector on it.
            by_beams += _ALIAS_WEIGHT * by_aliases
            outward = by_beams - by_beams @ basis @ beams - spread * beams
            by_combiners[index] = share * np.linalg.lstsq(triangle, outward)[0].conj().T
        return total, 2 * (combiners.conj() * by_combiners).imag, 2 * (profiles.conj() * by_profiles).imag
