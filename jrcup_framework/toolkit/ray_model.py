"""The likelihood of plane-wave rays on an uncoupled RIS, with the rays' gains eliminated.

Each path and each of its derivatives is an outer product over (transmission, subcarrier, output). So their Gram matrix
is a Hadamard product of three small ones, and a ray's column is the sum of its paths' columns.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..model.fields import Array
from ..model.layout import Place
from ..model.parameters import Parameter, Parameters
from .algebra import TINY, energy, pick, regular_inverse
from .diffuse import DiffusePower
from .fitting import Linearisation, fit
from .hop_rays import HopRays, Pairs, RayKind
from .split_samples import SplitSamples

# A path has four signals over time and band: its value, and its derivatives by the delay and by the two of `ϑ`.
_TIME, _BAND = np.array([0, 0, 1, 2]), np.array([0, 1, 0, 0])
# A ray has six columns: by its gain, then by the entries of its place. Each has one such signal and one response.
_SIGNAL, _SPACE = np.array([0, 0, 0, 1, 2, 3]), np.array([0, 1, 2, 0, 0, 0])
_COLUMNS, _FILTER = np.array([_TIME[_SIGNAL], _BAND[_SIGNAL], _SPACE]).T.tolist(), np.array([0, 1, 2, 3, 0, 0])
_GAIN_STEPS, _SETTLED = 8, 1e-3
"""The gains take up to so many Gauss-Newton steps, until one changes them by less than this share."""
_FADE = 4.0
"""The factor by which a real neighbour may weaken a ray's matched filter."""
_LARGEST = 1e3
"""Over the reference's: no inbound gain starts larger, though one in the profiles' gaps may have grown so."""


class RayFit(NamedTuple):
    """The likelihood around a table of rays, with the gains at their best."""

    rays: HopRays
    cost: float
    """The residual's energy in units of the noise, with the prior on the gains."""
    ascent: Array
    information: Array
    """On `rays.places[rays.live]`."""
    quadrature: Array
    """Like `ascent`, for a step that is imaginary. No move of the rays can make one, but noise and echoes can."""
    energies: Array
    """(n,) the nats that each ray's paths bring."""
    strengths: Array
    """(n,) the nats that the others' gains could not explain in its place."""
    pairs: Pairs
    path_energies: Array
    """(P,) in nats."""
    time: Array
    band: Array
    space: Array
    """(P, G), (P, K) and (P, r): each path as one outer product, with its gain in `time`."""
    products: tuple[Array, Array]
    """The Gram matrix of the columns, and their products with the residual: by the log of each gain but the
    reference's, then by the live entries."""

    def with_gains(self) -> tuple[Array, Array, Array]:
        """The ascent and the information with the gains among the unknowns, and each unknown's index in (n, 7).

        A ray's seven are its place, then the log of its gain's size, then its gain's phase.
        """
        (gram, left), live = self.products, self.rays.live
        index, gains = np.arange(7 * len(live)).reshape(-1, 7), np.arange(len(live) - 1)
        columns = np.concatenate([len(gains) + np.arange(live.sum()), gains, gains])
        turns = np.where(np.arange(len(columns)) < len(columns) - len(gains), 1, 1j)
        unknowns = np.concatenate([index[:, Place.PLANE][live], index[:-1, Place.PLANE.stop :].T.ravel()])
        information = 2 * (pick(gram, columns) * np.outer(turns.conj(), turns)).real
        return 2 * (turns.conj() * left[columns]).real, information, unknowns


class Weighting(NamedTuple):
    """How one part of the samples counts in the cost. The parts must not overlap."""

    whitening: Array
    """(r, m) takes rows of samples to the part's outputs, with unit noise."""
    on_mean: float = 1.0
    on_varying: float = 1.0
    """The weights of the mean over the transmissions, and of the rest."""
    diffuse: DiffusePower | None = None
    """Only for pilots whose power is a product of a pattern over time and one over the band."""


