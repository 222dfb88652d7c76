"""One link's lines of sight, roughly: which are heard, and the candidates for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.capture import Link
from ...model.effect import Factors
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.reasons import Doubt
from ..chance import MARGIN
from ..geometry.evidence import Evidence
from ..search.diagnosis import presence
from ..signal.samples import whitened
from ..stages.finding import find_paths
from .free_gains import DIRECT, REFLECTED, FreeGains
from .paths import PathKind, lobes_apart
from .ris_scans import RisScan
from .scene_model import LinkTerm

_ROUGH = 0.02
"""In main lobes: about how far a wrong model moves a path."""
_MAX_CANDIDATES = 64
_IN_A_RIS_PATH, _LEFT_OF_IT = 0.3, 0.03
"""A static path within so many lobes of a RIS's, with no more than this share of its energy, is that one's misfit."""


class LinkPaths(NamedTuple):
    term: LinkTerm
    evidence: list[Evidence]
    """For each RIS."""
    focused: bool
    """Whether only curved waves found `ϑ`."""


class _Candidates(NamedTuple):
    vectors: list[Array]
    """Best first."""
    strength: float = 0.0
    """The reflected path's nats, or 0 if it is not heard."""


def link_paths(
    link: Link, given: Sequence[ChannelEstimate], free: FreeGains, factors: Factors, curved: bool, direct: bool
) -> LinkPaths:
    """`given` come from a search for two plane paths, if any. Without `direct`, all static paths are echoes."""
    samples, best = whitened(link), free.fits[0]
    has_static = presence(samples, best.strengths[:2], np.inf).direct_found and not _is_misfit(free)
    if link.setup.other_riss:
        riss, taken, focused = _of_several_riss(link, free)
    else:
        riss, taken, focused = _of_one_ris(free, factors, curved)
        coupled = factors.scattering is not None and factors.scattering.any()
        if given and not (coupled or given[0].doubt is Doubt.MISFIT):
            # Two plane paths fit, and their own search sees further into the noise.
            has_static, strength = given[0].direct_found, max(best.strengths[REFLECTED], 1) * given[0].reflected_found
            riss = [_Candidates([candidate.vector for candidate in given] + riss[0].vectors, strength)]
    direct = direct and has_static
    taken += [DIRECT] * (direct or not has_static)
    echoes = best.paths.take([path for path in range(len(best.gains)) if path not in taken])
    term = LinkTerm(free.model_of(samples), direct, tuple(bool(own.strength) for own in riss), echoes)
    strength = max(best.strengths[DIRECT], 1) * direct
    return LinkPaths(term, [_evidence(link, ris, own, strength * (ris == 0)) for ris, own in enumerate(riss)], focused)


def _is_misfit(free: FreeGains) -> bool:
    best = free.fits[0]
    near = lobes_apart(free.model.samples, best.paths.places[DIRECT], best.paths.places).max(1) < _IN_A_RIS_PATH
    of_ris = best.energies[near & (best.paths.kinds == PathKind.FREE_GAINS)]
    return bool((best.strengths[DIRECT] < _LEFT_OF_IT * of_ris * free.static_scale**2).any())


def _of_one_ris(free: FreeGains, factors: Factors, curved: bool) -> tuple[list[_Candidates], list[int], bool]:
    scored = []
    for found in free.fits:
        scan = RisScan(free, found, factors)
        scored += [(found.cost + scan.energy - peak.score, peak) for peak in scan.peaks(curved=curved)]
    peaks = [peak for _, peak in sorted(scored, key=lambda pair: pair[0])]
    strength = min(max(peak.score for peak in peaks), free.fits[0].strengths[REFLECTED])
    heard = presence(free.model.samples, np.full(2, strength), np.inf).reflected_found
    return [_Candidates([peak.vector for peak in peaks], strength * heard)], [REFLECTED], peaks[0].focused


def _of_several_riss(link: Link, free: FreeGains) -> tuple[list[_Candidates], list[int], bool]:
    best, found = free.fits[0], find_paths(link)
    riss, taken = [_Candidates([found[0].vector[Channel.TWO_PATHS]])] * link.setup.ris_count, []
    for number, path in enumerate(found[0].paths):
        if path.ris_cosines is not None:
            vectors = [np.r_[own.vector[Channel.DIRECT], _place(own.paths[number])] for own in found]
            lobes = lobes_apart(free.model.samples, _place(path), best.paths.places).max(1)
            taken.append(int(np.where(best.paths.kinds == PathKind.FREE_GAINS, lobes, np.inf).argmin()))
            riss[path.ris_index] = _Candidates(vectors, max(best.strengths[taken[-1]], 1))
    return riss, taken, any(path.ue_range for path in found[0].paths)


def _place(path: Any) -> Array:
    return np.r_[path.bs_cosines, path.delay, path.ris_cosines]


def _evidence(link: Link, ris: int, candidates: _Candidates, direct_strength: float) -> Evidence:
    own, widths = link.setup.by_ris[ris], whitened(link).widths.copy()
    widths[Channel.RIS_COSINES] = own.ris_array.beamwidths
    lobes = np.full(len(widths), np.inf)
    for entries, strength in ((Channel.DIRECT, direct_strength), (Channel.REFLECTED, candidates.strength)):
        lobes[entries] = _ROUGH + strength**-0.5 if strength else np.inf
    precisions = own.measurable / (lobes * widths) ** 2

    def differ(first: Array, second: Array) -> bool:
        if len(first) != len(second):
            return True
        apart = abs(wrap((first - second)[Channel.TWO_PATHS], own.periods[link.ue_index])) / widths * (precisions > 0)
        return max(apart.max(), abs(first - second)[Channel.ARRIVAL_COSINES].max(initial=0)) > _ROUGH / 4

    kept: list[Array] = []
    for vector in candidates.vectors:
        if len(kept) < _MAX_CANDIDATES and all(differ(vector, other) for other in kept):
            kept.append(vector)
    estimates = [
        ChannelEstimate.from_vector(
            vector,
            information=np.diag(np.pad(precisions, (0, len(vector) - len(precisions)))),
            # Only the order counts: every one of them is to be fitted.
            log_likelihood=-MARGIN / 4 * rank / len(kept),
            direct_found=bool(direct_strength),
            reflected_found=bool(candidates.strength),
        )
        for rank, vector in enumerate(kept)
    ]
    return Evidence.of(link, estimates)._replace(ris=ris)
