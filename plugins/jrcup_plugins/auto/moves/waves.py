"""Starts for an effect without parameters, such as curved waves or squint."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel
from jrcup_framework.toolkit import (
    Likelihood,
    ModelFit,
    PathModel,
    PathSearch,
    RayTable,
    Terms,
    curved_starts,
    direct_starts,
    led_by_first_arrivals,
)

_GEOMETRIES = 4
"""So many of a link's rough geometries are each a start."""


def under_other_waves(fit: ModelFit, model: PathModel) -> Iterator[tuple[PathModel, Terms]]:
    """The `model` from each geometry, and what its effects then change in the paths of the leading rays.

    The echoes are left out of that change, since no geometry says how curved their waves are.
    """
    point, likelihood, factors = fit.point, fit.model.links[0].likelihood, model.factors
    needs_geometry = factors.changed_from(fit.detail.factors) & {"wavefront", "frequencies"}
    for rays in _geometries(fit, factors) if needs_geometry else [point.rays]:
        is_straight = rays.is_straight(point.pairs)
        before = point.paths.take(is_straight[point.paths.paths])
        before = before._replace(paths=np.cumsum(is_straight)[before.paths] - 1)
        after = likelihood.signal(factors).terms(rays, point.pairs.take(is_straight), slopes=False)
        yield model.with_rays(rays), _beyond(likelihood, after, before, rays.path_gains(point.pairs)[is_straight])


def _beyond(likelihood: Likelihood, after: Terms, before: Terms, gains: Array) -> Terms:
    """What a change adds to paths with these `gains`, beyond a multiple of each as it was `before`."""
    count = len(gains)
    gram = likelihood.path_gram(Terms.joined([before, after._replace(paths=after.paths + count)]))
    shares = gram.diagonal(count) / gram.diagonal()[:count]
    # A path's fitted gain has already taken up the phase by which the change turns it.
    parts = (after, gains * np.exp(-1j * np.angle(shares))), (before, -gains * abs(shares))
    return Terms.joined([terms.times(weights[terms.paths]) for terms, weights in parts])


def _geometries(fit: ModelFit, factors: jf.Factors) -> list[RayTable]:
    """One table of the rays for each geometry of the last RIS. Any other RIS takes its likeliest one."""
    # The geometry follows from the lines of sight, and an echo may be stronger than those.
    search, tables = PathSearch.of(fit), [led_by_first_arrivals(fit)]
    if not search.rays.detected_riss and factors.wavefront is not None:
        return tables if search.signal.curved else direct_starts(search.samples, tables[0])
    for ris in search.rays.detected_riss:
        tables = curved_starts(search.samples, factors, tables[0], ris, search.straight_gains(tables[0], ris))
    if not search.signal.curved:
        # The RIS's path may be only a misfit of the direct one. Its geometry then says nothing of a UE's array.
        has_roll = factors.wavefront is not None and search.samples.setup.antennas.at_ue.any()
        return [*tables[:_GEOMETRIES], *(direct_starts(search.samples, tables[0]) if has_roll else ())]
    # Waves that are fitted already know their geometry best, unless they have the wrong grating copy of `ϑ`.
    setup, half_period = fit.model.setup, fit.model.setup.ris_array.periods.min() / 2
    held, *others = (rays.channels(setup)[:, Channel.RIS_COSINES] for rays in (search.rays, *tables))
    return [search.rays, *compress(tables, (abs(cosines - held).max() > half_period for cosines in others))][
        :_GEOMETRIES
    ]
