"""The likelihood of any paths in one link's samples, under any effects, with the paths' gains eliminated."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.layout import Place
from ...model.parameters import Parameter, Parameters
from ...model.waves import Accuracy, Surface
from ..algebra import energy, regular_inverse
from ..fitting import Fit, Linearisation, fit
from ..signal.samples import NOISE_FLOOR, WhitenedSamples
from .dense_products import DenseLink, Nudge
from .noise import FITTED_ALONG, Noise
from .paths import LinkFit, PathKind, Paths, Products

_NEGLIGIBLE = 0.3
"""The nats of the samples' energy that the band's interpolation may miss at the arrays' corners, where it is worst."""
_MEAN_OVER_VARYING = 3.0


class LinkModel:
    """Least squares weighted by the `noise`."""

    def __init__(self, samples: WhitenedSamples, noise: Noise) -> None:
        self.samples, self.noise = samples, noise
        self.nominal = Factors.of(samples.setup)
        if len(noise.whitening) == 1:
            whitening = noise.whitening[0]
            self.energy = float(np.vdot(whitening, samples.covariance.conj() @ whitening).real)
            """Of the samples, in units of the noise."""
        else:
            self.energy = float(energy(noise.whiten(samples.values).ravel()))
        # The RIS's path may be mostly its mean, so the part that varies is taken generously.
        share = min(_MEAN_OVER_VARYING * samples.varying_covariance.trace().real / samples.energy, 1.0)
        energies = self.energy * np.array([1, share if share > NOISE_FLOOR else 1])
        self.accuracy = Accuracy(*np.clip(np.sqrt(_NEGLIGIBLE / energies), 1e-9, 1e-2).tolist())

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
        live = self.live(paths, factors)
        dense, free = (
            DenseLink(self.samples, self.noise, paths, factors, nudges, self.accuracy),
            paths.kinds == PathKind.FREE_GAINS,
        )
        gains, strengths = np.sqrt(energy(dense.gains) / dense.gains.shape[1]) + 0j, np.empty(len(free))
        gains[~free], strengths[~free], score, slopes, information = _eliminate_gains(dense.products(live, nudges))
        strengths[free] = dense.free_strengths()
        cost = self.energy - dense.explained - score
        return LinkFit(
            paths,
            cost,
            slopes.real,
            slopes.imag,
            information,
            live,
            gains,
            dense.energies(),
            strengths,
            *dense.factors(),
        )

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


def _eliminate_gains(products: Products) -> tuple[Array, Array, float, Array, Array]:
    """The best gains and their strengths; the energy that they explain; its complex ascent, and the information."""
    gram, matched, owners = products
    paths, slopes = slice(len(gram) - len(owners)), slice(len(gram) - len(owners), None)
    inverse = regular_inverse(gram[paths, paths])
    gains, cross = inverse @ matched[paths], gram[slopes, paths]
    scale = np.append(gains, 1)[owners]
    reduced = gram[slopes, slopes] - cross @ inverse @ cross.conj().T
    return (
        gains,
        abs(gains) ** 2 / inverse.diagonal().real,
        float(np.vdot(gains, matched[paths]).real),
        2 * (scale.conj() * (matched[slopes] - cross @ gains)),
        2 * (scale.conj()[:, None] * reduced * scale).real,
    )
