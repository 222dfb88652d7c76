"""The signal of a table of rays under any effects, with its derivatives, as `Terms`.

`y[g, k] = x[g, k] · transmissions[g] · subcarriers[k] · Σ_paths gain · ris[g] · doppler[g] · band[k] · bs`.
With squint, a path is a sum over the J frequencies of `Waves`. With curved waves, each antenna sees the RIS from its
own place, so a path along the straight ray from the RIS to the BS is also a sum over a few patterns over the
antennas. `Ends` gives the factors of the arrays and their beams.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...model.atoms import AnyArray
from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Ray
from ...model.motion import doppler_phases
from ...model.waves import Accuracy, Hop, Surface, Waves, centre_phase
from ..algebra import TINY, as_rows, energy, times_matrix
from .ends import Ends
from .rays import NO_RAY, Pairs, RayKind, RayTable
from .recipes import (
    BY_EACH,
    BY_PLACE_AT_BS,
    BY_SUM,
    HOP_ENTRIES,
    RIS_ENTRIES,
    UE_ENTRIES,
    VALUE,
    Recipe,
    raveled_labels,
)
from .samples import WhitenedSamples
from .terms import NO_ENTRY, Terms
from .ue_elements import far_entries, from_each_element, summed_by_output

_ECHO_SLOPES = Accuracy(0.2, 0.2)
"""Of an echo's derivatives over the band. They only steer the fit, so one frequency mostly serves."""
_HOP_SLOPES = 1e-3
"""The relative accuracy of a line of sight's derivatives over the antennas."""
_UE_STEP = 1e-3
"""The step of a forward difference in a roll in rad, or in a curvature in 1/m."""


