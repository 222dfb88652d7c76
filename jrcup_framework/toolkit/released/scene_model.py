"""The likelihood of a whole scene in the samples of all links, with any effects and echoes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag

from ...model.effect import Effect, Factors, declared_parameters
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Place
from ...model.links import LinkMap
from ...model.parameters import Parameters
from ...model.priors import SCENE_NAMES
from ...model.setup import Setup
from ..fitting import Fit, Linearisation
from ..geometry.geometry_fit import Measured
from ..inference.likelihood import Nudge
from ..inference.lines_of_sight import measured_among_echoes
from ..inference.path_model import Effort, LinkRays, ModelFit, PathModel
from ..inference.unknowns import Detail, Unknowns
from ..inference.velocity import ue_velocities
from ..signal.effect_traits import factors_under
from ..signal.rays import NO_RIS, Ray, RayKind, RayTable
from .link_model import BY_PLACE, LinkModel, link_fit, with_free_gains
from .paths import LinkFit, PathKind, Paths

_DIRECT, _REFLECTED = np.zeros((2, Place.SIZE), int)
"""Where each entry of the direct and the reflected path's place stands among the channel parameters."""
_DIRECT[Place.AT_BS], _DIRECT[Place.BS_CURVATURE] = np.r_[Channel.DIRECT], Channel.DIRECT_CURVATURE
_REFLECTED[Place.DIRECTIONS] = np.r_[Channel.REFLECTED, Channel.ARRIVAL_COSINES]
_REFLECTED[[Place.BS_CURVATURE, Place.RIS_CURVATURE]] = Channel.OUTGOING_CURVATURE, Channel.INCOMING_CURVATURE
_REFLECTED[Place.ROLL] = Channel.ROLL


class LinkTerm(NamedTuple):
    """One link's share of the likelihood: the lines of sight that it hears, and its echoes."""

    model: LinkModel
    direct: bool = True
    reflected: tuple[bool, ...] = (True,)
    """For each RIS."""
    echoes: Paths = Paths.of()
    dopplers: Array | None = None
    """(1 + R,) the shifts of its lines of sight, which are then unknowns too."""

    @property
    def pair(self) -> tuple[int, int]:
        return self.model.samples.bs_index, self.model.samples.ue_index

    @property
    def name(self) -> str:
        """Of the parameter that holds its echoes' places."""
        return f"echoes {self.pair}"

    @property
    def heard(self) -> Array:
        return np.array([self.direct, *self.reflected])

    def lines_of_sight(self, channels: Array) -> tuple[Paths, Array]:
        """Those that are heard, from the channel parameters (R, 14); and where each entry stands among these."""
        riss = np.arange(len(self.reflected))
        sources = np.vstack([_DIRECT, _REFLECTED + Channel.CURVED_SIZE * riss[:, None]])
        places, kinds = channels.ravel()[sources], np.array([PathKind.STATIC, *[PathKind.REFLECTED] * len(riss)])
        places[:, Place.RIS_INDEX] = 0, *riss
        return Paths(places, kinds).take(self.heard), sources[self.heard]


class SceneDetail(NamedTuple):
    """The `detail` of a scene's fit."""

    links: list[LinkFit]
    """Each with the lines of sight that are heard, then the echoes. Empty but for the paper's antennas."""
    factors: Factors
    channels: Array
    """(L, R, 14)"""


class SceneFit(NamedTuple):
    """Where a scene's fit ended."""

    values: dict[str, Array]
    """Of all the model's parameters, by name."""
    fit: Fit
    model: "SceneModel"
    """The one that `fit` refers to, in which the errors of many elements are reduced to a few modes."""

    @property
    def cost(self) -> float:
        """At the minimum, which may lie one short step further."""
        return self.fit.cost - self.fit.promised

    @property
    def detail(self) -> SceneDetail:
        return self.fit.detail

    def measured(self) -> Measured:
        """What the samples say about the links' channel parameters, with the effects and the echoes unknown."""
        return measured_among_echoes(self.model._ended)

    def velocity_covariances(self, scene_covariance: Array) -> Array:
        """(U, 3, 3) of the UEs' velocities, from the links' Doppler shifts; infinite where those leave one open."""
        return ue_velocities(self.model._ended, scene_covariance)[1]


