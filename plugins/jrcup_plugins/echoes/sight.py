"""Which of the fitted paths is a line of sight, and how well it is known."""

from itertools import product
from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array, wrap

from ..shared.likelihood import MARGIN
from ..shared.peaks import SLACK
from .paths import Fit
from .pursuit import Pursuit

_MAX_ALIASES, _MAX_TIES = 10, 64
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""


class Sight(NamedTuple):
    """One choice of line of sight among the static paths or among the RIS paths."""

    cost: float
    """The nats against it."""
    fit: Fit
    path: int
    """Its index in the fit."""
    information: Array
    """On its three or five parameters, with all other paths unknown."""

    @property
    def place(self) -> Array:
        return self.fit.paths.places[self.path, : len(self.information)]


def _inflation(pursuit: Pursuit, index: int) -> float:
    """The factor on the noise around one path that stands for what was not fitted.

    Echoes just behind the path suggest others too close to tell from it, which leave no residual. The two
    weights were set on simulated scatterers in random rooms, for nine errors in ten to be within 3 std.
    """
    fit, model = pursuit.fit, pursuit.model
    lags = abs(wrap(fit.paths.places[:, 2] - fit.paths.places[index, 2], model.periods[2])) / model.widths[2]
    crowd = ((lags < 1) & (fit.paths.reflected == fit.paths.reflected[index])).sum() - 1
    return 1 + 8 * max(pursuit.leftover.level_near(index) - 1, 0) + 5 * crowd


def _covariance(pursuit: Pursuit, fit: Fit, factor: float) -> Array:
    """(P, 5, 5) of each path's place. No path is taken to be less certain than a beamwidth."""
    free = fit.paths.free
    widths = np.broadcast_to(pursuit.model.widths, free.shape)[free]
    scaled = fit.information * widths * widths[:, None] / factor
    scaled[np.diag_indices_from(scaled)] += 1 + 1e-12 * scaled.diagonal()
    covariance = np.zeros((free.size, free.size))
    covariance[np.outer(free, free)] = (np.linalg.inv(scaled) * widths * widths[:, None]).ravel()
    every = np.arange(len(free))
    return covariance.reshape(*free.shape, *free.shape)[every, :, every]


def _order_costs(fit: Fit, own: Array, spreads: Array, period: float) -> Array:
    """The nats against each of the paths `own` being the first, given the spreads of their delays.

    A line of sight may be weaker than an echo, though rarely by much. A path before it must be spurious, or
    so late that its delay has wrapped, and such paths are weak.
    """
    energies, gains = (
        10 * np.log10(values / values.max() + 1e-30) for values in (fit.energies[own], abs(fit.gains[own]) ** 2)
    )
    delays = fit.paths.places[own, 2]
    lead = wrap(delays[energies.argmax()] - delays, period)
    weakness = -np.maximum(energies, gains)
    costs = 0.5 * np.maximum(weakness - 10, 0) + 20 * np.maximum(lead, 0) / period - 0.2 * gains
    earlier = np.maximum(lead - lead[:, None], 0) ** 2 / (2 * (spreads**2 + spreads[:, None] ** 2))
    return costs + np.minimum(earlier, np.maximum(30 + 1.5 * (weakness[:, None] - weakness).clip(max=0), 0)).sum(1)


def sights(pursuit: Pursuit, *, reflected: bool) -> list[Sight]:
    """The plausible choices and their aliases, best first; none if no such path was fitted."""
    fit, size = pursuit.fit, 5 if reflected else 3
    own = np.flatnonzero(fit.paths.reflected == reflected)
    if not len(own):
        return []
    own = own[fit.strengths[own] >= min(10 * pursuit.unexplained[int(reflected)], fit.strengths[own].max())]
    factor = _inflation(pursuit, own[fit.energies[own].argmax()])
    covariance = _covariance(pursuit, fit, factor)
    costs = _order_costs(fit, own, np.sqrt(covariance[own, 2, 2]), pursuit.data.view.periods[2])
    found = []
    for cost, index in sorted(zip(costs.tolist(), own.tolist(), strict=True))[:3]:
        if cost < costs.min() + 2 * MARGIN:
            factor = _inflation(pursuit, index)
            options = _with_aliases(pursuit, index, factor) if cost < costs.min() + MARGIN else [fit]
            best = max(option.score for option in options)
            for option in options:
                spread = _covariance(pursuit, option, factor)[index, :size, :size]
                found.append(Sight(cost + (best - option.score) / factor, option, index, _inverse(spread)))
    return sorted(found, key=lambda sight: sight.cost)


def doubt_about(pursuit: Pursuit, direct: Sight, reflection: Sight) -> str:
    """Why the information of this pair cannot be trusted; empty if it can."""
    for name, sight in (("direct", direct), ("RIS", reflection)):
        kind = int(sight is reflection)
        if sight.fit.strengths[sight.path] < max(10 * pursuit.unexplained[kind], 2 * pursuit.thresholds[kind]):
            return f"the {name} path hardly stands out from the noise and the echoes that were not fitted"
    fit, model = reflection.fit, pursuit.model
    offsets = abs(wrap(fit.paths.places - fit.paths.places[reflection.path], model.periods)) / model.widths
    together = fit.paths.reflected & (offsets[:, :3] < 0.05).all(1)
    if fit.energies[together].sum() > 1.01 * fit.energies[reflection.path]:
        return (
            "several RIS paths share one delay and one direction at the BS, which suggests mutual coupling "
            "or wrong RIS profiles"
        )
    return ""


def _inverse(covariance: Array) -> Array:
    scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    return np.linalg.inv(covariance / scale) / scale


def _with_aliases(pursuit: Pursuit, index: int, factor: float) -> list[Fit]:
    """The fit, and those with one path moved to each other place that might explain it, and the rest adapted."""
    fit, leftover = pursuit.fit, pursuit.leftover
    matrix, here = leftover.with_path(index), fit.paths.places[index]
    margin = 0.05 * fit.energies[index] + MARGIN * factor
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    directions = leftover.directions(values[0] * right[0], margin, _MAX_ALIASES)
    turns = leftover.turns(matrix, here[:2], margin, _MAX_TIES) if len(matrix) > 1 else [(0.0, (0.0, 0.0))]
    periods, widths = pursuit.model.periods, pursuit.model.widths
    pairs = sorted(product(directions, turns), key=lambda pair: -pair[0][0] - pair[1][0])

    def is_new(place: Array, apart: float) -> bool:
        taken = [here, *(option.paths.places[index] for option in fits)]
        return bool((abs(wrap(place - taken, periods)) > apart * widths).any(1).all())

    fits: list[Fit] = []
    tie = (1 - SLACK) * (pairs[0][0][0] + pairs[0][1][0])
    for rank, (direction, turn) in enumerate(pairs[:_MAX_TIES]):
        if rank >= _MAX_ALIASES and direction[0] + turn[0] < tie:
            break
        places = fit.paths.places.copy()
        places[index] = *direction[1], here[2], *turn[1]
        if is_new(places[index], 0.15):
            # The rivals must be scored under the same noise and prior, and be as well converged.
            fits = fits or [pursuit.climb(fit.paths, 0.05, 4)]
            needed = max(option.score for option in fits) - 2 * MARGIN * factor
            option = pursuit.climb(fit.paths._replace(places=places), 0.05, 4, needed)
            if option.score > needed and is_new(option.paths.places[index], 0.1):
                fits.append(option)
    return fits or [fit]
