"""The information on the lines of sight, where every echo's place and gain are unknown."""

from collections.abc import Hashable

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, Ray
from jrcup_framework.toolkit import (
    RayKind,
    noiseless_links,
    square_root,
    without_nuisance,
)

from .true_rays import at_true_rays, true_rays

_PLACE = np.r_[Ray.PLANE]
_UNKNOWNS = len(_PLACE) + 2
"""Of a ray: its place, and the log of its gain's size and its phase."""
_NONE = -1


def root_among_echoes(scenario: jf.Scenario, faintest: float) -> Array:
    """(1, 1, n, n) the root of the information on the 14 channel parameters of all links together.

    An echo on a hop of the RIS is an offset from that hop's line of sight, which all links over the hop share.
    """
    realization, setup = scenario.realization, scenario.realization.truth
    size, blocks = setup.bs_count * setup.ue_count * Channel.CURVED_SIZE, []
    nuisances: dict[Hashable, int] = {}
    priors: dict[int, float] = {}

    def columns_of(name: Hashable, widths: Array) -> Array:
        """No echo is taken to be less certain than its main lobe is wide."""
        columns = nuisances.setdefault(name, size + _UNKNOWNS * len(nuisances)) + np.arange(_UNKNOWNS)
        priors.update(zip(columns[_PLACE].tolist(), 1 / widths**2, strict=True))
        return columns

    for link in noiseless_links(scenario, setup, realization.signal):
        (bs, ue), widths = link.pair, link.samples.lobes.widths[0, _PLACE]
        rays, names = true_rays(scenario, link, faintest)
        names = [None if name.is_straight else name for name in names]  # type: ignore[misc]
        point = at_true_rays(scenario, link, rays)
        channel = (bs * setup.ue_count + ue) * Channel.CURVED_SIZE + np.arange(Channel.CURVED_SIZE)
        direct, reflected = (columns_of((kind, bs, ue), widths) for kind in ("direct", "reflected"))
        direct[Ray.AT_BS], reflected[_PLACE] = channel[Channel.DIRECT], channel[Channel.REFLECTED]
        # Each unknown of a ray is the sum of two columns: its line of sight's and its own.
        terms = np.full((2, len(names), _UNKNOWNS), _NONE)
        for row, (kind, name) in enumerate(zip(rays.kinds, names, strict=True)):
            if kind == RayKind.OUTBOUND or (kind == RayKind.STATIC and name is None):
                terms[0, row] = reflected if kind == RayKind.OUTBOUND else direct
            if name is not None:
                terms[1, row] = columns_of(name, widths)
        of_gains = terms[:, ~rays.is_reference, len(_PLACE) :].mT.reshape(2, -1)
        blocks.append((point.full_information, np.hstack([terms[..., _PLACE][:, point.live[:, _PLACE]], of_gains])))
    total = np.zeros((size + _UNKNOWNS * len(nuisances) + 1,) * 2)
    for information, terms in blocks:
        np.add.at(total, np.ix_(terms.ravel(), terms.ravel()), np.tile(information, (2, 2)))
    total[list(priors), list(priors)] += list(priors.values())
    total = total[:_NONE, :_NONE]
    return square_root(without_nuisance(total, _UNKNOWNS * len(nuisances)) if nuisances else total)[None, None]
