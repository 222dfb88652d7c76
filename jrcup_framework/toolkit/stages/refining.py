"""From a link's candidates to the model that the samples ask for, and from that to new candidates."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect
from ...model.estimates import ChannelEstimate
from ...model.layout import Channel
from ...model.outliers import Outliers
from ...model.reasons import Doubt
from ...model.setup import Setup
from ..chance import MARGIN
from ..inference.choice import Moves, choose_model, simplified
from ..inference.doubts import link_doubt
from ..inference.lines_of_sight import led_by_lines_of_sight, led_by_paths, lines_of_sight
from ..inference.path_model import FINE, NO_STEP, ROUGH, Effort, ModelFit
from ..inference.pruning import LinearisedFit
from ..moves.echoes import CloseEcho, MoreEchoes
from ..moves.effects import EffectMoves
from ..moves.measured_gains import MEASURED
from ..moves.motion import Motion, mistaken_for_ris
from ..moves.relocation import relocations
from ..moves.straight_paths import unheard_ris
from ..objections import shows_two_paths
from ..packets.outliers import settled_outliers, trimmed
from ..search.diagnosis import detection_threshold
from ..search.phase_reference import phase_reference
from ..search.two_paths import maximise_two_paths
from ..signal.effect_traits import declares_drift, traits_of
from ..signal.rays import Ray, RayKind, RayTable, lobes_apart
from ..signal.samples import whitened
from ..slips import implausible_echoes, slip_doubt
from .candidates import candidate_of, echoes_of, fitted_effects, rays_of
from .starts import first_fits, start_of
from .steadying import steadied, undone

_MAX_STARTS, _MAX_CANDIDATES = 12, 256
_SLIGHT = 1.5
"""A diffuse level up to this has no profile that could be told from noise."""
_PROFILE_ROUNDS, _SHORT = 2, Effort(1.0, 2)
"""The profile and the lines of sight at its onset depend on each other."""


def is_two_plane_paths(link: Link, candidate: ChannelEstimate) -> bool:
    """Whether this is the paper's problem, for which there is a faster fit."""
    setup = link.setup
    is_ideal = not (
        setup.effects
        or candidate.effects
        or setup.gaps is not None
        or np.any(setup.ris_scattering)
        or (setup.corrections and setup.corrections.misfit)
    )
    is_plane = not (candidate.other_paths or candidate.ue_range or candidate.moves) and candidate.has_directions
    return shows_two_paths(setup) and is_ideal and is_plane and bool(candidate.direct_found or candidate.direct_delay)


def is_screened(family: Sequence[Effect], setup: Setup) -> bool:
    """Whether the faster fit of two plane paths tells when one of these rival effects matters.

    It has a score for a drift, curvature and squint. A receiver's timing, gains and filter change both paths alike, so
    they can move a fix only by leaving a misfit.
    """
    changes = traits_of(family[0], setup).changes
    return changes <= {"transmissions", *MEASURED} or (
        changes <= {"wavefront", "frequencies"} and not any(traits_of(own, setup).unknowns for own in family)
    )


