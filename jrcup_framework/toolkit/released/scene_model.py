"""The likelihood of a whole scene in the samples of all links, with any effects and echoes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...model.effect import Effect, Factors, applied, declared_parameters
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel, Place
from ...model.links import LinkMap
from ...model.parameters import Parameter, Parameters
from ...model.setup import SCENE_NAMES, Setup
from ..algebra import pick, regular_inverse
from ..fitting import Fit, Linearisation, fit
from ..geometry.geometry_fit import Measured
from ..information import square_root
from ..search.diagnosis import unresolved_factor
from ..signal.element_modes import ElementModes
from .dense_products import Nudge
from .link_model import LinkModel
from .path_signals import PathSignals
from .paths import LinkFit, PathKind, Paths

_NUDGE = 1e-6
"""Of a parameter's std, or else its scale: the step of a forward difference."""
_ROUNDING = 1e-14
"""Of the samples' energy: costs that differ by less are equal."""
_LARGEST_ERROR = 0.3
"""Of an element's gain, as a tolerance. A way through the RIS is dropped if such errors on it would not be seen."""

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
    """Each with the lines of sight that are heard, then the echoes."""
    factors: Factors
    channels: Array
    """(L, R, 14)"""
    columns: list[tuple[Array, Array]]
    """What each link's information is on: some of its channel parameters, then entries of the parameters' vector."""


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
        return self.model._measured(self.fit)


