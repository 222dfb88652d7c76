"""The likelihood of any paths in one link's samples, under any effects, with the paths' gains eliminated."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.parameters import Parameter, Parameters
from ...model.waves import Surface, centre_phase
from ..algebra import TINY, energy, regular_inverse
from ..fitting import Fit, Linearisation, fit
from ..inference.free_gains import FreeGainLikelihood
from ..inference.likelihood import Evaluation, Likelihood, Nudge
from ..inference.weighting import Weighting
from ..search.two_paths import FITTED_ALONG
from ..signal.rays import NO_RAY, NO_RIS, Pairs, Ray, RayKind, RayTable
from ..signal.samples import WhitenedSamples
from .noise import Noise
from .paths import LinkFit, PathKind, Paths

BY_PLACE = np.zeros((2, Ray.SIZE, Place.SIZE))
"""How a path's arriving and its inbound ray follow from its `Place`."""
BY_PLACE[0, Ray.PLANE, Place.PLANE] = np.eye(Ray.PLANE.stop)
BY_PLACE[:, Ray.RIS_COSINES, Place.ARRIVAL_COSINES] = -np.eye(2), np.eye(2)
BY_PLACE[0, [Ray.BS_CURVATURE, Ray.ROLL], [Place.BS_CURVATURE, Place.ROLL]] = 1
BY_PLACE[1, Ray.RIS_CURVATURE, Place.RIS_CURVATURE] = 1


class LinkModel:
    """Least squares weighted by the `noise`."""

    def __init__(self, samples: WhitenedSamples, noise: Noise) -> None:
        self.samples, self.noise = samples, noise
        self.nominal = Factors.of(samples.setup)
        self._likelihood = FreeGainLikelihood(Weighting.of_whitening(samples, noise.whitening), np.zeros(0, int))
        self.energy, self.accuracy = self._likelihood.energy, self._likelihood.accuracy

    def live(self, paths: Paths, factors: Factors) -> Array:
        """(P, 11) the entries of the places that the signal depends on."""
        curved, reflected = factors.wavefront is not None, (paths.kinds == PathKind.REFLECTED)[:, None]
        coupled = factors.scattering is not None and bool(factors.scattering.any())
        live = np.zeros(paths.places.shape, bool)
        live[:, Place.AT_BS], live[:, Place.BS_CURVATURE] = True, curved
        live[:, Place.RIS_COSINES], live[:, Place.ARRIVAL_COSINES] = reflected, reflected & (curved or coupled)
        live[:, [Place.RIS_CURVATURE, Place.ROLL]] = reflected & curved
        return live

    def linearise(self, paths: Paths, factors: Factors | None = None, nudges: Sequence[Nudge] = ()) -> LinkFit:
        factors = self.nominal if factors is None else factors
        live, count, reflected = self.live(paths, factors), len(paths.kinds), paths.kinds == PathKind.REFLECTED
        # Each path has an arriving ray of its own, and by way of a RIS an inbound one too.
        owners = np.append(np.arange(count), np.flatnonzero(reflected))
        by_place = np.zeros((len(owners), Ray.SIZE, *live.shape))
        by_place[np.arange(len(owners)), :, owners] = BY_PLACE[(np.arange(len(owners)) >= count).astype(int)]
        kinds = np.append(np.where(reflected, RayKind.OUTBOUND, RayKind.STATIC), [RayKind.INBOUND] * reflected.sum())
        riss = np.where(reflected, paths.places[:, Place.RIS_INDEX], NO_RIS).astype(int)[owners]
        ones = np.ones(len(owners))
        rays = RayTable(np.tensordot(by_place, paths.places), kinds.astype(int), riss, ones + 0j, ones > 0)
        pairs = Pairs(np.arange(count), np.where(reflected, count + np.cumsum(reflected) - 1, NO_RAY))
        likelihood = with_free_gains(self, np.flatnonzero(paths.kinds == PathKind.FREE_GAINS))
        own = np.asarray(by_place[..., live].any(-1))
        point = likelihood.at(likelihood.signal(factors), rays, own, pairs, nudges)
        chain = block_diag(by_place[own][:, live], np.eye(len(nudges)))
        return link_fit(likelihood, point, paths, live, np.arange(count), chain)

    def maximise(self, paths: Paths, factors: Factors | None = None, **options: Any) -> Fit:
        """Fits the places of all paths. The fit's `detail` is a `LinkFit`, and `options` are those of `fit`."""
        live = self.live(paths, self.nominal if factors is None else factors)

        def model(parameters: Parameters) -> Linearisation:
            found = self.linearise(Paths(parameters["places"], paths.kinds), factors)
            return Linearisation(found.cost, found.ascent, found.information, found)

        start = Parameters({"places": Parameter(paths.places, np.where(live, np.inf, 0))})
        return fit(model, start, widths=np.broadcast_to(self.samples.place_widths, live.shape)[live], **options)

    def with_noise_of(self, found: LinkFit, factors: Factors | None = None) -> "LinkModel":
        """This model with the noise that a fit leaves. Its first RIS paths give the RISs' directions."""
        samples, (places, kinds) = self.samples, found.paths
        setup, path, noise_gains = samples.setup, int((kinds != PathKind.STATIC).argmax()), None
        surface = Surface(setup, self.nominal if factors is None else factors, int(places[path, Place.RIS_INDEX]))
        if surface.coupled:
            departure = places[[path], Place.RIS_COSINES] - places[[path], Place.ARRIVAL_COSINES]
            noise_gains = energy(surface.towards(surface.array.steering(departure))[:, 0])
            noise_gains *= 1 if kinds[path] == PathKind.REFLECTED and not setup.other_riss else np.nan
        fitted = (kinds == PathKind.FREE_GAINS).sum() * len(setup.ris_profiles)
        fitted += (kinds == PathKind.REFLECTED).sum() * FITTED_ALONG
        bands = np.concatenate(samples.band.derivatives(places[[0, path], Place.DELAY]))
        of_riss = [path, *np.flatnonzero(kinds != PathKind.STATIC)[1 : setup.ris_count]]
        residual, to_riss = found.residual(samples), found.space[of_riss]
        misfit = 0.0
        if setup.corrections is not None:
            # It may all lie at the path's own delay, where only the G gains share it.
            signal = abs(found.time[path]) ** 2 @ samples.pilots.power.sum(1) * energy(found.space[path])
            misfit = setup.corrections.misfit * float(signal) / len(setup.ris_profiles)
        noise = Noise.estimate(samples, residual, to_riss, bands, fitted=fitted, noise_gains=noise_gains, misfit=misfit)
        return LinkModel(samples, noise)


