"""From every link's candidates to a fix."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import attrs
import numpy as np

from ..errors import UnsupportedSetupError
from ..model.capture import Capture
from ..model.estimates import LinkEstimate
from ..model.fix import Fix
from ..model.outliers import without_outliers
from ..model.reasons import missing_paths
from ..model.setup import Setup
from .mapping.mapping import mapped_hypotheses
from .scene.checking import link_evidence
from .scene.conclusion import conclude
from .scene.evidence import Evidence, heard_paths
from .scene.exposure import unconfirmed_legs
from .scene.hypotheses import ranked
from .scene.observability import why_unplaceable
from .scene.placing import Placement, place
from .scene.verdict import amended, link_note, verdict
from .select.effects import effects_of
from .signal.effect_traits import labelled

Refit = Callable[[Capture, Sequence[LinkEstimate], Placement], Fix]
"""Gives a better fix than the placed one, from the samples."""


def locate(
    capture: Capture,
    estimates: Sequence[LinkEstimate],
    *,
    refit: Refit | None = None,
    may_curve: bool = False,
    use_echoes: bool = True,
    registered: Iterable[Any] = (),
) -> Fix:
    """The scene that the paths give, in any deployment that they determine, each link weighted by its information.

    Args:
        refit: Is given the scenes that the lines of sight allow, to fit them to the samples, unless echoes have helped.
        may_curve: Whether that fit can take a range from the waves' curvature.
        use_echoes: Whether to look for the walls and scatterers behind the echoes, and for blocked lines of sight.
        registered: The effects among `jf.registered`, whose names go into `fix.model`.
    """
    capture, left_out = without_their_outliers(capture, estimates)
    setup, links = capture.setup, [link for estimate in estimates if (link := link_evidence(capture, estimate))]
    has_echoes = use_echoes and any(link.has_echoes for link in links)
    if not has_echoes and (reason := why_unplaceable(setup, curved=setup.ris_count > 0)):
        raise UnsupportedSetupError(f"there are no echoes to help, and {reason}")
    placed = place(setup, links, may_curve=may_curve, blames=not has_echoes)
    fix, kept = placed.fix, []
    if has_echoes and (mapped := mapped_hypotheses(setup, _still_in(placed, links), placed.hypotheses)):
        fix, kept = conclude(mapped[0].problem, mapped), ranked(mapped)
    if refit and placed.hypotheses and not any(hypothesis.findings.uses_echoes for hypothesis in kept):
        # The samples' fit knows nothing of the echoes' sources, so it is told what they have confirmed.
        is_confirmed = kept and not setup.known_line_of_sight and not any(map(unconfirmed_legs, kept))
        vouched = (
            attrs.evolve(capture, setup=attrs.evolve(setup, known_line_of_sight=True)) if is_confirmed else capture
        )
        if (refitted := refit(vouched, estimates, placed)) is not placed.fix:
            solution = refitted.solution and attrs.evolve(refitted.solution, scatterers=fix.scatterers)
            fix = attrs.evolve(refitted, solution=solution)
    lacks = _what_links_lack(setup, estimates, links)
    if fix.solution is None:
        fix = verdict(None, doubts=dict.fromkeys([*lacks, fix.reason, *left_out]))
    else:
        doubts, notes = _without_position(fix, setup)
        fix = amended(fix, doubts, [*notes, *lacks, *placed.notes, *left_out])
    return _with_model(fix, capture, fix.refitted or estimates, registered)


def without_their_outliers(capture: Capture, estimates: Sequence[LinkEstimate]) -> tuple[Capture, list[str]]:
    """The capture without what the estimates have left out, and a note on that for each link."""
    outliers = {(link.bs_index, link.ue_index): link.candidates[0].outliers for link in estimates if link.candidates}
    setup = without_outliers(capture.setup, outliers)
    notes = [link_note(setup, pair, f"left out, as unlike the others: {odd}") for pair, odd in outliers.items() if odd]
    return capture if setup is capture.setup else attrs.evolve(capture, setup=setup), notes


def _still_in(placed: Placement, links: Sequence[Evidence]) -> list[Evidence]:
    """Without the doubted links, if the lines of sight could do without them."""
    return [link for link in links if not (link.doubt and placed.notes)]


def _what_links_lack(setup: Setup, estimates: Sequence[LinkEstimate], links: Sequence[Evidence]) -> list[str]:
    heard, notes = heard_paths(setup, links), []
    for estimate in estimates:
        pair = estimate.bs_index, estimate.ue_index
        static, *faces = heard[pair].tolist()
        # A UE is on one side of a RIS, so either of its faces will do.
        riss = [any(compress(faces, np.equal(setup.face_owners, ris))) for ris in range(setup.ris_count)]
        reason = (
            missing_paths([static or (setup.monostatic and any(riss)), *riss])
            if estimate.candidates
            else estimate.reason
        )
        notes += [link_note(setup, pair, reason)] if reason else []
    return notes


def _without_position(fix: Fix, setup: Setup) -> tuple[list[str], list[str]]:
    """The doubts and the notes on devices that have none. A fix that places all UEs can do without a RIS."""
    sentences = {}
    for device, positions in [
        ("UE", fix.ue_positions),
        ("RIS", fix.ris_positions[: setup.ris_count]),
        ("BS", fix.bs_positions),
    ]:
        if positions is not None and (numbers := np.flatnonzero(np.isnan(positions).any(1)).tolist()):
            sentences[device] = f"no position for {device} {', '.join(map(str, numbers))}"
    return [sentences.pop(device) for device in ("UE", "BS") if device in sentences], list(sentences.values())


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
