"""The paths of all links in one table, and the odds that a path came by a given route."""

import math
from collections.abc import Sequence
from itertools import accumulate, compress, pairwise
from typing import Any

import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.layout import OF_PLANE_WAVES, Seen
from ...model.links import seen_lobes, seen_periods
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..algebra import pick
from ..scene.evidence import Evidence, Hop
from ..scene.factors import Believed
from ..select.lines_of_sight import TIED, WRAPPED

_SPAN = 2.0
"""Rays that have nothing to do with a scene are taken to lie anywhere within so many times the spread of those seen."""
_USUAL_SPAN = 30 / SPEED_OF_LIGHT
"""Of the delays, where too few rays show it."""
_OUTSHONE = 4.0
"""In power. Two echoes that add up in phase may be so much stronger than a line of sight."""
_FINEST = 1e-6
"""As a share of those spans: no path is matched more finely than this."""
_FAR = 40.0
"""In stds: no route that a path misses by more is worth a look."""


class PathTable:
    """The N paths of some links, each with one candidate. Their 7 values are those of `OF_PLANE_WAVES`.

    Misses and covariances count in `spans`, so a ray that lies anywhere has a density of 1.

    Args:
        beliefs: What earlier captures have shown of the scene.
    """

    def __init__(self, setup: Setup, links: Sequence[Evidence], beliefs: Sequence[Believed] = ()) -> None:
        self.setup, self.links, self.beliefs = setup, links, beliefs
        self.routes = [route for link in links for route in link.routes]
        """(N,) the straight route between each path's devices."""
        self.firsts = list(accumulate((len(link.routes) for link in links), initial=0))
        self.hops, self.nats = (np.concatenate([getattr(link, name) for link in links]) for name in ("hops", "nats"))
        leading = {self.routes[path]: path for path in np.flatnonzero(self.hops == Hop.FIRST).tolist()}
        self.first_arrival = [leading.get(route, path) for path, route in enumerate(self.routes)]
        """(N,) the first arrival between the same devices."""
        powers = np.concatenate([link.powers for link in links])
        are_rivals = np.array([[other == route for other in self.routes] for route in self.routes])
        best_other = (powers * are_rivals * ~np.eye(len(powers), dtype=bool)).max(1)
        self.is_strongest = (powers >= best_other) & (powers > 0)
        self.is_obstructed = (self.hops == Hop.FIRST) & (powers * _OUTSHONE < best_other)
        """(N,) marks the first arrivals that cannot have come through free space, as an echo outshines them."""
        self.looks_clear = (self.hops == Hop.FIRST) & (powers > _OUTSHONE * best_other) & (best_other > 0)
        """(N,) marks those that outshine all their echoes, as a line of sight does."""
        self.seen = np.concatenate([link.by_path() for link in links])
        """(N, 13) with NaN for what is not measured."""
        self.measured = ~np.isnan(self.seen[:, OF_PLANE_WAVES])
        of_routes = {route: (route.ue, max(route.ris, 0)) for route in self.routes}
        self.periods, self.lobes = (
            np.array([by_route[route] for route in self.routes])[:, OF_PLANE_WAVES]
            for by_route in (
                {route: table(setup, *key) for route, key in of_routes.items()} for table in (seen_periods, seen_lobes)
            )
        )
        self.spans = np.concatenate([self._spans(slice(*ends)) for ends in pairwise(self.firsts)])
        covariances = np.concatenate([_covariance_of_each(link) for link in links])
        self.covariances = pick(covariances, OF_PLANE_WAVES) / self.spans[:, None] / self.spans[..., None]
        self._mend_hops()
        lags = self.misses(slice(None), self.seen[self.first_arrival])[:, Seen.DELAY]
        variances = self.covariances[:, Seen.DELAY, Seen.DELAY]
        is_early = (lags < TIED * np.sqrt(variances + variances[self.first_arrival])) & (
            lags * self.spans[:, Seen.DELAY] > -WRAPPED * self.periods[:, Seen.DELAY]
        )
        self.may_be_straight = (self.hops == Hop.FIRST) | (is_early & [route in leading for route in self.routes])
        """(N,) marks the paths that no sure one arrives before."""

    def _mend_hops(self) -> None:
        """An echo that reaches the BS from the very direction of an earlier path has shared that path's last leg.

        Without a direction at either end, the samples do not show on which leg an echo has bounced.
        """
        if not (self.setup.antennas.at_bs.any() or self.setup.antennas.at_ue.any()):
            self.hops[(self.hops != Hop.FIRST) & [route.ris != NO_RIS for route in self.routes]] = Hop.EITHER
        at_bs, stds = Seen.BS_COSINES, np.sqrt(self.covariances.diagonal(axis1=1, axis2=2))
        for path in np.flatnonzero((self.hops != Hop.FIRST) & self.measured[:, at_bs].all(1)).tolist():
            if self.routes[path].ris == NO_RIS:
                continue
            others = [other for other, route in enumerate(self.routes) if route == self.routes[path] and other != path]
            misses = self.misses(path, self.seen[others])
            is_shared = (abs(misses) < TIED * np.hypot(stds[path], stds[others]))[:, at_bs].all(1) & (
                misses[:, Seen.DELAY] > 0
            )
            if is_shared.any():
                self.hops[path] = Hop.INBOUND if self.first_arrival[path] in compress(others, is_shared) else Hop.BOTH

    def _spans(self, paths: slice) -> Array:
        values, periods = self.seen[paths][:, OF_PLANE_WAVES], self.periods[paths]
        widest = np.full(len(OF_PLANE_WAVES), 2.0)
        widest[0], widest[-2] = (
            2 if array.is_flat else math.tau for array in (self.setup.bs_array, self.setup.ue_array)
        )
        widest[Seen.DELAY] = np.inf
        spans = np.minimum(periods, widest)
        for entry, is_measured in enumerate(self.measured[paths].T):
            if is_measured.sum() > 2:
                measured_values = values[is_measured, entry]
                spread = np.ptp(wrap(measured_values - measured_values[0], periods[is_measured, entry]))
                spans[:, entry] = np.minimum(
                    spans[:, entry], _SPAN * spread + 1e-3 * min(spans[0, entry], 1e-6 if entry == Seen.DELAY else 1)
                )
            elif entry == Seen.DELAY:
                spans[:, entry] = np.minimum(spans[:, entry], _USUAL_SPAN)
        return spans

    def misses(self, paths: Any, implied: Array) -> Array:
        """(..., 7) the paths' values less the `implied` (..., 13), and 0 for what is not measured."""
        misses = wrap((self.seen[paths] - implied)[..., OF_PLANE_WAVES], self.periods[paths]) / self.spans[paths]
        return np.where(self.measured[paths], misses, 0)

    def slopes(self, paths: Any, jacobian: Array) -> Array:
        """(..., 7, n) from the derivatives (..., 13, n) of the implied values."""
        return jacobian[..., OF_PLANE_WAVES, :] * (self.measured[paths] / self.spans[paths])[..., None]

    def gains(self, paths: Array, implied: Array, spread: Array) -> Array:
        """(n,) the nats by which n paths are likelier on a route than anywhere.

        Args:
            implied: (n, 13) what each route gives.
            spread: (n, 7, 7) the covariance of that, in the values' own units.
        """
        weights, misses = self.measured[paths] / self.spans[paths], self.misses(paths, implied)
        variances = spread.diagonal(axis1=1, axis2=2) * weights**2 + self.covariances[paths].diagonal(axis1=1, axis2=2)
        near, gains = (misses**2 <= _FAR**2 * (variances + _FINEST**2)).all(1), np.full(len(paths), -np.inf)
        total = self.covariances[paths[near]] + spread[near] * weights[near, None] * weights[near, :, None]
        gains[near] = gain_of(
            misses[near], total + np.eye(len(OF_PLANE_WAVES)) * ~self.measured[paths[near], None] * 1e3
        )
        return gains