class SceneModel:
    """Its parameters are the scene's, each effect's as `"label.name"`, and the places of each link's echoes."""

    def __init__(
        self, setup: Setup, links: Sequence[LinkTerm], effects: Mapping[str, Effect], *, priors: bool = True
    ) -> None:
        """Without `priors` the positions, the yaw and the biases are all free, and the tilt and the BSs are exact."""
        self.setup, self.links, self.effects, self._priors = setup, links, dict(effects), priors
        declared = dict(setup.parameters.declared)
        if not priors:
            free_or_exact = dict.fromkeys(SCENE_NAMES, np.inf) | {"ris_orientations": [0, 0, np.inf]}
            free_or_exact["ue_orientations"] = np.inf
            declared = {name: attrs.evolve(own, std=free_or_exact.get(name, 0.0)) for name, own in declared.items()}
        self._scene = Parameters(declared, setup.parameters.correlation)
        self._ended: ModelFit

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self._model({}))

    @property
    def start(self) -> Parameters:
        return self._unknowns.start

    def _model(self, values: Mapping[str, Array]) -> PathModel:
        scene, links = self._scene.replace(values), []
        for link in self.links:
            pairs = [(*link.pair, ris) for ris in range(self.setup.ris_count)]
            rays = RayTable.empty().with_ray(RayKind.STATIC, NO_RIS, ()) if link.direct else RayTable.empty()
            for ris in np.flatnonzero(link.reflected).tolist():
                rays = rays.with_path(ris, np.zeros(Ray.SIZE))
            rays = rays.at_channels(LinkMap(self.setup, pairs).geometry(scene, curved=True).parameters)
            if link.dopplers is not None:
                carry = rays.kinds != RayKind.OUTBOUND
                rays.places[carry, Ray.DOPPLER] = link.dopplers[link.heard]
                rays = rays.moving(carry, link.model.samples)
            for place, kind in zip(values.get(link.name, link.echoes.places), link.echoes.kinds, strict=True):
                rays = rays.with_path(int(place[Place.RIS_INDEX]) if kind == PathKind.REFLECTED else NO_RIS, place)
                rays.leads[-1], rays.places[-1, Ray.BS_CURVATURE] = False, place[Place.BS_CURVATURE]
            rows = np.flatnonzero(~rays.leads)[link.echoes.kinds == PathKind.FREE_GAINS]
            links.append(LinkRays(with_free_gains(link.model, rows), rays))
        own = {name: value for name, value in values.items() if name.rpartition(".")[0] in self.effects}
        return PathModel(links, self.effects, own, scene)

    def changed(
        self, *, links: Sequence[LinkTerm] | None = None, effects: Mapping[str, Effect] | None = None
    ) -> "SceneModel":
        return SceneModel(
            self.setup,
            self.links if links is None else links,
            self.effects if effects is None else effects,
            priors=self._priors,
        )

    def values_of(self, label: str, parameters: Mapping[str, Array]) -> dict[str, Array]:
        """One effect's parameters by their own names."""
        return {name: parameters[f"{label}.{name}"] for name in declared_parameters(self.effects[label], self.setup)}

    def factors(self, parameters: Mapping[str, Array]) -> Factors:
        return factors_under(self.effects, parameters, self.setup)

    def nudges(self, parameters: Parameters, factors: Factors) -> dict[int, Nudge]:
        """For each free entry of the effects."""
        return self._unknowns.nudges(parameters, {}, self.factors(parameters))

    def __call__(self, parameters: Parameters) -> Linearisation:
        found = self._unknowns(parameters)
        return found._replace(detail=self._detail(found.detail))

    def _detail(self, detail: Detail) -> SceneDetail:
        channels, fits = detail.channels.reshape(len(self.links), -1, self.setup.channel_size), []
        if self.setup.other_antennas:
            return SceneDetail([], detail.factors, channels)
        for link, own, point, at in zip(self.links, self._unknowns.model.links, detail.points, channels, strict=True):
            rays, places = point.rays, link.echoes.places.copy()
            rows = np.flatnonzero(rays.kinds != RayKind.INBOUND)
            order = np.argsort(point.pairs.arriving)
            places[:, Place.PLANE] = rays.path_places(point.pairs)[order[link.heard.sum() :]]
            places[:, Place.BS_CURVATURE] = rays.places[~rays.leads, Ray.BS_CURVATURE]
            paths = link.lines_of_sight(at)[0].joined(Paths(places, link.echoes.kinds))
            live, by_place = link.model.live(paths, detail.factors), np.zeros((*rays.places.shape, *paths.places.shape))
            by_place[rows, :, np.arange(len(rows))] = BY_PLACE[0]
            by_place[rays.is_reference, :, link.direct + np.arange(rays.is_reference.sum())] = BY_PLACE[1]
            chain = block_diag(by_place[point.live][:, live], np.eye(len(point.nudge_precisions)))
            fits.append(link_fit(own.likelihood, point, paths, live, order, chain))
        return SceneDetail(fits, detail.factors, channels)

    def fit(self, values: Mapping[str, Array], *, tolerance: float = 1e-3, **options: Any) -> SceneFit:
        """From those of the named values that it has parameters for. `options` are `max_iterations` and `give_up`."""
        effort = Effort(tolerance, options.get("max_iterations", 20))
        ended = self._model(values).fit(effort, options.get("give_up", math.inf))
        model = self.changed(effects=ended.unknowns.model.effects)
        model._unknowns, model._ended = ended.unknowns, ended
        detail = model._detail(ended.detail)
        echoes = {
            link.name: own.paths.places[link.heard.sum() :] for link, own in zip(self.links, detail.links, strict=False)
        }
        found = {**(ended.model.scene or {}), **ended.model.values, **echoes}
        return SceneFit(found, ended.fit._replace(detail=detail), model)

    def best_fits(
        self, starts: Iterable[Mapping[str, Array]], margin: float, give_up: float = math.inf, **options: Any
    ) -> list[SceneFit]:
        """The distinct fits from several starts that end within `margin` nats of the best, which comes first.

        None is followed far once the cost `give_up` is out of its reach, unless another has reached it.
        """
        fits: list[SceneFit] = []
        for start in starts:
            reached = bool(fits) and fits[0].cost <= give_up
            found = self.fit(start, give_up=fits[0].cost + margin if reached else give_up, **options)
            twins = [other for other in fits if _same_scene(found, other)]
            if all(found.cost < other.cost for other in twins):
                fits = sorted(
                    [found, *(other for other in fits if not any(other is twin for twin in twins))],
                    key=lambda each: each.cost,
                )
        return [found for found in fits if found.cost < fits[0].cost + margin]


def _same_scene(first: SceneFit, second: SceneFit) -> bool:
    """Whether two fits ended within one standard deviation of each other."""
    parameters, size = first.fit.parameters, len(first.model.setup.parameters.vector)
    free = parameters.free[:size]
    offset = wrap(parameters.vector[:size] - second.fit.parameters.vector[:size], parameters.period[:size])[free]
    return bool(offset @ first.fit.information[: len(offset), : len(offset)] @ offset < 1)
