"""The poses and offsets that all captures share, by the one fit. Each capture's own unknowns are eliminated in turn."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..model.corrections import SHARED_NAMES, Corrections
from ..model.fields import Array
from ..model.layout import OF_DIRECT_PATH, SEEN_OF_CHANNEL, Channel, Seen
from ..model.parameters import Correlation, Parameters
from ..model.path import NO_RIS
from ..model.routes import SCATTERERS, WALLS
from ..model.setup import Setup
from ..toolkit.algebra import TINY, energy, newton_steps
from ..toolkit.chance import SURE_NATS
from ..toolkit.information import Measured
from ..toolkit.scene.evidence import channel_evidence
from ..toolkit.scene.factors import Rows, SceneFactor
from ..toolkit.scene.problem import SceneProblem
from ..toolkit.scene.solving import Eliminated, SceneFit, solve
from .observations import Visit
from .statistics import excess_variance

_DOWNWEIGHTED = 5.0
"""In standard deviations: while the outliers are not yet known, no capture pulls harder than one that is so far off."""
_ROUNDS = 8
_UNMEASURED = 1e8
"""The factor on the variance of a value that is to count for nothing."""
_EACH_SIDE, _NEARLY_ALL = 4, 0.95
"""With fewer captures on one side of a step, a pose of their own would fit whatever they miss."""


class Term(NamedTuple):
    """One capture's residual, in standard deviations, and its derivatives, with its own unknowns at their best."""

    residual: Array
    by_shared: Array
    by_channel: Array
    """(rows, 8) by an error that its links' channel parameters have in common."""


class Sighting(SceneFactor):
    """One capture's measured channel parameters, as a factor on what all captures share."""

    def __init__(self, visit: Visit, measured: Measured) -> None:
        self.visit, self.setup = visit, with_free_poses(visit.capture.setup)
        self._evidence = channel_evidence(self.setup, [(*pair, 0) for pair in visit.pairs], measured)
        self._problem = SceneProblem(self.setup, [self._evidence])
        self._eliminated = Eliminated(
            self._problem.factors, self._problem.start.replace(visit.scene), shared_parameters(self.setup, 0, {})
        )
        is_direct = np.array([route.ris == NO_RIS for route in self._evidence.routes])[self._evidence.paths]
        entries = np.r_[Channel.TWO_PATHS]
        self._is_channel = (self._evidence.entries[:, None] == SEEN_OF_CHANNEL[entries]) & (
            is_direct[:, None] == OF_DIRECT_PATH[entries]
        )
        """(m, 8) marks the measured values that each channel parameter stands for."""
        self.scatter, self.weight = np.zeros(len(entries)), 1.0
        # What the samples do not place within a main lobe is mostly rounding, and would pass for a huge scatter.
        information, lobes = energy(self._evidence.roots[0].T), self._is_channel @ self.setup.main_lobes[0]
        # The waves' curvature has no lobe, and is left out too: errors of the response mimic it.
        at_ue = np.isin(self._evidence.entries, np.r_[Seen.UE_COSINES])
        is_faint = (information > 0) & (information * lobes**2 < 1) & ~at_ue
        if is_faint.any():
            self._evidence = self._evidence.widened(np.diag(_UNMEASURED * is_faint / (information + TINY)))

    @property
    def scene(self) -> Parameters:
        return self._eliminated.scene

    def term(self, shared: Parameters, scatter: Array) -> Term:
        evidence = self._evidence
        if scatter.any():
            evidence = evidence.widened(np.diag(self._is_channel @ scatter**2))
        self._eliminated.factors = self._problem.with_links([evidence]).factors
        residual, _, _, (projected, by_shared) = self._eliminated.linearise(shared)
        return Term(residual, by_shared, projected(evidence.roots[0] @ self._is_channel))

    def linearise(self, scene: Parameters) -> Rows:
        term = self.term(scene, self.scatter)
        return Rows(term.residual * self.weight**0.5, term.by_shared[:, scene.free] * self.weight**0.5)


def with_free_poses(setup: Setup) -> Setup:
    """A set-up in which the poses and the offsets are parameters, for those of a calibration to take their place."""
    wide = np.ones((setup.bs_count, Channel.TWO_PATHS.stop))
    unknown: dict[str, Any] = {"known_ris_position": None, "known_ris_yaw": None, "ris_tilt": np.full(2, np.nan)}
    unknown |= dict.fromkeys(("known_ris_position_std", "known_ris_yaw_std", "ris_tilt_std"), 0.0)
    corrections = Corrections(offsets=0 * wide, offset_stds=wide)
    rough = np.ones((setup.bs_count, 3))
    return attrs.evolve(setup, **unknown, bs_position_std=rough, bs_orientation_std=rough, corrections=corrections)


