"""The choice of model: one loop over *moves*, and one rule.

A move is a change to the model, such as more echoes or an effect. The rule keeps one if it lowers the cost plus the
model's *penalty*, which is what chance alone would gain from its parameters. No move knows of any other. Where two
causes explain the same part of the samples, each is followed to its end, and the ends are compared in the same noise.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.reasons import Doubt
from ..chance import AMBIGUITY_MARGIN, MARGIN
from ..deadline import is_out_of_time
from ..likelihood.path_model import FINE, NO_STEP, ROUGH, ModelFit
from ..likelihood.pruning import led_by_strongest, without_needless
from .offers import RIVAL_SHARE, Offers
from .penalty import penalty, ray_penalties
from .progress import ALLOWANCE, Progress
from .score import Move, Moves

_SAME_PART = 0.3
"""The squared correlation from which two fits have changed the same part of the signal."""
_MAX_FORKS = 2
_UNFINISHED, _SETTLING_ROUNDS = 0.25, 4
"""A fit goes on before any move is scored, while its next step promises this share of what is left beyond the noise."""


class Selection(NamedTuple):
    """What the choice of model ends with."""

    fits: list[ModelFit]
    """The best, and then those that are nearly tied with it, all in the same noise."""
    doubt: str = ""
    """Set if the work ran out while the samples were still far from explained."""


class _Fork(NamedTuple):
    """A `rival` that was passed over at some `fit`, for the cause `instead` that gave the fit `taken`."""

    fit: ModelFit
    rival: Move
    instead: Hashable
    taken: ModelFit


def select(start: ModelFit, moves: Sequence[Moves], *, trusts_noise: bool = False) -> Selection:
    """Keeps moves while any lowers the cost plus the penalty, and while they get anywhere. See `Progress`.

    The fit is that of one link, in an estimate of its noise from `reestimate_noise`, which then follows each move.

    Args:
        trusts_noise: Whether all that the moves can find would fail `leaves_only_noise`. That test then saves asking.
    """
    first = _Walk(start, Offers(start, moves, trusts_noise=trusts_noise), Progress(start))
    fits = [first.to_its_end()]
    if first.progress.is_given_up:
        return Selection(fits, Doubt.UNEXPLAINED)
    # All rivals together may take about as much work as the first walk has.
    spare_work = first.progress.work + ALLOWANCE / 4
    for fork in first.forks:
        # Once only noise is left, another cause can win only by needing less.
        affordable = min(
            (penalty(fit.model) + AMBIGUITY_MARGIN for fit in fits if not fit.noise.is_diffuse), default=math.inf
        )
        if spare_work < 0 or penalty(fork.rival.model) > affordable:
            continue
        other = _trial(fork.fit, fork.rival)
        spare_work -= other.unknowns.work
        if len(fits) <= _MAX_FORKS and _explains_the_same(fork.fit, other, fork.taken):
            other = other.reestimate_noise()
            offers = Offers(other, moves, trusts_noise=trusts_noise, held_back=fork.instead)
            fits.append(_Walk(other, offers, progress := Progress(other, spare_work)).to_its_end(affordable))
            spare_work -= progress.work
    quietest = min(fits, key=lambda fit: float(np.log(fit.noise.totals) @ fit.noise.window))
    fits = [fit if fit is quietest else fit.model.in_noise_of(quietest.model).fit(NO_STEP) for fit in fits]
    fits.sort(key=penalised)
    return Selection([fit for fit in fits if penalised(fit) < penalised(fits[0]) + AMBIGUITY_MARGIN])


class _Walk:
    """One way from a fit to a model that no move improves."""

    def __init__(self, start: ModelFit, offers: Offers, progress: Progress) -> None:
        self._fit, self._offers, self.progress, self.forks = start, offers, progress, list[_Fork]()

    def to_its_end(self, most_penalty: float = math.inf) -> ModelFit:
        self._fit = self._settled(self._fit)
        while not self.progress.must_stop and penalty(self._fit.model) < most_penalty:
            best, rivals = self._offers.best(self._fit)
            if best is None:
                return simplified(self._fit.further(FINE))
            trial = _trial(self._fit, best.move)
            self.progress.spend(trial.unknowns.work)
            if is_better(trial, self._fit):
                self.forks += [_Fork(self._fit, rival.move, best.move.name, trial) for rival in rivals]
                self._offers.keep(best, self._fit, trial)
                self._take(trial)
            else:
                self._offers.refuse(best)
        return simplified(self._fit.further(ROUGH))

    def _take(self, better: ModelFit) -> None:
        has_grown, self._fit = (
            penalty(better.model) > penalty(self._fit.model),
            self._settled(better.reestimate_noise()),
        )
        self.progress.record(self._fit, has_grown=has_grown)

    def _settled(self, fit: ModelFit) -> ModelFit:
        """A move may lower the noise a thousandfold.

        What its fit then leaves undone must not pass for another cause.
        """
        for _ in range(_SETTLING_ROUNDS):
            if fit.fit.unfinished < max(_UNFINISHED * fit.noise.excess, ROUGH.tolerance) or self.progress.must_stop:
                break
            spent, further = fit.unknowns.work, fit.further(ROUGH)
            self.progress.spend(further.unknowns.work - spent)
            fit = simplified(further).reestimate_noise() if fit.noise.is_diffuse else simplified(further)
        return fit


def _trial(fit: ModelFit, move: Move) -> ModelFit:
    """The move's model, fitted in the noise of the fit that it was proposed from."""
    # Dropping the echoes that a move makes needless may still pay for it.
    limit = penalised(fit) - penalty(move.model) + 2 * MARGIN
    trial = move.model.fit(move.effort, limit)
    return simplified(trial) if trial.cost < limit else trial