class SceneModel:
    """Its parameters are the scene's, each effect's as `"label.name"`, and the places of each link's echoes."""

    def __init__(
        self, setup: Setup, links: Sequence[LinkTerm], effects: Mapping[str, Effect], *, priors: bool = True
    ) -> None:
        """Without `priors` the positions, the yaw and the biases are all free, and the tilt and the BSs are exact."""
        self.setup, self.links, self.effects, self._priors = setup, links, dict(effects), priors
        self._map = LinkMap(setup, [(*link.pair, ris) for link in links for ris in range(setup.ris_count)])
        direct, reflected = (
            np.repeat([link.direct for link in links], setup.ris_count),
            [link.reflected for link in links],
        )
        reached, self._nominal = self._map.reached(direct, np.ravel(reflected)), Factors.of(setup)
        declared = dict(setup.parameters.declared)
        if not priors:
            free_or_exact = dict.fromkeys(SCENE_NAMES, np.inf) | {"ris_orientations": [0, 0, np.inf]}
            declared = {name: attrs.evolve(own, std=free_or_exact.get(name, 0.0)) for name, own in declared.items()}
        self._names: dict[str, list[str]] = {}
        for label, effect in effects.items():
            own = declared_parameters(effect, setup)
            self._names[label] = list(own)
            declared |= {f"{label}.{name}": parameter for name, parameter in own.items()}
        scene_size, effects_end = len(reached), sum(parameter.value.size for parameter in declared.values())
        factors = self.factors({name: parameter.value for name, parameter in declared.items()})
        for link in links:
            stds = np.where(link.model.live(link.echoes, factors), np.inf, 0)
            declared[link.name] = Parameter(link.echoes.places, stds, link.model.samples.place_widths)
        start = Parameters(declared, setup.parameters.correlation)
        self.start = start.holding(np.pad(~reached, (0, len(start.vector) - scene_size)))
        index, free = np.arange(len(start.vector)), self.start.free
        self._effect_entries, self._others = (
            index[scene_size:effects_end][free[scene_size:effects_end]],
            index >= scene_size,
        )
        self._widths = np.where(index >= effects_end, start.scale, np.inf)[free]
        self._slots = np.cumsum(free) - 1
        """Where each entry stands among the free ones."""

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
        return {name: parameters[f"{label}.{name}"] for name in self._names[label]}

    def factors(self, parameters: Mapping[str, Array]) -> Factors:
        values = (self.values_of(label, parameters) for label in self.effects)
        return applied(self.effects.values(), values, self.setup, self._nominal)

    def nudges(self, parameters: Parameters, factors: Factors) -> dict[int, Nudge]:
        """For each free entry of the effects."""
        nudges = {}
        for entry in self._effect_entries.tolist():
            std, vector = parameters.std[entry], parameters.vector.copy()
            vector[entry] += _NUDGE * (std if math.isfinite(std) else parameters.scale[entry])
            other = self.factors(parameters.at(vector))
            nudges[entry] = Nudge(other, other.changed_from(factors), vector[entry] - parameters.vector[entry])
        return nudges

    def _geometry(self, parameters: Parameters) -> tuple[Array, Array]:
        """The channel parameters (L, R, 14), and their derivatives (L, 14 R, free entries)."""
        channels, jacobians, _ = self._map.geometry(parameters, curved=True)
        rows = len(self.links), self.setup.ris_count * Channel.CURVED_SIZE
        return channels.reshape(len(self.links), -1, Channel.CURVED_SIZE), jacobians.reshape(*rows, jacobians.shape[-1])

    def __call__(self, parameters: Parameters) -> Linearisation:
        factors, geometry = self.factors(parameters), self._geometry(parameters)
        nudges, detail = self.nudges(parameters, factors), SceneDetail([], factors, geometry[0], [])
        for link, channels in zip(self.links, detail.channels, strict=True):
            paths, sources = link.lines_of_sight(channels)
            paths = paths.joined(Paths(parameters[link.name], link.echoes.kinds))
            own = {entry: nudge for entry, nudge in nudges.items() if _reaches(nudge, factors, link.pair)}
            found = link.model.linearise(paths, factors, list(own.values()))
            of_scene, of_echoes = np.split(found.live, [len(sources)])
            detail.links.append(found)
            detail.columns.append((sources[of_scene], np.array([*parameters.index(link.name)[of_echoes], *own], int)))

        def nearby(other: Parameters) -> Linearisation:
            """Each link's cost as a parabola in its own parameters, with the geometry exact."""
            channels, jacobians = geometry if other is parameters else self._geometry(other)
            shifts, size = channels - detail.channels, len(self._widths)
            shifts[..., Channel.ROLL] = wrap(shifts[..., Channel.ROLL], math.tau)
            cost, ascent, information = 0.0, np.zeros(size), np.zeros((size, size))
            for found, (rows, entries), shift, jacobian in zip(
                detail.links, detail.columns, shifts, jacobians, strict=True
            ):
                step = np.concatenate([shift.ravel()[rows], other.vector[entries] - parameters.vector[entries]])
                chain = np.zeros((len(step), size))
                chain[: len(rows)], chain[np.arange(len(rows), len(step)), self._slots[entries]] = jacobian[rows], 1
                slope = found.ascent - found.information @ step
                cost -= step @ (found.ascent + slope) / 2
                ascent += slope @ chain
                information += chain.T @ found.information @ chain
            return Linearisation(cost, ascent, information)

        here = nearby(parameters)
        return Linearisation(sum(found.cost for found in detail.links), here.ascent, here.information, detail, nearby)

    def fit(self, values: Mapping[str, Array], *, tolerance: float = 1e-3, **options: Any) -> SceneFit:
        """From those of the named values that it has parameters for. `options` are those of `fit`."""
        start = self.start.replace(values)
        modes = self._element_modes(start)
        model, reduced = self.changed(effects=self.effects | modes) if modes else self, dict(start)
        reduced |= {f"{label}.modes": effect.projected(self.values_of(label, start)) for label, effect in modes.items()}
        tolerance = max(tolerance, _ROUNDING * sum(link.model.energy for link in self.links))
        if np.isfinite(model._widths).any():
            options = {"widths": model._widths, "stiffness": 1.0} | options
        options.setdefault("max_iterations", 20)
        found = fit(model, model.start.replace(reduced), tolerance=tolerance, **options)
        ended = dict(found.parameters)
        for label, effect in modes.items():
            ended |= {f"{label}.{name}": value for name, value in effect.expanded(ended.pop(f"{label}.modes")).items()}
        return SceneFit(ended, found, model)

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

    def _element_modes(self, parameters: Parameters) -> dict[str, ElementModes]:
        slopes = {label: ElementModes.slopes(effect, self.setup) for label, effect in self.effects.items()}
        if (
            all(slope is None for slope in slopes.values())
            or (factors := self.factors(parameters)).scattering is not None
        ):
            return {}
        seen = []
        for link, channels in zip(self.links, self._geometry(parameters)[0], strict=True):
            signals = PathSignals(link.model.samples, factors, link.model.accuracy)
            for place in link._replace(direct=False).lines_of_sight(channels)[0].places:
                signal, profiles = signals.of(place, PathKind.REFLECTED), signals.surface(place).profiles
                assert signal.incident is not None and signal.leaving is not None
                ways = (signal.incident[..., None] * signal.leaving).mT.reshape(-1, profiles.shape[1])
                _, sizes, rows = np.linalg.svd(ways, full_matrices=False)
                kept = rows[sizes > link.model.accuracy.reflected / _LARGEST_ERROR * sizes[0]]
                seen.append(np.zeros((len(kept) * len(profiles), len(factors.elements)), complex))
                elements = self.setup.ris_elements[int(place[Place.RIS_INDEX])]
                seen[-1][:, elements] = (kept[:, None] * profiles).reshape(len(seen[-1]), -1)
        found = {
            label: ElementModes.of(self.effects[label], self.setup, slope, seen)
            for label, slope in slopes.items()
            if slope is not None and seen
        }
        return {label: modes for label, modes in found.items() if modes is not None}

    def _measured(self, found: Fit) -> Measured:
        detail, parameters = found.detail, found.parameters
        others = parameters.free & self._others
        size, slots = detail.channels.size, np.cumsum(others) - 1
        information, ascent = np.zeros((size + others.sum(),) * 2), np.zeros(size + others.sum())
        for index, (link, (rows, entries)) in enumerate(zip(detail.links, detail.columns, strict=True)):
            places = np.concatenate([index * detail.channels[0].size + rows, size + slots[entries]])
            information[np.ix_(places, places)] += link.information
            ascent[places] += link.ascent
        # No echo is taken to be less certain than its main lobe is wide.
        precision, lobes = 1 / parameters.std[others] ** 2, 1 / self._widths[others[parameters.free]] ** 2
        ascent[size:] -= precision * parameters.offset(parameters.mean)[others]
        cross = information[:size, size:] @ regular_inverse(information[size:, size:] + np.diag(precision + lobes))
        root = square_root(information[:size, :size] - cross @ information[size:, :size])
        scale = np.linalg.norm(root, axis=0) + 1e-150
        offset = np.linalg.lstsq((root / scale).T, (ascent[:size] - cross @ ascent[size:]) / scale)[0]
        widening = np.concatenate(list(map(_widening, self.links, detail.links, detail.channels)))
        if (widening > 1).any():
            step, root = np.linalg.lstsq(root / scale, offset)[0] / scale, root / widening
            offset = root @ step
        return Measured(np.concatenate(detail.channels), root[None], offset)