def refine_paths(
    link: Link,
    candidates: Sequence[ChannelEstimate],
    *,
    try_effects: Sequence[Sequence[Effect]] = (),
    max_echoes: int = 0,
    moves: Sequence[Moves] = (),
    max_iterations: int = 30,
    leave_out: bool = False,
) -> list[ChannelEstimate]:
    """Maximum likelihood from the `candidates`, under the declared effects, with their information. Best first.

    Args:
        try_effects: Families of rival effects. One of each is kept if the samples ask for it.
        max_echoes: The most rays that a hop may have, where echoes are to be fitted.
            With echoes or effects, each ray is also given a Doppler shift if it shows one.
        moves: Further moves for the choice of model.
        leave_out: Whether to leave out packets, subcarriers and RF chains that do not belong, as `outliers`.
    """
    setup, has_moves = link.setup, bool(try_effects or max_echoes or moves)
    is_fast, may_align = is_two_plane_paths(link, candidates[0]), bool(try_effects or leave_out or setup.effects)
    starts = [candidate.vector[Channel.TWO_PATHS] for candidate in candidates] if is_fast else []
    if is_fast and (candidates[0].information is None or not has_moves):
        candidates = maximise_two_paths(whitened(link), starts, max_iterations)
    is_clear = is_fast and not candidates[0].doubt and candidates[0].direct_found and candidates[0].reflected_found
    aligned = steadied(link) if may_align and not is_clear else None
    even, measured = (aligned.link, aligned.measured) if aligned else (link, {})
    if is_fast:
        if aligned:
            candidates = maximise_two_paths(whitened(even), starts, max_iterations)
        best = candidates[0]
        # Echoes would only mimic a slip, at great cost.
        if (
            has_moves
            and (best.doubt or not best.reflected_found)
            and not setup.corrections
            and (slip := _slip(even, best, try_effects))
        ):
            return [attrs.evolve(candidate, doubt=slip) for candidate in candidates]
        # Waves that leave no misfit show only to a localizer, which knows their curvature.
        is_unscreened = not all(is_screened(family, setup) for family in try_effects)
        steady = phase_reference(even, best) if try_effects else None
        if not (moves or is_unscreened or steady or aligned or (has_moves and best.doubt is Doubt.MISFIT)):
            return list(candidates)
        # A drift has pulled the fit aside, so the paths are taken from where it is removed.
        candidates = [attrs.evolve(steady.candidates[0] if steady else best, direct_found=True, reflected_found=True)]
        may_drift = True
    else:
        is_open = bool(try_effects) and not declares_drift(setup)
        steady = phase_reference(even, None) if is_open else None
        may_drift = bool(steady or (is_open and candidates[0].moves))

    @lru_cache(maxsize=1)
    def started(outliers: Outliers) -> ModelFit:
        own = trimmed(link, outliers)
        if may_drift and not measured:
            return start_of(own, candidates[0]).fit(NO_STEP).in_new_noise()
        return min(first_fits(own, candidates[:_MAX_STARTS], measured, try_effects), key=lambda fit: fit.cost)

    def in_step(outliers: Outliers) -> ModelFit:
        """A first fit that follows any drift. One that does not misses every packet, so that none stands out."""
        if measured or not steady:
            return started(outliers)
        drift = {"transmissions": np.exp(1j * steady.phases)}
        return first_fits(trimmed(link, outliers), candidates[:1], drift, try_effects)[0]

    def fitted(outliers: Outliers) -> ModelFit:
        if has_moves:
            return chosen(started(outliers), try_effects, max_echoes, moves)
        effort = FINE._replace(iterations=max_iterations)
        return started(outliers).model.fit(effort).in_new_noise(effort)

    if leave_out:
        # Echoes and effects would mimic an outlier, so those that a first fit shows go first.
        outliers = settled_outliers(link, aligned.outliers if aligned else Outliers(), in_step)[1]
        fit, outliers = settled_outliers(link, outliers, fitted)
    else:
        fit = fitted(outliers := Outliers())
    found = _judged(even, fit, candidates, names_causes=has_moves, has_no_slip=is_fast)
    return [attrs.evolve(own, outliers=outliers) for own in found] if outliers else found


def _slip(link: Link, best: ChannelEstimate, try_effects: Sequence[Sequence[Effect]]) -> str:
    """`slip_doubt`, unless the chains' delays explain it. A late chain looks weak at the others' delay."""
    of_delays = [own for own in try_effects if traits_of(own[0], link.setup).changes == {"chain_delays"}]
    if not ((slip := slip_doubt(link)) and of_delays and best.direct_found and whitened(link).rank > 1):
        return slip
    fit = chosen(start_of(link, best).fit(NO_STEP).in_new_noise(), of_delays, 0, [])
    return slip_doubt(undone(link, fit.detail.factors)) if fit.model.effects else slip


def _judged(
    link: Link, fit: ModelFit, given: Sequence[ChannelEstimate], *, names_causes: bool, has_no_slip: bool
) -> list[ChannelEstimate]:
    """A fit's candidates with any doubt. Only a stage that tried richer models `names_causes`, slips among them."""
    if (heard := without_unheard(fit)) is None:
        if names_causes and (slip := slip_doubt(link)):
            raise EstimationError(f"{slip}; as it stands, no path stands out from the noise")
        nothing: dict[str, Any] = {"other_riss": (), "arrival_cosines": None, "ue_range": None}
        nothing |= {"direct_ue_cosines": None, "reflected_ue_cosines": None}
        return [
            attrs.evolve(given[0], direct_found=False, reflected_found=False, information=np.zeros((8, 8)), **nothing)
        ]
    found = _candidates(in_diffuse_power(heard), [rays_of(own, with_echoes=False) for own in given])
    best, setup = found[0], link.setup
    doubt = best.doubt if names_causes else plain_doubt(best.doubt)
    is_rich = best.other_paths or len(best.effects) > len(setup.effects) or _may_hide_a_slip(setup)
    if (
        names_causes
        and not has_no_slip
        and (doubt or is_rich)
        and not (setup.corrections or np.any(setup.all_scattering))
    ):
        doubt = slip_doubt(link) or doubt
    doubt = doubt or implausible_echoes(link, best) or ("" if _holds_any(fit, given) else Doubt.OFF_PEAK)
    return found if doubt == best.doubt else [attrs.evolve(own, doubt=doubt) for own in found]


def _may_hide_a_slip(setup: Setup) -> bool:
    """Declared errors in the RIS's cells can fit any gains over the packets, even those of the wrong profiles."""
    return any(traits_of(own, setup).changes & {"elements", "profiles"} for own in setup.effects)


