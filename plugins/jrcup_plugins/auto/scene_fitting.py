"""The whole scene against the samples of all links, under the model that each link's refiner chose.

The scene ties the lines of sight together, and says how curved each wave is. So it can choose among scenes that the
paths alone leave alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from jrcup_framework import Capture, ChannelEstimate, Doubt, Effect, Fix, LinkEstimate, Parameters, Setup
from jrcup_framework.model import Array, Channel, LinkMap, Ray, wrap
from jrcup_framework.toolkit import (
    FINE,
    MARGIN,
    ROUGH,
    DopplerAxis,
    Hypothesis,
    LinkRays,
    ModelFit,
    PathModel,
    Placement,
    RayKind,
    RayTable,
    SceneProblem,
    channel_evidence,
    conclude,
    distinct,
    echoes_of,
    effects_of,
    factors_under,
    fitted_effects,
    heard_paths,
    in_own_noise,
    is_out_of_time,
    labelled,
    linearised,
    link_doubt,
    link_note,
    measured_among_echoes,
    paths_of,
    periods_and_lobes,
    rays_of,
    solve,
    traits_of,
    ue_velocities,
    undetermined,
    weigh,
    whitened,
    with_echoes_curved,
)

_MAX_SCENES = 24
"""So many scenes are fitted."""
_SAME_PHASE = 1e-9
"""In rad: only rounding."""


class _Start(NamedTuple):
    scene: Parameters
    candidates: tuple[ChannelEstimate, ...]
    """For each link, the one that this scene rests on."""
    penalty: float
    """The nats against those being the lines of sight among the echoes, which the samples do not show."""


def fit_scene(curved: Sequence[Effect], capture: Capture, estimates: Sequence[LinkEstimate], placed: Placement) -> Fix:
    """Maximum likelihood from the scenes that were `placed`, if the samples can tell more than the paths have.

    The `curved` waves are allowed for where plane ones would leave the scene open. The fix's `refitted` hold the paths.
    """
    assert placed.problem is not None
    setup, pairs = capture.setup, sorted(link.pair for link in placed.problem.links)
    heard = [link for pair in pairs for link in estimates if (link.bs_index, link.ue_index) == pair]
    needs_curvature = bool(undetermined(setup, heard_paths(setup, placed.problem.links)))
    if not _samples_tell_more(setup, [link.candidates[0] for link in heard], needs_curvature=needs_curvature):
        return placed.fix
    starts = _starts(capture, heard, placed)
    effects, values = effects_of(starts[0].candidates, setup)
    if needs_curvature and not any("wavefront" in traits_of(effect, setup).changes for effect in effects.values()):
        effects = labelled([*effects.values(), *curved], ())
    links = [LinkRays.in_white_noise(whitened(capture.link(*pair)), RayTable.empty()) for pair in pairs]
    model = _started(PathModel(links, effects, values), starts[0], None)
    fits = _all_fitted(in_own_noise(model, anew=["transmissions"] if len(pairs) > 1 else []), starts[0], starts)
    best, start = fits[0]
    is_diffuse = any(link.noise and link.rays.has_echoes and link.noise.is_diffuse for link in best.model.links)
    if start is not starts[0] or is_diffuse:
        fits = _all_fitted(best.reestimate_noise(FINE, profiled=is_diffuse), start, starts)
    return _as_fix(capture, estimates, fits)


def _samples_tell_more(setup: Setup, best: Sequence[ChannelEstimate], *, needs_curvature: bool) -> bool:
    """Whether the links' own fits have left out anything that a scene knows of."""
    if is_out_of_time() or any(candidate.doubt in (Doubt.OFF_PEAK, Doubt.UNEXPLAINED) for candidate in best):
        return False
    changes = {
        name
        for candidate in best
        for effect in candidate.effects
        for name in traits_of(effect.with_values(None), setup).changes
    }
    depends_on_geometry = bool(changes & {"wavefront", "frequencies", "patterns", "scattering"}) or bool(
        np.any(setup.all_scattering)
    )
    is_shared = len(best) > 1 and bool(changes - {"transmissions", "packet_gains", "packet_delays"})
    may_show_velocity = setup.bs_count + setup.ris_count > 3 and any(candidate.moves for candidate in best)
    return needs_curvature or depends_on_geometry or is_shared or may_show_velocity


def _all_fitted(fit: ModelFit, began_at: _Start, starts: Sequence[_Start]) -> list[tuple[ModelFit, _Start]]:
    """Every start in the model and the noise of this fit. Best first."""
    fits = [(fit.further(FINE), began_at)]
    for start in (start for start in starts if start is not began_at and not is_out_of_time()):
        limit = min(other.cost for other, _ in fits) + 2 * MARGIN
        fits.append((_started(fit.model, start, began_at).fit(FINE._replace(tolerance=ROUGH.tolerance), limit), start))
    return sorted(fits, key=lambda pair: pair[0].cost + pair[1].penalty)


def _starts(capture: Capture, estimates: Sequence[LinkEstimate], placed: Placement) -> list[_Start]:
    assert placed.problem is not None
    setup, starts = capture.setup, []
    hypotheses = distinct(sorted(placed.hypotheses, key=lambda hypothesis: hypothesis.cost), 3 * MARGIN)[:_MAX_SCENES]
    for scene in (hypothesis.scene for hypothesis in hypotheses):
        candidates, penalty = [], 0.0
        for estimate in estimates:
            pair, options = (estimate.bs_index, estimate.ue_index), estimate.candidates
            channels = _channels(scene, capture, pair)

            def lobes_off(option: ChannelEstimate) -> float:
                periods, lobes = periods_and_lobes(setup, pair[1], option)  # noqa: B023
                return float(np.sum((wrap(option.vector - channels[option.entries], periods) / lobes) ** 2))  # noqa: B023

            candidates.append(min(options, key=lobes_off) if options[0].other_paths else options[0])
            penalty += options[0].log_likelihood - candidates[-1].log_likelihood
        starts.append(_Start(setup.parameters.at(scene.vector), tuple(candidates), penalty))
    return starts


