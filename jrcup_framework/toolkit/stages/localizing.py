"""From every link's candidates to a fix: by their geometry alone, or with the scene then fitted to the samples."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Capture
from ...model.effect import Effect
from ...model.estimates import LinkEstimate
from ...model.fix import Fix, Status
from ...model.outliers import without_outliers
from ...model.reasons import Doubt
from ..deadline import is_out_of_time
from ..geometry.observability import unobservable
from ..inference.allowance import is_spent
from ..inference.choice import Moves
from ..search.two_path_waves import hints_at_real_waves
from ..signal.effect_traits import labelled, traits_of
from .candidates import effects_of
from .placing import Placement, finished, heard_paths, link_note, place
from .refining import is_screened, is_two_plane_paths
from .scene_fitting import fit_scene


def locate(
    capture: Capture,
    estimates: Sequence[LinkEstimate],
    *,
    refit: bool = False,
    try_effects: Sequence[Sequence[Effect]] = (),
    max_echoes: int = 0,
    moves: Sequence[Moves] = (),
    registered: Iterable[Any] = (),
) -> Fix:
    """The scene that the paths give, in any deployment that they determine, each link weighted by its information.

    Args:
        refit: Whether to fit that scene to the samples, wherever that can tell more than the paths have. The options
            of `refine_paths` then apply.
        registered: The effects among `jf.registered`, whose names go into `fix.model`.
    """
    outliers = {(own.bs_index, own.ue_index): own.candidates[0].outliers for own in estimates if own.candidates}
    setup = without_outliers(capture.setup, outliers)
    capture = capture if setup is capture.setup else attrs.evolve(capture, setup=setup)
    left_out = [
        link_note(setup, pair, f"left out, as unlike the others: {own}") for pair, own in outliers.items() if own
    ]
    possible = [*setup.effects, *(family[0] for family in try_effects)]
    may_curve = refit and any("wavefront" in traits_of(own, setup).changes for own in possible)

    def located(estimates: Sequence[LinkEstimate]) -> Fix:
        placed = place(capture, estimates, may_curve=may_curve)
        fix, notes = placed.fix, placed.notes
        if refit and placed.hypotheses and (moves or _samples_tell_more(capture, estimates, placed, try_effects)):
            fix = fit_scene(capture, estimates, placed, try_effects=try_effects, max_echoes=max_echoes, moves=moves)
            notes = [
                note
                for note in notes
                if "direct path" not in note
                or not all(own.candidates[0].direct_found for own in fix.refitted if own.candidates)
            ]
        return _with_model(finished(fix, [*notes, *left_out]), capture, fix.refitted or estimates, registered)

    fix = located(estimates)
    if fix.status in (Status.OK, Status.AMBIGUOUS) or not (
        refit and max_echoes and any(own.ris_is_surveyed for own in setup.by_ris)
    ):
        return fix
    # The direct path may be blocked, and what was taken for it an echo.
    blocked = [attrs.evolve(own, candidates=list(map(_without_direct_path, own.candidates))) for own in estimates]
    if any(own.candidates and own.candidates[0].direct_found for own in estimates):
        with suppress(EstimationError):
            return other if (other := located(blocked)).status == Status.OK else fix
    return fix


def _without_direct_path(candidate: Any) -> Any:
    echoes = [attrs.evolve(own, line_of_sight=False) for own in candidate.paths[: candidate.direct_found]]
    return attrs.evolve(candidate, direct_found=False, other_paths=[*echoes, *candidate.other_paths])


def _samples_tell_more(
    capture: Capture, estimates: Sequence[LinkEstimate], placed: Placement, try_effects: Sequence[Sequence[Effect]]
) -> bool:
    """Whether a fit to the samples can add to the links' own fits. It cannot for plane waves that explain them."""
    setup, fix = capture.setup, placed.fix
    best = [(capture.link(own.bs_index, own.ue_index), own.candidates[0]) for own in estimates if own.candidates]
    assert placed.problem is not None
    if any(own.doubt is Doubt.OFF_PEAK or (own.doubt and not isinstance(own.doubt, Doubt)) for _, own in best):
        # No model would mend a slip that was named, or paths that are not in the samples.
        return False
    if is_out_of_time() or all(is_spent((link.bs_index, link.ue_index)) and own.doubt for link, own in best):
        return False
    if (
        any(own.effects or own.moves or own.information is None for _, own in best)
        or setup.effects
        or np.any(setup.all_scattering)
    ):
        return True
    heard, tried = heard_paths(setup, placed.problem.links), [family[0] for family in try_effects]
    if (not heard.all() and unobservable(setup, heard)) or placed.problem.redundancy < 0:
        return True
    if any(own.other_paths for _, own in best):
        return setup.ue_count > 1 or not heard[..., 0].all()
    curved = [own for own in tried if "wavefront" in traits_of(own, setup).changes]
    if not all(is_two_plane_paths(link, own) and own.doubt is not Doubt.MISFIT for link, own in best) or not all(
        is_screened(family, setup) for family in try_effects
    ):
        return True
    return bool(curved and fix.solution) and hints_at_real_waves(setup, best, [fix.solution, *fix.alternatives])  # type: ignore[list-item]


def _with_model(fix: Fix, capture: Capture, estimates: Sequence[LinkEstimate], registered: Iterable[Any]) -> Fix:
    """With what was allowed for beyond plane paths."""
    best = [own.candidates[0] for own in estimates if own.candidates]
    is_coupled = np.any(capture.setup.all_scattering) and (
        fix.refitted or any(own.arrival_cosines is not None for own in best)
    )
    if not (is_coupled or any(own.effects or own.other_paths or own.moves for own in best)):
        return fix
    effects, values = effects_of(best, capture.setup) if any(own.effects for own in best) else ({}, {})
    names = dict(zip(effects, labelled(list(effects.values()), registered), strict=True))
    model = [
        *["mutual-coupling"] * bool(is_coupled),
        *names.values(),
        *["echoes"] * any(own.other_paths for own in best),
        *["motion"] * any(own.moves for own in best),
    ]
    named = {f"{names[key.rpartition('.')[0]]}.{key.rpartition('.')[2]}": value for key, value in values.items()}
    return attrs.evolve(fix, model=model, effect_values=named)
