"""A model of the samples of one or more links: their rays and any effects, with or without a scene. And its fit."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ...model.effect import Effect, Factors
from ...model.fields import Array
from ...model.layout import Ray
from ...model.parameters import Parameters
from ...model.path import NO_RIS
from ...model.setup import Setup
from ..algebra import energy, regular_inverse
from ..fitting import Fit, fit
from ..information import Measured, square_root
from ..signal.effect_traits import factors_under
from ..signal.element_modes import ElementModes
from ..signal.rays import NO_RAY, RayKind, RayTable
from ..signal.samples import WhitenedSamples
from .evaluation import Evaluation
from .leftovers import fitted_rays, residual_of
from .likelihood import Likelihood
from .noise import LinkNoise
from .noise_shape import follows_gains
from .residual import LinkResidual
from .unknowns import NO_SLOT, Detail, Unknowns
from .weighting import Part, Weighting

_ROUNDING = 1e-14
"""Of the samples' energy: costs that differ by less are equal."""
_SAME_GAIN = 0.03
"""Packets whose noise differs by less than this in amplitude lose a thousandth by being weighted alike."""


class Effort(NamedTuple):
    """How far a fit is followed."""

    tolerance: float
    """The nats that a further step may still promise."""
    iterations: int
    """The most steps."""


NO_STEP, ROUGH, FINE = Effort(1.0, 0), Effort(1.0, 4), Effort(0.05, 12)


class LinkRays(NamedTuple):
    """One link's part of a model."""

    likelihood: Likelihood
    """Of the link's samples, in its noise."""
    rays: RayTable
    """Its lines of sight and echoes."""
    noise: LinkNoise | None = None
    """The estimate behind the likelihood's weights, unless they were given."""

    @classmethod
    def in_white_noise(cls, samples: WhitenedSamples, rays: RayTable) -> "LinkRays":
        """In noise as loud as the samples: something to start from."""
        level = samples.energy / (samples.pilots.used * samples.rank)
        return cls(Likelihood(Weighting(samples, [Part(np.eye(samples.rank) / level)])), rays)

    @property
    def samples(self) -> WhitenedSamples:
        """The whitened samples."""
        return self.likelihood.samples

    @property
    def pair(self) -> tuple[int, int]:
        """Its BS and its UE."""
        return self.samples.bs_index, self.samples.ue_index

    @property
    def heard(self) -> Array:
        """(1 + R,) whether it has a direct path, and a straight one by way of each RIS."""
        riss = np.isin(np.arange(self.samples.setup.face_count), self.rays.detected_riss)
        return np.append(self.rays.lead(RayKind.STATIC, NO_RIS) != NO_RAY, riss)