def gain_of(misses: Array, covariances: Array) -> Array:
    """(...) the log of the density of `misses` (..., 7), over that of a ray which may lie anywhere."""
    variances, axes = np.linalg.eigh(covariances)
    variances = np.maximum(variances, _FINEST**2)
    squares, told = np.vecdot(axes.mT, misses[..., None, :]) ** 2 / variances, 1 / (1 + math.tau * variances)
    return np.log1p(1 / (math.tau * variances)).sum(-1) / 2 - misfit_nats(squares.sum(-1), told.sum(-1))


def excess_factor(squares: Array, count: Array) -> Array:
    """On the variance of a path with this χ² over `count` values; 1 while chance explains it."""
    count = np.maximum(count, 1)
    return np.where(squares > count + 3 * np.sqrt(2 * count) + 2, squares / count, 1)


def misfit_nats(squares: Array, count: Array) -> Array:
    """Half of χ², with heavy tails: an echo often has an unresolved neighbour, which makes its errors larger."""
    factor = excess_factor(squares, count)
    return squares / factor / 2 + (np.maximum(count, 1) / 2 + 1) * np.log(factor)


def _covariance_of_each(link: Evidence) -> Array:
    covariances = np.zeros((len(link.routes), Seen.SIZE, Seen.SIZE))
    rows, columns = np.nonzero(link.paths[:, None] == link.paths)
    covariances[link.paths[rows], link.entries[rows], link.entries[columns]] = link.covariance[rows, columns]
    return covariances
