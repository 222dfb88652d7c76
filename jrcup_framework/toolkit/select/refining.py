"""From a link's candidates to the model that the samples ask for, and from that to new candidates."""

from collections.abc import Mapping, Sequence
from itertools import chain, product

import numpy as np

from ...model.capture import Link
from ...model.estimates import ChannelEstimate
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Ray
from ...model.path import NO_RIS
from ...model.reasons import Doubt
from ..algebra import TINY
from ..chance import LENIENT_ALARM, MARGIN, noise_ceiling
from ..deadline import is_out_of_time
from ..likelihood.path_model import FINE, ROUGH, Effort, ModelFit
from ..likelihood.pruning import LinearisedFit
from ..objections import shows_two_paths
from ..search.first_paths import aligned_link
from ..signal.rays import RayTable
from ..signal.samples import detection_threshold, whitened
from ..two_paths.fit import maximise_two_paths
from .candidates import candidate_of, echoes_of, periods_and_lobes, place_of, rays_of, with_errors
from .doubts import link_doubt
from .effects import fitted_effects
from .lines_of_sight import led_by_first_arrivals, led_by_paths, lines_of_sight
from .path_errors import FittedPath
from .score import Moves
from .select import Selection, penalised, select, simplified
from .starts import Families, first_fits

MAX_STARTS = 12
"""So many of a link's candidates are fitted, where each needs the general likelihood."""
_MAX_CANDIDATES = 256
_SLIGHT = 1.5
"""A diffuse level up to this has no profile that could be told from noise."""
_PROFILE_ROUNDS, _SHORT = 2, Effort(1.0, 2)
"""The profile and the lines of sight at its onset depend on each other."""


def refine_paths(
    link: Link, candidates: Sequence[ChannelEstimate], *, moves: Sequence[Moves] = (), max_iterations: int = 30
) -> list[ChannelEstimate]:
    """Maximum likelihood from the `candidates`, under the declared effects, with their information. Best first.

    Args:
        moves: Each proposes changes to the model, which are kept if they gain more than chance would.
    """
    if not moves and is_two_plane_paths(link, candidates[0]):
        return maximise_two_paths(whitened(link), [candidate.vector for candidate in candidates], max_iterations)
    if not candidates[0].paths:
        return list(candidates)
    fit = first_fit(link, candidates, aligned_link(link).measured if link.setup.effects else {})
    if moves:
        return candidates_of(select(fit, moves), candidates)
    effort = FINE._replace(iterations=max_iterations)
    found = candidates_of(Selection([fit.model.fit(effort).reestimate_noise(effort)]), candidates)
    doubt = plain_doubt(found[0].doubt)
    return found if doubt == found[0].doubt else [candidate.replace(doubt=doubt) for candidate in found]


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
    return shows_two_paths(setup) and is_ideal and is_plane and candidate.direct_found and candidate.reflected_found


def first_fit(
    link: Link, candidates: Sequence[ChannelEstimate], measured: Mapping[str, Array], families: Families = ()
) -> ModelFit:
    """The best fit of the candidates' paths, in the noise that it leaves.

    The effects start from the factors that `aligned_link` has `measured`. Where no declared effect changes such a
    factor, the richest of its family among the `families` does.
    """
    return min(first_fits(link, candidates[:MAX_STARTS], measured, families), key=lambda fit: fit.cost)


def candidates_of(
    selection: Selection, given: Sequence[ChannelEstimate], *, tried_curved_waves: bool = False
) -> list[ChannelEstimate]:
    """For each likely choice of the lines of sight, best first, with any doubt. The `given` ones are tried too.

    `tried_curved_waves` says that curved waves were among the moves, so that echoes do not stand in for them.
    """
    best, *rivals = selection.fits
    if (heard := without_undetected(best)) is None:
        return [ChannelEstimate(information=np.zeros((Channel.TWO_PATHS.stop,) * 2))]
    tables = [rays_of(candidate, with_echoes=False) for candidate in given[: 3 * MAX_STARTS]]
    found = _candidates(in_diffuse_power(heard), tables, tried_curved_waves)
    doubt = found[0].doubt or selection.doubt or ("" if _holds_any(best, given) else Doubt.OFF_PEAK)
    for rival in rivals:
        other, behind = (
            _candidates(in_diffuse_power(rival), [], tried_curved_waves)[0],
            penalised(rival) - penalised(best),
        )
        if not np.array_equal(other.entries, found[0].entries):
            doubt = doubt or Doubt.RIVAL_MODELS
        elif _lies_elsewhere(best, other, found[0]):
            found.append(other.replace(log_likelihood=-behind))
    found.sort(key=lambda candidate: -candidate.log_likelihood)
    return [candidate if candidate.doubt == doubt else candidate.replace(doubt=doubt) for candidate in found]


