"""The likelihood of any rays in one link's samples, under any effects, in the noise and the diffuse power.

The *cost* is `(y − μ)ᴴ C⁻¹ (y − μ)` in nats: the negative log-likelihood without its constant. The rays' gains and any
parameters for each packet are set to their best values, and their priors are added. The unknowns that remain are the
rays' *places* (directions, delay, curvatures, roll and shift; see `Ray`) and the effects' other parameters. For those,
the *ascent* is minus the cost's gradient, and the *information* is `2 Re ∂μᴴ C⁻¹ ∂μ`.

Shapes count K subcarriers, G transmissions, r whitened RF chains, n rays, P paths and T terms (see `Terms`). An *echo*
is any ray that does not lead its hop, and the leading ray is the one taken for the line of sight.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Ray
from ...model.path import NO_RIS
from ...model.waves import Accuracy
from ..algebra import TINY, energy, regular_inverse
from ..signal.changes import changed_terms
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, Pairs, RayKind, RayTable
from ..signal.recent_terms import terms_with_slopes
from ..signal.samples import NOISE_FLOOR, WhitenedSamples
from ..signal.terms import Terms
from .evaluation import Evaluation
from .gains import best_gains
from .packets import PacketParameters, packet_system
from .weighting import Weighting, mixing_matrix

_NEGLIGIBLE = 0.3
"""The nats that the signal may miss by an interpolation, or by a path that is left out."""
_MAX_PATHS = 600
"""All pairs of 24 rays a hop. An effect's derivatives follow as many of the strongest paths as give that many terms."""
_NO_COLUMN = -1


class Nudge(NamedTuple):
    """The factors after a small `step` in one of the effects' parameters, and the inverse variance of its prior."""

    factors: Factors
    step: float
    precision: float = 0.0


class _Weighted(NamedTuple):
    samples: WhitenedSamples
    solved: Array
    """(K, G, r) `C⁻¹ y`"""
    matched: Array
    """(K, G, r) a term's inner product with this is its matched filter."""
    energy: float

    @classmethod
    def of(cls, samples: WhitenedSamples, weighting: Weighting) -> "_Weighted":
        solved = weighting.solve(samples.values)
        return cls(samples, solved, weighting.sent(solved), float(np.vdot(samples.values, solved).real))


