"""The choice of model: one loop over *moves*, and one rule.

A move is a change to the model, such as one more echo, one less, or an effect. Each comes with a cheap score, and only
those that promise to pay are fitted. The rule keeps a move if it lowers the cost plus the model's *price*. The price is
what chance alone would gain, in nats, from that many parameters at the best of that many places.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from ..chance import MARGIN
from .allowance import start_counting
from .path_model import FINE, NO_STEP, ROUGH, Effort, ModelFit, PathModel
from .prices import price, ray_prices
from .progress import Progress, is_much_quieter
from .pruning import led_by_strongest, without_needless


class Move(NamedTuple):
    """A change to a model that may be worth a fit."""

    name: Hashable
    """Each name is tried once in a search. To allow another try, put the state that has changed into the name.

    Moves of one name are the steps of one change, each of which includes those that score more. The change is taken as
    far as its steps score more than any other move.
    """
    score: float
    """The nats that it is expected to gain beyond its price. A move is tried only if that is above 0."""
    model: PathModel
    """The changed model, with the values that its fit starts from."""
    effort: Effort = ROUGH
    """How finely that model is fitted before it is judged."""


Moves = Callable[[ModelFit], Iterable[Move]]
"""Offers moves from a fit."""


def choose_model(start: ModelFit, quick: Sequence[Moves], thorough: Sequence[Moves] = ()) -> ModelFit:
    """Keeps moves while any lowers the cost plus the price, and until `Progress` stalls or the work is spent.

    Every link must have an estimate of its noise, from `in_new_noise`, which then follows each move. The `thorough`
    moves are dearer to score. They are scored at the start, while effects are on offer, when `Progress` asks for it,
    and before the search ends.
    """
    fit, progress, tried = start, Progress(start), set[Hashable]()
    is_thorough, is_settled = True, False
    while not (progress.has_stalled or fit.model.must_stop):
        sources = [*quick, *thorough] if is_thorough else quick
        offers = [move for moves in sources for move in moves(fit) if move.score > 0 and move.name not in tried]
        better = _first_better(fit, offers, tried)
        for link in fit.model.links:
            start_counting(link.pair)
        if better is None and is_settled:
            return fit
        if better is None and is_thorough and _leaves_only_noise(fit):
            return simplified(fit.further(FINE))
        if better is None:
            # A fit that is followed to its end may leave room for a move that this one hid.
            fit, is_thorough, is_settled = simplified(fit.further(FINE)).in_new_noise(), True, True
            continue
        # One effect may have hidden another, and one that was outbid must be seen again before echoes mimic it.
        models = [better.model, *(move.model for move in offers if move.name not in tried)]
        is_thorough = any(model.effects != fit.model.effects for model in models)
        has_grown = price(better.model) > price(fit.model)
        before, fit, is_settled = fit, better.in_new_noise(), False
        if fit.model.effects != before.model.effects and not fit.fit.converged and is_much_quieter(fit, before):
            # An effect may lower the noise a thousandfold. What its fit then leaves undone must not pass for a move.
            fit = fit.further(ROUGH).in_new_noise()
        is_thorough |= progress.record(fit, has_grown=has_grown)
    return simplified(fit.further(ROUGH))


def _leaves_only_noise(fit: ModelFit) -> bool:
    return fit.fit.converged and all(link.noise and (link.noise.levels == 1).all() for link in fit.model.links)


def _first_better(fit: ModelFit, offers: Sequence[Move], tried: set[Hashable]) -> ModelFit | None:
    """Fits the moves in the order of their scores, and gives the first fit that the rule keeps.

    An effect explains more than any one echo that mimics it, and an echo more than an effect that mimics it. So in
    this order each cause comes before what could stand in for it.
    """
    for name, steps in groupby(sorted(offers, key=lambda move: -move.score), lambda move: move.name):
        *_, move = steps
        if name in tried or fit.model.must_stop:
            continue
        tried.add(name)
        # Dropping the echoes that a move makes needless may still pay for it.
        limit = priced(fit) - price(move.model) + 2 * MARGIN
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
    if model.must_stop or not any(link.rays.has_echoes for link in model.links):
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
