"""From every link's candidates to a fix."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from ...model.capture import Capture
from ...model.estimates import LinkEstimate
from ...model.fix import Fix
from ...model.outliers import without_outliers
from ..select.effects import effects_of
from ..signal.effect_traits import labelled
from .placing import Placement, finished, link_note, place

Refit = Callable[[Capture, Sequence[LinkEstimate], Placement], Fix]
"""Gives a better fix than the placed one, from the samples."""


def locate(
    capture: Capture,
    estimates: Sequence[LinkEstimate],
    *,
    refit: Refit | None = None,
    may_curve: bool = False,
    registered: Iterable[Any] = (),
) -> Fix:
    """The scene that the paths give, in any deployment that they determine, each link weighted by its information.

    Args:
        refit: Is given the scenes that the paths allow, to fit them to the samples.
        may_curve: Whether that fit can take a range from the waves' curvature.
        registered: The effects among `jf.registered`, whose names go into `fix.model`.
    """
    outliers = {(link.bs_index, link.ue_index): link.candidates[0].outliers for link in estimates if link.candidates}
    setup = without_outliers(capture.setup, outliers)
    capture = capture if setup is capture.setup else attrs.evolve(capture, setup=setup)
    left_out = [
        link_note(setup, pair, f"left out, as unlike the others: {odd}") for pair, odd in outliers.items() if odd
    ]
    placed = place(capture, estimates, may_curve=may_curve)
    fix = refit(capture, estimates, placed) if refit and placed.hypotheses else placed.fix
    return _with_model(finished(fix, [*placed.notes, *left_out]), capture, fix.refitted or estimates, registered)


def _with_model(fix: Fix, capture: Capture, estimates: Sequence[LinkEstimate], registered: Iterable[Any]) -> Fix:
    """With what was allowed for beyond plane paths."""
    best, model = [link.candidates[0] for link in estimates if link.candidates], []
    if np.any(capture.setup.all_scattering) and any(candidate.arrival_cosines is not None for candidate in best):
        model.append("mutual-coupling")
    effects, values = effects_of(best, capture.setup) if any(candidate.effects for candidate in best) else ({}, {})
    names = dict(zip(effects, labelled(list(effects.values()), registered), strict=True))
    model += names.values()
    if any(candidate.other_paths for candidate in best):
        model.append("echoes")
    if any(candidate.moves for candidate in best):
        model.append("motion")
    named = {f"{names[key.rpartition('.')[0]]}.{key.rpartition('.')[2]}": value for key, value in values.items()}
    return attrs.evolve(fix, model=model, effect_values=named) if model else fix
