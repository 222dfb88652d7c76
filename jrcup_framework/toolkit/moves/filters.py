"""Tells a filter from echoes. Enough echoes can mimic any filter, and on one path a filter can mimic any echoes."""

from collections.abc import Mapping

import attrs
import numpy as np

from ...model.effect import Effect
from ...model.layout import Channel
from ..algebra import energy
from ..chance import WITHOUT_PARAMETERS
from ..inference.path_model import ROUGH, Effort, ModelFit
from ..signal.effect_traits import traits_of
from ..signal.rays import SAME_WAY, Ray, RayKind, lobes_apart
from .echoes import FAINT
from .measured_gains import MeasuredGains

_ONE_STEP = Effort(1.0, 1)


def without_aligned_echoes(fit: ModelFit) -> ModelFit | None:
    """The fit without the faint echoes that come the very same way as a line of sight; None if there are none."""
    tables = []
    for link, point in zip(fit.model.links, fit.points, strict=True):
        rays, is_aligned = link.rays, point.ray_powers < FAINT * point.ray_powers[link.rays.own_leads]
        places = rays.path_places(rays.main_pairs())
        for ris in set(rays.riss.tolist()):
            own = rays.riss == ris
            lobes = lobes_apart(link.samples, ris, places[own], places[rays.own_leads[own]])
            is_aligned[own] &= np.delete(lobes, Ray.DELAY, 1).max(1) < SAME_WAY
        tables.append(rays.take(rays.leads | ~is_aligned))
    if all(len(own.kinds) == len(link.rays.kinds) for own, link in zip(tables, fit.model.links, strict=True)):
        return None
    return fit.model.with_rays(tables).fit(_ONE_STEP)


def is_confirmed(fit: ModelFit, effects: Mapping[str, Effect]) -> bool:
    """Whether the filter among these effects, as the static paths alone show it, fits the RISs' paths better too.

    An array needs no such test, as there an echo has a direction of its own. A filter that is already in the model may
    be refined unless those paths speak against it.
    """
    setup = fit.model.setup
    filters = [label for label, own in effects.items() if "subcarriers" in traits_of(own, setup).changes]
    if not filters or setup.measurable[Channel.DIRECT_COSINES].any():
        return True
    model = MeasuredGains(fit, static_only=True).under("subcarriers", effects).model
    held = {
        label: own.with_values({name: model.values[f"{label}.{name}"] for name in traits_of(own, setup).means})
        for label, own in effects.items()
        if label in filters
    }
    gain = _varying_cost(fit, fit) - _varying_cost(attrs.evolve(model, effects={**effects, **held}).fit(ROUGH), fit)
    return gain > (-WITHOUT_PARAMETERS if np.ptp(fit.detail.factors.subcarriers, -1).any() else WITHOUT_PARAMETERS)


def _varying_cost(fit: ModelFit, noise_of: ModelFit) -> float:
    """The nats of the residual's part that varies over the transmissions, for one antenna."""
    return sum(
        len(residual.samples.band.used) * float(energy(residual.varying.ravel())) / link.noise.totals[RayKind.INBOUND]
        for residual, link in zip(fit.residuals, noise_of.model.links, strict=True)
        if link.noise
    )
