"""The information on the lines of sight, where every echo's place and gain are unknown."""

from collections.abc import Hashable
from itertools import compress

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import NO_RIS, Array, Channel, Ray, rotation_matrix
from jrcup_framework.toolkit import (
    LinkRays,
    RayKind,
    RayTable,
    centre_phases,
    noiseless_links,
    square_root,
    without_nuisance,
)

_MAX_PATHS = 1000
"""Their Gram matrix takes 256 MB."""
_NEGLIGIBLE = 0.01
"""Nats: a path with fewer tells nothing."""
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
        (bs, ue), likelihood, widths = link.pair, link.likelihood, link.samples.lobes.widths[0, _PLACE]
        rays, names = _true_rays(scenario, link, faintest)
        pairs = rays.pairs()
        pairs = pairs.take(rays.is_straight(pairs) | (likelihood.rough_nats(rays, pairs) > _NEGLIGIBLE))
        if len(pairs.inbound) > _MAX_PATHS:
            raise jf.InputError(
                f"echo-crlb takes up to {_MAX_PATHS} paths a link, not {len(pairs.inbound)}; raise faintest"
            )
        signal = likelihood.signal(jf.Factors.of(setup))
        point = likelihood.at(signal, rays, signal.live(rays), pairs, ridge=0.0, fits_gains=False)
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


def _true_rays(scenario: jf.Scenario, link: LinkRays, faintest: float) -> tuple[RayTable, list[Hashable]]:
    """The rays that reach the arrays' fronts with `faintest` nats, and a name for each; None for a line of sight."""
    (bs, ue), hops, setup = link.pair, scenario.realization.propagation, scenario.realization.truth
    station, user, ris = setup.bs_positions[bs], scenario.ue_positions[ue], scenario.ris_position
    at_bs, at_ris, samples = setup.bs_rotations[bs], rotation_matrix(scenario.ris_orientation), link.samples
    rows = []
    for kind, owner, rays, ends in [
        (RayKind.STATIC, link.pair, hops.ue_to_bs[bs][ue], (user, station)),
        (RayKind.OUTBOUND, bs, hops.ris_to_bs[bs], (ris, station)),
        (RayKind.INBOUND, ue, hops.ue_to_ris[ue], (user, ris)),
    ]:
        places, is_heard, straight = np.zeros((len(rays), Ray.SIZE)), rays.gains != 0, rays.line_of_sight(*ends)
        places[:, Ray.DELAY] = rays.delays + scenario.scene.clock_biases[ue] * (kind != RayKind.OUTBOUND)
        if kind != RayKind.INBOUND:
            local = rays.arrivals @ at_bs
            places[:, Ray.BS_COSINES] = local[:, 1:]
            is_heard &= (local[:, 0] > 0) | (setup.bs_array.size == 1)
        if kind != RayKind.STATIC:
            local = (rays.departures if kind == RayKind.OUTBOUND else rays.arrivals) @ at_ris
            places[:, Ray.RIS_COSINES] = local[:, 1:]
            is_heard &= (local[:, 0] > 0) & link.heard[1]
        for ray in np.flatnonzero(is_heard).tolist():
            # The table counts a gain's phase at the middle of the band and of the arrays.
            gain = (
                rays.gains[ray]
                * centre_phases(setup, 0, places[ray])
                / np.exp(places[ray, Ray.DELAY] * samples.delay_slopes[0])
            )
            gain /= 1 if kind == RayKind.INBOUND else samples.gain_scale
            name = None if ray == straight else (kind, owner, ray)
            rows.append((places[ray], kind, NO_RIS if kind == RayKind.STATIC else 0, gain, name is None, name))
    *columns, names = zip(*rows, strict=True)
    table = RayTable(*map(np.array, columns))
    table = table.led_by(table.lead(RayKind.INBOUND, 0)) if link.heard[1] else table
    pairs, nats = table.pairs(), np.zeros(len(names) + 1)
    for rows_of_paths in pairs:
        np.add.at(nats, rows_of_paths, link.likelihood.rough_nats(table, pairs))
    kept = (nats[:_NONE] >= faintest) | table.leads
    return table.take(kept), list(compress(names, kept))
