"""Adds paths one by one, where the residual is strongest, and refits them all each time."""

import math

import numpy as np

from jrcup_framework.model import Array, Channel, Place, wrap
from jrcup_framework.toolkit import LinkFit, LinkModel, Noise, PathKind, Paths, SplitSamples, detection_threshold

from .residual import Residual

KINDS = (PathKind.STATIC, PathKind.REFLECTED)
ROUGH, FINE = (0.05, 4), (0.005, 8)
"""A fit's tolerance, as a share of the nats that are unexplained anyway, and its iterations."""
MOVED = 0.15
"""In main lobes: a place this far from another is a different one."""
_COINCIDE = 0.05
"""In main lobes: two paths so close are one."""
_ADDED_NATS = 2.0
"""On the detection threshold, for the dozens of searches that one pursuit makes."""
_UNFITTED_SHARE = 0.3
"""Of the strongest path that is not fitted: about what such paths add to the noise on a fitted one."""
_STIFFNESS = 0.1
"""Of the same: what moving a path by a whole lobe must gain."""
_RIS_MEAN = 0.03
"""A static peak this much weaker than a RIS path that is not fitted may be no more than that path's mean."""
_CLEAR = 1e5
"""A line of sight this far above what is left around it gains nothing from more echoes."""
_WORTH_REVISITING = 10
"""Times the strongest path that is not fitted: a weaker path's search would only find that one."""


class Pursuit:
    """The growing fit. Arrays of two hold a value for the static paths, then one for the RIS paths."""

    def __init__(self, data: SplitSamples, start: Paths) -> None:
        self.data, samples = data, data.samples
        self.widths, self.periods = samples.widths[Channel.REFLECTED], samples.periods[Channel.REFLECTED]
        self.thresholds = np.array([detection_threshold(samples, reflected=bool(kind)) for kind in KINDS]) + _ADDED_NATS
        first = LinkModel(samples, Noise.white(samples), data).linearise(start)
        self.fit = LinkModel(samples, Residual(data, first).noise, data).linearise(start)
        self._look_at_residual()

    def _look_at_residual(self) -> None:
        self.residual = Residual(self.data, self.fit)
        self._model = LinkModel(self.data.samples, self.residual.noise, self.data)
        self._peaks = [self.residual.strongest(reflected=bool(kind)) for kind in KINDS]
        self.unexplained = np.array([peak.score for peak in self._peaks])
        """The nats of the strongest path that is not fitted."""

    def lobes_between(self, first: Array, second: Array) -> Array:
        """(..., 5) how far two places are apart, in main lobes."""
        return abs(wrap(first[..., Place.PLANE] - second[..., Place.PLANE], self.periods)) / self.widths

    def maximise(self, paths: Paths, effort: tuple[float, int], give_up: float = math.inf) -> LinkFit:
        """Holds each path to the energy of its kind's strongest, with the unexplained taken as noise.

        Without that, two close paths with huge opposite gains could stand in for anything.
        """
        tops = np.array([self.fit.energies[self.fit.paths.kinds == kind].max(initial=0) for kind in KINDS])
        ridge = (_UNFITTED_SHARE * self.unexplained / (tops + self.unexplained + 1e-300))[paths.kinds]
        least, (tolerance, iterations) = float(np.maximum(self.unexplained, 1).min()), effort
        options = {"stiffness": _STIFFNESS * least, "tolerance": tolerance * least, "max_iterations": iterations}
        return self._model.maximise(paths, None, ridge, give_up=give_up, **options).detail

    def run(self, max_paths: int) -> None:
        """Up to `max_paths` of each kind, while each new one stands out from the noise."""
        revisit = interval = 4
        for step in range(1, 2 * max_paths):
            counts = np.bincount(self.fit.paths.kinds, minlength=len(KINDS))
            wanted = (self.unexplained > self.thresholds) & (counts < max_paths)
            for kind in np.flatnonzero(wanted & (2 * counts >= max_paths)).tolist():
                wanted[kind] = not self._is_clear(kind)
            static, reflected = self.unexplained
            wanted[PathKind.STATIC] &= not wanted[PathKind.REFLECTED] or static > _RIS_MEAN * reflected
            if not wanted.any():
                break
            kinds = np.flatnonzero(wanted)
            self.fit = self.maximise(
                self.fit.paths.joined(Paths.of([self._peaks[kind].place for kind in kinds], kinds)), ROUGH
            )
            self._look_at_residual()
            if step == revisit:
                interval = 4 if self._revisit() else 4 * interval
                revisit += interval
        for _ in range(2):
            moved = self._revisit()
            self.fit = self.maximise(self.fit.paths, FINE)
            self._look_at_residual()
            if not moved:
                break

    def _is_clear(self, kind: int) -> bool:
        index = int((self.fit.energies * (self.fit.paths.kinds == kind)).argmax())
        return bool(self.fit.energies[index] > _CLEAR * self.residual.level_near(index))

    def _useful(self) -> Array:
        """False for a path that explains little, and for the weaker of two that nearly coincide."""
        fit, (places, kinds) = self.fit, self.fit.paths
        close = self.lobes_between(places, places[:, None]).max(2) < _COINCIDE
        twins = close & (kinds == kinds[:, None]) & (fit.energies > fit.energies[:, None])
        strong = fit.strengths > np.maximum(_UNFITTED_SHARE * self.unexplained, self.thresholds)[kinds]
        return np.where((twins | twins.T).any(1), ~twins.any(1), strong)

    def _revisit(self) -> bool:
        """Searches each path's directions anew, and drops those that have lost their use.

        A path that was placed among others not yet fitted may have taken an alias. Returns whether any moved.
        """
        fit, (before, kinds) = self.fit, self.fit.paths
        places = before.copy()
        for index in np.flatnonzero(fit.energies > _WORTH_REVISITING * self.unexplained[kinds]).tolist():
            place = np.array(self.residual.best_place(self.residual.with_path(index), places[index, Place.DELAY]).place)
            if (self.lobes_between(place, places[index]) > MOVED).any():
                places[index, Place.PLANE] = place
        useful = self._useful()
        options = [Paths(places, kinds)] if (places != before)[useful].any() else []
        if not useful.any() or (not options and useful.all()):
            return False
        fits = [self.maximise(paths.take(useful), ROUGH) for paths in (fit.paths, *options)]
        moved = fits[-1].cost < fits[0].cost - self.unexplained.min()
        self.fit = fits[-1] if moved else fits[0]
        self._look_at_residual()
        return bool(moved)