def _widening(link: LinkTerm, found: LinkFit, channels: Array) -> Array:
    """(14 R,) the factors on the stds of a link's channel parameters, for echoes that are too close to fit."""
    widening, (owners, entries) = np.ones(channels.size), np.nonzero(found.live)
    for path, sources in enumerate(link.lines_of_sight(channels)[1] if len(link.echoes.kinds) else ()):
        own = np.flatnonzero((owners == path) & (entries < Place.PLANE.stop))
        widths = link.model.samples.place_widths[entries[own]]
        factor = unresolved_factor(found.quadrature[own], pick(found.information, own), widths)
        widening[sources[found.live[path]]] = math.sqrt(factor)
    return widening


def _reaches(nudge: Nudge, factors: Factors, pair: tuple[int, int]) -> bool:
    """Whether a nudge changes this link's signal."""
    own = {"transmissions": pair, "subcarriers": pair, "chains": pair[0]}
    return any(
        name not in own or (getattr(nudge.factors, name)[own[name]] != getattr(factors, name)[own[name]]).any()
        for name in nudge.changed
    )


def _same_scene(first: SceneFit, second: SceneFit) -> bool:
    """Whether two fits ended within one standard deviation of each other."""
    parameters, size = first.fit.parameters, len(first.model.setup.parameters.vector)
    free = parameters.free[:size]
    offset = wrap(parameters.vector[:size] - second.fit.parameters.vector[:size], parameters.period[:size])[free]
    return bool(offset @ first.fit.information[: len(offset), : len(offset)] @ offset < 1)