@attrs.frozen(eq=False)
class PathModel:
    """The rays of some links, under effects whose parameters have these `values`, by the names `"label.name"`."""

    links: Sequence[LinkRays]
    """Each link's samples and rays."""
    effects: Mapping[str, Effect] = attrs.field(factory=dict)
    """By label."""
    values: Mapping[str, Array] = attrs.field(factory=dict)
    """Of the effects' parameters."""
    scene: Parameters | None = None
    """With a scene, the leading rays are its lines of sight. Without one, their places are free."""

    @property
    def setup(self) -> Setup:
        """The links' set-up."""
        return self.links[0].samples.setup

    @property
    def factors(self) -> Factors:
        """What the effects do at their values."""
        return factors_under(self.effects, self.values, self.setup)

    def with_rays(self, *rays: RayTable) -> "PathModel":
        """With one table for each link."""
        return attrs.evolve(
            self, links=[link._replace(rays=table) for link, table in zip(self.links, rays, strict=True)]
        )

    def with_effects(self, effects: Mapping[str, Effect], values: Mapping[str, Array]) -> "PathModel":
        """Under other effects. Those that it has keep their values, unless new `values` are given."""
        kept = {
            name: value
            for name, value in self.values.items()
            if (label := name.rpartition(".")[0]) in effects and repr(effects[label]) == repr(self.effects.get(label))
        }
        return attrs.evolve(self, effects=effects, values={**kept, **values})

    @property
    def rays(self) -> RayTable:
        """The first link's rays. The choice of model has only that link."""
        return self.links[0].rays

    @property
    def found_effects(self) -> list[Effect]:
        """The effects beyond those that the capture declares."""
        return list(self.effects.values())[len(self.setup.effects) :]

    def in_noise_of(self, other: "PathModel") -> "PathModel":
        """With the weights of another model of the same links, so that their costs can be compared."""
        return attrs.evolve(self, links=other.with_rays(*(link.rays for link in self.links)).links)

    def fit(self, effort: Effort = FINE, give_up: float = math.inf) -> "ModelFit":
        """Maximises the likelihood times the priors, in the links' present noise, unless `give_up` is out of reach."""
        modes = self._element_modes()
        values = {f"{label}.modes": reduced.projected(self.values, label) for label, reduced in modes.items()}
        unknowns = Unknowns(attrs.evolve(self, effects={**self.effects, **modes}, values={**self.values, **values}))
        return self._fit_from(unknowns.start, unknowns, modes, effort, give_up)

    def _fit_from(
        self, start: Parameters, unknowns: Unknowns, modes: Mapping[str, ElementModes], effort: Effort, give_up: float
    ) -> "ModelFit":
        widths = unknowns.widths[start.free]
        found = fit(
            unknowns,
            start,
            max_iterations=effort.iterations,
            tolerance=max(effort.tolerance, self.rounding),
            give_up=give_up,
            widths=widths if np.isfinite(widths).any() else None,
            stiffness=float(np.isfinite(widths).any()),
        )
        values = {
            name: value for name, value in {**found.parameters, **found.detail.packet_values}.items() if "." in name
        }
        for label, reduced in modes.items():
            values |= {
                f"{label}.{name}": value for name, value in reduced.expanded(values.pop(f"{label}.modes")).items()
            }
        scene = self.scene and self.scene.at(found.parameters.vector[: unknowns.scene_size])
        model = attrs.evolve(self.with_rays(*(point.rays for point in found.detail.points)), values=values, scene=scene)
        return ModelFit(model, found, unknowns, modes)

    @property
    def rounding(self) -> float:
        """The nats under which two costs cannot be told apart."""
        return _ROUNDING * sum(link.likelihood.energy for link in self.links)

    def _element_modes(self) -> dict[str, ElementModes]:
        """The effects with errors for each element, reduced to what the lines of sight can show of them."""
        slopes = {label: ElementModes.slopes(effect, self.setup) for label, effect in self.effects.items()}
        if all(slope is None for slope in slopes.values()) or (factors := self.factors).scattering is not None:
            return {}
        # The strongest way through the cells counts, and any other on which their errors would show.
        seen, error = [], np.sqrt(sum(energy(slope.T) for slope in slopes.values() if slope is not None)).max()
        for link in self.links:
            signal = link.likelihood.signal(factors)
            for ris in link.rays.detected_riss:
                _, sizes, rows = np.linalg.svd(signal.ways(link.rays, ris), full_matrices=False)
                kept, profiles = (
                    rows[sizes >= min(signal.accuracy.reflected / error, 1) * sizes[0]],
                    signal.surfaces[ris].profiles,
                )
                seen.append(np.zeros((len(kept) * len(profiles), len(factors.elements)), complex))
                seen[-1][:, self.setup.ris_elements[ris]] = (kept[:, None] * profiles).reshape(len(seen[-1]), -1)
        found = {
            label: ElementModes.of(self.effects[label], self.setup, slope, seen)
            for label, slope in slopes.items()
            if slope is not None and seen
        }
        return {label: reduced for label, reduced in found.items() if reduced is not None}


