"""One link's lines of sight, roughly: which are heard, and the candidates for each."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.capture import Link
from ...model.effect import Factors
from ...model.estimates import ChannelEstimate, Doubt
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Place
from ..geometry.evidence import Evidence
from ..search.diagnosis import presence
from ..search.peaks import MARGIN
from ..signal.samples import whitened
from .echoes import Residual
from .free_gains import FreeGains
from .paths import PathKind, lobes_apart
from .ris_assignment import ris_paths
from .ris_scans import RisScan
from .scene_model import LinkTerm

_ROUGH, _ROUGH_IF_SHARED = 0.02, 0.2
"""In main lobes: about how far a wrong model moves a path, and how far another RIS in the same path does."""
_MAX_CANDIDATES, _MAX_ALIASES, _ALIAS_SHARE = 64, 4, 0.02
_DIRECT, _REFLECTED = 0, 1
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
    roughness: float = _ROUGH


def link_paths(
    link: Link, given: Sequence[ChannelEstimate], free: FreeGains, factors: Factors, curved: bool, direct: bool
) -> LinkPaths:
    """`given` come from a search for two plane paths, if any. Without `direct`, all static paths are echoes."""
    samples, best = whitened(link), free.fits[0]
    has_static = presence(samples, best.strengths[:2], np.inf).direct_found and not _is_misfit(free)
    if link.setup.other_riss:
        riss, taken, focused = _of_several_riss(free, factors, curved)
    else:
        riss, taken, focused = _of_one_ris(free, factors, curved)
        coupled = factors.scattering is not None and factors.scattering.any()
        if given and not (coupled or given[0].doubt is Doubt.MISFIT):
            # Two plane paths fit, and their own search sees further into the noise.
            has_static, strength = given[0].direct_found, max(best.strengths[_REFLECTED], 1) * given[0].reflected_found
            riss = [_Candidates([candidate.vector for candidate in given] + riss[0].vectors, strength)]
    direct = direct and has_static
    taken += [_DIRECT] * (direct or not has_static)
    echoes = best.paths.take([path for path in range(len(best.gains)) if path not in taken])
    term = LinkTerm(free.model_of(samples), direct, tuple(bool(own.strength) for own in riss), echoes)
    strength = max(best.strengths[_DIRECT], 1) * direct
    return LinkPaths(term, [_evidence(link, ris, own, strength * (ris == 0)) for ris, own in enumerate(riss)], focused)


def _is_misfit(free: FreeGains) -> bool:
    best = free.fits[0]
    near = lobes_apart(free.model.samples, best.paths.places[_DIRECT], best.paths.places).max(1) < _IN_A_RIS_PATH
    of_ris = best.energies[near & (best.paths.kinds == PathKind.FREE_GAINS)]
    return bool((best.strengths[_DIRECT] < _LEFT_OF_IT * of_ris * free.static_scale**2).any())


def _of_one_ris(free: FreeGains, factors: Factors, curved: bool) -> tuple[list[_Candidates], list[int], bool]:
    scored = []
    for found in free.fits:
        scan = RisScan(free, found, factors)
        scored += [(found.cost + scan.energy - peak.score, peak) for peak in scan.peaks(curved=curved)]
    peaks = [peak for _, peak in sorted(scored, key=lambda pair: pair[0])]
    strength = min(max(peak.score for peak in peaks), free.fits[0].strengths[_REFLECTED])
    heard = presence(free.model.samples, np.full(2, strength), np.inf).reflected_found
    return [_Candidates([peak.vector for peak in peaks], strength * heard)], [_REFLECTED], peaks[0].focused


def _of_several_riss(free: FreeGains, factors: Factors, curved: bool) -> tuple[list[_Candidates], list[int], bool]:
    best, found, riss = free.fits[0], ris_paths(free, factors, curved=curved), []
    residual = Residual(free.model, best) if free.model.samples.rank > 1 else None

    def directions(path: int) -> list[Array]:
        others = residual.aliases(path, _ALIAS_SHARE, MARGIN, _MAX_ALIASES)[1:] if residual else []
        return [best.paths.places[path, Place.BS_COSINES], *map(np.array, others)]

    for ris, own in enumerate(found):
        direct, reflected, *_ = best.paths.places
        vectors = (
            [np.append(direct[Place.AT_BS], reflected[Place.PLANE])]
            if own is None
            else [peak.vector for peak in own.peaks]
        )
        directs = directions(_DIRECT) if ris == 0 else [np.zeros(2)]
        options = []
        for vector, at_ue, at_ris in product(vectors, directs, directions(own.path if own else _REFLECTED)):
            options.append(vector.copy())
            options[-1][Channel.DIRECT_COSINES], options[-1][Channel.REFLECTED_COSINES] = at_ue, at_ris
        strength, shared = (own.peaks[0].score, own.shared) if own else (0.0, False)
        riss.append(_Candidates(options, strength, _ROUGH_IF_SHARED if shared else _ROUGH))
    paths = [own for own in found if own is not None]
    return riss, [own.path for own in paths], any(own.peaks[0].focused for own in paths)


def _evidence(link: Link, ris: int, candidates: _Candidates, direct_strength: float) -> Evidence:
    own, widths = link.setup.by_ris[ris], whitened(link).widths.copy()
    widths[Channel.RIS_COSINES] = own.ris_array.beamwidths
    lobes = np.full(len(widths), np.inf)
    for entries, strength in ((Channel.DIRECT, direct_strength), (Channel.REFLECTED, candidates.strength)):
        lobes[entries] = _ROUGH + strength**-0.5 if strength else np.inf
    lobes[Channel.REFLECTED][Place.AT_BS] += candidates.roughness - _ROUGH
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
