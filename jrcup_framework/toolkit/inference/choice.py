"""The choice of model: one loop over *moves*, and one rule.

A move is a change to the model, such as one more echo, one less, or an effect. Each comes with a cheap score, and only
those that promise to pay are fitted. The rule keeps a move if it lowers the cost plus the model's *price*. The price is
what chance alone would gain, in nats, from that many parameters at the best of that many places.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ..chance import FALSE_ALARM, LENIENT_ALARM, MARGIN, best_of_places, noise_ceiling
from ..signal.effect_traits import traits_of
from ..signal.rays import Ray, RayKind, RayTable, lobes_apart
from .noise import LinkNoise
from .path_model import FINE, NO_STEP, ROUGH, Effort, LinkRays, ModelFit, PathModel
from .pruning import led_by_strongest, without_needless
from .sharing import shared_rows

_PROGRESS, _PATIENCE = 4.0, 6
"""The factor by which the power that a model leaves must fall within so many moves. Else the rest is diffuse."""
_WITHOUT_PARAMETERS = 4.0
"""The price of an effect without parameters.

Let D be the nats by which it changes the signal. Where it is absent, its gain is normal with mean −D and variance 2D.
So it passes at most one time in 400, which is at D = 4.
"""
_ALONGSIDE = -2.0
"""Each further such effect lowers the price. Curvature and squint occur together in real waves, and the position can
absorb most of what either does. So they are kept unless the samples contradict them."""
_PLACES_IN_A_LOBE = 3
"""Along each axis: the independent places within the main lobe of a line of sight."""


class Move(NamedTuple):
    """A change to a model that may be worth a fit."""

    name: Hashable
    """Each name is tried once in a search. To allow another try, put the state that has changed into the name."""
    score: float
    """The nats that it is expected to gain beyond its price. A move is tried only if that is above 0."""
    model: PathModel
    effort: Effort = ROUGH


Moves = Callable[[ModelFit], Iterable[Move]]
"""Offers moves from a fit."""


def choose_model(start: ModelFit, quick: Sequence[Moves], thorough: Sequence[Moves] = ()) -> ModelFit:
    """Keeps moves while any lowers the cost plus the price. After each, the noise is estimated anew.

    Every link must have an estimate of its noise, from `in_new_noise`. The `thorough` moves are dearer to score. They
    are scored at the start, while effects are on offer, where no `quick` move is kept, and each time that all
    diffuse power has fallen by `_PROGRESS` squared.

    The search also ends after `_PATIENCE` moves that have not lowered some diffuse part of the residual by `_PROGRESS`,
    or twice as many for a part near the noise. What is left then counts as noise, so a higher SNR changes nothing.
    """
    fit, tried, is_settled, is_due = start, set[Hashable](), False, True
    reached = looked_at = _leftover(fit)[0]
    idle_moves = np.zeros(len(reached))
    while idle_moves.max() < _PATIENCE:
        sources = [*quick, *thorough] if is_due or is_settled else quick
        offers = [move for moves in sources for move in moves(fit) if move.score > 0 and move.name not in tried]
        better = _first_better(fit, offers, tried)
        if better is None:
            is_clean = all(link.noise and (link.noise.levels == 1).all() for link in fit.model.links)
            if is_settled or (is_due and is_clean and fit.fit.converged):
                return fit if is_settled else simplified(fit.further(FINE))
            fit, is_settled = simplified(fit.further(FINE)).in_new_noise(), True
            continue
        # One effect may have hidden another, and one that was outbid must be seen again before echoes mimic it.
        models = [better.model, *(move.model for move in offers if move.name not in tried)]
        is_due = any(model.effects != fit.model.effects for model in models)
        fit, is_settled = better.in_new_noise(), False
        left, is_diffuse = _leftover(fit)
        has_progressed = left * _PROGRESS < reached
        # A part that holds only noise cannot progress, and so counts only while no part does.
        idle_moves = np.where(
            has_progressed | (~is_diffuse & has_progressed.any()), 0, idle_moves + np.where(is_diffuse, 1, 0.5)
        )
        reached = np.where(has_progressed, left, reached)
        if is_due := is_due or bool((left * _PROGRESS**2 < looked_at)[is_diffuse].all() and is_diffuse.any()):
            looked_at = left
    return simplified(fit.further(ROUGH))


def _leftover(fit: ModelFit) -> tuple[Array, Array]:
    """For each part of each link's residual: its power, and whether that is far above the noise."""
    noises = [link.noise for link in fit.model.links if link.noise]
    return np.concatenate([own.totals for own in noises]), np.concatenate([own.levels for own in noises]) > _PROGRESS


def _first_better(fit: ModelFit, offers: Sequence[Move], tried: set[Hashable]) -> ModelFit | None:
    # The best value for its price comes first. Else echoes, which can mimic any effect, would take its place.
    outlays = np.array([price(move.model) for move in offers]) - (price(fit.model) if offers else 0)
    values = [move.score / max(own, MARGIN) if own > 0 else np.inf for move, own in zip(offers, outlays, strict=True)]
    for number in sorted(range(len(offers)), key=lambda number: (-values[number], -offers[number].score)):
        move, outlay = offers[number], outlays[number]
        tried.add(move.name)
        # Dropping the echoes that a move makes needless may still pay for it.
        limit = fit.cost - outlay + 2 * MARGIN
        trial = move.model.fit(move.effort, limit)
        if trial.cost < limit and is_better(trial := simplified(trial), fit):
            return trial
    return None


