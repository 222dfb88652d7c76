"""Which of the fitted rays are the lines of sight, and how well they are known."""

from itertools import product
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import (
    MARGIN,
    Peak,
    RayFit,
    RayKind,
    SplitSamples,
    detection_threshold,
    line_of_sight_costs,
    surely_there,
    unresolved_factor,
)

from .close_echoes import CloseEchoes
from .fitter import GAINS_ONLY, ROUGH, Fitter
from .pruning import without_needless
from .search import directions, ris_cosines

_MAX_CHOICES = 3
_UNLIKELY = 4.6
"""Nats, for odds of one in a hundred."""
_CHANCE_NATS = 8.0
"""What the best of many places takes of noise and diffuse power. Only nats beyond these show that a ray is there."""
_MAX_ALIASES, _MAX_TIES, _TIE = 10, 64, 0.001
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""
_ALIAS_SHARE = 0.02
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_BLURRED = 10.0
"""Under diffuse power so far above the noise, a refit would move an alias by less than it is uncertain."""
_DISTINCT = 0.15
"""In main lobes: a place this far from another is a different one."""
_SAME_ARRIVAL, _NOTICEABLE = 0.05, 0.01
"""Other RIS paths within this many lobes in delay and at the BS, with this share of the energy, are no echoes."""
_CROWD = 3
"""So many static echoes do not share the direct path's delay by chance."""


class LineOfSight(NamedTuple):
    """One choice of the direct path, or of the RIS's."""

    cost: float
    """The nats against it."""
    path: int
    """Its index among the fitted paths."""
    place: Array
    information: Array
    """On its three or five parameters, with all other rays unknown."""


def _covariance(data: SplitSamples, fit: RayFit) -> Array:
    """(n, 5, n, 5) of the rays' places. No ray is taken to be less certain than its main lobe is wide."""
    live = fit.rays.live
    widths = np.broadcast_to(data.widths, live.shape)[live]
    scaled = fit.information * widths * widths[:, None]
    scaled[np.diag_indices_from(scaled)] += 1 + 1e-12 * scaled.diagonal()
    covariance = np.zeros((live.size, live.size))
    covariance[np.outer(live, live)] = (np.linalg.inv(scaled) * widths * widths[:, None]).ravel()
    return covariance.reshape(live.shape * 2)


def likely_paths(data: SplitSamples, fit: RayFit) -> list[list[tuple[float, int]]]:
    """The static paths and the RIS paths that may be a line of sight, each behind the nats against it, best first."""
    (arriving, inbound), (places, gains), period, found = (
        fit.pairs,
        fit.rays.paths(fit.pairs),
        data.periods[Place.DELAY],
        [],
    )
    of_delays = _covariance(data, fit)[:, Place.DELAY, :, Place.DELAY] / period**2
    of_delays = of_delays[arriving] + of_delays[inbound]
    of_delays, powers = of_delays[:, arriving] + of_delays[:, inbound], np.array([fit.path_energies, abs(gains) ** 2])
    losses = without_needless(fit, np.zeros(len(fit.energies)), data.widths)[2]
    # A path is only as sure as the less sure of its two rays.
    nats = np.min([losses[arriving], losses[inbound], fit.path_energies], 0)
    for kind in (RayKind.STATIC, RayKind.OUTBOUND):
        own = np.flatnonzero(fit.rays.kinds[arriving] == kind)
        delays, absent = places[own, Place.DELAY] / period, np.maximum(nats[own] - _CHANCE_NATS, 0)
        sure = surely_there(data.lobes_between(places[own, None], places[own]), fit.path_energies[own], nats[own])
        costs = line_of_sight_costs(delays, of_delays[np.ix_(own, own)], powers[:, own], absent, sure)
        costs += np.maximum(_CHANCE_NATS - fit.path_energies[own], 0)
        ranked = sorted(zip((costs - costs.min()).tolist(), own.tolist(), strict=True))
        found.append([(cost, path) for cost, path in ranked[:_MAX_CHOICES] if cost < 2 * MARGIN])
    return found


def lines_of_sight(fitter: Fitter) -> list[list[LineOfSight]]:
    """The plausible direct paths and RIS paths, with their aliases, best first."""
    found = []
    for choices in likely_paths(fitter.data, fitter.fit):
        spreads = [_from_close_echoes(fitter, path) for _, path in choices]
        options = [
            _line_of_sight(fitter.data, option, path, cost + more, spread)
            for (cost, path), spread in zip(choices, spreads, strict=True)
            for more, option in (_with_aliases(fitter, path) if cost < MARGIN else [(0.0, fitter.fit)])
        ]
        best, *others = sorted(options, key=lambda choice: choice.cost)
        found.append([best, *(other for other in others if not _vaguer_copy(other, best))])
    return found


def _from_close_echoes(fitter: Fitter, path: int) -> Array | float:
    """What inbound echoes that were too close to fit add to a RIS path's covariance."""
    if fitter.fit.rays.kinds[fitter.fit.pairs.arriving[path]] == RayKind.STATIC:
        return 0.0
    return CloseEchoes(fitter.residual, path, fitter.levels.over_noise[RayKind.INBOUND]).spread()