class RaySignal:
    """For one link and one value of the effects' parameters."""

    def __init__(self, samples: WhitenedSamples, factors: Factors, accuracy: Accuracy) -> None:
        self.samples, self.accuracy = samples.under(factors), accuracy
        self._hops: dict[Any, tuple[Array, Array]] = {}
        self._patterns: dict[int, Array] = {}
        self._ue_view: tuple[Array, Array] | None = None
        """The rays' places as the UE sees them, and its elements that each ray starts from, if not all."""
        self._sums_over_ue = True
        """Whether each of the UE's elements is a source of its own for a curved line of sight."""
        self._set(factors)

    def _set(self, factors: Factors) -> None:
        samples, setup = self.samples, self.samples.setup
        self.factors, self.waves = factors, Waves(setup, factors, self.accuracy)
        self.surfaces = [Surface(setup, factors, ris) for ris in range(setup.face_count)]
        self.ends = Ends(samples, factors)
        self.outputs = self.ends.outputs
        """(elements, r) from the receiver's antennas to the whitened outputs, where its combiner is fixed."""
        self.drift = drift_of(samples, factors)
        self.response = factors.subcarriers[samples.bs_index, samples.ue_index]
        """(G,) and (K,): what multiplies all paths alike in each transmission, and on each subcarrier."""
        self.curved = factors.wavefront is not None

    def coarser(self, accuracy: Accuracy) -> "RaySignal":
        """At another accuracy, and with a UE's array as one source."""
        other = RaySignal(self.samples, self.factors, accuracy)
        other._sums_over_ue = False
        return other

    def bare(self, factors: Factors) -> "RaySignal":
        """At the antennas and without the drift or the response, with terms that match this signal's one by one."""
        other = copy.copy(self)
        other._set(factors)
        other.surfaces = (
            self.surfaces if factors is self.factors else [surface.nudged(factors) for surface in self.surfaces]
        )
        other.outputs, other.drift = np.eye(len(self.outputs)), np.ones(len(self.drift))
        other.response = np.ones(len(self.response))
        if factors.changed_from(self.factors) & {"wavefront", "frequencies", "patterns"}:
            other._hops = {}
        return other

    def rough(self) -> "RaySignal":
        """The same signal with every array as it responds in the middle of the band."""
        other = copy.copy(self)
        other.waves = Waves(self.samples.setup, self.factors._replace(dispersion=None), Accuracy(np.inf, np.inf))
        return other

    def shows_arrival(self, ris: int) -> bool:
        """Whether the two directions at a RIS show apart, and not only as their sum."""
        return self.curved or self.surfaces[ris].coupled or self.ends.riss[ris].pattern is not None

    def needs_geometry(self, ris: int) -> bool:
        """Whether a RIS's path depends on more than a search finds, so that its fit starts from a rough scene."""
        return not self.waves.plain or (self.shows_arrival(ris) and not self.ends.are_plain)

    def live(self, rays: RayTable) -> Array:
        """(n, 11) the entries of the rays' places that the signal depends on, less those that others stand in for."""
        setup, live = self.samples.setup, np.zeros(rays.places.shape, bool)
        at_bs, at_ris = rays.kinds != RayKind.INBOUND, rays.kinds != RayKind.STATIC
        straight = rays.is_line_of_sight & (rays.kinds == RayKind.OUTBOUND)
        has_array = bool(setup.measurable[Ray.BS_COSINES].any())
        live[at_bs, Ray.BS_COSINES] = setup.measurable[Ray.BS_COSINES]
        live[:, Ray.DELAY], live[:, Ray.DOPPLER] = ~rays.is_reference, rays.has_doppler
        for ris, alone in enumerate(setup.by_ris):
            shown = (rays.riss == ris) & (~rays.is_reference | self.shows_arrival(ris))
            live[shown, Ray.RIS_COSINES] = alone.ris_array.extends
        live[rays.kinds != RayKind.OUTBOUND, Ray.UE_COSINES] = setup.antennas.at_ue
        if self.curved:
            live[:, Ray.BS_CURVATURE] = straight | (at_bs & has_array)
            live[:, Ray.RIS_CURVATURE], live[:, Ray.ROLL] = at_ris & ~straight, straight & has_array
            if setup.antennas.at_ue.any():
                live[:, Ray.ROLL] |= rays.is_reference | (rays.is_line_of_sight & ~at_ris & has_array)
        return live

    def terms(self, rays: RayTable, pairs: Pairs, *, slopes: bool = True, far_bs: bool = False) -> Terms:
        """Of these paths and, with `slopes`, of their derivatives. `far_bs` takes the BS as a point."""
        terms = self._terms(rays, pairs, slopes, far_bs)
        if far_bs or not (self.curved and self._sums_over_ue and self.samples.setup.antennas.at_ue.any()):
            return terms
        # Each of the UE's elements sees the far array from its own place. Only the lines of sight are so exact.
        straight, parts = np.flatnonzero(rays.is_straight(pairs)), []
        for path in straight.tolist():
            row = int(pairs.from_ue[path])
            place, is_static = rays.places[row], pairs.inbound[path] == NO_RAY
            parts.append(value := self._from_ue_elements(rays, pairs, path, place))
            for entry in (Ray.ROLL, far_entries(rays, row)[1]) if slopes else ():
                nudged = self._from_ue_elements(rays, pairs, path, place + _UE_STEP * np.eye(Ray.SIZE)[entry])
                by = (entry, NO_ENTRY) if is_static else (NO_ENTRY, entry)
                by_arriving, by_inbound = (np.full(len(value.paths), label) for label in by)
                slope = value._replace(time=(nudged.time - value.time) / _UE_STEP)
                parts.append(slope._replace(by_arriving=by_arriving, by_inbound=by_inbound))
        is_static = pairs.inbound[terms.paths] == NO_RAY
        by_curvature = np.where(is_static, terms.by_arriving == Ray.BS_CURVATURE, terms.by_inbound == Ray.RIS_CURVATURE)
        return Terms.joined([terms.take(~(np.isin(terms.paths, straight) & (terms.is_value | by_curvature))), *parts])

    def _from_ue_elements(self, rays: RayTable, pairs: Pairs, path: int, place: Array) -> Terms:
        """One straight path, with its ray from the UE at this `place`, as one term for each frequency and output."""
        setup, row, count = self.samples.setup, int(pairs.from_ue[path]), len(rays.kinds)
        new = count + np.arange(size := setup.ue_array.size)
        table, apart = rays.take(np.r_[:count, [row] * size]), copy.copy(self)
        table.places[new] = place
        apart._ue_view = table.places.copy(), np.eye(count + size, size, -count)
        table.places[new] = from_each_element(setup, rays, row, place)
        others = np.full(size, pairs.arriving[path] if pairs.inbound[path] != NO_RAY else NO_RAY)
        terms = apart._terms(table, Pairs(new, others) if others[0] == NO_RAY else Pairs(others, new), False, False)
        # All elements have the path's delay, so their terms of one frequency share a factor over the band.
        return summed_by_output(terms._replace(band=terms.band[::size], band_rows=terms.band_rows // size), path)

    def _terms(self, rays: RayTable, pairs: Pairs, slopes: bool, far_bs: bool) -> Terms:
        kinds, parts = rays.kinds[pairs.arriving], []
        exact = (kinds == RayKind.OUTBOUND) & rays.is_line_of_sight[pairs.arriving] & self.curved
        is_echo = ~rays.is_straight(pairs) & (slopes and len(self.waves.nodes) > 1)
        for ris in np.unique(rays.riss[pairs.arriving]).tolist():
            by_this_ris = rays.riss[pairs.arriving] == ris
            for row in () if far_bs else set(pairs.arriving[by_this_ris & exact].tolist()):
                paths = np.flatnonzero(pairs.arriving == row)
                parts.append(self._along_straight_hop(rays, pairs.take(paths), paths, slopes))
                by_this_ris[paths] = False
            by_place = BY_PLACE_AT_BS + ([] if ris < 0 else BY_EACH if self.shows_arrival(ris) else BY_SUM)
            by_place += self._by_ue(is_static=ris < 0)
            for chosen, waves, recipe in [
                (by_this_ris & ~is_echo, self.waves, VALUE + by_place * slopes),
                (by_this_ris & is_echo, self.waves, VALUE),
                (by_this_ris & is_echo, None, by_place),
            ]:
                if len(paths := np.flatnonzero(chosen)):
                    parts.append(self._separable(rays, pairs.take(paths), paths, waves or self._rough_waves, recipe))
        return Terms.joined(parts)

    def _by_ue(self, *, is_static: bool) -> list[Recipe]:
        entries = UE_ENTRIES if self.samples.setup.antennas.at_ue.any() else ()
        meanings = ((entry, NO_ENTRY) if is_static else (NO_ENTRY, entry) for entry in entries)
        return [Recipe(0, 0, 0, *meaning, row) for row, meaning in enumerate(meanings, 1)]

    def _at_outputs(self, terms: Terms, rays: RayTable, pairs: Pairs, waves: Waves, at_ue: Sequence[Array]) -> Terms:
        """For `terms` at the BS's elements. `at_ue` gives each one's frequency, its place in `pairs` and its row."""
        if self.samples.setup.other_antennas:
            (rows, row_of_path), (node, path, row) = np.unique(pairs.from_ue, return_inverse=True), at_ue
            places, lit = self._ue_view or (rays.places, np.ones((len(rays.kinds), 1)))
            curvatures = places[rows, Ray.BS_CURVATURE if pairs.inbound[0] == NO_RAY else Ray.RIS_CURVATURE]
            seen = self.ends.ue.response(waves, places[rows, Ray.UE_COSINES], curvatures, bool(row.any()))
            ue_rows = (node * len(rows) + row_of_path[path]) * seen.shape[2] + row
            terms = self.ends.through_beams(terms, as_rows(seen * lit[rows, None]), ue_rows)
        return terms._replace(space=terms.space @ self.outputs)

    @cached_property
    def _rough_waves(self) -> Waves:
        return Waves(self.samples.setup, self.factors, _ECHO_SLOPES)

    def _separable(self, rays: RayTable, pairs: Pairs, paths: Array, waves: Waves, recipe: Sequence[Recipe]) -> Terms:
        """For paths that are one outer product at each frequency. They are all static, or all by way of one RIS."""
        slopes, nodes = len(recipe) > 1, np.arange(len(waves.nodes))[:, None, None]
        arriving, own_arriving = np.unique(pairs.arriving, return_inverse=True)
        at_bs = rays.places[arriving]
        space = self.ends.bs.response(waves, at_bs[:, Ray.BS_COSINES], at_bs[:, Ray.BS_CURVATURE], slopes)
        if pairs.inbound[0] == NO_RAY:
            time = self.drift[None, None, None] + 0j
        else:
            time = self._reflections(rays, pairs, waves, slopes) * self.drift
        time, recipe = self._turned(time, rays, pairs, recipe)
        band = self._band(rays, pairs, waves, slopes)
        of_time, of_band, of_space, *meaning, of_ue = np.transpose(recipe)
        each = nodes * len(paths) + np.arange(len(paths))[:, None]
        time_rows = np.arange(time.shape[0] * time.shape[1]).reshape(*time.shape[:2], 1) * time.shape[2] + of_time
        space_rows = (nodes * len(arriving) + own_arriving[:, None]) * space.shape[2] + of_space
        labels = time_rows, each * band.shape[2] + of_band, space_rows, paths[:, None], *meaning
        *raveled, node, path, of_ue = raveled_labels([*labels, nodes, each[0], of_ue])
        terms = Terms(as_rows(time), as_rows(band), as_rows(space), *raveled)
        return self._at_outputs(terms, rays, pairs, waves, (node, path, of_ue))

    def _turned(
        self, time: Array, rays: RayTable, pairs: Pairs, recipe: Sequence[Recipe]
    ) -> tuple[Array, Sequence[Recipe]]:
        """The factors (J or 1, P or 1, rows, ..., G) with the paths' Doppler shifts, and a last row for their slope."""
        if not rays.has_doppler.any():
            return time, recipe
        times = self.samples.setup.burst_times
        time = time * doppler_phases(rays.path_places(pairs)[:, Ray.DOPPLER], times).reshape(
            -1, *[1] * (time.ndim - 3), len(times)
        )
        if len(recipe) == 1:
            return time, recipe
        by_shift = Recipe(time.shape[2], 0, 0, Ray.DOPPLER, Ray.DOPPLER)
        return np.concatenate([time, time[:, :, :1] * (2j * np.pi * times)], 2), [*recipe, by_shift]

    def _band(self, rays: RayTable, pairs: Pairs, waves: Waves, slopes: bool) -> Array:
        """(J, P, 1 or 2, K) each frequency's share of the paths' phases over the band, and its slope by the delay."""
        samples = self.samples
        # One exponential for each ray, and not for each path.
        phases = np.exp(np.outer(np.append(rays.places[:, Ray.DELAY], 0), samples.delay_slopes))
        rows = np.array([np.ones(len(samples.delay_slopes)), samples.delay_slopes])[: 1 + slopes]
        shares = waves.interpolation * self.response
        return (phases[pairs.arriving] * phases[pairs.inbound])[:, None] * (shares[:, None, None] * rows)

    def _reflections(self, rays: RayTable, pairs: Pairs, waves: Waves, slopes: bool) -> Array:
        """(J, P, rows, G) the RIS's gains, then their derivatives in the order of `BY_SUM` or `BY_EACH`."""
        ris = rays.riss[pairs.arriving[0]]
        surface, by_node = self.surfaces[ris], []
        if not self.shows_arrival(ris):
            sums = rays.path_places(pairs)[:, Ray.RIS_COSINES]
            at_ris = self.ends.riss[ris].response(waves, sums, np.zeros(len(sums)), slopes)[:, :, : 1 + len(BY_SUM)]
            return np.array(
                [
                    times_matrix(wave, surface.at(node).profiles.T)
                    for node, wave in zip(waves.nodes, at_ris, strict=True)
                ]
            )
        (outbound, own_outbound), (inbound, own_inbound) = (np.unique(rows, return_inverse=True) for rows in pairs)
        leaving, incident = (self._at_ris(waves, ris, rays.places[rows], slopes) for rows in (outbound, inbound))
        for node, leaves, arrives in zip(waves.nodes, leaving, incident, strict=True):
            reflected = surface.at(node).reflected(arrives)
            by_leaving = np.tensordot(leaves, reflected[:, 0], (2, 2))[own_outbound, :, own_inbound]
            by_incident = np.tensordot(leaves[:, 0], reflected[:, 1:], (1, 3))[own_outbound, own_inbound]
            by_node.append(np.concatenate([by_leaving, by_incident], 1))
        return np.array(by_node)

    def _at_ris(self, waves: Waves, ris: int, places: Array, slopes: bool) -> Array:
        return self.ends.riss[ris].response(waves, places[:, Ray.RIS_COSINES], places[:, Ray.RIS_CURVATURE], slopes)

    def _between(self, rays: RayTable, row: int, slopes: bool) -> tuple[Array, Array]:
        """`Waves.between` for the straight ray from a RIS to the BS, with the phase 0 between the arrays' centres.

        The slopes leave out those of the elements' patterns, which are slight beside those of their phases.
        """
        place, ris, bs = rays.places[row], self.ends.riss[rays.riss[row]], self.ends.bs
        key = rays.riss[row], place.tobytes()
        if key not in self._hops or (slopes and not len(self._hops[key][1])):
            hop = Hop(place[Ray.RIS_COSINES], place[Ray.BS_COSINES], place[Ray.BS_CURVATURE], place[Ray.ROLL])
            gains, log_slopes = self.waves.between(ris.array, bs.array, hop, derivatives=slopes)
            at_ris = ris.gains(hop.departure_cosines) / centre_phase(ris.array, hop.departure_cosines)
            gains *= np.outer(at_ris, bs.gains(hop.bs_cosines) / centre_phase(bs.array, hop.bs_cosines))
            self._hops = {other: held for other, held in self._hops.items() if other[0] != key[0]} | {
                key: (gains, log_slopes)
            }
        return self._hops[key]

    def _along_straight_hop(self, rays: RayTable, pairs: Pairs, paths: Array, slopes: bool) -> Terms:
        """For curved waves, and the paths that share the straight ray from one RIS to the BS."""
        row, nodes = pairs.arriving[0], self.waves.nodes
        surface, (hop, log_slopes) = self.surfaces[rays.riss[row]], self._between(rays, row, slopes)
        incident = self._at_ris(self.waves, rays.riss[row], rays.places[pairs.inbound], slopes)
        if slopes or row not in self._patterns:
            self._patterns[row] = _antenna_patterns(hop, self.ends.bs.array, self.accuracy.reflected)
        patterns = self._patterns[row]
        recipe, by_node = list(VALUE), []
        for node, arrives, gains in zip(nodes, incident, hop, strict=True):
            reflected = surface.at(node).reflected(arrives)
            columns = [times_matrix(reflected, gains @ patterns.conj().T)]
            if slopes:
                # A forward difference has only single precision, so no more is spent on these.
                leaving = times_matrix(gains.astype(np.complex64) * log_slopes, patterns.conj().T.astype(np.complex64))
                columns.append(node * (reflected[:, :1].astype(np.complex64) @ leaving))
            by_node.append(np.concatenate(columns, 1))
        if slopes:
            recipe += [Recipe(0, 1, 0, Ray.DELAY, Ray.DELAY)]
            recipe += [Recipe(row, 0, 0, NO_ENTRY, entry) for row, entry in enumerate(RIS_ENTRIES, 1)]
            recipe += [
                Recipe(row, 0, 0, entry, NO_ENTRY) for row, entry in enumerate(HOP_ENTRIES, 1 + len(RIS_ENTRIES))
            ]
            recipe += self._by_ue(is_static=False)
        time, whole = self._turned(np.array(by_node).swapaxes(-1, -2) * self.drift, rays, pairs, recipe)
        band = self._band(rays, pairs, self.waves, slopes)
        of_time, of_band, _, *meaning, of_ue = np.transpose(whole)[..., None]
        each, pattern = np.arange(len(nodes) * len(paths)).reshape(len(nodes), -1, 1, 1), np.arange(len(patterns))
        time_rows = (each * time.shape[2] + of_time) * len(patterns) + pattern
        labels = time_rows, each * band.shape[2] + of_band, pattern, paths[:, None, None], *meaning
        *raveled, node, path, of_ue = raveled_labels([*labels, each // len(paths), each[0], of_ue])
        terms, at_ue = Terms(as_rows(time), as_rows(band), patterns, *raveled), (node, path, of_ue)
        if not slopes:
            return self._at_outputs(terms, rays, pairs, self.waves, at_ue)
        # Most derivatives lie in the first few patterns.
        sizes = energy(time).sum(0, keepdims=True)
        least = np.where(rays.is_straight(pairs), _HOP_SLOPES, _ECHO_SLOPES.reflected)[:, None, None]
        matters = np.broadcast_to(sizes > least**2 * sizes.max(-1, keepdims=True), time.shape[:-1]).ravel()
        kept = terms.is_value | matters[terms.time_rows]
        return self._at_outputs(terms.take(kept), rays, pairs, self.waves, [index[kept] for index in at_ue])

    def ways(self, rays: RayTable, ris: int) -> Array:
        """(n, N_R) rows that span how a RIS's line of sight passes its elements, at any frequency and antenna."""
        outbound, inbound = (rays.lead(kind, ris) for kind in (RayKind.OUTBOUND, RayKind.INBOUND))
        leaving, incident = self._at_ris(self.waves, ris, rays.places[[outbound, inbound]], False).swapaxes(0, 1)
        ways = (self._between(rays, outbound, False)[0].mT if self.curved else leaving) * incident
        return as_rows(ways)


def drift_of(samples: WhitenedSamples, factors: Factors) -> Array:
    """(G,) what multiplies all paths alike in each transmission, beyond what has been divided out of the samples."""
    link = samples.bs_index, samples.ue_index
    return factors.transmissions[link] * (factors.packet_gains[link] / samples.packet_gains)


def _antenna_patterns(hop: Array, bs: AnyArray, accuracy: float) -> Array:
    """(M, N_B) orthonormal rows that span the gains (J, N_R, N_B) of a hop to this accuracy, and their slopes."""
    rows, offsets = as_rows(hop), bs.positions / (bs.radius + TINY)
    tapers = np.array([*offsets.T, energy(offsets)]) * min(accuracy / _HOP_SLOPES, 1)
    values, vectors = np.linalg.eigh(rows.T @ rows.conj() * (1 + tapers.T @ tapers))
    return vectors.T[abs(values) >= accuracy**2 * values[-1]]
