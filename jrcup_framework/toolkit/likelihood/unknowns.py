"""The unknowns of a `PathModel` as one set of named parameters, and the model's cost as a function of them."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Ray
from ...model.links import LinkMap, channel_periods
from ...model.parameters import Parameter, Parameters
from ..fitting import Linearisation
from ..signal.effect_traits import factors_under, factors_with, steps_of, traits_of
from ..signal.layer import OUTSIDE_PATHS, of_link
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, Pairs, RayKind, RayTable
from .evaluation import Evaluation
from .likelihood import Nudge
from .packet_unknowns import PacketUnknowns

if TYPE_CHECKING:
    from .path_model import PathModel

_PACKET_STEPS = 4
"""The packets' parameters take up to so many steps of their own, while one promises more than a nat."""
_OF_AN_EVALUATION, _OF_AN_UNKNOWN, _OF_A_PACKETS = 80, 12, 60
"""What an evaluation costs beyond its terms, and what each unknown of an effect or of a packet adds, in terms."""
NO_SLOT = -1


class LinkLayout(NamedTuple):
    """How one link's rays follow from the parameters: `places = rays[rows] + by_channels · channels`."""

    rows: Array
    by_channels: Array
    """(n, 11, R 14); it is empty where there is no scene."""
    live: Array
    pairs: Pairs


class Detail(NamedTuple):
    """All that one evaluation of the model gave."""

    parameters: Parameters
    points: list[Evaluation]
    factors: Factors
    channels: Array
    """(L, R 14) as the scene gives them."""
    slots: list[Array]
    """For each unknown of each link's `Evaluation`, the entry of the parameters that adds to it, or `NO_SLOT`."""
    packet_values: dict[str, Array]

    @property
    def cost(self) -> float:
        return sum(point.cost for point in self.points)

    @property
    def packet_nats(self) -> float:
        """What the next step of the packets' parameters promises. It is already taken off the `cost`."""
        return sum(point.packet_nats for point in self.points)