def _vaguer_copy(other: LineOfSight, best: LineOfSight) -> bool:
    """Whether an unlikely choice is an echo whose place cannot be told from the best one's anyway."""
    offset = other.place - best.place
    return other.cost > best.cost + _UNLIKELY and offset @ other.information @ offset / 2 < MARGIN


def _line_of_sight(data: SplitSamples, fit: RayFit, path: int, cost: float, spread: Array | float) -> LineOfSight:
    rows = [fit.pairs.arriving[path], fit.pairs.inbound[path]]
    live, own = fit.rays.live[rows[0]], np.nonzero(fit.rays.live)[0] == rows[0]
    widths = data.widths[live]
    of_path = _covariance(data, fit)[rows].sum(0)[live] / widths[:, None, None]
    covariance, step = of_path[:, rows].sum(1)[:, live] / widths, of_path[:, fit.rays.live] @ fit.ascent
    covariance *= unresolved_factor(fit.quadrature[own], fit.information[np.ix_(own, own)], widths)
    covariance += spread / np.outer(widths, widths)
    # A fit that stopped short of its peak is off by the step that is left.
    information = np.linalg.inv(covariance + np.outer(step, step)) / np.outer(widths, widths)
    return LineOfSight(cost, path, fit.rays.places[rows].sum(0)[live], information)


def _with_aliases(fitter: Fitter, path: int) -> list[tuple[float, RayFit]]:
    """The fit, and those with one path at each other place that might explain it; each behind the nats against it."""
    fit, residual, lobes_between = fitter.fit, fitter.residual, fitter.data.lobes_between
    rows = [fit.pairs.arriving[path], fit.pairs.inbound[path]]
    kind, here = fit.rays.kinds[rows[0]], fit.rays.places[rows].sum(0)
    matrix, levels = residual.at_delay(here[Place.DELAY], kind, np.array([path])), fitter.levels.over_noise
    level = levels[RayKind.STATIC] if kind == RayKind.STATIC else levels[RayKind.OUTBOUND :].max()
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    margin = _ALIAS_SHARE * values[0] ** 2 + MARGIN * level
    at_bs, at_ris = directions(residual, values[0] * right[0], margin, _MAX_ALIASES), [Peak(0.0, (0.0, 0.0))]
    if kind != RayKind.STATIC:
        at_ris = ris_cosines(residual, matrix, fit.space[path] @ residual.whitening, margin, _MAX_TIES)
    options = [
        Peak(bs.score + ris.score, (*bs.place, here[Place.DELAY], *ris.place)) for bs, ris in product(at_bs, at_ris)
    ]
    options.sort(reverse=True)

    def is_new(place: Array) -> bool:
        return bool((lobes_between(place, np.array(taken)) > _DISTINCT).any(1).all())

    found, taken, effort = list[tuple[float, RayFit]](), [here], GAINS_ONLY if level > _BLURRED else ROUGH
    for rank, (score, place) in enumerate(options[:_MAX_TIES]):
        if (rank < _MAX_ALIASES or score > (1 - _TIE) * options[0].score) and is_new(np.array(place)):
            # The rivals must be scored under the same noise, and be as well converged.
            found = found or [(0.0, fitter.maximise(fit.rays, effort, pairs=fit.pairs))]
            give_up = min(option.cost for _, option in found) + 2 * MARGIN
            option = fitter.maximise(
                fit.rays.with_path_at(rows[0], rows[1], np.array(place)), effort, give_up, fit.pairs
            )
            # The echoes may be on aliases of their own, so a move loses no more than the path alone does.
            cost = min(option.cost - found[0][1].cost, (options[0].score - score) / level)
            if cost < 3 * MARGIN and is_new(end := option.rays.places[rows].sum(0)):
                found.append((cost, option))
                taken.append(end)
    least = min((cost for cost, _ in found), default=0.0)
    return [(cost - least, option) for cost, option in found] or [(0.0, fit)]


def doubt_about(fitter: Fitter, direct: LineOfSight, reflection: LineOfSight) -> str:
    """Why the information of this pair cannot be trusted; empty if it can."""
    fit, data = fitter.fit, fitter.data
    places, static = fit.rays.paths(fit.pairs)[0], fit.rays.kinds[fit.pairs.arriving] == RayKind.STATIC
    for name, choice in (("direct", direct), ("RIS", reflection)):
        if fit.path_energies[choice.path] < 2 * detection_threshold(data.samples, reflected=choice is reflection):
            return f"the {name} path hardly stands out from the noise and the echoes that were not fitted"
    if (data.lobes_between(places[static], places[direct.path])[:, Place.DELAY] < _SAME_ARRIVAL).sum() > _CROWD:
        return jf.Doubt.BS_RESPONSE
    together = (data.lobes_between(places, places[reflection.path])[:, Place.AT_BS] < _SAME_ARRIVAL).all(1) & ~static
    energies = fit.path_energies
    return jf.Doubt.SHARED_DELAY if energies @ together > (1 + _NOTICEABLE) * energies[reflection.path] else ""