def _channels(scene: Parameters, capture: Capture | PathModel, pair: tuple[int, int]) -> Array:
    """(R, 14) of one link."""
    setup = capture.setup
    return LinkMap(setup, [(*pair, ris) for ris in range(setup.face_count)]).geometry(scene, curved=True).parameters


def _started(model: PathModel, start: _Start, previous: _Start | None) -> PathModel:
    """The model at another start than its `own`. A link whose candidate is the same keeps its rays."""
    tables = []
    for index, (link, candidate) in enumerate(zip(model.links, start.candidates, strict=True)):
        rays = link.rays
        if not (previous and previous.candidates[index] is candidate):
            rays = rays_of(candidate)
            if model.effects and len(model.links) > 1 and any(other.moves for other in start.candidates):
                rays = _with_own_drift(rays, candidate, model, link.pair)
        channels, held = _channels(start.scene, model, link.pair), rays.channels(model.setup)
        # The echoes follow only the change of a line of sight to another copy of itself, or within its lobe.
        periods = np.array([alone.periods[link.pair[1]] for alone in model.setup.by_ris])
        two_paths = channels[:, Channel.TWO_PATHS]
        two_paths += wrap(held[:, Channel.TWO_PATHS] - two_paths, periods)
        tables.append(with_echoes_curved(link.samples, rays.at_channels(channels)))
    return attrs.evolve(model.with_rays(*tables), scene=start.scene)


def _with_own_drift(rays: RayTable, candidate: ChannelEstimate, model: PathModel, pair: tuple[int, int]) -> RayTable:
    """A link's shifts count from the drift that it was fitted under. Here they count from the model's."""
    setup, places = model.setup, rays.places.copy()
    drift = factors_under(labelled(candidate.effects, ()), {}, setup).transmissions[pair]
    turns = drift * model.factors.transmissions[pair].conj()
    if np.ptp(np.angle(turns)) > _SAME_PHASE:
        places[rays.kinds != RayKind.OUTBOUND, Ray.DOPPLER] += DopplerAxis(setup).peaks(1e3 * turns)[0].place[0]
    return rays._replace(places=places)


def _as_fix(capture: Capture, estimates: Sequence[LinkEstimate], fits: list[tuple[ModelFit, _Start]]) -> Fix:
    setup, best, doubts, refitted = capture.setup, fits[0][0], [], {}
    for index, (link, point) in enumerate(zip(best.model.links, best.points, strict=True)):
        straight = point.pairs.take(point.rays.is_straight(point.pairs))
        candidate = ChannelEstimate(
            paths=[*paths_of(point, straight, line_of_sight=True), *echoes_of(point, point.rays)],
            effects=fitted_effects(best.model),
            outliers=next(estimate for estimate in estimates if (estimate.bs_index, estimate.ue_index) == link.pair)
            .candidates[0]
            .outliers,
        )
        doubt = link_doubt(best, index, tried_curved_waves=True)
        refitted[link.pair] = [candidate.replace(doubt=doubt)]
        if doubt:
            doubts.append(link_note(setup, link.pair, doubt) if len(best.points) > 1 else doubt)
    links = [(*link.pair, ris) for link in best.model.links for ris in range(setup.face_count)]
    among_echoes = any(point.rays.has_echoes for point in best.points) and not setup.monostatic
    hypotheses, first_doubt = list[Hypothesis](), doubts[0] if doubts else ""
    for fit, start in fits:
        if fit.cost + start.penalty < best.cost + fits[0][1].penalty + 3 * MARGIN:
            assert fit.model.scene is not None
            measured = measured_among_echoes(fit)
            evidence = channel_evidence(setup, links, measured, doubt=first_doubt, among_echoes=among_echoes)
            problem = SceneProblem(setup, [evidence])
            here = linearised([problem.paths], problem.scene(fit.model.scene.vector))
            cost = fit.fit.cost + start.penalty - here.misfit / 2
            hypotheses.append(weigh(problem, solve(problem.factors, here.scene), cost))
    least = min(hypothesis.penalty for hypothesis in hypotheses)
    fix = conclude(
        hypotheses[0].problem, [hypothesis._replace(penalty=hypothesis.penalty - least) for hypothesis in hypotheses]
    )
    kept = [
        attrs.evolve(estimate, candidates=refitted.get((estimate.bs_index, estimate.ue_index), estimate.candidates))
        for estimate in estimates
    ]
    return attrs.evolve(_with_velocities(fix, [fit for fit, _ in fits]), refitted=kept)


def _with_velocities(fix: Fix, fits: Sequence[ModelFit]) -> Fix:
    """From the fit that the solution came from, if anything moves in it."""
    if (solution := fix.solution) is None or not any(link.rays.has_doppler.any() for link in fits[0].model.links):
        return fix
    assert solution.covariance is not None
    fit = min(fits, key=lambda option: np.nansum(abs(option.fit.parameters["ue_positions"] - solution.ue_positions)))
    velocities, covariances = ue_velocities(fit, solution.covariance)
    if np.isnan(velocities).all():
        return fix
    return attrs.evolve(
        fix, solution=attrs.evolve(solution, ue_velocities=velocities, ue_velocity_covariances=covariances)
    )
