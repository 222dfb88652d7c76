"""What a fit leaves of a link, and what the estimate of its noise must know of the rays."""

import numpy as np

from ...model.layout import Ray
from ..algebra import energy
from ..signal.rays import RayKind
from .evaluation import Evaluation
from .noise import Fitted
from .residual import LinkResidual


def residual_of(point: Evaluation) -> LinkResidual:
    signal = point.signal
    layer = np.outer(signal.response, signal.drift)
    return LinkResidual(signal.samples, layer, point.paths, point.rays.path_gains(point.pairs), point.pairs)


def fitted_rays(point: Evaluation) -> Fitted:
    rays, signal, samples = point.rays, point.signal, point.signal.samples
    outbound = np.flatnonzero(rays.kinds == RayKind.OUTBOUND)
    outbound = outbound[np.lexsort((-point.ray_nats[outbound], ~rays.is_line_of_sight[outbound]))]
    last = rays.main_pairs().inbound[outbound[rays.is_line_of_sight[outbound]]] if signal.ends.downlink else outbound
    directions = rays.places[last, Ray.UE_COSINES if signal.ends.downlink else Ray.BS_COSINES]
    arrivals = signal.ends.received(signal.ends.receiver.plane(directions))
    arrivals, noise_gains, misfit = arrivals if signal.ends.combiner_sweeps else arrivals[:, 0], None, 0.0
    if len(last) and (surface := signal.surfaces[rays.riss[last[0]]]).coupled:
        noise_gains = energy(surface.towards(surface.array.steering(rays.places[last[:1], Ray.RIS_COSINES]))[:, 0])
    if len(outbound) and samples.setup.corrections is not None:
        # It may all lie at the path's own delay, where only the G gains share it.
        is_strongest = point.pairs.arriving[point.paths.paths] == outbound[0]
        sent = signal.samples.pilots.power.T[..., None] ** 0.5 * point.paths.take(is_strongest).signal(
            point.path_weights[is_strongest]
        )
        misfit = samples.setup.corrections.misfit * float(energy(sent.ravel())) / len(signal.drift)
    unknowns = point.live.sum(1) / 2 + ~rays.is_reference
    delays = rays.path_places(rays.main_pairs())[:, Ray.DELAY]
    return Fitted(
        rays.kinds,
        delays,
        unknowns,
        rays.is_line_of_sight,
        arrivals,
        signal.drift,
        noise_gains,
        rays.has_doppler,
        misfit,
    )
