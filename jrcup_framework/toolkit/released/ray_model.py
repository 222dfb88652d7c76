"""The likelihood of plane-wave rays on an uncoupled RIS, with the rays' gains eliminated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.parameters import Parameter, Parameters
from ...model.waves import centre_phase
from ..algebra import pick, regular_inverse
from ..fitting import Linearisation, fit
from ..inference import weighting
from ..inference.diffuse import DiffusePower
from ..inference.likelihood import Likelihood
from ..signal.rays import NO_RAY, NO_RIS, Pairs, Ray, RayKind, RayTable
from .hop_rays import HopRays
from .split_samples import SplitSamples


class Weighting(NamedTuple):
    """How one part of the samples counts in the cost. The parts must not overlap."""

    whitening: Array
    """(r, m) takes rows of samples to the part's outputs, with unit noise."""
    on_mean: float = 1.0
    on_varying: float = 1.0
    """The weights of the mean over the transmissions, and of the rest."""
    diffuse: DiffusePower | None = None
    """Only for pilots whose power is a product of a pattern over time and one over the band."""

    def _part(self) -> weighting.Part:
        precision, diffuse = self.whitening @ self.whitening.conj().T, self.diffuse
        return weighting.Part(precision, self.on_mean, self.on_varying, modes=diffuse and diffuse.modes)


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
        self._likelihood = Likelihood(weighting.Weighting(samples, [part._part() for part in parts]))
        self._signal = self._likelihood.signal(Factors.of(samples.setup)._replace(scattering=None))
        whole, varying = (
            np.array([np.vdot(part.whitening, covariance.conj() @ part.whitening).real for part in parts])
            for covariance in (samples.covariance, samples.varying_covariance)
        )
        self.static_energy = float((whole - varying) @ [part.on_mean for part in parts])
        self.varying_energy = float(varying @ [part.on_varying for part in parts])
        """Of the samples' mean and of the rest, in units of the noise without the diffuse power."""

    def _table(self, rays: HopRays, pairs: Pairs) -> tuple[RayTable, Pairs]:
        """With the gains' phases at the BS's centre."""
        places = np.pad(rays.places, [(0, 0), (0, Ray.SIZE - Ray.PLANE.stop)])
        gains = rays.gains * centre_phase(self.samples.bs.array, places[:, Ray.BS_COSINES])
        is_static, leads = rays.kinds == RayKind.STATIC, np.arange(len(places)) == rays.reference
        table = RayTable(places, rays.kinds, np.where(is_static, NO_RIS, 0), gains, leads)
        return table, pairs._replace(inbound=np.where(is_static[pairs.arriving], NO_RAY, pairs.inbound))

    def rough_energies(self, rays: HopRays, pairs: Pairs) -> Array:
        """(P,) the paths' nats at the gains as given, with the first part's whitening for all samples."""
        first = RayModel(self.data, [Weighting(self.parts[0].whitening)])
        return first._likelihood.rough_nats(*self._table(rays, pairs))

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
        samples, pairs, likelihood = self.samples, rays.pairs() if pairs is None else pairs, self._likelihood
        table, own_pairs = self._table(rays, pairs)
        live = np.pad(rays.live, [(0, 0), (0, Ray.SIZE - Ray.PLANE.stop)])
        point = likelihood.at(self._signal, table, live, own_pairs, ridge=ridge)
        gains = point.rays.gains / centre_phase(samples.bs.array, rays.places[:, Place.BS_COSINES])
        rays, (owners, entries), count = rays._replace(gains=gains), np.nonzero(live), len(gains) - 1

        # The columns here have the gains first, and hold a gain's phase at the BS's first element.
        gram = likelihood.weighting.products(point.terms, point.mixing, point.terms, point.mixing)
        of_gains = len(owners) + np.arange(count)
        gram[of_gains, of_gains] *= 1 + np.broadcast_to(ridge, count + 1)[:-1]
        of_places, of_sizes, of_phases = np.split(point.full_ascent, [len(owners), len(owners) + count])
        left = np.append(of_places + 1j * point.quadrature, of_sizes + 1j * of_phases) / 2
        columns = np.eye(len(gram), dtype=complex)[:, np.append(of_gains, np.arange(len(owners)))]
        turns = np.pad(samples.bs.array.centre_slopes, (0, Ray.SIZE))[entries]
        columns[len(owners) + owners, count + np.arange(len(owners))] = 1j * turns
        places, weights = rays.paths(pairs)
        is_static = (rays.kinds[pairs.arriving] == RayKind.STATIC)[:, None]
        time = np.where(is_static, 1, samples.ris.response(places[:, Place.RIS_COSINES]))
        return RayFit(
            rays=rays,
            cost=point.cost - likelihood.energy + self.static_energy + self.varying_energy,
            ascent=point.ascent,
            information=point.information,
            quadrature=point.quadrature,
            energies=point.ray_nats,
            strengths=np.append(1 / regular_inverse(pick(gram, of_gains)).diagonal().real, np.inf),
            pairs=pairs,
            path_energies=point.path_nats,
            time=time * (weights * self.data.phases(places))[:, None],
            band=samples.band.response(places[:, Place.DELAY]),
            space=samples.bs.response(places[:, Place.BS_COSINES]),
            products=(columns.conj().T @ gram @ columns, left @ columns.conj()),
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