class Likelihood:
    """Of one link, in a fixed noise."""

    def __init__(self, weighting: Weighting) -> None:
        self.weighting, self.samples = weighting, (samples := weighting.samples)
        self._own = self._latest = _Weighted.of(samples, weighting)
        self.weighted, self.energy = self._own.matched, self._own.energy
        # A RIS's path is partly constant over the transmissions, so its energy is taken as three times what varies.
        varying = samples.varying_covariance.trace().real / samples.energy
        self._varying_energy = 3 * sum(
            part.on_varying * np.mean(part.over_time) * np.vdot(part.precision.conj(), samples.varying_covariance).real
            for part in weighting.parts
        )
        energies = [self.energy, min(self._varying_energy, self.energy) if varying > NOISE_FLOOR else self.energy]
        self.accuracy = Accuracy(*np.sqrt(_NEGLIGIBLE / np.maximum(energies, TINY)).clip(1e-9, 1e-2).tolist())

    def signal(self, factors: Factors) -> RaySignal:
        """The rays' signal under these factors, at this accuracy."""
        return RaySignal(self._latest.samples, factors, self.accuracy)

    def _weighted(self, signal: RaySignal) -> _Weighted:
        """The samples as this signal sees them, with the receiver's delays and jumps undone."""
        if signal.samples.values is self.samples.values:
            return self._own
        if signal.samples is not self._latest.samples:
            self._latest = _Weighted.of(signal.samples, self.weighting)
        return self._latest

    def rough_nats(self, rays: RayTable, pairs: Pairs) -> Array:
        """(P,) the paths' energies at the gains as given, for plane waves and ideal hardware."""
        samples, places, riss = self.samples, rays.path_places(pairs), rays.riss[pairs.arriving]
        precision = sum(part.precision * part.on_varying * np.mean(part.over_time) for part in self.weighting.parts)
        totals = samples.pilots.power.sum(1)
        at_ris = np.full(len(places), totals.sum())
        for ris in set(riss.tolist()) - {NO_RIS}:
            gains = samples.setup.by_ris[ris].ris_aperture.response(places[riss == ris, Ray.RIS_COSINES])
            at_ris[riss == ris] = abs(gains) ** 2 @ totals
        if samples.setup.other_antennas:
            # As for random beams, which favour no direction.
            sent = samples.setup.antennas.transmitter(samples.bs_index, samples.ue_index)
            received = np.vdot(samples.combiners, samples.combiners @ precision).real / len(samples.combiners)
            at_ends = received * (np.mean(energy(sent.weights[..., 0])) if sent.sweeps else 1)
        else:
            at_bs = samples.bs.response(rays.places[:, Ray.BS_COSINES])
            at_ends = np.vecdot(at_bs, at_bs @ precision).real[pairs.arriving]
        return abs(rays.path_gains(pairs)) ** 2 * at_ends * at_ris

    def pairs_that_matter(self, rays: RayTable) -> Pairs:
        """All paths. Where most of them pair two echoes, only those of the `_MAX_PATHS` strongest that matter."""
        pairs = rays.pairs()
        needed = (
            rays.is_line_of_sight[pairs.arriving] | rays.is_line_of_sight[pairs.inbound] | (pairs.inbound == NO_RAY)
        )
        if (~needed).sum() <= needed.sum():
            return pairs
        nats = self.rough_nats(rays, pairs)
        return pairs.take(needed | (nats > np.sort(nats)[:-_MAX_PATHS].max(initial=3 * _NEGLIGIBLE)))

    def at(
        self,
        signal: RaySignal,
        rays: RayTable,
        live: Array,
        pairs: Pairs | None = None,
        nudges: Sequence[Nudge] = (),
        packets: PacketParameters | None = None,
        ridge: Array | float | None = None,
        fits_gains: bool = True,
    ) -> Evaluation:
        """With the derivatives by the `live` entries (n, 11) of the places. If it `fits_gains`, theirs are a start.

        `ridge` (n,) is a Gaussian prior on the gains: the inverse of each ray's expected energy in nats.
        """
        pairs, weighting = rays.pairs() if pairs is None else pairs, self.weighting
        weighted = self._weighted(signal)
        ridge = np.broadcast_to(self._ridge(rays) if ridge is None else ridge, len(rays.kinds))
        has_gain, unknowns = ~rays.is_reference, int(live.sum()) + len(nudges)
        terms = terms_with_slopes(signal, rays, pairs)
        columns = _columns(terms, pairs, live, has_gain, unknowns)
        terms, columns = terms.take(used := (columns != _NO_COLUMN).any(0)), columns[:, used]
        matched = terms.matched(weighted.matched)

        paths = terms.take(terms.is_value)
        path_gram, path_matched = self.path_gram(paths), _by_path(paths) @ matched[terms.is_value]
        if fits_gains:
            rays = rays._replace(gains=best_gains(rays, pairs, path_gram, path_matched, ridge))
        gains, sizes = rays.path_gains(pairs), path_gram.diagonal().real
        # Two rays that nearly coincide may have huge gains that cancel. The cap keeps them from seeming strong.
        path_nats = np.minimum(abs(gains) ** 2 * sizes, abs(2 * path_matched) ** 2 / (sizes + TINY))

        side, term = np.nonzero(columns != _NO_COLUMN)
        entries = [(columns[side, term], term, gains[terms.paths[term]])]
        if nudges:
            changes, owners, weights = _changes(signal, rays, pairs, path_nats, nudges)
            entries.append((int(live.sum()) + owners, len(terms.paths) + np.arange(len(owners)), weights))
            terms, matched = Terms.joined([terms, changes]), np.append(matched, changes.matched(weighted.matched))
        of_unknowns, of_terms, weights = map(np.concatenate, zip(*entries, strict=True))
        mixing = mixing_matrix(of_unknowns, of_terms, weights, (unknowns + has_gain.sum(), len(matched)))
        gram, matched = weighting.products(terms, mixing, terms, mixing), mixing.conj() @ matched

        # The arriving rays' gains enter linearly, so the signal is the sum of their columns.
        of_gains = unknowns + np.arange(has_gain.sum())
        linear = of_gains[rays.kinds[has_gain] != RayKind.INBOUND]
        left, held = matched - gram[:, linear].sum(1), ridge[has_gain] * gram[of_gains, of_gains].real
        cost = weighted.energy - (matched + left)[linear].sum().real + held.sum()
        gram[of_gains, of_gains] += held
        left[of_gains] -= held

        # From here on the unknowns are real: a gain's phase is the imaginary part of its log.
        ascent = 2 * np.concatenate([left.real, left[of_gains].imag])
        information = 2 * np.block(
            [[gram.real, -gram[:, of_gains].imag], [gram[of_gains].imag, gram[of_gains][:, of_gains].real]]
        )
        packet_step, packet_response, packet_nats = np.zeros(0), np.zeros((0, len(ascent))), 0.0
        packets_beside = None
        if packets is not None:
            fitted = paths.signal(gains[paths.paths])
            packets_beside = partial(packet_system, packets, weighting, weighted.solved, fitted)
            system = packets_beside(terms, mixing)
            rows = np.concatenate([np.arange(len(gram)), len(gram) + of_gains])
            packet_step, packet_response, cross = system.step, system.response[:, rows], system.cross[:, rows]
            ascent, information = ascent - packet_step @ cross, information - cross.T @ packet_response
            packet_nats = float(system.ascent @ packet_step) / 2
            cost += float((packets.precisions * packets.offsets**2).sum()) / 2 - packet_nats

        kept, gone = slice(unknowns), slice(unknowns, None)
        inverse = regular_inverse(information[gone, gone])
        gain_step, gain_response = inverse @ ascent[gone], inverse @ information[gone, kept]
        return Evaluation(
            signal=signal,
            rays=rays,
            pairs=pairs,
            live=live,
            cost=float(cost - ascent[gone] @ gain_step / 2),
            ascent=ascent[kept] - gain_step @ information[gone, kept],
            information=information[kept, kept] - information[kept, gone] @ gain_response,
            quadrature=2 * left[kept].imag,
            full_ascent=ascent,
            full_information=information,
            nudge_precisions=np.array([nudge.precision for nudge in nudges]),
            path_nats=path_nats,
            shown_gains=np.sqrt(path_nats / (sizes + TINY)),
            terms=terms,
            mixing=mixing,
            packet_step=packet_step - packet_response[:, gone] @ gain_step,
            packet_response=packet_response[:, kept] - packet_response[:, gone] @ gain_response,
            packet_nats=packet_nats,
            packets_beside=packets_beside,
            full_packet_response=packet_response,
        )

    def path_gram(self, paths: Terms) -> Array:
        """(P, P) the inner products among the paths that these terms add up to."""
        by_path = _by_path(paths)
        return self.weighting.products(paths, by_path, paths, by_path)

    def _ridge(self, rays: RayTable) -> Array | float:
        """No echo is expected to outweigh all that its part holds. Else two with opposite gains could fit anything."""
        if not rays.has_echoes:
            return 0.0
        return 1 / (np.where(rays.kinds == RayKind.STATIC, self.energy, self._varying_energy) + 1)

    def beside(self, point: Evaluation, terms: Terms) -> tuple[Array, Array, Array]:
        """For n further paths of unit gain, with these `terms`, whose complex gains would be two more unknowns each.

        Returns their ascents (n, 2), the information (n, full unknowns, 2) that they share with
        the fitted ones, and what the packets' parameters take of their own (n, 2, 2).
        """
        by_path = _by_path(terms)
        cross = self.weighting.products(terms, by_path, point.terms, point.mixing)
        of_gains = cross[:, len(point.ascent) :]
        linear = point.rays.kinds[~point.rays.is_reference] != RayKind.INBOUND
        left = by_path @ terms.matched(self._weighted(point.signal).matched) - of_gains[:, linear].sum(1)
        cross = np.hstack([cross, 1j * of_gains])
        ascents, cross = 2 * np.stack([left.real, left.imag], -1), 2 * np.stack([cross.real, cross.imag], -1)
        if point.packets_beside is None:
            return ascents, cross, np.zeros((len(ascents), 2, 2))
        system = point.packets_beside(terms, by_path)
        shared, response = (part.reshape(len(part), 2, -1).T for part in (system.cross, system.response))
        return (
            ascents - shared @ system.step,
            cross - (shared @ point.full_packet_response).mT,
            shared @ response.mT,
        )