def _explains_the_same(fit: ModelFit, other: ModelFit, taken: ModelFit) -> bool:
    """Whether two trials from one fit explain much the same part of its residual."""
    if not 0 < RIVAL_SHARE * (fit.cost - taken.cost) < fit.cost - other.cost:
        return False
    first, second = (_left(fit) - _left(trial) for trial in (other, taken))
    solve = fit.model.links[0].likelihood.weighting.solve
    shared, size = np.vdot(first, solved := solve(second)).real, np.vdot(first, solve(first)).real
    return bool(shared > 0 and shared**2 > _SAME_PART * size * np.vdot(second, solved).real)


def _left(fit: ModelFit) -> Array:
    point = fit.point
    return point.signal.samples.values - fit.model.links[0].likelihood.weighting.sent(
        point.paths.signal(point.path_weights)
    )


def is_better(trial: ModelFit, fit: ModelFit) -> bool:
    """The rule, for two fits in the same noise."""
    return penalised(trial) < penalised(fit) - max(ROUGH.tolerance, fit.model.rounding)


def penalised(fit: ModelFit) -> float:
    """The fit's cost plus its model's penalty, in nats."""
    return fit.cost + penalty(fit.model)


def simplified(fit: ModelFit, *, by_strongest: bool = True) -> ModelFit:
    """After dropping the echoes that do not bring their penalty, if the rule keeps that."""
    model = fit.model
    if is_out_of_time() or not model.rays.has_echoes:
        return fit
    for others_move in (True, False):
        rays = without_needless(fit.point, ray_penalties(model.links[0]), others_move=others_move)
        if len(rays.kinds) == len(model.rays.kinds):
            break
        simpler = model.with_rays(rays).fit(NO_STEP)
        if not is_better(simpler, fit):
            # The linearised fit may have promised that the others can stand in for a ray, where they cannot.
            simpler = simpler.model.fit(ROUGH, penalised(fit) - penalty(simpler.model))
        if penalised(simpler) < penalised(fit):
            fit = simpler
            break
    rays = led_by_strongest(fit.point) if by_strongest else fit.point.rays
    return fit if rays is fit.point.rays else fit.model.with_rays(rays).fit(NO_STEP)