class RayModel:
    """Least squares, weighted part by part."""

    def __init__(self, data: SplitSamples, parts: Sequence[Weighting]) -> None:
        self.data, self.samples, self.parts = data, (samples := data.samples), parts
        self._modes = [None if part.diffuse is None else part.diffuse.modes for part in parts]
        whole, varying = (
            np.array([np.vdot(part.whitening, covariance.conj() @ part.whitening).real for part in parts])
            for covariance in (samples.covariance, samples.varying_covariance)
        )
        self.static_energy = float((whole - varying) @ [part.on_mean for part in parts])
        self.varying_energy = float(varying @ [part.on_varying for part in parts])
        """Of the samples' mean and of the rest, in units of the noise without the diffuse power."""

    def rough_energies(self, rays: HopRays, pairs: Pairs) -> Array:
        """(P,) the paths' nats at the gains as given, with the first part's whitening for all samples."""
        (places, gains), samples = rays.paths(pairs), self.samples
        at_bs = energy(samples.bs.response(rays.places[:, Place.BS_COSINES]) @ self.parts[0].whitening)[pairs.arriving]
        at_ris = abs(samples.ris.response(places[:, Place.RIS_COSINES])) ** 2 @ self.data.power.sum(0)
        static = rays.kinds[pairs.arriving] == RayKind.STATIC
        return abs(gains) ** 2 * at_bs * np.where(static, self.data.totals.sum(), at_ris)

    def pairs_above(self, rays: HopRays, least: float) -> Pairs:
        """The paths of `least` nats, and all those of the reference and of the strongest outbound ray."""
        nats = self.rough_energies(rays, pairs := rays.pairs())
        main = np.bincount(pairs.arriving, nats * (rays.kinds[pairs.arriving] == RayKind.OUTBOUND)).argmax()
        return pairs.take((nats > least) | (pairs.arriving == main) | (pairs.inbound == rays.reference))

    def _filtered(self, band: Array, index: int) -> Array:
        """Responses over the band (..., K), less what one part's diffuse power could mimic."""
        if (modes := self._modes[index]) is None:
            return band
        amplitudes = np.sqrt(self.data.totals)
        return band - (band * amplitudes) @ modes.conj().T @ (modes / (amplitudes + TINY))

    def _gram(self, time: Array, band: Array, filtered: Array, part: Weighting) -> Array:
        """(4, P, 4, P) of the paths' signals, from their factors (3, P, G) and (2, P, K)."""
        pilots, extra = self.samples.pilots, part.on_mean - part.on_varying

        def products(first: Array, second: Array) -> Array:
            flat = first.reshape(-1, first.shape[-1]).conj() @ second.reshape(-1, first.shape[-1]).T
            return flat.reshape(first.shape[:2] * 2)

        def hadamard(over_time: Array, over_band: Array) -> Array:
            gram = np.empty((len(_TIME), time.shape[1]) * 2, complex)
            for (row, (t, b)), (column, (u, c)) in product(enumerate(zip(_TIME, _BAND, strict=True)), repeat=2):
                np.multiply(over_time[t, :, u], over_band[b, :, c], out=gram[row, :, column])
            return gram

        if len(pilots.over_time) == 1:
            (over_time,), (over_band,) = pilots.over_time, pilots.over_band
            weighted = part.on_varying * time + extra * (time @ over_time / over_time.sum())[..., None]
            return hadamard(products(time, weighted * over_time), products(filtered, band * over_band))
        # The pilots' pattern over time differs between subcarriers, and so does the mean.
        means = (time @ pilots.power)[_TIME] * band[_BAND]
        gram = products(means, means * (extra / (self.data.totals + TINY)))
        for over_time, over_band in zip(part.on_varying * pilots.over_time, pilots.over_band, strict=True):
            gram += hadamard(products(time, time * over_time), products(band, band * over_band))
        return gram

    def _matched(self, time: Array, band: Array, white: Array, part: Weighting, pairs: Pairs, outbound: Array) -> Array:
        """(6, P) the products of each path's columns with the samples, for the rays' responses `white` (3, A, m)."""
        data, matched = self.data, np.zeros((len(_COLUMNS), len(pairs.arriving)), complex)
        probes, (subcarriers, transmissions, kept) = (
            white.conj() @ part.whitening.T @ data.basis.conj(),
            data.varying.shape,
        )
        if part.on_mean:
            totals, means = time.conj() @ data.power.T, (part.on_mean * probes @ data.mean.T)[:, pairs.arriving]
            matched += [np.vecdot(band[b], totals[t] * means[s]) for t, b, s in _COLUMNS]
        if not part.on_varying:
            return matched
        time, band = part.on_varying * time.conj(), band.conj()
        beams = probes[:, outbound, :kept].swapaxes(0, 1).reshape(-1, kept) @ data.varying.reshape(-1, kept).T
        edges = np.searchsorted(pairs.arriving, [outbound, outbound + 1]).T.tolist()
        for beam, (first, last) in zip(beams.reshape(-1, 3, subcarriers, transmissions), edges, strict=True):
            own = slice(first, last)
            filtered = np.concatenate([band[0, own] @ beam, band[1:, own] @ beam[0]])
            matched[:, own] += (filtered[_FILTER] * time[_TIME[_SIGNAL], own]).sum(-1)
        return matched

    def linearise(self, rays: HopRays, pairs: Pairs | None = None, ridge: Array | float = 0.0) -> RayFit:
        """`ridge` (n,) is a Gaussian prior on the gains: the inverse of each ray's expected energy in nats.

        The given gains are only a start.
        """
        samples, pairs = self.samples, rays.pairs() if pairs is None else pairs
        count, arrivals = len(rays.kinds), int((rays.kinds != RayKind.INBOUND).sum())
        places, reflected = rays.paths(pairs)[0], rays.kinds[pairs.arriving] == RayKind.OUTBOUND
        time = np.zeros((3, len(places), len(samples.ris.weights)), complex)
        time[0], time[:, reflected] = 1, samples.ris.derivatives(places[reflected, Place.RIS_COSINES]).swapaxes(0, 1)
        time *= self.data.phases(places)[:, None]
        delays = samples.band.response(rays.places[:, Place.DELAY])
        band = delays[pairs.arriving] * delays[pairs.inbound] * samples.band.derivatives(0.0)[:, None]
        space = samples.bs.derivatives(rays.places[:arrivals, Place.BS_COSINES]).swapaxes(0, 1)
        of_values, matched = (np.zeros((rows, len(places)), complex) for rows in (len(places), len(_COLUMNS)))
        by_part = []
        for index, part in enumerate(self.parts):
            white, filtered = space.reshape(3 * arrivals, -1) @ part.whitening, self._filtered(band, index)
            across, signals = (
                (white.conj() @ white.T).reshape(3, arrivals, 3, -1),
                self._gram(time, band, filtered, part),
            )
            matched += self._matched(
                time, filtered, white.reshape(3, arrivals, -1), part, pairs, rays.of_kind(RayKind.OUTBOUND)
            )
            of_values += signals[0, :, 0] * pick(across[0, :, 0], pairs.arriving)
            by_part.append((signals, across))

        members = np.zeros((count, len(places)))
        members[pairs.arriving, np.arange(len(places))], members[pairs.inbound, np.arange(len(places))] = 1, reflected
        gains = _best_gains(rays, pairs, members, of_values, matched[0], ridge)
        weights = gains[pairs.arriving] * gains[pairs.inbound]
        gram = reduce(iadd, (_by_rays(signals, weights, across, pairs, members) for signals, across in by_part))
        matched = (by_path := matched * weights.conj()) @ members.T

        # The arriving rays' gains enter linearly, so the signal is the sum of their columns.
        with_signal = gram[:, :, 0, :arrivals].sum(-1)
        energies = gram[0, :, 0].diagonal().real
        held = ridge * energies
        cost = (
            self.static_energy
            + self.varying_energy
            + (with_signal - 2 * matched)[0, :arrivals].sum().real
            + held[:-1].sum()
        )
        owners, entries = np.nonzero(rays.live)
        columns = np.concatenate([np.arange(count - 1), (1 + entries) * count + owners])
        gram = gram.reshape(6 * count, -1).take(columns, 0).take(columns, 1)
        left, of_gains, of_places = (matched - with_signal).ravel()[columns], slice(count - 1), slice(count - 1, None)
        gram[np.diag_indices(count - 1)] += held[:-1]
        left[of_gains] -= held[:-1]
        inverse = regular_inverse(gram[of_gains, of_gains])
        cross = gram[of_places, of_gains] @ inverse
        slopes = 2 * (left[of_places] - cross @ left[of_gains])
        return RayFit(
            rays._replace(gains=gains),
            float(cost - np.vdot(left[of_gains], inverse @ left[of_gains]).real),
            slopes.real,
            2 * (gram[of_places, of_places] - cross @ gram[of_gains, of_places]).real,
            slopes.imag,
            _as_shown(energies, matched[0]),
            np.append(1 / inverse.diagonal().real, np.inf),
            pairs,
            _as_shown(of_values.diagonal().real * abs(weights) ** 2, by_path[0]),
            time[0] * weights[:, None],
            band[0],
            space[0, pairs.arriving],
            (gram, left),
        )

    def maximise(self, rays: HopRays, pairs: Pairs | None = None, ridge: Array | float = 0.0, **options: Any) -> RayFit:
        """Fits the places of all rays. `options` are those of `fit`."""
        live, best = rays.live, list[RayFit]()

        def model(parameters: Parameters) -> Linearisation:
            start = best[0].rays if best else rays
            found = self.linearise(start._replace(places=parameters["places"]), pairs, ridge)
            best[:] = [min([*best, found], key=lambda each: each.cost)]
            return Linearisation(found.cost, found.ascent, found.information, found)

        start = Parameters({"places": Parameter(rays.places, np.where(live, np.inf, 0))})
        return fit(model, start, widths=np.broadcast_to(self.data.widths, live.shape)[live], **options).detail