def _lies_elsewhere(fit: ModelFit, other: ChannelEstimate, best: ChannelEstimate) -> bool:
    """Whether the best candidate's uncertainty does not cover the other's lines of sight."""
    assert best.information is not None
    periods, _ = periods_and_lobes(fit.model.setup, fit.model.links[0].pair[1], best)
    offset = wrap(other.vector - best.vector, periods)
    # A delay that all paths share moves only the clock.
    common = np.isin(best.entries[1], np.r_[Channel.DELAYS]) @ best.information
    by_clock = (common @ offset) ** 2 / (common @ np.isin(best.entries[1], np.r_[Channel.DELAYS]) + TINY)
    return bool((offset @ best.information @ offset - by_clock) / 2 > noise_ceiling(1 / 2, 1, LENIENT_ALARM))


def _holds_any(fit: ModelFit, given: Sequence[ChannelEstimate]) -> bool:
    """Whether any path that was given arrives within a main lobe of a fitted one. The search is the estimator's job."""
    point, lobes = fit.point, fit.model.links[0].samples.lobes
    fitted, riss = point.rays.path_places(point.pairs), point.rays.riss[point.pairs.arriving]
    for path in chain.from_iterable(candidate.paths for candidate in given):
        apart = lobes.apart(path.ris, place_of(path), fitted)
        # The estimator may have taken one path for another, which shows where the BS tells directions.
        same_arrival = (apart[:, Ray.AT_BS] < 1).all(1) & (path.bs_cosines is not None)
        if (same_arrival | (apart[:, Ray.DELAY : Ray.PLANE.stop] < 1).all(1) & (riss == path.ris)).any():
            return True
    return False


def plain_doubt(doubt: str) -> str:
    """A stage that has tried no richer model cannot tell the causes of a misfit apart."""
    causes = Doubt.ECHOES, Doubt.OSCILLATORS, Doubt.BS_RESPONSE, Doubt.RIS_RESPONSE
    return Doubt.MISFIT if doubt in causes else doubt


def without_undetected(fit: ModelFit) -> ModelFit | None:
    """Without the hops whose rays cannot be told from noise; None if that is all of them."""
    rays, samples = fit.point.rays, fit.model.links[0].samples
    nats, is_heard = LinearisedFit(fit.point, others_move=False).losses(), np.zeros(len(rays.kinds), bool)
    for ris in set(rays.riss.tolist()):
        rows = rays.riss == ris
        needed = detection_threshold(samples, reflected=ris != NO_RIS)
        is_heard[rows] = nats[rows & ~rays.is_reference].max() > needed or rows.sum() > 2
    if is_heard.all():
        return fit
    return fit.model.with_rays(rays.take(is_heard)).fit(ROUGH).reestimate_noise(FINE) if is_heard.any() else None


def in_diffuse_power(fit: ModelFit) -> ModelFit:
    """Fitted in the profile of the diffuse power behind the lines of sight, where any is left among echoes."""
    for _ in range(_PROFILE_ROUNDS):
        if (rays := led_by_first_arrivals(fit)) is not fit.point.rays:
            fit = fit.model.with_rays(rays).fit(ROUGH)
        has_profile = rays.has_echoes and fit.model.links[0].samples.pilots.are_separable
        if is_out_of_time() or not (has_profile and (fit.noise.profiled or fit.noise.levels.max() > _SLIGHT)):
            break
        fit = simplified(fit.reestimate_noise(_SHORT, profiled=True), by_strongest=False)
    return fit


def _candidates(fit: ModelFit, given: Sequence[RayTable], tried_curved_waves: bool) -> list[ChannelEstimate]:
    """For each likely choice of all lines of sight."""
    combinations: list[tuple[float, tuple[FittedPath, ...]]] = [(0.0, ())]
    for options in lines_of_sight(fit, given).values():
        combinations = [
            (cost + option.cost, (*chosen, option)) for (cost, chosen), option in product(combinations, options)
        ]
        combinations = sorted(combinations, key=lambda combination: combination[0])[:_MAX_CANDIDATES]
    (least, best), point = combinations[0], fit.point
    shared = {"doubt": link_doubt(fit, 0, tried_curved_waves=tried_curved_waves), "effects": fitted_effects(fit.model)}
    echoes = echoes_of(point, led_by_paths(point.rays, [choice.pair for choice in best]))
    first, *others = (
        candidate_of(choices, echoes, log_likelihood=least - cost, **shared)
        for cost, choices in combinations
        if cost < least + 3 * MARGIN
    )
    return [with_errors(first, best) if echoes else first, *others]
