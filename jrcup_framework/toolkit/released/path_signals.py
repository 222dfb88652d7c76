"""Each path's signal over transmissions and outputs, at the frequencies of `Waves`, under any effects."""

from typing import NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.waves import Accuracy, Hop, Surface
from ..signal.ray_signal import RaySignal
from ..signal.rays import Ray, RayKind, RayTable
from ..signal.samples import WhitenedSamples
from .link_model import BY_PLACE
from .paths import PathKind


class PathSignal(NamedTuple):
    value: Array
    """(J, G, r), where G is 1 for a path that does not follow the RIS's model."""
    slopes: Array
    """(11, J, G, r) by the path's place. The delay's entry is the value, as that derivative lies in the band."""
    incident: Array | None = None
    leaving: Array | None = None
    """(J, N_R) and (J, N_R, r): the wave on the RIS, and the way from each element to the outputs."""


class PathSignals:
    """For one link and one value of the effects' parameters. The gains over transmissions are not included."""

    def __init__(self, samples: WhitenedSamples, factors: Factors, accuracy: Accuracy) -> None:
        self._signal = RaySignal(
            samples, factors._replace(transmissions=np.ones(factors.transmissions.shape)), accuracy
        )
        self.waves, self.outputs = self._signal.waves, self._signal.outputs

    def surface(self, place: Array) -> Surface:
        return self._signal.surfaces[int(place[Place.RIS_INDEX])]

    def of(self, place: Array, kind: int) -> PathSignal:
        signal, ris, is_reflected = self._signal, int(place[Place.RIS_INDEX]), kind == PathKind.REFLECTED
        (arriving, inbound), rays, nodes = BY_PLACE @ place, RayTable.empty(), len(self.waves.nodes)
        phase_slopes = np.zeros(Place.SIZE)
        phase_slopes[Place.BS_COSINES] = signal.samples.bs.array.centre_slopes
        if is_reflected:
            rays = rays.with_ray(RayKind.OUTBOUND, ris, arriving).with_ray(RayKind.INBOUND, ris, inbound)
            phase_slopes[Place.RIS_COSINES] = self.surface(place).array.centre_slopes
        else:
            rays = rays.with_ray(RayKind.STATIC, -1, arriving)
        terms = signal.terms(rays, rays.pairs())
        time = terms.time[terms.time_rows, : None if is_reflected else 1]
        parts = time[..., None] * terms.space[terms.space_rows, None] * np.exp(1j * phase_slopes @ place)
        # By each entry of the two rays, at each frequency. The last row gathers the terms that are by neither.
        by_rays, node = (
            np.zeros((2, Ray.GAIN + 2, nodes, *parts.shape[1:]), complex),
            terms.band_rows * nodes // len(terms.band),
        )
        for side, entries in enumerate([terms.by_arriving, terms.by_inbound]):
            np.add.at(by_rays[side], (entries, node), parts)
        value = by_rays[0, Ray.GAIN]
        slopes = np.tensordot(BY_PLACE, by_rays[:, : Ray.SIZE], ([0, 1], [0, 1])) + np.multiply.outer(
            1j * phase_slopes, value
        )
        return PathSignal(value, slopes, *self._at_elements(place, rays) if is_reflected else ())

    def _at_elements(self, place: Array, rays: RayTable) -> tuple[Array, Array]:
        waves, ris, bs = self.waves, self.surface(place).array, self._signal.samples.bs.array
        incident = waves.response(ris, place[None, Place.ARRIVAL_COSINES], place[[Place.RIS_CURVATURE]])[:, 0, 0]
        hop = Hop(
            rays.places[0, Ray.RIS_COSINES], place[Place.BS_COSINES], place[Place.BS_CURVATURE], place[Place.ROLL]
        )
        if waves.wavefront is not None:
            return incident, waves.between(ris, bs, hop)[0] @ self.outputs
        leaving, arriving = (
            waves.response(*own, np.zeros(1))[:, 0] for own in [(ris, hop[0][None]), (bs, hop[1][None])]
        )
        return incident, leaving.mT * (arriving @ self.outputs)