@attrs.frozen(eq=False, slots=False)
class ModelFit:
    """Where a model's fit ended."""

    model: PathModel
    """With the fitted rays, values and scene."""
    fit: Fit
    """The optimiser's result."""
    unknowns: Unknowns
    """What was fitted."""
    _modes: Mapping[str, ElementModes]

    @property
    def cost(self) -> float:
        """In nats, at the minimum, which may lie one short step further."""
        return self.fit.cost - self.fit.promised

    @property
    def detail(self) -> Detail:
        """What the last evaluation of the cost has kept."""
        return self.fit.detail

    @property
    def points(self) -> list[Evaluation]:
        """One for each link."""
        return self.detail.points

    @property
    def point(self) -> Evaluation:
        """The likelihood of the first link."""
        return self.detail.points[0]

    @cached_property
    def noise(self) -> LinkNoise:
        """That in which the first link was fitted. If its weights were given, that which it leaves."""
        return self.model.links[0].noise or LinkNoise(self.residuals[0], fitted_rays(self.point))

    @cached_property
    def residuals(self) -> list[LinkResidual]:
        """What the fit leaves of each link."""
        return list(map(residual_of, self.points))

    def further(self, effort: Effort) -> "ModelFit":
        """Followed as far as this effort goes, unless it is there already."""
        if self.fit.converged and self.fit.promised < effort.tolerance:
            return self
        return self.model._fit_from(self.fit.parameters, self.unknowns, self._modes, effort, math.inf)

    def reestimate_noise(self, effort: Effort = NO_STEP, *, profiled: bool = False) -> "ModelFit":
        """Fitted again, in the noise and the diffuse power that this fit leaves."""
        fitted, links = self._levelled(), []
        for point, residual in zip(fitted.points, fitted.residuals, strict=True):
            noise = LinkNoise(residual, fitted_rays(point), profiled=profiled)
            links.append(LinkRays(Likelihood(noise.weighting), point.rays, noise))
        renewed = attrs.evolve(fitted.model, links=links).fit(effort)
        # The places have not moved and the gains hardly, so the residuals serve again. Waves may now be more exact.
        is_same = all(
            old.signal.samples is new.signal.samples for old, new in zip(fitted.points, renewed.points, strict=True)
        )
        if not effort.iterations and is_same and all(point.signal.waves.plain for point in self.points):
            vars(renewed)["residuals"] = fitted.residuals
        return renewed

    def _levelled(self) -> "ModelFit":
        """With the packets' fitted gains divided out where the noise follows them, as it does behind a gain control."""
        gains, links = self.detail.factors.packet_gains.copy(), []
        for link, residual in zip(self.model.links, self.residuals, strict=True):
            if np.ptp(gains[link.pair]) and not follows_gains(residual, gains[link.pair]):
                gains[link.pair] = 1
        if all(abs(gains[link.pair] / link.samples.packet_gains - 1).max() < _SAME_GAIN for link in self.model.links):
            return self
        for link, point in zip(self.model.links, self.points, strict=True):
            weighting = Weighting(point.signal.samples.levelled(gains), link.likelihood.weighting.parts)
            links.append(link._replace(likelihood=Likelihood(weighting)))
        return attrs.evolve(self.model, links=links).fit(NO_STEP)

    @cached_property
    def _ray_precisions(self) -> Array:
        """Weak priors that keep the information invertible.

        Their std is a main lobe's width, and a hundred times that for the delay and the directions of a leading ray.
        """
        precisions, entries = self.unknowns.widths**-2.0, self.fit.parameters.index("rays")
        for link, layout in zip(self.model.links, self.unknowns.layouts, strict=True):
            precisions[entries[layout.rows[link.rays.is_line_of_sight], Ray.PLANE]] *= 1e-4
            precisions[entries[layout.rows[link.rays.is_line_of_sight], Ray.UE_COSINES]] *= 1e-4
        return precisions

    @cached_property
    def covariance(self) -> Array:
        """Of the whole vector of its `Unknowns`."""
        parameters = self.fit.parameters
        covariance = np.zeros((len(parameters.vector),) * 2)
        information = self.fit.information + np.diag(self._ray_precisions[parameters.free])
        covariance[np.outer(parameters.free, parameters.free)] = _inverse(information).ravel()
        return covariance

    @cached_property
    def ray_covariance(self) -> Array:
        """(11 n, 11 n) of the places of the first link's rays, with all else unknown. For a model without a scene."""
        entries = self.fit.parameters.index("rays")[self.unknowns.layouts[0].rows].ravel()
        return self.covariance[np.ix_(entries, entries)]

    def measured(self) -> Measured:
        """What the samples say of the scene's channel parameters, with the effects and the echoes unknown."""
        detail, parameters = self.detail, self.fit.parameters
        others = parameters.free & (np.arange(len(parameters.vector)) >= self.unknowns.scene_size)
        size, columns = detail.channels.size, detail.channels.size + np.cumsum(others) - 1
        information, ascent = np.zeros((size + others.sum(),) * 2), np.zeros(size + others.sum())
        gross = np.zeros(len(ascent))
        for link, (point, slots) in enumerate(zip(detail.points, detail.slots, strict=True)):
            follows, has_slot = self.unknowns.by_channels(link, len(slots)), slots != NO_SLOT
            chain = np.hstack([follows, np.eye(len(slots))[:, has_slot]])
            unknown = np.append(link * follows.shape[1] + np.arange(follows.shape[1]), columns[slots[has_slot]])
            information[np.ix_(unknown, unknown)] += chain.T @ point.information @ chain
            ascent[unknown] += point.ascent @ chain
            gross[unknown] += point.information.diagonal() @ chain**2
        # Plane waves show only the sum of the directions at a RIS. What is left of either alone is rounding.
        is_shown = information.diagonal() > 100 * _ROUNDING * abs(gross)
        information, ascent = information * np.outer(is_shown, is_shown), ascent * is_shown
        precisions = parameters.std[others] ** -2.0
        ascent[size:] -= precisions * parameters.offset(parameters.mean)[others]
        nuisance = information[size:, size:] + np.diag(precisions + self._ray_precisions[others])
        cross = information[:size, size:] @ regular_inverse(nuisance)
        root = square_root(information[:size, :size] - cross @ information[size:, :size])
        scale = np.where(root.any(0), np.linalg.norm(root, axis=0), np.inf)
        offset = np.linalg.lstsq((root / scale).T, (ascent[:size] - cross @ ascent[size:]) / scale)[0]
        return Measured(detail.channels.reshape(-1, self.model.setup.channel_size), root[None], offset)


def _inverse(information: Array) -> Array:
    """In units of its diagonal, as delays and cosines differ by many orders."""
    scale = np.sqrt(abs(information.diagonal()) + 1e-100)
    return regular_inverse(information / scale / scale[:, None]) / scale / scale[:, None]
