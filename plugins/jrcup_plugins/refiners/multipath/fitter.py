"""Fits and prunes rays under the noise and the diffuse power that an earlier fit has left."""

import copy
import math
from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array
from jrcup_framework.toolkit import HopRays, Pairs, RayFit, RayKind, SplitSamples, detection_threshold

from .pruning import without_needless
from .residual import Residual
from .weighting import Levels, flat_model, profiled_model


class Effort(NamedTuple):
    tolerance: float
    """In nats."""
    iterations: int


GAINS_ONLY, ROUGH, FINE = Effort(1.0, 0), Effort(1.0, 4), Effort(0.1, 10)
_LENIENCE = 3.0
"""Nats off the detection threshold, as an echo that is missed costs more than one that is fitted in vain."""
_BESIDE = 11.0
"""The nats that an echo within its line of sight's main lobe must bring. Noise does so about one time in a hundred."""
_OVER_DIFFUSE, _IN_DIFFUSE = 5.0, 8.0
"""Times the diffuse level: what the best of a hundred places takes of it as found, and once it is fitted."""
_FEW_PATHS, _WORTH_A_PATH = 24, 1.0
"""Among more paths than so many, those with fewer nats than this are left out."""
_MAX_PATHS = 600
"""All pairs of 24 rays a hop. Their Gram matrix takes 90 MB."""
_ROUNDING = 1e-14
"""Of the samples' energy: costs that differ by less are equal."""


class Fitter:
    """Its nats are those in noise and diffuse power. Given the two lines of sight's delays, that has a profile."""

    def __init__(self, data: SplitSamples, fit: RayFit, onsets: tuple[float, float] | None = None) -> None:
        self.data, self.fit, self.residual = data, fit, Residual(data, fit)
        self.levels = Levels.of(self.residual)
        self._flat = flat = flat_model(self.residual, self.levels)
        self.model = flat if onsets is None else profiled_model(self.residual, self.levels, *onsets)
        self.scales = self.levels.over_noise if onsets is None else np.ones(len(RayKind))
        """(3,) the nats in the noise alone that count as one here."""
        self._thresholds = (
            np.array([detection_threshold(data.samples, reflected=bool(kind)) for kind in RayKind]) - _LENIENCE
        )
        self.detectable = np.maximum(self._thresholds, _OVER_DIFFUSE * self.levels.over_noise)
        """(3,) the nats in the noise alone that a new ray must bring."""
        # No ray is expected to outweigh all that its part holds. Else two close ones with huge opposite gains could
        # stand in for anything. A RIS's path may be mostly its mean, so the varying part is taken generously.
        self._ridge = 1 / (np.array([flat.static_energy, *[2 * flat.varying_energy] * 2]) + 1)

    def at(self, fit: RayFit) -> "Fitter":
        """With the same weights, around another fit."""
        other = copy.copy(self)
        other.fit, other.residual = fit, Residual(self.data, fit)
        return other

    def maximise(self, rays: HopRays, effort: Effort, give_up: float = math.inf, pairs: Pairs | None = None) -> RayFit:
        tolerance = max(effort.tolerance, _ROUNDING * (self.model.static_energy + self.model.varying_energy))
        options = {"stiffness": 1.0, "tolerance": tolerance, "max_iterations": effort.iterations, "give_up": give_up}
        if pairs is None and len((pairs := rays.pairs()).inbound) > _FEW_PATHS:
            pairs = self._flat.pairs_above(rays, _WORTH_A_PATH, _MAX_PATHS)
        return self.model.maximise(rays, pairs, self._ridge[rays.kinds], **options)

    def prices(self, rays: HopRays) -> Array:
        """(n,) the nats that each ray must bring."""
        tops = self.fit.rays.places[self.residual.strongest][rays.kinds]
        beside = self.data.lobes_between(rays.places, tops).max(1) < 1
        needed = np.where(beside, _BESIDE, self._thresholds[rays.kinds])
        return np.maximum(needed / self.scales[rays.kinds], _IN_DIFFUSE)

    def score(self, fit: RayFit) -> float:
        """The cost with the rays' prices."""
        return fit.cost + float(self.prices(fit.rays).sum())

    def pruned(self, fit: RayFit) -> RayFit:
        """Without the rays that do not bring their price, and with the strongest inbound ray as the reference."""
        prices = self.prices(fit.rays)
        moved, kept, _ = without_needless(fit, prices, self.data.widths)
        if not kept.all():
            # The linearised fit may promise that the others stand in for a ray, where they cannot.
            limit, other = fit.cost + 2 * prices[~kept].sum(), self.maximise(moved.take(kept), GAINS_ONLY)
            if self.score(other) > self.score(fit):
                other = self.maximise(other.rays, ROUGH, limit)
            if other.cost < limit:
                fit = other
            elif not (kept := kept | (fit.strengths > prices)).all():
                fit = self.maximise(fit.rays.take(kept), GAINS_ONLY)
        inbound = fit.rays.of_kind(RayKind.INBOUND)
        strongest = inbound[fit.energies[inbound].argmax()]
        return fit if strongest == fit.rays.reference else self.maximise(fit.rays.referred_to(strongest), GAINS_ONLY)
