"""The choice of a link's model, as the refiners `model-choice` and `multipath` make it."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import jrcup_framework as jf
from jrcup_framework.toolkit import (
    NO_STEP,
    Families,
    ModelFit,
    Moves,
    Selection,
    aligned_link,
    candidates_of,
    first_fit,
    is_two_plane_paths,
    leaves_only_noise,
    refine_paths,
    select,
    start_of,
    traits_of,
    trimmed,
)

from .moves.echoes import CloseEcho, MoreEchoes
from .moves.effects import EffectMoves
from .moves.motion import Motion
from .moves.relocation import relocations
from .moves.straight_paths import unheard_ris
from .outliers import settled_outliers
from .tried_effects import is_usual


def chosen_paths(
    link: jf.Link,
    candidates: Sequence[jf.ChannelEstimate],
    families: Families,
    max_echoes: int,
    moves: Sequence[Moves] = (),
    *,
    leave_out: bool = False,
) -> list[jf.ChannelEstimate]:
    """The candidates under the simplest model that the samples allow. Best first."""
    if not candidates[0].paths:
        return list(candidates)
    # A user's own move or effect may change a path in ways that the general test does not see.
    trusts_noise = not moves and all(map(is_usual, families))
    if trusts_noise and is_two_plane_paths(link, candidates[0]):
        plain = candidates if candidates[0].information is not None else refine_paths(link, candidates)
        if plain[0].doubt is not jf.Doubt.MISFIT and _is_all_that_shows(link, plain[0]):
            return list(plain)
        is_whole = plain[0].direct_found and plain[0].reflected_found
        candidates = plain if is_whole and not aligned_link(link).measured else candidates
    aligned = aligned_link(link)
    offered = [*_moves(link.setup, families, max_echoes), *moves]

    @lru_cache(maxsize=1)
    def started(outliers: jf.Outliers) -> ModelFit:
        return first_fit(trimmed(link, outliers), candidates, aligned.measured, families)

    def selected(outliers: jf.Outliers) -> Selection:
        return select(started(outliers), offered, trusts_noise=trusts_noise)

    tried_curved_waves = any(
        "wavefront" in traits_of(effect, link.setup).changes for effect in chain(link.setup.effects, *families)
    )
    if not leave_out:
        return candidates_of(selected(jf.Outliers()), candidates, tried_curved_waves=tried_curved_waves)
    # Echoes and effects would mimic an outlier, so those that a first fit shows go first.
    _, outliers = settled_outliers(link, aligned.outliers, lambda outliers: Selection([started(outliers)]))
    selection, outliers = settled_outliers(link, outliers, selected)
    found = candidates_of(selection, candidates, tried_curved_waves=tried_curved_waves)
    return [candidate.replace(outliers=outliers) for candidate in found] if outliers else found


def _moves(setup: jf.Setup, families: Families, max_echoes: int) -> list[Moves]:
    possible = [*setup.effects, *(family[0] for family in families)]
    may_drift = any("transmissions" in traits_of(effect, setup).changes for effect in possible)
    moves: list[Moves] = [MoreEchoes(max_echoes)] if max_echoes else []
    moves.append(unheard_ris)
    moves += [EffectMoves(family, families) for family in families]
    if families or max_echoes:
        moves.append(Motion(direct_moves=not may_drift))
    return [*moves, relocations, CloseEcho(max_echoes)] if max_echoes else moves


def _is_all_that_shows(link: jf.Link, best: jf.ChannelEstimate) -> bool:
    """Whether the samples hold nothing but noise beside a candidate's fitted paths."""
    return not best.paths or leaves_only_noise(start_of(link, best).fit(NO_STEP))
