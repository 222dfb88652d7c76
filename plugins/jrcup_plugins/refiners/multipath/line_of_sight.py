"""Which of the fitted paths is a line of sight, and how well it is known."""

from itertools import product
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import MARGIN, LinkFit, PathKind, Peak, line_of_sight_costs

from .pursuit import MOVED, ROUGH, Pursuit

_MAX_ALIASES, _MAX_TIES, _TIE = 10, 64, 0.001
"""Past the first few aliases, only those that tie with the best are tried, as two beams on an axis give."""
_ALIAS_SHARE = 0.05
"""Of a path's energy: the other paths may make up this much of what an alias loses."""
_MAX_CHOICES = 3
_STANDS_OUT = 10
"""Times the strongest path that is not fitted."""
_PER_EXCESS, _PER_NEIGHBOUR = 8, 5
"""The noise on a path grows by these for each unit of residual around it, and for each echo within its resolution.

Such echoes suggest others too close to tell from it, which leave no residual. Both were set on simulated scatterers in
random rooms, for nine errors in ten to be within 3 std.
"""
_SAME_ARRIVAL, _NOTICEABLE = 0.05, 0.01
"""Other RIS paths within this many lobes in delay and at the BS, with this share of the energy, are no echoes."""
_CROWD = 3
"""So many static echoes do not share the direct path's delay by chance."""


class LineOfSight(NamedTuple):
    """One choice among the static paths or among the RIS paths."""

    cost: float
    """The nats against it."""
    fit: LinkFit
    path: int
    """Its index in the fit."""
    information: Array
    """On its three or five parameters, with all other paths unknown."""

    @property
    def place(self) -> Array:
        return self.fit.paths.places[self.path, : len(self.information)]

    @property
    def echoes(self) -> list[int]:
        """The other paths of its kind."""
        kinds = self.fit.paths.kinds
        return [index for index in np.flatnonzero(kinds == kinds[self.path]).tolist() if index != self.path]


def _inflation(pursuit: Pursuit, index: int) -> float:
    """The factor on the noise around one path that stands for what was not fitted."""
    places, kinds = pursuit.fit.paths
    neighbours = (
        (pursuit.lobes_between(places, places[index])[:, Place.DELAY] < 1) & (kinds == kinds[index])
    ).sum() - 1
    return 1 + _PER_EXCESS * max(pursuit.residual.level_near(index) - 1, 0) + _PER_NEIGHBOUR * neighbours


def _covariance(pursuit: Pursuit, fit: LinkFit, factor: float) -> Array:
    """(P, 5, 5) of each path's place. No path is taken to be less certain than a beamwidth."""
    live = fit.live[:, Place.PLANE]
    widths = np.broadcast_to(pursuit.widths, live.shape)[live]
    scaled = fit.information * widths * widths[:, None] / factor
    scaled[np.diag_indices_from(scaled)] += 1 + 1e-12 * scaled.diagonal()
    covariance = np.zeros((live.size, live.size))
    covariance[np.outer(live, live)] = (np.linalg.inv(scaled) * widths * widths[:, None]).ravel()
    return np.einsum("pipj->pij", covariance.reshape(*live.shape, *live.shape))


def lines_of_sight(pursuit: Pursuit, kind: PathKind) -> list[LineOfSight]:
    """The plausible choices and their aliases, best first; none if no such path was fitted."""
    fit, entries = pursuit.fit, Place.PLANE if kind == PathKind.REFLECTED else Place.AT_BS
    own = np.flatnonzero(fit.paths.kinds == kind)
    if not len(own):
        return []
    own = own[fit.strengths[own] >= min(_STANDS_OUT * pursuit.unexplained[kind], fit.strengths[own].max())]
    covariance = _covariance(pursuit, fit, _inflation(pursuit, own[fit.energies[own].argmax()]))
    costs = line_of_sight_costs(pursuit.data.samples, fit, own, np.sqrt(covariance[own, Place.DELAY, Place.DELAY]))
    found = []
    for cost, index in sorted(zip(costs.tolist(), own.tolist(), strict=True))[:_MAX_CHOICES]:
        if cost < costs.min() + 2 * MARGIN:
            factor = _inflation(pursuit, index)
            options = _with_aliases(pursuit, index, factor) if cost < costs.min() + MARGIN else [fit]
            best = min(option.cost for option in options)
            for option in options:
                spread = _covariance(pursuit, option, factor)[index, entries, entries]
                found.append(LineOfSight(cost + (option.cost - best) / factor, option, index, _inverse(spread)))
    return sorted(found, key=lambda choice: choice.cost)


