"""From a link's candidates to the model that the samples ask for, and from that to new candidates."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.effect import Effect
from ...model.estimates import ChannelEstimate, Doubt
from ...model.layout import Channel
from ...model.setup import Setup
from ..chance import MARGIN
from ..inference.choice import Moves, choose_model, simplified
from ..inference.doubts import link_doubt
from ..inference.lines_of_sight import led_by_lines_of_sight, led_by_paths, lines_of_sight
from ..inference.path_model import FINE, NO_STEP, ROUGH, Effort, ModelFit
from ..inference.pruning import LinearisedFit
from ..moves.echoes import CloseEcho, MoreEchoes
from ..moves.effects import EffectMoves
from ..moves.relocation import relocations
from ..moves.straight_paths import unheard_ris
from ..objections import shows_two_paths
from ..search.diagnosis import detection_threshold
from ..search.phase_reference import phase_reference
from ..search.two_paths import maximise_two_paths
from ..signal.effect_traits import declares_drift, traits_of
from ..signal.rays import Ray, RayKind, RayTable, lobes_apart
from ..signal.samples import whitened
from ..slips import implausible_echoes, slip_doubt
from .candidates import candidate_of, echoes_of, fitted_effects, rays_of
from .starts import first_fits, start_of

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
        or np.any(setup.ris_scattering)
        or (setup.corrections and setup.corrections.misfit)
    )
    is_plane = not (candidate.other_paths or candidate.ue_range) and candidate.has_directions
    return shows_two_paths(setup) and is_ideal and is_plane and bool(candidate.direct_found or candidate.direct_delay)


def is_screened(effect: Effect, setup: Setup) -> bool:
    """Whether the faster fit of two plane paths has a score for this effect: a drift, curvature or squint."""
    traits = traits_of(effect, setup)
    return traits.changes == {"transmissions"} or (
        traits.changes <= {"wavefront", "frequencies"} and not traits.unknowns
    )


def refine_paths(
    link: Link,
    candidates: Sequence[ChannelEstimate],
    *,
    try_effects: Sequence[Sequence[Effect]] = (),
    max_echoes: int = 0,
    moves: Sequence[Moves] = (),
    max_iterations: int = 30,
) -> list[ChannelEstimate]:
    """Maximum likelihood from the `candidates`, under the declared effects, with their information. Best first.

    Args:
        try_effects: Families of rival effects. One of each is kept if the samples ask for it.
        max_echoes: The most rays that a hop may have, where echoes are to be fitted.
        moves: Further moves for the choice of model.
    """
    setup, has_moves = link.setup, bool(try_effects or max_echoes or moves)
    if is_fast := is_two_plane_paths(link, candidates[0]):
        if candidates[0].information is None or not has_moves:
            starts = [candidate.vector[Channel.TWO_PATHS] for candidate in candidates]
            candidates = maximise_two_paths(whitened(link), starts, max_iterations)
        best = candidates[0]
        # Echoes would only mimic a slip, at great cost.
        if (
            has_moves
            and (best.doubt or not best.reflected_found)
            and not setup.corrections
            and (slip := slip_doubt(link))
        ):
            return [attrs.evolve(candidate, doubt=slip) for candidate in candidates]
        # Waves that leave no misfit show only to a localizer, which knows their curvature.
        is_unscreened = not all(is_screened(own, setup) for family in try_effects for own in family)
        steady = phase_reference(link, best) if try_effects else None
        if not (moves or is_unscreened or steady or (has_moves and best.doubt is Doubt.MISFIT)):
            return list(candidates)
        # A drift has pulled the fit aside, so the paths are taken from where it is removed.
        candidates = [attrs.evolve(steady.candidates[0] if steady else best, direct_found=True, reflected_found=True)]
    if is_fast or (try_effects and not declares_drift(setup) and phase_reference(link, None)):
        fit = start_of(link, candidates[0]).fit(NO_STEP).in_new_noise()
    else:
        fit = min(first_fits(link, candidates[:_MAX_STARTS]), key=lambda fit: fit.cost)
    if has_moves:
        fit = chosen(fit, try_effects, max_echoes, [*moves, *[unheard_ris] * bool(max_echoes)])
    else:
        effort = FINE._replace(iterations=max_iterations)
        fit = fit.model.fit(effort).in_new_noise(effort)
    if (heard := without_unheard(fit)) is None:
        if has_moves and (slip := slip_doubt(link)):
            raise EstimationError(f"no path stands out from the noise; {slip}")
        return [
            attrs.evolve(
                candidates[0],
                direct_found=False,
                reflected_found=False,
                other_riss=(),
                arrival_cosines=None,
                ue_range=None,
                information=np.zeros((8, 8)),
            )
        ]
    found = _candidates(in_diffuse_power(heard), [rays_of(own, with_echoes=False) for own in candidates])
    doubt = found[0].doubt
    doubt = doubt if has_moves else plain_doubt(doubt)
    if (
        has_moves
        and not is_fast
        and (doubt or found[0].other_paths or _may_hide_a_slip(setup))
        and not (setup.corrections or np.any(setup.all_scattering))
    ):
        doubt = slip_doubt(link) or doubt
    doubt = doubt or implausible_echoes(link, found[0]) or ("" if _holds_any(fit, candidates) else Doubt.OFF_PEAK)
    return found if doubt == found[0].doubt else [attrs.evolve(own, doubt=doubt) for own in found]


def _may_hide_a_slip(setup: Setup) -> bool:
    """Declared errors in the RIS's cells can fit any gains over the packets, even those of the wrong profiles."""
    return any(traits_of(own, setup).changes & {"elements", "profiles"} for own in setup.effects)


def chosen(fit: ModelFit, try_effects: Sequence[Sequence[Effect]], max_echoes: int, moves: Sequence[Moves]) -> ModelFit:
    """The choice of model among these effects, echoes and further moves."""
    thorough: list[Moves] = [EffectMoves(try_effects), *moves]
    if not max_echoes:
        return choose_model(fit, [], thorough)
    return choose_model(fit, [MoreEchoes(max_echoes)], [*thorough, relocations, CloseEcho(max_echoes)])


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
