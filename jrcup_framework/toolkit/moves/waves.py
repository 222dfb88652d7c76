"""The score of an effect without parameters, such as curved waves or squint, from the linearised fit.

Echoes may already be mimicking such an effect, and then leave it nothing to gain. So its move drops those that it
makes needless.
"""

from collections.abc import Iterator
from itertools import compress, product

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Channel
from ..inference.likelihood import Evaluation, Likelihood
from ..inference.lines_of_sight import led_by_lines_of_sight
from ..inference.path_model import LinkRays, ModelFit, PathModel
from ..inference.prices import ray_prices
from ..inference.pruning import LinearisedFit
from ..search.curvature import curved_starts, direct_starts
from ..signal.rays import RayKind, RayTable
from ..signal.terms import Terms

_GEOMETRIES = 4
"""Without a scene, so many of a link's geometries are each a start for curved waves."""
_LEAST_SHOWN = 0.25
"""Of the expected change. A rough geometry may show so little of real waves, but plane waves show none."""
_LOUD = 0.1
"""An echo with this share of the energy of its hop's strongest ray shows an effect about as well as that ray does."""


def under_other_waves(fit: ModelFit, model: PathModel) -> Iterator[tuple[float, PathModel]]:
    """The nats that the `model`'s effects promise over the fit's, with a start for their fit. One for each geometry."""
    factors, starts = model.factors, [[link.rays] for link in model.links]
    changed = factors.changed_from(fit.detail.factors)
    if model.scene is None and changed & {"wavefront", "frequencies"}:
        starts = [_curved(fit, link, factors) for link in range(len(starts))]
    for tables in list(product(*starts))[:_GEOMETRIES]:
        found = [
            _promised(link, point, rays, factors, with_echoes="wavefront" not in changed)
            for link, point, rays in zip(model.links, fit.points, tables, strict=True)
        ]
        yield sum(nats for nats, _ in found), model.with_rays([rays for _, rays in found])


def _promised(
    link: LinkRays, point: Evaluation, rays: RayTable, factors: Factors, *, with_echoes: bool
) -> tuple[float, RayTable]:
    """What one link's residual holds of the change to its loud paths; and the `rays` that would then be needed.

    An echo counts only `with_echoes`, since no geometry says how curved its wave is.
    """
    chosen = rays.is_straight(point.pairs) | (_is_loud(point) & with_echoes)
    before = point.paths.take(chosen[point.paths.paths])
    before = before._replace(paths=np.cumsum(chosen)[before.paths] - 1)
    after = link.likelihood.signal(factors).terms(rays, point.pairs.take(chosen), slopes=False)
    changes = _beyond(link.likelihood, after, before, rays.path_gains(point.pairs)[chosen])

    # Each path's change gets a free factor, which should come out as 1.
    ascents, cross, taken = link.likelihood.beside(point, changes)
    unknowns = ascents[:, 0], cross[..., 0].T, 2 * link.likelihood.path_gram(changes).real - np.diag(taken[:, 0, 0])
    plain, suspects = LinearisedFit(point), np.flatnonzero(~rays.leads & ~point.rays.leads)
    kept = plain.with_unknowns(*unknowns).drop_needless(suspects, ray_prices(link))
    lost = sum(map(plain.drop, np.flatnonzero(~kept).tolist()))
    wider, new = plain.with_unknowns(*unknowns), slice(-len(ascents), None)
    shown, precisions = wider.mean[new], 1 / abs(wider.covariance.diagonal()[new])
    # A fit can adjust a change that is about as large as expected, but not one that is far smaller.
    applied = np.where(shown < _LEAST_SHOWN, 1, np.minimum(shown, 1))
    nats = precisions @ (applied * shown - applied**2 / 2)
    return float(nats - lost), rays if kept.all() else _moved_alike(rays, point.rays, wider.moved()).take(kept)


def _is_loud(point: Evaluation) -> Array:
    """(P,) among the static paths, or among those by way of a RIS."""
    is_static = point.rays.kinds[point.pairs.arriving] == RayKind.STATIC
    loudest = [point.path_nats[own].max(initial=0) for own in (is_static, ~is_static)]
    return point.path_nats > _LOUD * np.where(is_static, *loudest)


def _moved_alike(rays: RayTable, before: RayTable, after: RayTable) -> RayTable:
    return rays._replace(places=rays.places + after.places - before.places)


def _beyond(likelihood: Likelihood, after: Terms, before: Terms, gains: Array) -> Terms:
    """What a change adds to paths with these `gains`, beyond a multiple of each as it was `before`."""
    count = len(gains)
    gram = likelihood.path_gram(Terms.joined([before, after._replace(paths=after.paths + count)]))
    shares = gram.diagonal(count) / gram.diagonal()[:count]
    # A path's fitted gain has already taken up the phase by which the change turns it.
    parts = (after, gains * np.exp(-1j * np.angle(shares))), (before, -gains * abs(shares))
    return Terms.joined([terms.times(weights[terms.paths]) for terms, weights in parts])


def _curved(fit: ModelFit, link: int, factors: Factors) -> list[RayTable]:
    """One table of the link's rays for each geometry of its last RIS. Any other RIS takes its likeliest one."""
    # The geometry follows from the lines of sight, and an echo may be stronger than those.
    search, tables = fit.search(link), [led_by_lines_of_sight(fit)]
    if not search.rays.heard_riss and factors.wavefront is not None:
        return direct_starts(search.samples, tables[0])
    for ris in search.rays.heard_riss:
        tables = curved_starts(search.samples, factors, tables[0], ris, search.straight_gains(ris, tables[0]))
    if not search.signal.curved:
        return tables
    # Waves that are fitted already know their geometry best, unless they have the wrong grating copy of `ϑ`.
    setup, half_period = fit.model.setup, fit.model.setup.ris_array.periods.min() / 2
    held, *others = (own.channels(setup)[:, Channel.RIS_COSINES] for own in (search.rays, *tables))
    return [
        search.rays,
        *compress(tables, (abs(own - held).max() > half_period for own in others)),
    ]