def doubt_about(pursuit: Pursuit, direct: LineOfSight, reflection: LineOfSight) -> str:
    """Why the information of this pair cannot be trusted; empty if it can."""
    for name, kind, choice in (("direct", PathKind.STATIC, direct), ("RIS", PathKind.REFLECTED, reflection)):
        if choice.fit.strengths[choice.path] < max(
            _STANDS_OUT * pursuit.unexplained[kind], 2 * pursuit.thresholds[kind]
        ):
            return f"the {name} path hardly stands out from the noise and the echoes that were not fitted"
    places = direct.fit.paths.places
    if (
        pursuit.lobes_between(places[direct.echoes], places[direct.path])[:, Place.DELAY] < _SAME_ARRIVAL
    ).sum() >= _CROWD:
        return jf.Doubt.BS_RESPONSE
    fit, echoes = reflection.fit, reflection.echoes
    lobes = pursuit.lobes_between(fit.paths.places[echoes], fit.paths.places[reflection.path])
    together = (lobes[:, Place.AT_BS] < _SAME_ARRIVAL).all(1)
    return (
        jf.Doubt.SHARED_DELAY if fit.energies[echoes] @ together > _NOTICEABLE * fit.energies[reflection.path] else ""
    )


def _inverse(covariance: Array) -> Array:
    scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    return np.linalg.inv(covariance / scale) / scale


def _with_aliases(pursuit: Pursuit, index: int, factor: float) -> list[LinkFit]:
    """The fit, and those with one path moved to each other place that might explain it, and the rest adapted."""
    fit, residual = pursuit.fit, pursuit.residual
    matrix, here = residual.with_path(index), fit.paths.places[index]
    margin = _ALIAS_SHARE * fit.energies[index] + MARGIN * factor
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    at_bs, at_ris = residual.directions(values[0] * right[0], margin, _MAX_ALIASES), [Peak(0.0, (0.0, 0.0))]
    if len(matrix) > 1:
        at_ris = residual.ris_cosines(matrix, here[Place.BS_COSINES], margin, _MAX_TIES)
    options = sorted(
        (Peak(bs.score + ris.score, (*bs.place, here[Place.DELAY], *ris.place)) for bs, ris in product(at_bs, at_ris)),
        key=lambda option: -option.score,
    )

    def is_new(place: Array, apart: float) -> bool:
        taken = np.array([here, *(option.paths.places[index] for option in fits)])
        return bool((pursuit.lobes_between(place, taken) > apart).any(1).all())

    fits: list[LinkFit] = []
    for rank, (score, place) in enumerate(options[:_MAX_TIES]):
        if rank >= _MAX_ALIASES and score < (1 - _TIE) * options[0].score:
            break
        places = fit.paths.places.copy()
        places[index, Place.PLANE] = place
        if is_new(places[index], MOVED):
            # The rivals must be scored under the same noise and prior, and be as well converged.
            fits = fits or [pursuit.maximise(fit.paths, ROUGH)]
            give_up = min(option.cost for option in fits) + 2 * MARGIN * factor
            option = pursuit.maximise(fit.paths._replace(places=places), ROUGH, give_up)
            if option.cost < give_up and is_new(option.paths.places[index], 2 / 3 * MOVED):
                fits.append(option)
    return fits or [fit]