class Unknowns:
    """The parameters are the scene's, if there is one; the effects', as `"label.name"`; and the table `"rays"`.

    The rays' gains and the packets' own parameters are not among them. Each evaluation starts those from the best one
    so far.
    """

    def __init__(self, model: "PathModel") -> None:
        self.model, setup, scene = model, model.setup, model.scene
        declared: dict[str, Parameter] = dict(scene.declared) if scene else {}
        self.scene_size = len(scene.vector) if scene else 0
        self._packets = PacketUnknowns(model.effects, setup)
        for label, effect in model.effects.items():
            if "distortions" in (traits := traits_of(effect, setup)).changes and traits.unknowns:
                raise InputError(
                    f"{type(effect).__name__} is a distortion, whose parameters cannot be fitted; give its values"
                )
            for name, parameter in traits.parameters.items():
                if f"{label}.{name}" not in self._packets.owned:
                    declared[f"{label}.{name}"] = parameter
        effects_end = sum(parameter.value.size for parameter in declared.values())
        factors = factors_under(model.effects, model.values, setup)
        self._signals = [link.likelihood.signal(factors) for link in model.links]
        declared["rays"] = self._lay_out_rays()
        start = Parameters(declared, scene.correlation if scene else None).replace({**model.values, **(scene or {})})
        self._angles = np.zeros(0, int)
        """The channel parameters that wrap after a full turn: rolls and azimuths."""
        if scene:
            periods = [channel_periods(setup, 0, ris) for ris in range(setup.face_count)]
            self._angles = np.flatnonzero(np.concatenate(periods) == math.tau)
            self._map = LinkMap(setup, [(*link.pair, ris) for link in model.links for ris in range(setup.face_count)])
            heard = np.array([link.heard for link in model.links])
            reached = self._map.reached(np.repeat(heard[:, 0], setup.face_count), heard[:, 1:].ravel())
            start = start.holding(np.pad(~(reached & scene.free), (0, len(start.vector) - self.scene_size)))
        self.start, index = start, np.arange(len(start.vector))
        self._effect_entries = index[self.scene_size : effects_end][start.free[self.scene_size : effects_end]]
        self.widths = np.where(index >= effects_end, start.scale, np.inf)
        """The main lobe of each entry of the rays, and infinity for the others."""
        self._best: tuple[float, Detail] | None = None
        self._has_gained = True
        """Whether the last evaluation was the best. If not, the packets' own step may be what spoilt it."""
        self.work = 0
        """Of all evaluations so far, in terms of the signal. It is counted and not timed, so that results repeat."""

    def _lay_out_rays(self) -> Parameter:
        model, setup = self.model, self.model.setup
        ends, self.layouts = list(accumulate(len(link.rays.kinds) for link in model.links)), []
        rows = map(np.arange, [0, *ends], ends)
        table, free, widths = (np.zeros((ends[-1], Ray.SIZE), kind) for kind in (float, bool, float))
        for link, signal, link_rows in zip(model.links, self._signals, rows, strict=True):
            rays, live = link.rays, signal.live(link.rays)
            table[link_rows], widths[link_rows], by_channels = (
                rays.places,
                rays.widths(link.samples),
                np.zeros((*live.shape, 0)),
            )
            if model.scene:
                by_channels = rays.by_channels(setup.face_count, setup.channel_size).reshape(*live.shape, -1)
                table[link_rows] -= by_channels @ rays.channels(setup).ravel()
                free[link_rows] = live & ~rays.is_line_of_sight[:, None]
                free[link_rows, Ray.DOPPLER] = rays.has_doppler
                live[rays.is_line_of_sight & (rays.kinds != RayKind.STATIC), Ray.RIS_COSINES] = True
            else:
                free[link_rows] = live = live & ~_surveyed_entries(signal, rays)
            self.layouts.append(LinkLayout(link_rows, by_channels, live, link.likelihood.pairs_that_matter(rays)))
        return Parameter(table, np.where(free, np.inf, 0), widths)

    def _factors(self, parameters: Mapping[str, Array], packet_values: Mapping[str, Array]) -> Factors:
        return factors_under(self.model.effects, {**parameters, **packet_values}, self.model.setup)

    def nudges(self, parameters: Parameters, packet_values: Mapping[str, Array], factors: Factors) -> dict[int, Nudge]:
        """For each free entry of the effects, which give these `factors` as they stand."""
        nudges, steps = {}, steps_of(Parameter(parameters.mean, parameters.std, parameters.scale))
        values, effects, setup = {**parameters, **packet_values}, self.model.effects, self.model.setup
        for name in parameters if len(self._effect_entries) else ():
            entries = parameters.index(name).ravel()
            for place in np.flatnonzero(np.isin(entries, self._effect_entries)).tolist():
                entry, value = int(entries[place]), parameters[name].copy()
                value.flat[place] += steps[entry]
                nudged = factors_with(effects, values, setup, factors, name, value)
                nudges[entry] = Nudge(nudged, value.flat[place] - parameters.vector[entry], parameters.std[entry] ** -2)
        return nudges

    def _moved_packets(self, before: Detail, places: list[Array], parameters: Parameters) -> dict[str, Array]:
        """The packets' parameters, moved along with the others from an earlier evaluation."""
        values = {name: value.copy() for name, value in before.packet_values.items()}
        for link, point, slots, link_places in zip(self.model.links, before.points, before.slots, places, strict=True):
            of_effects = slots[point.live.sum() :]
            step = np.append(
                (link_places - point.rays.places)[point.live],
                (parameters.vector - before.parameters.vector)[of_effects],
            )
            self._packets.move(values, link.pair, point.packet_step * self._has_gained - point.packet_response @ step)
        return values

    def geometry(self, parameters: Parameters) -> tuple[Array, Array]:
        """The channel parameters (L, R 14), and their derivatives (L, R 14, free entries). Empty without a scene."""
        count, free = len(self.model.links), int(parameters.free.sum())
        if not self.model.scene:
            return np.zeros((count, 0)), np.zeros((count, 0, free))
        channels, jacobians, _ = self._map.geometry(parameters, curved=True)
        return channels.reshape(count, -1), jacobians.reshape(count, channels.size // count, free)

    def _evaluated(self, parameters: Parameters, channels: Array, before: Detail | None) -> Detail:
        model = self.model
        places = [
            parameters["rays"][layout.rows] + layout.by_channels @ row
            for layout, row in zip(self.layouts, channels, strict=True)
        ]
        values = self._packets.start(model.values)
        if values and before is not None:
            values = self._moved_packets(before, places, parameters)
        signals = self._signals
        if values or len(self._effect_entries):
            factors = self._factors(parameters, values)
            signals = [link.likelihood.signal(factors) for link in model.links]
        detail = Detail(parameters, [], signals[0].factors, channels, [], values)
        nudges = self.nudges(parameters, values, detail.factors)
        packets = self._packets.linearised(values, detail.factors, partial(self._factors, parameters))
        entries = parameters.index("rays")
        for index, (link, layout, signal) in enumerate(zip(model.links, self.layouts, signals, strict=True)):
            rays = (link.rays if before is None else before.points[index].rays)._replace(places=places[index])
            reaching = {entry: nudge for entry, nudge in nudges.items() if _reaches(nudge, detail.factors, link.pair)}
            detail.points.append(
                link.likelihood.at(signal, rays, layout.live, layout.pairs, list(reaching.values()), packets(link.pair))
            )
            self.work += len(detail.points[-1].terms.paths) + _OF_AN_EVALUATION
            self.work += _OF_AN_UNKNOWN * len(reaching) + _OF_A_PACKETS * self._packets.count
            slots = np.array([*entries[layout.rows][layout.live], *reaching], int)
            detail.slots.append(np.where(parameters.free[slots], slots, NO_SLOT))
        return detail

    def by_channels(self, link: int, count: int) -> Array:
        """(count, R 14) how the `count` unknowns of a link's `Evaluation` follow its channel parameters."""
        layout = self.layouts[link]
        return np.pad(layout.by_channels[layout.live], [(0, count - layout.live.sum()), (0, 0)])

    def __call__(self, parameters: Parameters) -> Linearisation:
        geometry, detail = self.geometry(parameters), self._best and self._best[1]
        # A fit that goes on starts from its best evaluation.
        if detail is None or detail.parameters is not parameters:
            detail = self._evaluated(parameters, geometry[0], detail)
        for _ in range(_PACKET_STEPS):
            if detail.packet_nats <= 1:
                break
            self._has_gained = True
            stepped = self._evaluated(parameters, geometry[0], detail)
            if stepped.cost + stepped.packet_nats > detail.cost + detail.packet_nats:
                break
            detail = stepped
        cost = detail.cost
        self._has_gained = self._best is None or cost <= self._best[0]
        if self._has_gained:
            self._best = cost, detail
        among_free = np.cumsum(parameters.free) - 1
        by_channels = [self.by_channels(link, len(slots)) for link, slots in enumerate(detail.slots)]

        def nearby(other: Parameters) -> Linearisation:
            """Each link's cost as a parabola in its own unknowns, with the geometry exact."""
            channels, jacobians = geometry if other is parameters else self.geometry(other)
            shifts, size = channels - detail.channels, int(parameters.free.sum())
            shifts[:, self._angles] = wrap(shifts[:, self._angles], math.tau)
            change, ascent, information = 0.0, np.zeros(size), np.zeros((size, size))
            for point, slots, follows, shift, jacobian in zip(
                detail.points, detail.slots, by_channels, shifts, jacobians, strict=True
            ):
                has_slot, chain = slots != NO_SLOT, follows @ jacobian
                chain[has_slot, among_free[slots[has_slot]]] += 1
                step = follows @ shift + has_slot * (other.vector - parameters.vector)[slots]
                slope = point.ascent - point.information @ step
                change -= step @ (point.ascent + slope) / 2
                ascent += slope @ chain
                information += chain.T @ point.information @ chain
            return Linearisation(change, ascent, information)

        here = nearby(parameters)
        return Linearisation(cost, here.ascent, here.information, detail, nearby if self.model.scene else None)


def _surveyed_entries(signal: RaySignal, rays: RayTable) -> Array:
    """(n, 11) marks what a survey says of the straight ray from a RIS to the BS, where it shows apart from the UE's."""
    held = np.zeros(rays.places.shape, bool)
    for ris in rays.detected_riss:
        row = rays.lead(RayKind.OUTBOUND, ris)
        if row != NO_RAY and signal.shows_arrival(ris) and signal.samples.setup.by_ris[ris].departure_is_known:
            held[row, Ray.RIS_COSINES.start : Ray.CURVED.stop] = True
    return held


def _reaches(nudge: Nudge, factors: Factors, pair: tuple[int, int]) -> bool:
    """Whether a nudge changes this link's signal."""
    return any(
        name not in OUTSIDE_PATHS
        or not np.array_equal(of_link(name, nudge.factors, pair), of_link(name, factors, pair))
        for name in nudge.factors.changed_from(factors)
    )