@attrs.frozen(eq=False, slots=False)
class SharedFit:
    fit: SceneFit
    terms: list[Term]
    scatter: Array
    """(8,) the stds of the channel parameters' errors beyond the noise."""
    deviations: Array
    """Of each capture from the rest, in standard deviations."""
    weights: Array

    @cached_property
    def _parabola(self) -> tuple[Array, Array]:
        return self.fit.jacobian.T @ self.fit.jacobian, self.fit.residual @ self.fit.jacobian

    def without(self, left_out: Array, held: Array | None = None) -> Parameters:
        """To first order, the fit without some captures, and with the `held` entries at their priors' means."""
        parameters, (information, ascent) = self.fit.scene, (part.copy() for part in self._parabola)
        for index in left_out:
            slopes = self.terms[index].by_shared[:, parameters.free]
            information -= self.weights[index] * slopes.T @ slopes
            ascent -= self.weights[index] * self.terms[index].residual @ slopes
        moving = np.ones(len(ascent), bool) if held is None else ~held[parameters.free]
        step = -parameters.offset(parameters.mean)[parameters.free] * ~moving
        step[moving] = newton_steps(information[np.ix_(moving, moving)], (ascent - information @ step)[moving], 1e-14)
        return parameters.at(parameters.vector + np.eye(len(parameters.free))[:, parameters.free] @ step)

    def held_out_cost(self, held: Array) -> float:
        """The nats of each capture under the fit to the others, summed."""
        cost = 0.0
        for index, term in enumerate(self.terms):
            step = self.without(np.array([index]), held).vector - self.fit.scene.vector
            cost += self.weights[index] * np.sum((term.residual - term.by_shared @ step) ** 2) / 2
        return cost


def shared_parameters(setup: Setup, offset_stds: Array | float, values: Mapping[str, Array]) -> Parameters:
    """The poses as the captures tell them, and offsets with priors. A phase slope turns both paths alike."""
    correlation, none = np.eye(6 * setup.pose_count + 14 * setup.bs_count), np.zeros((setup.bs_count, 8))
    offsets = np.arange(len(correlation))[-none.size :].reshape(none.shape)
    direct, reflected = offsets[:, Channel.DIRECT_COSINES], offsets[:, Channel.REFLECTED_COSINES]
    correlation[direct, reflected] = correlation[reflected, direct] = 1 - 1e-8
    corrections = Corrections(offsets=none, offset_stds=none + offset_stds, correlation=correlation)
    whole = attrs.evolve(setup, corrections=corrections).parameters
    return Parameters(
        {name: whole.declared[name] for name in (*SHARED_NAMES, WALLS, SCATTERERS)},
        Correlation(SHARED_NAMES, correlation),
    ).replace(values)


def fit_shared(sightings: Sequence[Sighting], start: Parameters, excluded: Array, *, robust: bool) -> SharedFit:
    """Alternates between the fit and the scatter. Unless `robust`, that is an RMS over all but the `excluded`."""
    scatter, weights = np.zeros(8), 1.0 * ~excluded

    for remaining in reversed(range(_ROUNDS)):
        for sighting, weight in zip(sightings, weights, strict=True):
            sighting.scatter, sighting.weight = scatter, weight
        found = solve(sightings, start, tolerance=0.01, max_iterations=30)
        start, terms = found.scene, [sighting.term(found.scene, scatter) for sighting in sightings]
        bare = [sighting.term(start, np.zeros(8)) for sighting in sightings] if scatter.any() else terms
        new_scatter, deviations = _scatter(bare, ~excluded, robust=robust)
        new_weights = ~excluded * (np.minimum(_DOWNWEIGHTED / np.maximum(deviations, 1), 1) ** 4 if robust else 1.0)
        settled = np.allclose(new_scatter, scatter, 0.1, 0) and np.allclose(new_weights, weights, 0.3, 0.01)
        if settled or not remaining:
            break
        scatter, weights = new_scatter, new_weights
    return SharedFit(found, terms, scatter, deviations, weights)


def knock_in(terms: Sequence[Term], entries: Array) -> int | None:
    """The first capture after a step in these shared entries, if one step explains nearly all that they miss."""
    slopes = [term.by_shared[:, entries] for term in terms]
    informations = np.cumsum([rows.T @ rows for rows in slopes], 0)
    ascents = np.cumsum([term.residual @ rows for term, rows in zip(terms, slopes, strict=True)], 0)

    def gain(information: Array, ascent: Array) -> float:
        return float(ascent @ newton_steps(information, ascent, 1e-12))

    gains = {
        first: gain(informations[first - 1], ascents[first - 1])
        + gain(informations[-1] - informations[first - 1], ascents[-1] - ascents[first - 1])
        for first in range(_EACH_SIDE, len(terms) - _EACH_SIDE + 1)
    }
    if not gains:
        return None
    first, without = max(gains, key=gains.__getitem__), gain(informations[-1], ascents[-1])
    squares = sum(float(term.residual @ term.residual) for term in terms)
    return first if gains[first] - without > max(2 * SURE_NATS, _NEARLY_ALL * (squares - without)) else None


def _scatter(terms: Sequence[Term], used: Array, *, robust: bool) -> tuple[Array, Array]:
    """The stds (8,) that explain the residuals, taken in order of significance; and each capture's deviation."""
    scatter, parts = np.zeros(8), [np.column_stack([term.residual, term.by_channel]) for term in terms]
    while True:
        products = np.array([part[:, 0] @ part[:, 1:] for part in parts]).T
        norms = np.array([(part[:, 1:] ** 2).sum(0) for part in parts]).T
        seen = (norms > 0) & used & (scatter == 0)[:, None]
        found = [
            excess_variance(product[is_seen] / norm[is_seen], 1 / norm[is_seen], robust=robust)
            for product, norm, is_seen in zip(products, norms, seen, strict=True)
        ]
        entry = int(np.argmax([significance for _, significance in found]))
        if not (variance := found[entry][0]):
            return scatter, np.array([np.linalg.norm(part[:, 0]) for part in parts])
        scatter[entry] = np.sqrt(variance)
        for part, norm in zip(parts, norms[entry], strict=True):
            along = part[:, 1 + entry] / np.sqrt(norm or 1)
            part -= (1 - (1 + variance * norm) ** -0.5) * np.outer(along, along @ part)