def _as_shown(energies: Array, matched: Array) -> Array:
    """No more than the samples show there. Two rays that nearly coincide may have huge gains that cancel."""
    return np.minimum(energies, _FADE * abs(matched) ** 2 / (energies + TINY))


def _best_gains(
    rays: HopRays, pairs: Pairs, members: Array, gram: Array, matched: Array, ridge: Array | float
) -> Array:
    """The rays' gains (n,), from the paths' Gram matrix and their products with the samples.

    The arriving rays' gains are solved for, and the inbound ones follow by Gauss-Newton.
    """
    gains, inbound = rays.gains.copy(), rays.kinds == RayKind.INBOUND
    ridge, arriving = np.broadcast_to(ridge, len(gains)), slice(int(inbound.argmax()))

    def step(unknown: slice) -> Array:
        first, second = gains[pairs.arriving], gains[pairs.inbound]
        slopes = members[unknown] * np.where(inbound[unknown, None], first, second)
        weighted = slopes.conj() @ gram
        normal = weighted @ slopes.T
        precisions = ridge[unknown] * (norms := normal.diagonal().real)
        normal += np.diag(precisions + 1e-13 * norms + 1e-100)
        pull = slopes.conj() @ matched - weighted @ (first * second) - precisions * gains[unknown]
        return np.linalg.solve(normal, pull)

    gains[arriving], gains[inbound] = 0, gains[inbound] / np.maximum(abs(gains[inbound]) / _LARGEST, 1)
    gains[arriving] = step(arriving)
    for _ in range(_GAIN_STEPS if inbound.sum() > 1 else 0):
        change = step(slice(-1))
        # No inbound gain is expected to move by more than the reference's.
        gains[:-1] += change / max((size := abs(change[inbound[:-1]]).max()), 1)
        if size < _SETTLED:
            break
    return gains