def _by_path(terms: Terms) -> Any:
    """(P, T) sums the terms of each path."""
    count = len(terms.paths)
    return mixing_matrix(terms.paths, np.arange(count), np.ones(count), (terms.paths.max() + 1, count))


def _columns(terms: Terms, pairs: Pairs, live: Array, has_gain: Array, unknowns: int) -> Array:
    """(2, T) the unknown that each term is a derivative by, in its path's arriving and inbound ray."""
    # The last row and column stand for `NO_RAY` and `NO_ENTRY`.
    table = np.full((len(live) + 1, Ray.GAIN + 2), _NO_COLUMN)
    table[:-1, : Ray.SIZE][live] = np.arange(live.sum())
    table[:-1, Ray.GAIN][has_gain] = unknowns + np.arange(has_gain.sum())
    arriving, inbound = pairs.take(terms.paths)
    return np.array([table[arriving, terms.by_arriving], table[inbound, terms.by_inbound]])


def _changes(
    signal: RaySignal, rays: RayTable, pairs: Pairs, path_nats: Array, nudges: Sequence[Nudge]
) -> tuple[Terms, Array, Array]:
    """The terms of the derivatives by the effects' parameters; and for each, its nudge and its weight.

    The signal itself is differenced, so a parameter is fitted whichever factor it changes.
    """
    order = np.argsort(-np.where(rays.is_straight(pairs), np.inf, path_nats))
    pairs = pairs.take(order[: max(_MAX_PATHS // len(nudges), rays.is_straight(pairs).sum())])
    changes = changed_terms(signal, rays, pairs, [nudge.factors for nudge in nudges])
    owners = np.repeat(np.arange(len(nudges)), [sum(len(terms.paths) for terms in parts) for parts in changes])
    joined = Terms.joined([terms for parts in changes for terms in parts])
    weights = rays.path_gains(pairs)[joined.paths] / np.array([nudge.step for nudge in nudges])[owners]
    # They are no path's own signal.
    return joined._replace(by_arriving=np.full(len(owners), _NO_COLUMN)), owners, weights