def chosen(fit: ModelFit, try_effects: Sequence[Sequence[Effect]], max_echoes: int, moves: Sequence[Moves]) -> ModelFit:
    """The choice of model among these effects, echoes, Doppler shifts and further moves."""
    setup, possible = fit.model.setup, [*fit.model.effects.values(), *(family[0] for family in try_effects)]
    may_drift = any("transmissions" in traits_of(own, setup).changes for own in possible)
    # One oscillator cannot stand in for the shifts of a UE's direct paths to several BSs.
    motion = Motion(not may_drift or len({link.pair[0] for link in fit.model.links}) > 1)
    thorough: list[Moves] = [EffectMoves(try_effects), *[motion] * bool(try_effects or max_echoes), *moves]
    if not max_echoes:
        return choose_model(fit, [], thorough)
    quick: list[Moves] = [MoreEchoes(max_echoes), mistaken_for_ris]
    if fit.model.scene is None:
        # Where beams sweep, static echoes can stand in for a RIS's path, so it must be on offer whenever they are.
        (quick if setup.antennas.sweep else thorough).append(unheard_ris)
    return choose_model(fit, quick, [*thorough, relocations, CloseEcho(max_echoes)])


def _holds_any(fit: ModelFit, given: Sequence[ChannelEstimate]) -> bool:
    """Whether any path that was given lies within a main lobe of a fitted one. The search is the estimator's job."""
    point, samples = fit.points[0], fit.model.links[0].samples
    fitted, riss = point.rays.path_places(point.pairs), point.rays.riss[point.pairs.arriving]
    for candidate in given:
        rays, shown = rays_of(candidate), slice(0 if candidate.has_directions else Ray.DELAY, None)
        for place, ris in zip(rays.path_places(pairs := rays.pairs()), rays.riss[pairs.arriving], strict=True):
            if (lobes_apart(samples, ris, place, fitted[riss == ris])[:, shown].max(1) < 1).any():
                return True
    return False


def plain_doubt(doubt: str) -> str:
    """A stage that has tried no richer model cannot tell the causes of a misfit apart."""
    causes = Doubt.ECHOES, Doubt.OSCILLATORS, Doubt.BS_RESPONSE, Doubt.RIS_RESPONSE
    return Doubt.MISFIT if doubt in causes else doubt


def without_unheard(fit: ModelFit) -> ModelFit | None:
    """Without the hops whose rays cannot be told from noise; None if that is all of them."""
    point, samples = fit.points[0], fit.model.links[0].samples
    rays, nats = point.rays, LinearisedFit(point, others_move=False).losses()
    is_heard = np.zeros(len(nats), bool)
    for ris in set(rays.riss.tolist()):
        own = rays.riss == ris
        needed = detection_threshold(samples, reflected=bool((rays.kinds[own] != RayKind.STATIC).any()))
        is_heard[own] = nats[own & ~rays.is_reference].max() > needed or own.sum() > 2
    if is_heard.all() or not is_heard.any():
        return fit if is_heard.all() else None
    return fit.model.with_link(0, rays.take(is_heard)).fit(ROUGH).in_new_noise(FINE)


def in_diffuse_power(fit: ModelFit) -> ModelFit:
    """Fitted in the profile of the diffuse power behind the lines of sight, where any is left among echoes."""
    for _ in range(_PROFILE_ROUNDS):
        if fit.model.scene is None and (rays := led_by_lines_of_sight(fit)) is not fit.points[0].rays:
            fit = fit.model.with_link(0, rays).fit(ROUGH)
        links = [link for link in fit.model.links if link.rays.has_echoes and link.samples.pilots.are_separable]
        if fit.model.must_stop or not any(
            link.noise and (link.noise.profiled or link.noise.levels.max() > _SLIGHT) for link in links
        ):
            break
        fit = simplified(fit.in_new_noise(_SHORT, profiled=True), by_strongest=False)
    return fit


def _candidates(fit: ModelFit, given: Sequence[RayTable]) -> list[ChannelEstimate]:
    """For each likely choice of all lines of sight."""
    combinations: list[tuple[float, tuple]] = [(0.0, ())]
    for options in lines_of_sight(fit, given).values():
        combinations = [(cost + own.cost, (*chosen, own)) for (cost, chosen), own in product(combinations, options)]
        combinations = sorted(combinations, key=lambda combination: combination[0])[:_MAX_CANDIDATES]
    point, least, echoes = fit.points[0], combinations[0][0], {}
    shared = {"doubt": link_doubt(fit, 0), "effects": fitted_effects(fit.model)}
    found = []
    for cost, choices in combinations:
        if cost < least + 3 * MARGIN:
            pairs = [own.pair for own in choices]
            if (key := tuple(np.ravel(pairs))) not in echoes:
                echoes[key] = echoes_of(point, led_by_paths(point.rays, pairs))
            found.append(candidate_of(choices, echoes[key], log_likelihood=least - cost, **shared))
    return found
