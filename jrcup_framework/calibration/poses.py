"""The poses and offsets that all captures share, by the one fit. Each capture's own unknowns are eliminated in turn."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..model.corrections import SHARED_NAMES, Corrections
from ..model.fields import Array
from ..model.layout import Channel
from ..model.parameters import Parameters
from ..model.setup import Setup
from ..toolkit.algebra import newton_steps
from ..toolkit.fitting import Fit, Linearisation, fit
from ..toolkit.information import Measured
from ..toolkit.scene.evidence import Evidence
from ..toolkit.scene.geometry_fit import GeometryFit
from .observations import Visit
from .statistics import excess_variance

_DOWNWEIGHTED = 5.0
"""In standard deviations: while the outliers are not yet known, no capture pulls harder than one that is so far off."""
_ROUNDS = 8


class Term(NamedTuple):
    """One capture's residual, in standard deviations, and its derivatives, with its own unknowns at their best."""

    residual: Array
    by_shared: Array
    by_channel: Array
    """(rows, 8) by an error that its links' channel parameters have in common."""


class Sighting:
    """One capture's measured channel parameters, against the geometry."""

    def __init__(self, visit: Visit, measured: Measured) -> None:
        setup, self.visit, self._measured = visit.capture.setup, visit, measured
        wide = np.ones((setup.bs_count, 8))
        unknown: dict[str, Any] = {"known_ris_position": None, "known_ris_yaw": None, "ris_tilt": np.full(2, np.nan)}
        unknown |= dict.fromkeys(("known_ris_position_std", "known_ris_yaw_std", "ris_tilt_std"), 0.0)
        unknown |= {"bs_position_std": 1.0, "bs_orientation_std": 1.0}
        setup = attrs.evolve(
            setup,
            **unknown,
            corrections=Corrections(offsets=0 * wide, offset_stds=wide),
        )
        links = [
            Evidence(link.bs, link.ue, vector[None], np.zeros(0), np.zeros(1), link.direct, link.reflected, "")
            for link, vector in zip(visit.links, measured.vectors, strict=True)
        ]
        self.setup, self._problem = setup, GeometryFit(setup, links)
        self.scene = setup.parameters.replace(visit.scene)
        self._shared = np.concatenate([self.scene.index(name) for name in SHARED_NAMES], axis=None)
        self._own = self._problem.start.free.copy()
        self._own[self._shared] = False

    def term(self, shared: Parameters, scatter: Array) -> Term:
        vectors, roots, offset = self._measured
        by_channel = roots[0].reshape(len(roots[0]), *vectors.shape)[..., Channel.TWO_PATHS]
        added = (by_channel * scatter).reshape(len(by_channel), -1)
        # `(I + added addedᵀ)^(−1/2)`, in a form that holds where the scatter is far above the noise.
        axes, sizes, _ = np.linalg.svd(added)
        softening = axes.T / np.hypot(1, np.pad(sizes, (0, len(axes) - len(sizes))))[:, None]
        measured = Measured(vectors, (softening @ roots[0])[None], softening @ offset)
        whole = self.scene.replace(shared)
        own = self._problem.descend(self._problem.at(whole.holding(~self._own), measured), measured).scene
        self.scene = whole.at(own.vector)
        point, slots = self._problem.at(self.scene, measured), np.cumsum(whole.free) - 1
        # Of the priors' rows, only those of the capture's own unknowns count here.
        rows = np.append(np.ones(vectors.size, bool), whole.prior_root[:, self._own[whole.free]].any(1))
        residual, jacobian = point.residual[rows], point.jacobian[rows]
        by_channel = np.pad(softening @ by_channel.sum(1), [(0, len(residual) - len(by_channel)), (0, 0)])
        parts = np.column_stack([residual, jacobian[:, slots[self._shared]], by_channel])
        if self._own.any():
            by_own = jacobian[:, slots[self._own]] * whole.scale[self._own]
            before = np.linalg.norm(parts, axis=0)
            parts -= by_own @ np.linalg.lstsq(by_own, parts, rcond=1e-11)[0]
            parts *= np.linalg.norm(parts, axis=0) > 1e-9 * before
        first, by_shared, by_channel = np.split(parts, [1, 1 + len(self._shared)], 1)
        return Term(first[:, 0], by_shared, by_channel)


