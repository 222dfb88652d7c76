"""The whole scene against the samples of all links, with the same likelihood and the same choice of model.

The scene ties the lines of sight together, and says how curved each wave is. So it finds effects that are too slight
for a link on its own, and those can choose among scenes that plane waves leave alike.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...model.capture import Capture
from ...model.effect import Effect
from ...model.estimates import ChannelEstimate, LinkEstimate
from ...model.fields import Array
from ...model.fix import Fix
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.links import LinkMap
from ...model.parameters import Parameters
from ..chance import MARGIN
from ..geometry.evidence import Evidence
from ..geometry.geometry_fit import GeometryFit
from ..geometry.hypotheses import Hypothesis, distinct, weigh
from ..geometry.observability import unobservable
from ..inference.choice import Move, Moves, priced
from ..inference.doubts import link_doubt
from ..inference.lines_of_sight import measured_among_echoes
from ..inference.path_model import FINE, ROUGH, LinkRays, ModelFit, PathModel
from ..inference.prices import price
from ..inference.velocity import ue_velocities
from ..moves.effects import EffectMoves
from ..moves.straight_paths import unheard_direct_path
from ..search.curvature import with_echoes_curved
from ..search.shifts import strongest_shift
from ..signal.effect_traits import factors_under, labelled, traits_of
from ..signal.rays import Ray, RayKind, RayTable
from ..signal.samples import whitened
from ..slips import implausible_echoes
from .candidates import described, echoes_of, effects_of, fitted_effects, periods_and_lobes, rays_of
from .conclusion import conclude
from .placing import Placement, heard_paths
from .refining import chosen, in_diffuse_power
from .starts import in_own_noise

_MAX_SCENES, _MAX_RIVALS = 24, 4
"""So many scenes are fitted, and the best few of them may each bring in an effect."""
_SAME_PHASE = 1e-9
"""In rad: only rounding."""


class _Start(NamedTuple):
    scene: Parameters
    candidates: tuple[ChannelEstimate, ...]
    """For each link, the one that this scene rests on."""
    penalty: float
    """The nats against those being the lines of sight among the echoes, which the samples do not show."""


def fit_scene(
    capture: Capture,
    estimates: Sequence[LinkEstimate],
    placed: Placement,
    *,
    try_effects: Sequence[Sequence[Effect]] = (),
    max_echoes: int = 0,
    moves: Sequence[Moves] = (),
) -> Fix:
    """Maximum likelihood from the scenes that were `placed`. The fix's `refitted` hold the paths and the effects.

    The options are those of `refine_paths`.
    """
    assert placed.problem is not None
    setup, pairs = capture.setup, sorted({(link.bs, link.ue) for link in placed.problem.links})
    by_pair = {(own.bs_index, own.ue_index): own for own in estimates}
    starts = _starts(capture, [by_pair[pair] for pair in pairs], placed)
    effects, values = effects_of(starts[0].candidates, setup)
    changes = {name for effect in effects.values() for name in traits_of(effect, setup).changes}
    if "wavefront" not in changes and unobservable(setup, heard_paths(setup, placed.problem.links)):
        curved = [family[0] for family in try_effects if "wavefront" in traits_of(family[0], setup).changes]
        effects = labelled([*effects.values(), *curved[:1]], ())
    links = [LinkRays.in_white_noise(whitened(capture.link(*pair)), RayTable.empty()) for pair in pairs]
    model = _started(PathModel(links, effects, values), starts[0], None)
    best = in_own_noise(model, follows_drift="transmissions" in changes and len(pairs) > 1)
    moves = [unheard_direct_path, _shared_echoes, *moves]

    def all_fitted(fit: ModelFit, own: _Start) -> list[tuple[ModelFit, _Start]]:
        """Every start in the model and the noise of this fit, which began at its `own`. Best first."""
        fits = [(fit, own)]
        for start in (start for start in starts if start is not own and not fit.model.must_stop):
            limit = min(other.cost for other, _ in fits) + 2 * MARGIN
            fits.append((_started(fit.model, start, own).fit(FINE._replace(tolerance=ROUGH.tolerance), limit), start))
        return sorted(fits, key=lambda pair: priced(pair[0]) + pair[1].penalty)

    fits = all_fitted(best, starts[0])
    if "wavefront" not in changes and len(fits) > 1:
        fits = _with_likeliest_effect(fits, EffectMoves(try_effects))
    for _ in range(2):
        best, own = fits[0]
        best = best if own is starts[0] else best.in_new_noise()
        fits = all_fitted(in_diffuse_power(chosen(best, try_effects, max_echoes, moves)), own)
        if fits[0][1] is own:
            break
    return _as_fix(capture, estimates, fits)


def _starts(capture: Capture, estimates: Sequence[LinkEstimate], placed: Placement) -> list[_Start]:
    assert placed.problem is not None
    setup, starts = capture.setup, []
    hypotheses = distinct(sorted(placed.hypotheses, key=lambda own: own.cost), 3 * MARGIN)[:_MAX_SCENES]
    for scene in (own.point.scene for own in hypotheses):
        candidates, penalty = [], 0.0
        for estimate in estimates:
            pair, options = (estimate.bs_index, estimate.ue_index), estimate.candidates
            channels = _channels(scene, capture, pair)

            def lobes_off(own: ChannelEstimate) -> float:
                periods, lobes = periods_and_lobes(setup, pair[1], own)  # noqa: B023
                return float(np.sum((wrap(own.vector - channels[own.entries], periods) / lobes) ** 2))  # noqa: B023

            candidates.append(min(options, key=lobes_off) if options[0].other_paths else options[0])
            penalty += options[0].log_likelihood - candidates[-1].log_likelihood
        starts.append(_Start(setup.parameters.at(scene.vector), tuple(candidates), penalty))
    return starts


def _channels(scene: Parameters, capture: Capture | PathModel, pair: tuple[int, int]) -> Array:
    """(R, 14) of one link."""
    setup = capture.setup
    return LinkMap(setup, [(*pair, ris) for ris in range(setup.ris_count)]).geometry(scene, curved=True).parameters


def _started(model: PathModel, start: _Start, own: _Start | None) -> PathModel:
    """The model at another start than its `own`. A link whose candidate is the same keeps its rays."""
    tables = []
    for index, (link, candidate) in enumerate(zip(model.links, start.candidates, strict=True)):
        rays = link.rays
        if not (own and own.candidates[index] is candidate):
            rays = rays_of(candidate)
            if model.effects and len(model.links) > 1 and any(other.moves for other in start.candidates):
                rays = _with_own_drift(rays, candidate, model, link.pair)
        channels, held = _channels(start.scene, model, link.pair), rays.channels(model.setup)
        # The echoes follow only the change of a line of sight to another copy of itself, or within its lobe.
        periods = np.array([alone.periods[link.pair[1]] for alone in model.setup.by_ris])
        two_paths = channels[:, Channel.TWO_PATHS]
        two_paths += wrap(held[:, Channel.TWO_PATHS] - two_paths, periods)
        tables.append(with_echoes_curved(link.samples, rays.at_channels(channels)))
    return attrs.evolve(model.with_rays(tables), scene=start.scene)


def _with_own_drift(rays: RayTable, candidate: ChannelEstimate, model: PathModel, pair: tuple[int, int]) -> RayTable:
    """A link's shifts count from the drift that it was fitted under. Here they count from the model's."""
    setup, places = model.setup, rays.places.copy()
    own = factors_under(labelled(candidate.effects, ()), {}, setup).transmissions[pair]
    turns = own * model.factors.transmissions[pair].conj()
    if np.ptp(np.angle(turns)) > _SAME_PHASE:
        places[rays.kinds != RayKind.OUTBOUND, Ray.DOPPLER] += strongest_shift(setup, turns).place[0]
    return rays._replace(places=places)


def _with_likeliest_effect(fits: list[tuple[ModelFit, _Start]], moves: Moves) -> list[tuple[ModelFit, _Start]]:
    """With that scene first in which an effect promises most, as it may show in the right scene alone."""
    rivals = [pair for pair in fits[:_MAX_RIVALS] if pair[0].cost < fits[0][0].cost + 2 * MARGIN]
    if len(rivals) == 1:
        return fits
    return sorted(rivals, key=lambda pair: pair[0].cost - max([0, *(move.score for move in moves(pair[0]))]))


def _shared_echoes(fit: ModelFit) -> Iterator[Move]:
    """The move by which the UEs share the rays from a RIS to a BS."""
    if not fit.model.shares:
        model = attrs.evolve(fit.model, shares=True)
        yield Move("share", price(fit.model) - price(model), model)


def _as_fix(capture: Capture, estimates: Sequence[LinkEstimate], fits: list[tuple[ModelFit, _Start]]) -> Fix:
    setup, best, evidence, refitted = capture.setup, fits[0][0], [], {}
    for index, (link, point) in enumerate(zip(best.model.links, best.points, strict=True)):
        straight = point.pairs.take(point.rays.is_straight(point.pairs))
        candidate = ChannelEstimate.from_paths(
            described(point, straight, line_of_sight=True),
            other_paths=echoes_of(point, point.rays),
            has_directions=bool(setup.measurable[Ray.BS_COSINES].any()),
            effects=fitted_effects(best.model),
            outliers=next(own for own in estimates if (own.bs_index, own.ue_index) == link.pair).candidates[0].outliers,
        )
        doubt = link_doubt(best, index) or implausible_echoes(capture.link(*link.pair), candidate)
        refitted[link.pair] = [attrs.evolve(candidate, doubt=doubt)]
        unit = np.eye(setup.channel_size)[None]
        evidence += [
            Evidence(
                *link.pair,
                unit[:, 0],
                unit,
                np.zeros(1),
                bool(link.heard[0]) and not ris,
                bool(is_heard),
                doubt,
                ris=ris,
            )
            for ris, is_heard in enumerate(link.heard[1:])
        ]
    problem, hypotheses = GeometryFit(setup, evidence), list[Hypothesis]()
    for fit, start in fits:
        if priced(fit) + start.penalty < priced(best) + 3 * MARGIN:
            assert fit.model.scene is not None
            measured = measured_among_echoes(fit)
            here = problem.at(problem.scene(fit.model.scene.vector), measured)
            cost = fit.fit.cost + price(fit.model) + start.penalty - here.misfit / 2
            hypotheses.append(weigh(problem, problem.descend(here, measured), measured, cost))
    least = min(own.penalty for own in hypotheses)
    fix = conclude(problem, [own._replace(penalty=own.penalty - least) for own in hypotheses])
    kept = [
        attrs.evolve(own, candidates=refitted.get((own.bs_index, own.ue_index), own.candidates)) for own in estimates
    ]
    return attrs.evolve(_with_velocities(fix, [fit for fit, _ in fits]), refitted=kept)


def _with_velocities(fix: Fix, fits: Sequence[ModelFit]) -> Fix:
    """From the fit that the solution came from, if anything moves in it."""
    if (solution := fix.solution) is None or not any(link.rays.moves.any() for link in fits[0].model.links):
        return fix
    assert solution.covariance is not None
    fit = min(fits, key=lambda own: np.nansum(abs(own.fit.parameters["ue_positions"] - solution.ue_positions)))
    velocities, covariances = ue_velocities(fit, solution.covariance)
    if np.isnan(velocities).all():
        return fix
    return attrs.evolve(
        fix, solution=attrs.evolve(solution, ue_velocities=velocities, ue_velocity_covariances=covariances)
    )
