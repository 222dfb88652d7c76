"""The information on the lines of sight, where every echo's place and gain are unknown."""

from collections.abc import Hashable

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, Place, rotation_matrix
from jrcup_framework.toolkit import (
    HopRays,
    LinkTerm,
    RayKind,
    RayModel,
    SplitSamples,
    Weighting,
    noiseless_links,
    square_root,
    without_nuisance,
)

_MAX_PATHS = 1000
"""Their Gram matrix takes 256 MB."""
_NEGLIGIBLE = 0.01
"""Nats: a path with fewer tells nothing."""
_UNKNOWNS = Place.PLANE.stop + 2
"""Of a ray: its place and its gain."""


def root_among_echoes(scenario: jf.Scenario, faintest: float) -> Array:
    """(1, 1, n, n) the root of the information on the 14 channel parameters of all links together.

    An echo on a hop of the RIS is an offset from that hop's line of sight, which all links over the hop share.
    """
    realization, setup = scenario.realization, scenario.realization.truth
    size, blocks = setup.bs_count * setup.ue_count * Channel.CURVED_SIZE, []
    nuisances: dict[Hashable, int] = {}
    priors: dict[int, float] = {}

    def own_columns(name: Hashable, widths: Array) -> Array:
        """No echo is taken to be less certain than its main lobe is wide."""
        columns = nuisances.setdefault(name, size + _UNKNOWNS * len(nuisances)) + np.arange(_UNKNOWNS)
        priors.update(zip(columns[Place.PLANE].tolist(), 1 / widths**2, strict=True))
        return columns

    for link in noiseless_links(scenario, setup, realization.signal):
        (bs, ue), data = link.pair, SplitSamples(link.model.samples)
        model = RayModel(data, [Weighting(link.model.noise.whitening[0])])
        rays, names = _true_rays(scenario, link, model, faintest)
        if len((pairs := model.pairs_above(rays, _NEGLIGIBLE)).inbound) > _MAX_PATHS:
            raise jf.InputError(
                f"echo-crlb takes up to {_MAX_PATHS} paths a link, not {len(pairs.inbound)}; raise faintest"
            )
        _, information, unknowns = model.linearise(rays, pairs).with_gains()
        channel = (bs * setup.ue_count + ue) * Channel.CURVED_SIZE + np.arange(Channel.CURVED_SIZE)
        direct, reflected = (own_columns((kind, bs, ue), data.widths) for kind in ("direct", "reflected"))
        direct[Place.AT_BS] = channel[Channel.DIRECT]
        if link.reflected[0]:
            reflected[Place.PLANE] = channel[Channel.REFLECTED]
        sights = {RayKind.STATIC: direct, RayKind.OUTBOUND: reflected}
        # Each unknown of a ray is the sum of two columns: its line of sight's and its own. −1 stands for none.
        terms = np.full((2, len(names), _UNKNOWNS), -1)
        for row, (kind, name) in enumerate(zip(rays.kinds, names, strict=True)):
            if kind == RayKind.OUTBOUND or (kind == RayKind.STATIC and name is None):
                terms[0, row] = sights[kind]
            if name is not None:
                terms[1, row] = own_columns(name, data.widths)
        blocks.append((information, terms.reshape(2, -1)[:, unknowns]))

    total = np.zeros((size + _UNKNOWNS * len(nuisances) + 1,) * 2)
    for information, terms in blocks:
        np.add.at(total, np.ix_(terms.ravel(), terms.ravel()), np.tile(information, (2, 2)))
    total[list(priors), list(priors)] += list(priors.values())
    return square_root(without_nuisance(total[:-1, :-1], _UNKNOWNS * len(nuisances)) if nuisances else total[:-1, :-1])[
        None, None
    ]


def _true_rays(
    scenario: jf.Scenario, link: LinkTerm, model: RayModel, faintest: float
) -> tuple[HopRays, list[Hashable]]:
    """The rays that reach the arrays' fronts with `faintest` nats, and a name for each; None for a line of sight."""
    (bs, ue), hops, setup = link.pair, scenario.realization.propagation, scenario.realization.truth
    station, user, ris = setup.bs_positions[bs], scenario.ue_positions[ue], scenario.ris_position
    at_bs, at_ris, bias = (
        setup.bs_rotations[bs],
        rotation_matrix(scenario.ris_orientation),
        scenario.scene.clock_biases[ue],
    )
    rows = []
    for kind, owner, rays, ends in [
        (RayKind.STATIC, link.pair, hops.ue_to_bs[bs][ue], (user, station)),
        (RayKind.OUTBOUND, bs, hops.ris_to_bs[bs], (ris, station)),
        (RayKind.INBOUND, ue, hops.ue_to_ris[ue], (user, ris)),
    ]:
        places, heard, straight = (
            np.zeros((len(rays), Place.PLANE.stop)),
            np.ones(len(rays), bool),
            rays.line_of_sight(*ends),
        )
        places[:, Place.DELAY] = rays.delays + bias * (kind != RayKind.OUTBOUND)
        if kind != RayKind.INBOUND:
            local = rays.arrivals @ at_bs
            places[:, Place.BS_COSINES], heard = local[:, 1:], (local[:, 0] > 0) | (setup.bs_array.size == 1)
        if kind != RayKind.STATIC:
            local = (rays.departures if kind == RayKind.OUTBOUND else rays.arrivals) @ at_ris
            places[:, Place.RIS_COSINES], heard = local[:, 1:], heard & (local[:, 0] > 0) & link.reflected[0]
        gains = rays.gains / model.data.phases(places) / (1 if kind == RayKind.INBOUND else model.samples.gain_scale)
        # The line of sight comes last, where the inbound one is the reference.
        for ray in sorted(np.flatnonzero(heard & (gains != 0)).tolist(), key=lambda ray: ray == straight):
            rows.append((places[ray], kind, gains[ray], None if ray == straight else (kind, owner, ray)))
    if not link.reflected[0]:
        rows += [(np.zeros(Place.PLANE.stop), kind, 1.0, None) for kind in (RayKind.OUTBOUND, RayKind.INBOUND)]
    *columns, names = zip(*rows, strict=True)
    table = HopRays(*map(np.array, columns)).referred_to(len(names) - 1)
    pairs, nats = table.pairs(), np.zeros(len(names))
    for own in pairs:
        np.add.at(nats, own, model.rough_energies(table, pairs))
    kept = (nats >= faintest) | [name is None for name in names]
    return table.take(kept), [name for name, stays in zip(names, kept, strict=True) if stays]
