"""The one fit: Levenberg-Marquardt on any negative log-likelihood, over named parameters with their priors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model.fields import Array
from ..model.parameters import Parameters
from .algebra import energy, newton_steps
from .deadline import is_out_of_time
from .information import covariance_from_root, square_root

MAX_STRIDE = 0.4
"""In main lobes: a longer step may leave the lobe that the fit started in."""
_LEAST_DAMPING = 1e-14
_FIRST_DAMPING = 1e-7
_CORRECTIONS = 3
_WITHIN_ONE_STD = 0.5
"""The nats that a full step may still promise where the fit counts as converged."""


class Linearisation(NamedTuple):
    """A model's cost after a small step δ in the free entries: `cost − ascent · δ + δ · information · δ / 2`."""

    cost: float
    """The negative log-likelihood in nats, up to a constant, without the priors."""
    ascent: Array
    """(free entries,) the gradient of the log-likelihood."""
    information: Array
    """(free entries, free entries) the Fisher information."""
    detail: Any = None
    """Whatever else the model wants to hand back."""
    surrogate: "Model | None" = None
    """A cheap model that agrees with this one nearby, and follows a curved valley that a straight step would leave."""
    solved: Callable[[], tuple[Array, float]] | None = None
    """In place of `ascent` and `information`, for a model too large for one matrix: its step and the nats promised."""

    @classmethod
    def of_residual(cls, residual: Array, jacobian: Array, detail: Any = None) -> "Linearisation":
        """Least squares, from measured less modelled values (m,) in stds and the model's derivatives (m, n)."""
        return cls(float(residual @ residual) / 2, residual @ jacobian, jacobian.T @ jacobian, detail)


Model = Callable[[Parameters], Linearisation]


class Fit(NamedTuple):
    """Where `fit` ended. Its `cost` and `information` include the priors."""

    parameters: Parameters
    """The fitted values."""
    cost: float
    """The negative log-likelihood in nats, up to a constant."""
    ascent: Array
    """(free entries,) the gradient of the log-likelihood."""
    information: Array
    """(free entries, free entries) the Fisher information."""
    detail: Any
    """The `Linearisation.detail` of the model at these values."""
    converged: bool = False
    """False if the fit ran out of iterations, or gave up."""
    promised: float = 0.0
    """The nats that one more step would gain, if it has converged."""
    unfinished: float = 0.0
    """The nats that the next step promised, if it was stopped before."""
    solved: Callable[[], tuple[Array, float]] | None = None
    """That of the `Linearisation`."""

    @property
    def covariance(self) -> Array:
        """The covariance of `parameters.vector`: zero for known entries, and infinite where nothing is said."""
        free = self.parameters.free
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = covariance_from_root(
            square_root(self.information), self.parameters.scale[free]
        )
        return covariance


def fit(
    model: Model,
    start: Parameters,
    *,
    max_iterations: int = 50,
    tolerance: float = 1e-3,
    give_up: float = math.inf,
    widths: Array | None = None,
    stiffness: float = 0.0,
    curved_valley: bool = False,
) -> Fit:
    """Maximises the likelihood times the priors.

    Args:
        tolerance: It has converged once a step promises fewer nats than this.
        give_up: It stops once this cost is out of reach.
        widths: The main lobe's width in each free entry, or infinity. No step is longer than `MAX_STRIDE` of it.
        stiffness: The nats that a step of one width must gain, which steadies weak paths.
        curved_valley: Follow a failed step with further ones, back into the valley, before damping it.
    """

    def evaluated(parameters: Parameters) -> tuple[Fit, Model | None]:
        cost, ascent, information, detail, surrogate, solved = model(parameters)
        if parameters.has_priors:
            offset = parameters.offset(parameters.mean)[parameters.free]
            pull = parameters.prior_information @ offset
            cost, ascent = cost + float(pull @ offset) / 2, ascent - pull
            information = information + parameters.prior_information
        return Fit(parameters, cost, ascent, information, detail, solved=solved), surrogate

    def newton(point: Fit, damping: float) -> tuple[Array, float]:
        """The step, and the nats that it promises."""
        if point.solved is not None:
            (step, promised), share = point.solved(), 1 / (1 + 100 * math.sqrt(damping))
            return share * step, share * promised
        held = stiffness + brake * (damping > _LEAST_DAMPING)
        matrix = point.information if widths is None else point.information + np.diag(held / widths**2)
        step = newton_steps(matrix, point.ascent, damping)
        return step, float(step @ point.ascent) / 2

    (point, surrogate), damping, brake = evaluated(start), _LEAST_DAMPING, 0.0
    for iteration in range(max_iterations + 1):
        if not start.free.any():
            return point._replace(converged=True)
        step, promised = newton(point, damping)
        if promised < (tolerance if damping == _LEAST_DAMPING else min(tolerance, _WITHIN_ONE_STD / 10)):
            undamped = promised if damping == _LEAST_DAMPING else newton(point, _LEAST_DAMPING)[1]
            return point._replace(converged=undamped < max(tolerance, _WITHIN_ONE_STD), promised=promised)
        # Away from the peak a step may gain more than it promised, though hardly three times as much.
        if iteration == max_iterations or point.cost - 3 * promised > give_up or is_out_of_time():
            return point._replace(unfinished=promised)
        stride = 0.0 if widths is None else float(abs(step / widths).max()) / MAX_STRIDE
        if surrogate is not None and stride <= 1 and damping <= _FIRST_DAMPING:
            options: dict[str, Any] = {
                "tolerance": min(tolerance, _WITHIN_ONE_STD / 10) / 3,
                "widths": widths,
                "stiffness": stiffness,
            }
            inner = fit(
                surrogate, point.parameters, max_iterations=1 if stiffness else 12, curved_valley=True, **options
            )
            moved = inner.parameters if inner.parameters is not point.parameters else point.parameters.moved(step)
        else:
            moved = point.parameters.moved(step / max(stride, 1))
        trial, its_surrogate = evaluated(moved)
        for _ in range(_CORRECTIONS if curved_valley else 0):
            if trial.cost < point.cost:
                break
            # Only the pull that the straight step did not foresee is followed, or the fit would leave the valley again.
            foreseen = point.ascent - point.information @ step / max(stride, 1)
            back = newton(trial._replace(ascent=trial.ascent - foreseen), max(damping, _LEAST_DAMPING * 1e4))[0]
            excess, (trial, its_surrogate) = trial.cost - point.cost, evaluated(trial.parameters.moved(back))
            if not trial.cost - point.cost < excess / 4:
                break
        if trial.cost < point.cost:
            point, surrogate, damping = trial, its_surrogate, max(damping / 10, _LEAST_DAMPING)
            brake /= 4
        elif (
            widths is not None and surrogate is None and (length := float(energy(step / widths)) / max(stride, 1) ** 2)
        ):
            # The curvature that the failed step has met beyond the information, in nats for a step of one width.
            brake, damping = 2 * brake + 2 * (trial.cost - point.cost + promised) / length, max(damping * 30, 1e-7)
        else:
            # Without a valley to follow, a failed step needs real damping before it is worth another look.
            damping = max(damping * 30, _FIRST_DAMPING / 100 if curved_valley else 1e-4)
    return point