class SharedFit(NamedTuple):
    fit: Fit
    terms: list[Term]
    scatter: Array
    """(8,) the stds of the channel parameters' errors beyond the noise."""
    deviations: Array
    """Of each capture from the rest, in standard deviations."""
    weights: Array

    def without(self, left_out: Array, held: Array | None = None) -> Parameters:
        """To first order, the fit without some captures, and with the `held` entries at their priors' means."""
        parameters = self.fit.parameters
        information, ascent = self.fit.information.copy(), self.fit.ascent.copy()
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
            step = self.without(np.array([index]), held).vector - self.fit.parameters.vector
            cost += self.weights[index] * np.sum((term.residual - term.by_shared @ step) ** 2) / 2
        return cost


def shared_parameters(setup: Setup, offset_stds: Array, values: Mapping[str, Array]) -> Parameters:
    """The poses as the captures tell them, and offsets with priors. A phase slope turns both paths alike."""
    correlation, none = np.eye(6 + 14 * setup.bs_count), np.zeros((setup.bs_count, 8))
    offsets = np.arange(len(correlation))[-none.size :].reshape(none.shape)
    direct, reflected = offsets[:, Channel.DIRECT_COSINES], offsets[:, Channel.REFLECTED_COSINES]
    correlation[direct, reflected] = correlation[reflected, direct] = 1 - 1e-8
    corrections = Corrections(offsets=none, offset_stds=none + offset_stds, correlation=correlation)
    whole = attrs.evolve(setup, corrections=corrections).parameters
    return Parameters({name: whole.declared[name] for name in SHARED_NAMES}, whole.correlation).replace(values)


def fit_shared(sightings: Sequence[Sighting], start: Parameters, excluded: Array, *, robust: bool) -> SharedFit:
    """Alternates between the fit and the scatter. Unless `robust`, that is an RMS over all but the `excluded`."""
    scatter, weights = np.zeros(8), 1.0 * ~excluded

    def model(shared: Parameters) -> Linearisation:
        terms = [sighting.term(shared, scatter) for sighting in sightings]
        residual = np.concatenate([term.residual * weight**0.5 for term, weight in zip(terms, weights, strict=True)])
        jacobian = np.vstack([term.by_shared * weight**0.5 for term, weight in zip(terms, weights, strict=True)])
        return Linearisation.of_residual(residual, jacobian[:, shared.free], terms)

    for remaining in reversed(range(_ROUNDS)):
        found = fit(model, start, tolerance=0.01, max_iterations=30, curved_valley=True)
        start, terms = found.parameters, found.detail
        bare = [sighting.term(start, np.zeros(8)) for sighting in sightings] if scatter.any() else terms
        new_scatter, deviations = _scatter(bare, ~excluded, robust=robust)
        new_weights = ~excluded * (np.minimum(_DOWNWEIGHTED / np.maximum(deviations, 1), 1) ** 4 if robust else 1.0)
        settled = np.allclose(new_scatter, scatter, 0.1, 0) and np.allclose(new_weights, weights, 0.3, 0.01)
        if settled or not remaining:
            break
        scatter, weights = new_scatter, new_weights
    return SharedFit(found, terms, scatter, deviations, weights)


def _scatter(terms: Sequence[Term], used: Array, *, robust: bool) -> tuple[Array, Array]:
    """The stds (8,) that explain the residuals, taken in order of significance; and each capture's deviation."""
    scatter, parts = np.zeros(8), [np.column_stack([term.residual, term.by_channel]) for term in terms]
    while True:
        products = np.array([part[:, 0] @ part[:, 1:] for part in parts]).T
        norms = np.array([(part[:, 1:] ** 2).sum(0) for part in parts]).T
        seen = (norms > 0) & used & (scatter == 0)[:, None]
        found = [
            excess_variance(product[own] / norm[own], 1 / norm[own], robust=robust)
            for product, norm, own in zip(products, norms, seen, strict=True)
        ]
        entry = int(np.argmax([significance for _, significance in found]))
        if not (variance := found[entry][0]):
            return scatter, np.array([np.linalg.norm(part[:, 0]) for part in parts])
        scatter[entry] = np.sqrt(variance)
        for part, norm in zip(parts, norms[entry], strict=True):
            along = part[:, 1 + entry] / np.sqrt(norm or 1)
            part -= (1 - (1 + variance * norm) ** -0.5) * np.outer(along, along @ part)