def _by_rays(signals: Array, weights: Array, across: Array, pairs: Pairs, members: Array) -> Array:
    """(6, n, 6, n) the Gram matrix of the rays' columns, from that of the paths' `signals` (4, P, 4, P).

    `weights` (P,) are the paths' gains, and `across` (3, A, 3, A) is the Gram matrix of the responses at the BS.
    """
    count, arrivals, paths = len(members), across.shape[1], len(weights)
    first, second = slice(arrivals), slice(arrivals, None)

    def summed(rays: slice, rows: Array) -> Array:
        """Over each ray's paths, along the second axis."""
        flat = rows.reshape(len(rows), paths, -1).view(float)
        return (members[rays] @ flat).view(complex).reshape(len(rows), -1, *rows.shape[2:])

    signals *= np.outer(weights.conj(), weights)[:, None]
    gram, to_paths = np.zeros((6, count, 6, count), complex), across[:, :, 0, pairs.arriving]
    by_arrival = summed(first, signals)
    among = (by_arrival.reshape(-1, paths) @ members[first].T).reshape(4, arrivals, 4, arrivals)
    gram[:, first, :, first] = among.take(_SIGNAL, 0).take(_SIGNAL, 2) * across.take(_SPACE, 0).take(_SPACE, 2)
    mixed = (by_arrival[_SIGNAL] * to_paths[_SPACE, :, None]).reshape(-1, paths) @ members[second].T
    gram[:, first, :, second] = mixed.reshape(6, arrivals, 4, -1).take(_SIGNAL, 2)
    gram[:, second, :, first] = gram[:, first, :, second].conj().transpose(2, 3, 0, 1)
    signals *= to_paths[0, pairs.arriving, None]
    among = (summed(second, signals).reshape(-1, paths) @ members[second].T).reshape(4, count - arrivals, 4, -1)
    gram[:, second, :, second] = among.take(_SIGNAL, 0).take(_SIGNAL, 2)
    return gram
