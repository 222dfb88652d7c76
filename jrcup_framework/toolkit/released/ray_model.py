"""The likelihood of plane-wave rays on an uncoupled RIS, with the rays' gains eliminated."""

from collections.abc import Sequence
from functools import reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import Place
from ...model.parameters import Parameter, Parameters
from ..algebra import TINY, energy, pick, regular_inverse
from ..fitting import Linearisation, fit
from .hop_rays import HopRays, Pairs, RayKind
from .ray_products import COLUMNS, Part, Weighting, by_rays
from .split_samples import SplitSamples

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


class RayModel:
    """Least squares, weighted part by part."""

    def __init__(self, data: SplitSamples, parts: Sequence[Weighting]) -> None:
        self.data, self.samples, self.parts = data, (samples := data.samples), parts
        self._parts = [Part(data, part) for part in parts]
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

    def pairs_above(self, rays: HopRays, least: float, limit: int | None = None) -> Pairs:
        """The `limit` strongest paths of `least` nats, and all those of the reference and the main outbound ray."""
        nats = self.rough_energies(rays, pairs := rays.pairs())
        least = least if limit is None else np.sort(nats)[:-limit].max(initial=least)
        main = np.bincount(pairs.arriving, nats * (rays.kinds[pairs.arriving] == RayKind.OUTBOUND)).argmax()
        return pairs.take((nats > least) | (pairs.arriving == main) | (pairs.inbound == rays.reference))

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
        parts = [part.products(time, band, space, pairs, rays.of_kind(RayKind.OUTBOUND)) for part in self._parts]
        of_values, matched = (
            np.sum([own.of_values(pairs) for own in parts], 0),
            np.sum([own.matched for own in parts], 0),
        )

        members = np.zeros((count, len(places)))
        members[pairs.arriving, np.arange(len(places))], members[pairs.inbound, np.arange(len(places))] = 1, reflected
        gains = _best_gains(rays, pairs, members, of_values, matched[0], ridge)
        weights = gains[pairs.arriving] * gains[pairs.inbound]
        gram = reduce(iadd, (by_rays(own, weights, pairs, members) for own in parts))
        matched = (by_path := matched * weights.conj()) @ members.T

        # The arriving rays' gains enter linearly, so the signal is the sum of their columns.
        with_signal = gram[:, :, 0, :arrivals].sum(-1)
        energies = gram[0, :, 0].diagonal().real
        held = ridge * energies
        explained = (2 * matched - with_signal)[0, :arrivals].sum().real
        cost = self.static_energy + self.varying_energy - explained + held[:-1].sum()
        # The reference is the last ray, and its gain is no unknown.
        owners, entries = np.nonzero(rays.live)
        columns = np.concatenate([np.arange(count - 1), (1 + entries) * count + owners])
        gram = gram.reshape(COLUMNS * count, -1).take(columns, 0).take(columns, 1)
        left, of_gains, of_places = (matched - with_signal).ravel()[columns], slice(count - 1), slice(count - 1, None)
        gram[np.diag_indices(count - 1)] += held[:-1]
        left[of_gains] -= held[:-1]
        inverse = regular_inverse(gram[of_gains, of_gains])
        cross = gram[of_places, of_gains] @ inverse
        slopes = 2 * (left[of_places] - cross @ left[of_gains])
        return RayFit(
            rays=rays._replace(gains=gains),
            cost=float(cost - np.vdot(left[of_gains], inverse @ left[of_gains]).real),
            ascent=slopes.real,
            information=2 * (gram[of_places, of_places] - cross @ gram[of_gains, of_places]).real,
            quadrature=slopes.imag,
            energies=_as_shown(energies, matched[0]),
            strengths=np.append(1 / inverse.diagonal().real, np.inf),
            pairs=pairs,
            path_energies=_as_shown(of_values.diagonal().real * abs(weights) ** 2, by_path[0]),
            time=time[0] * weights[:, None],
            band=band[0],
            space=space[0, pairs.arriving],
            products=(gram, left),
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
