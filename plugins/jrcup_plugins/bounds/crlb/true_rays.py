"""A link's true rays as a table, echoes and all."""

from collections.abc import Hashable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import NO_RIS, Array, Ray, rotation_matrix
from jrcup_framework.toolkit import Evaluation, LinkRays, RayKind, RayTable, centre_phases

_NEGLIGIBLE = 0.01
"""Nats: a path with fewer tells nothing."""
_MAX_PATHS = 1000
"""Their Gram matrix takes 256 MB."""


class RayName(NamedTuple):
    """The same for a ray that several links share."""

    kind: int
    ris: int
    owner: Hashable
    """The link, the BS or the UE whose hop it is on."""
    number: int
    """Among the rays of that hop."""
    is_straight: bool


def hops_of(scenario: jf.Scenario, bs: int, ue: int) -> dict[tuple[int, int], tuple[Hashable, jf.Rays, Array, Array]]:
    """By the kind of ray and the RIS: the hop's owner, its rays, and its two ends."""
    realization, station, user = scenario.realization, scenario.bs_positions[bs], scenario.ue_positions[ue]
    hops: dict[tuple[int, int], Any] = {
        (RayKind.STATIC, NO_RIS): ((bs, ue), realization.propagation.ue_to_bs[bs][ue], user, station)
    }
    for face, ris in enumerate(realization.truth.face_owners):
        rays, place = realization.propagations[ris], scenario.by_ris[ris].ris_position
        hops[RayKind.OUTBOUND, face] = bs, rays.ris_to_bs[bs], place, station
        hops[RayKind.INBOUND, face] = ue, rays.ue_to_ris[ue], user, place
    return hops


def true_rays(scenario: jf.Scenario, link: LinkRays, faintest: float) -> tuple[RayTable, list[RayName]]:
    """Those that reach the arrays' fronts with `faintest` nats.

    A hop is led by its line of sight, or else its strongest.
    """
    hops = hops_of(scenario, *link.pair)
    rows = {(kind, ris): list(_heard(scenario, link, kind, ris, *hop)) for (kind, ris), hop in hops.items()}
    kept = [
        row
        for (kind, ris), of_hop in rows.items()
        if ris == NO_RIS or (rows[RayKind.INBOUND, ris] and rows[RayKind.OUTBOUND, ris])
        for row in of_hop
    ]
    if not kept:
        return RayTable.empty(), []
    places, gains, names = zip(*kept, strict=True)
    kinds, riss = np.array([name[:2] for name in names]).T
    table = RayTable(np.array(places), kinds, riss, np.array(gains), np.zeros(len(names), bool))
    for kind, ris in set(zip(kinds.tolist(), riss.tolist(), strict=True)):
        table = table.led_by(max(table.on_hop(kind, ris), key=lambda row: (names[row].is_straight, abs(gains[row]))))
    pairs, nats = table.pairs(), np.zeros(len(names) + 1)
    for rows_of_paths in pairs:
        np.add.at(nats, rows_of_paths, link.likelihood.rough_nats(table, pairs))
    is_kept = (nats[:-1] >= faintest) | table.is_line_of_sight
    return table.take(is_kept), list(compress(names, is_kept))


def _heard(
    scenario: jf.Scenario, link: LinkRays, kind: int, ris: int, owner: Hashable, rays: jf.Rays, start: Array, end: Array
) -> Iterator[tuple[Array, complex, RayName]]:
    (bs, ue), setup, samples = link.pair, scenario.realization.truth, link.samples
    places, is_heard, straight = np.zeros((len(rays), Ray.SIZE)), rays.gains != 0, rays.line_of_sight(start, end)
    places[:, Ray.DELAY] = rays.delays + scenario.scene.clock_biases[ue] * (kind != RayKind.OUTBOUND)
    ends = [(setup.bs_array, rays.arrivals, scenario.bs_orientations[bs], Ray.BS_COSINES)] * (kind != RayKind.INBOUND)
    if kind != RayKind.OUTBOUND and setup.ue_array.size > 1:
        ends.append(
            (setup.ue_array, rays.departures, np.resize(scenario.ue_orientations, (ue + 1, 3))[ue], Ray.UE_COSINES)
        )
    for array, directions, angles, entries in ends:
        local = directions @ rotation_matrix(angles)
        places[:, entries] = array.directions(local)
        is_heard &= array.facing(local) > 0
    if kind != RayKind.STATIC:
        at_ris = rotation_matrix(scenario.by_ris[setup.face_owners[ris]].ris_orientation)
        local, side = (
            (rays.departures @ at_ris, 1)
            if kind == RayKind.OUTBOUND
            else (rays.arrivals @ at_ris, setup.face_sides[ris])
        )
        places[:, Ray.RIS_COSINES] = local[:, 1:]
        is_heard &= (side * local[:, 0] > 0) | (side == 0)
    for ray in np.flatnonzero(is_heard).tolist():
        # The table counts a gain's phase at the middle of the band and of the arrays.
        gain = (
            rays.gains[ray]
            * centre_phases(setup, max(ris, 0), places[ray])
            / np.exp(places[ray, Ray.DELAY] * samples.delay_slopes[0])
        )
        yield (
            places[ray],
            gain / (1 if kind == RayKind.INBOUND else samples.gain_scale),
            RayName(kind, ris, owner, ray, ray == straight),
        )


def at_true_rays(scenario: jf.Scenario, link: LinkRays, rays: RayTable) -> Evaluation:
    """The link's likelihood there."""
    likelihood, pairs = link.likelihood, rays.pairs()
    pairs = pairs.take(rays.is_straight(pairs) | (likelihood.rough_nats(rays, pairs) > _NEGLIGIBLE))
    if len(pairs.inbound) > _MAX_PATHS:
        raise jf.InputError(
            f"this bound takes up to {_MAX_PATHS} paths a link, not {len(pairs.inbound)}; raise faintest"
        )
    signal = likelihood.signal(jf.Factors.of(scenario.realization.truth))
    return likelihood.at(signal, rays, signal.live(rays), pairs, ridge=0.0, fits_gains=False)
