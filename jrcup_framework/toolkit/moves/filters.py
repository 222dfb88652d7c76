"""Tells a filter from echoes. Enough echoes can mimic any filter, and on one path a filter can mimic any echoes."""

import attrs
import numpy as np

from ...model.layout import Channel
from ..algebra import energy
from ..chance import MARGIN
from ..inference.noise import DIFFUSE
from ..inference.path_model import ROUGH, Effort, ModelFit, PathModel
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


def lead_of_filter(fit: ModelFit, offered: PathModel) -> float | None:
    """The `Offer.lead` of an `offered` model's filter; None unless the static paths and the RISs' agree on it.

    The response that the static paths alone show must bring half of what the offered one does. With one antenna no
    direction sets their echoes apart from a filter, so it must also be what the RISs' paths ask for. Their word alone
    counts while static echoes are left unfitted.
    """
    setup, effects = fit.model.setup, offered.effects
    filters = [label for label, own in effects.items() if "subcarriers" in traits_of(own, setup).changes]
    has_array = setup.measurable[Channel.DIRECT_COSINES].any()
    is_measured = all(traits_of(effects[label], setup).unknowns for label in filters)
    if not (filters and is_measured) or (has_array and not any(link.heard[0] for link in fit.model.links)):
        return 0.0
    of_all, of_static = (MeasuredGains(fit, static_only=own).under("subcarriers", effects) for own in (False, True))
    held = {
        label: own.with_values(
            {name: of_static.model.values[f"{label}.{name}"] for name in traits_of(own, setup).means}
        )
        for label, own in effects.items()
        if label in filters
    }
    trial = attrs.evolve(of_static.model, effects={**effects, **held}).fit(ROUGH)
    if fit.cost - trial.cost < min(of_all.nats / 2, of_all.nats - MARGIN):
        if has_array or not all(link.noise and link.noise.levels[RayKind.STATIC] > DIFFUSE for link in fit.model.links):
            return None
        trial = offered.fit(ROUGH)
    is_refined = np.ptp(fit.detail.factors.subcarriers, -1).any()
    gain = _varying_cost(fit, fit) - _varying_cost(trial, fit)
    return of_all.lead if has_array or gain > (-MARGIN if is_refined else MARGIN) else None


def _varying_cost(fit: ModelFit, noise_of: ModelFit) -> float:
    """The nats of the residual's part that varies over the transmissions, for one antenna."""
    return sum(
        len(residual.samples.band.used) * float(energy(residual.varying.ravel())) / link.noise.totals[RayKind.INBOUND]
        for residual, link in zip(fit.residuals, noise_of.model.links, strict=True)
        if link.noise
    )
