"""Each path's signal over transmissions and outputs, at the frequencies of `Waves`, under any effects."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from ...model.atoms import PlanarArray
from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.waves import Accuracy, Hop, Surface, Waves
from ..signal.samples import WhitenedSamples
from .paths import PathKind

_COSINES, _CURVATURE = slice(0, 2), 2
"""Among the derivatives of `Waves.response`."""
_DEPARTURE, _AT_BS, _HOP_CURVATURE, _ROLL = slice(0, 2), slice(2, 4), 4, 5
"""Among those of `Waves.between`."""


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
        self._setup = setup = samples.setup
        self.waves, self._surfaces = (
            Waves(setup, factors, accuracy),
            [Surface(setup, factors, ris) for ris in range(setup.ris_count)],
        )
        self.outputs = chain_outputs(samples, factors)
        """(N_B, r) from the antennas to the whitened outputs."""

    def surface(self, place: Array) -> Surface:
        return self._surfaces[int(place[Place.RIS_INDEX])]

    def of(self, place: Array, kind: int) -> PathSignal:
        if kind == PathKind.REFLECTED:
            return self._reflected(place)
        value, by_source = self._at_bs(place)
        slopes = np.zeros((Place.SIZE, *value.shape), complex)
        slopes[Place.BS_COSINES], slopes[Place.BS_CURVATURE] = by_source[_COSINES], by_source[_CURVATURE]
        slopes[Place.DELAY] = value
        return PathSignal(value, slopes)

    def _response(self, array: PlanarArray, cosines: Array, curvature: float) -> Array:
        """(4, J, elements)"""
        return self.waves.response(array, cosines[None], np.full(1, curvature), derivatives=True)[:, 0].swapaxes(0, 1)

    def _at_bs(self, place: Array) -> tuple[Array, Array]:
        rows = self._response(self._setup.bs_array, place[Place.BS_COSINES], place[Place.BS_CURVATURE]) @ self.outputs
        return rows[0, :, None], rows[1:, :, None]

    def _reflected(self, place: Array) -> PathSignal:
        surface = self.surface(place)
        ris, bs, surfaces = surface.array, self._setup.bs_array, [surface.at(node) for node in self.waves.nodes]

        def transfer(incident: Array, outgoing: Array) -> Array:
            """`Surface.transfer` for (..., J, N_R) and (..., J, N_R, 1)."""
            if surfaces[0] is surface:
                return surface.transfer(incident, outgoing)
            return np.stack(
                [own.transfer(incident[..., j, :], outgoing[..., j, :, :]) for j, own in enumerate(surfaces)], -3
            )

        arrival = place[Place.ARRIVAL_COSINES]
        departure, incident = (
            place[Place.RIS_COSINES] - arrival,
            self._response(ris, arrival, place[Place.RIS_CURVATURE]),
        )
        if self.waves.wavefront is None:
            # A plane wave from the RIS is one gain for each transmission, times the BS's response.
            outgoing, (space, by_source) = self._response(ris, departure, 0.0)[:3, ..., None], self._at_bs(place)
            time = transfer(incident[0], outgoing)
            value, by_hop = time[0] * space, np.concatenate([time[1:] * space, time[0] * by_source[_COSINES]])
            by_incident = transfer(incident[1:], outgoing[0]) * space if surface.coupled else by_hop
            leaving = outgoing[0] * space
        else:
            hop = Hop(departure, place[Place.BS_COSINES], place[Place.BS_CURVATURE], place[Place.ROLL])
            outgoing, log_slopes = self.waves.between(ris, bs, hop, derivatives=True)
            leaving = outgoing @ self.outputs
            by_node = map(_through, surfaces, incident.swapaxes(0, 1), outgoing, repeat(log_slopes))
            value, by_incident, by_hop = (np.stack(part, -3) @ self.outputs for part in zip(*by_node, strict=True))
            by_hop *= self.waves.nodes[:, None, None]
        slopes = np.zeros((Place.SIZE, *value.shape), complex)
        slopes[Place.BS_COSINES], slopes[Place.DELAY], slopes[Place.RIS_COSINES] = (
            by_hop[_AT_BS],
            value,
            by_hop[_DEPARTURE],
        )
        slopes[Place.ARRIVAL_COSINES] = by_incident[_COSINES] - by_hop[_DEPARTURE]
        if self.waves.wavefront is not None:
            slopes[Place.BS_CURVATURE], slopes[Place.ROLL] = by_hop[_HOP_CURVATURE], by_hop[_ROLL]
            slopes[Place.RIS_CURVATURE] = by_incident[_CURVATURE]
        return PathSignal(value, slopes, incident[0], leaving)


def _through(surface: Surface, incident: Array, outgoing: Array, log_slopes: Array) -> tuple[Array, Array, Array]:
    """At one frequency: the gains (G, N_B), and their derivatives by the incident wave's source and by the hop.

    A forward difference has only single precision, so no more is spent on the derivatives.
    """
    reflected, single = surface.reflected(incident[0]), outgoing.astype(np.complex64)
    by_incident = surface.transfer(incident[1:].astype(np.complex64), single)
    return reflected @ outgoing, by_incident, reflected.astype(np.complex64) @ (single * log_slopes)


def chain_outputs(samples: WhitenedSamples, factors: Factors) -> Array:
    """(N_B, r) from the antennas to the whitened outputs, through the chains' gains."""
    gains = factors.chains[samples.bs_index]
    if (gains == 1).all():
        return samples.bs.weights.T
    outputs = samples.setup.bs_apertures[samples.bs_index].weights.T * gains
    return outputs if samples.transform is None else outputs @ samples.transform