def is_better(trial: ModelFit, fit: ModelFit) -> bool:
    """The rule, for two fits in the same noise."""
    return priced(trial) < priced(fit) - max(ROUGH.tolerance, fit.model.rounding)


def priced(fit: ModelFit) -> float:
    return fit.cost + price(fit.model)


def simplified(fit: ModelFit, *, by_strongest: bool = True) -> ModelFit:
    """After the move that drops the echoes which do not bring their price, if the rule keeps it."""
    model, is_tied = fit.model, fit.model.scene is not None
    if not any(link.rays.has_echoes for link in model.links):
        return fit
    for others_move in (True, False):
        tables = [
            without_needless(point, ray_prices(link), keep_leads=is_tied, others_move=others_move)
            for link, point in zip(model.links, fit.points, strict=True)
        ]
        if all(len(own.kinds) == len(link.rays.kinds) for own, link in zip(tables, model.links, strict=True)):
            break
        simpler = model.with_rays(tables).fit(NO_STEP)
        if not is_better(simpler, fit):
            # The linearised fit may have promised that the others can stand in for a ray, where they cannot.
            simpler = simpler.model.fit(ROUGH, priced(fit) - price(simpler.model))
        if priced(simpler) < priced(fit):
            fit = simpler
            break
    tables = [led_by_strongest(point) if by_strongest and not is_tied else point.rays for point in fit.points]
    is_same = all(own is point.rays for own, point in zip(tables, fit.points, strict=True))
    return fit if is_same else fit.model.with_rays(tables).fit(NO_STEP)


def price(model: PathModel) -> float:
    """The nats that chance would gain from the model's rays and effects."""
    prices = [ray_prices(link) for link in model.links]
    rows = np.concatenate(shared_rows(model))
    total = np.concatenate(prices)[np.unique(rows, return_index=True)[1]].sum()
    tried = [traits_of(effect, model.setup) for effect in list(model.effects.values())[len(model.setup.effects) :]]
    total += sum(noise_ceiling(own.unknowns / 2, 1) for own in tried if own.unknowns)
    if without_parameters := sum(not own.unknowns for own in tried):
        total += _WITHOUT_PARAMETERS + _ALONGSIDE * (without_parameters - 1)
        # Diffuse power is no Gaussian noise: it is made of echoes, and any change of the waves fits some of them.
        total += MARGIN * any(
            link.rays.has_echoes and link.noise and link.noise.levels.max() > _PROGRESS for link in model.links
        )
    if model.scene is None and any("wavefront" in own.changes for own in tried):
        # Without a scene, the curvatures are parameters too: a nat for each.
        total += (Ray.SIZE - Ray.PLANE.stop) * sum(link.rays.leads.sum() for link in model.links)
    return float(total)


def ray_prices(link: LinkRays) -> Array:
    """(n,) the nats that each ray must bring: what the best place takes of the noise, or of the diffuse power."""
    assert link.noise is not None
    # The same table is priced several times, and a noise is renewed after each move.
    if id(link.rays) not in (known := link.noise.priced_rays):
        known[id(link.rays)] = link.rays, _ray_prices(link.rays, link.noise)
    return known[id(link.rays)][1]


def _ray_prices(rays: RayTable, noise: LinkNoise) -> Array:
    samples = noise.residual.samples
    # A RIS's profiles tell about four directions apart for each transmission.
    at_bs, at_ris, delays = samples.rank, 4 * len(samples.ris.weights), len(samples.band.used)
    anywhere = delays * np.array([at_bs, at_bs * at_ris, at_ris])
    bs_axes = int(samples.setup.measurable[Ray.BS_COSINES].sum())
    beside = _PLACES_IN_A_LOBE ** np.array([1 + bs_axes, 3 + bs_axes, 3])
    places, kinds = rays.path_places(rays.main_pairs()), rays.kinds
    is_beside = ~rays.leads
    for ris in set(rays.riss.tolist()):
        own = rays.riss == ris
        is_beside[own] &= lobes_apart(samples, ris, places[own], places[rays.own_leads[own]]).max(1) < 1
    searched = np.where(is_beside, np.minimum(beside, anywhere)[kinds], anywhere[kinds])
    shows_in = np.where(noise.dimensions[kinds] > 0, kinds, RayKind.INBOUND)
    in_noise = (best_of_places(1, LENIENT_ALARM) + np.log(searched)) / noise.levels[shows_in]
    # A link's first echo must be beyond doubt. After it, more are likely.
    for_the_first = math.log(LENIENT_ALARM / FALSE_ALARM) * ~rays.leads / max((~rays.leads).sum(), 1)
    return (np.maximum(in_noise, np.log(noise.window[shows_in] / LENIENT_ALARM)) + for_the_first) * ~rays.is_reference