def with_free_gains(model: LinkModel, rows: Array) -> FreeGainLikelihood:
    """The model's likelihood, with a gain in each transmission for the rays in `rows`."""
    likelihood = copy.copy(model._likelihood)
    likelihood.rows = rows
    return likelihood


def link_fit(
    likelihood: Likelihood, point: Evaluation, paths: Paths, live: Array, order: Array, chain: Array
) -> LinkFit:
    """`order` gives the point's path for each of the `paths`, and `chain` its unknowns from theirs."""
    samples, terms, weights, places = likelihood.samples, point.paths, point.path_weights, paths.places
    band = samples.band.response(places[:, Place.DELAY])
    space = samples.bs.array.steering(places[:, Place.BS_COSINES]) @ point.signal.outputs
    time, bands, rests = [], [], []
    for path, own_band, own_space in zip(order, band, space, strict=True):
        rows = np.unique(terms.band_rows[terms.paths == path])
        groups = [np.flatnonzero(terms.band_rows == row) for row in rows]
        rest = [
            (terms.time[terms.time_rows[own]].T * weights[own]) @ terms.space[terms.space_rows[own]] for own in groups
        ]
        shares = terms.band[rows] @ own_band.conj() / energy(own_band)
        time.append(shares @ (rest @ own_space.conj()) / (energy(own_space) + TINY))
        bands.append(terms.band[rows])
        rests += rest
    gains, gram = point.rays.path_gains(point.pairs), likelihood.path_gram(terms)
    energies, strengths = (
        abs(gains) ** 2 * gram.diagonal().real,
        abs(gains) ** 2 / regular_inverse(gram).diagonal().real,
    )
    # These gains have their phases at the first subcarrier and element.
    gains = gains[order] * np.exp(places[:, Place.DELAY] * samples.delay_slopes[0])
    gains /= centre_phase(samples.bs.array, places[:, Place.BS_COSINES])
    for path in np.flatnonzero(paths.kinds == PathKind.REFLECTED):
        surface = point.signal.surfaces[int(places[path, Place.RIS_INDEX])]
        gains[path] /= centre_phase(surface.array, places[path, Place.RIS_COSINES])
    gains = np.where(paths.kinds == PathKind.FREE_GAINS, np.sqrt(np.mean(np.abs(time) ** 2, 1)), gains)
    ascent, information = point.ascent @ chain, chain.T @ point.information @ chain
    parts = np.array(time), band, space, (np.concatenate(bands), np.array(rests))
    return LinkFit(
        paths,
        point.cost,
        ascent,
        point.quadrature @ chain,
        information,
        live,
        gains,
        energies[order],
        strengths[order],
        *parts,
    )
