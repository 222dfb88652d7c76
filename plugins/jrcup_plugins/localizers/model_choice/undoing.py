"""Takes drifting oscillators, squint and curvature out of the samples, so that plane rays can fit the many echoes left.

The fit of rays is quick because each is one outer product. A drift is a phase of the whole transmission, and is undone
exactly. Squint and curvature are undone on the paths of an earlier fit, so they must be small corrections.
"""

from collections.abc import Sequence

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Accuracy, Array, Channel, LinkMap, Place, wrap
from jrcup_framework.toolkit import (
    PathKind,
    PathSignals,
    WhitenedSamples,
    following,
    labelled,
    phase_reference,
    phases_among_echoes,
    prior_of,
    whitened,
)

_ACCURACY = Accuracy(1e-7, 1e-6)
"""Of the interpolation over the band: 120 dB under a RIS's path, and 140 dB under a static one."""
_FOLLOWS = 4.0
"""An oscillator's model may miss the measured phases by so many of their standard deviations."""
_SAME_RAY, _BESIDE = 0.05, 0.3
"""In main lobes: paths so near at the BS share an outbound ray, and those so near a line of sight stand in for it."""
_DIRECT, _REFLECTED = 0, 1


def without_drift(
    capture: jf.Capture, best: Sequence[tuple[jf.Link, jf.ChannelEstimate]], oscillators: Sequence[Sequence[jf.Effect]]
) -> tuple[jf.Capture, list[str], dict[str, Array]]:
    """The steady capture; the names and values of the first `oscillators` that follow the phases, or else the last."""
    setup, samples, spread = capture.setup, capture.samples.copy(), 0.0
    gains = np.zeros(samples.shape[:3], complex)
    for link, candidate in best:
        rough, pair = phase_reference(link, candidate), (link.bs_index, link.ue_index)
        phases, std = phases_among_echoes(link, np.zeros(len(link.pilots)) if rough is None else rough.phases)
        gains[pair], spread = np.exp(1j * phases) * link.pilots.any(1), max(spread, std)
        samples[pair] *= np.exp(-1j * phases)[:, None, None]
    for option in oscillators:
        values, miss = following(effects := labelled(option, jf.registered(jf.Effect.kind)), setup, gains)
        if miss < _FOLLOWS * spread:
            break
    return jf.Capture(setup, samples), list(effects), values


class PlanePaths:
    """The paths of a channel estimate, the lines of sight first, and what they leave of the link's samples."""

    def __init__(self, link: jf.Link, best: jf.ChannelEstimate) -> None:
        rows = [best.vector[Channel.DIRECT], best.vector[Channel.REFLECTED]]
        for path in best.other_paths:
            rows.append(np.r_[path.bs_cosines, path.delay, () if path.ris_cosines is None else path.ris_cosines])
        self.link, self.places = link, np.array([np.pad(row, (0, Place.SIZE - len(row))) for row in rows])
        self.static = np.array([len(row) == Place.AT_BS.stop for row in rows])
        time = self._over_time(self.places)
        self._band = link.band.response(self.places[:, Place.DELAY])
        space = link.bs.response(self.places[:, Place.BS_COSINES])

        def signal(gains: Array) -> Array:
            return link.pilots[..., None] * (((time.T * gains)[:, None] * self._band.T) @ space)

        # An estimate holds the gains of its echoes alone.
        self.gains = np.array([0, 0, *(path.gain for path in best.other_paths)], complex)
        columns = np.array([signal(own).ravel() for own in np.eye(2, len(rows))])
        self.gains[:2] = np.linalg.lstsq(columns.T, (link.samples - signal(self.gains)).ravel())[0]
        self.signal = signal(self.gains)

    def misfit(self, samples: Array) -> float:
        """In nats, up to a constant: that of these samples (G, K, N), in noise of any covariance over the chains."""
        left = (samples - self.signal)[self.link.pilots != 0]
        levels = np.linalg.eigvalsh(left.conj().T @ left)
        return float(len(left) * np.log(np.maximum(levels, levels.max() * np.finfo(float).eps)).sum())

    def added_by(self, effects: Sequence[jf.Effect], solution: jf.Solution | None) -> Array:
        """(G, K, N) the paths' signal under the `effects`, less their plane one. The solution gives the curvatures."""
        link, setup, factors = self.link, self.link.setup, jf.Factors.of(self.link.setup)
        for effect in effects:
            factors = effect.apply(factors, prior_of(effect, setup), setup)
        exact = PathSignals(WhitenedSamples(link, whiten=False), factors, _ACCURACY)
        (places, straight), waves = self._curved(solution), exact.waves
        arrivals = places[:, Place.ARRIVAL_COSINES]
        departures = places[:, Place.RIS_COSINES] - arrivals
        space = waves.response(setup.bs_array, places[:, Place.BS_COSINES], places[:, Place.BS_CURVATURE])[:, :, 0]
        incident = waves.response(setup.ris_array, arrivals, places[:, Place.RIS_CURVATURE])[:, :, 0]
        leaving = waves.response(setup.ris_array, departures, places[:, Place.BS_CURVATURE])[:, :, 0]
        time = np.where(self.static[:, None], 1, (incident * leaving) @ link.ris.weights.T)
        values = time[..., None] * (space @ exact.outputs)[:, :, None]
        if waves.wavefront is not None:
            # On the straight hop each antenna sees the RIS from its own place.
            for path in np.flatnonzero(straight):
                values[:, path] = exact.of(places[path], PathKind.REFLECTED).value
        # A period of `ϑ` may turn the response's sign.
        signs = np.sign(np.vecdot(self._over_time(places), self._over_time(self.places)).real)
        bands = waves.interpolation[:, None] * ((signs * self.gains)[:, None] * self._band)
        return link.pilots[..., None] * np.tensordot(bands, values, ((0, 1), (0, 1))).swapaxes(0, 1) - self.signal

    def _over_time(self, places: Array) -> Array:
        return np.where(self.static[:, None], 1, self.link.ris.response(places[:, Place.RIS_COSINES]))

    def _curved(self, solution: jf.Solution | None) -> tuple[Array, Array]:
        """The places (P, 11) with their curvatures, and which paths (P,) go straight from the RIS to the BS.

        An echo is taken to come from a mirror image, which is as far away as its hop is long. Of the RIS's paths from
        one direction, the strongest is taken to have come straight to the RIS.
        """
        link, places, channel = self.link, self.places.copy(), np.zeros(Channel.CURVED_SIZE)
        if solution is not None and np.isfinite(solution.ue_positions).all():
            names = ("ue_positions", "ris_positions", "ris_orientations", "clock_biases")
            scene = link.setup.parameters.replace({name: getattr(solution, name) for name in names})
            channel = LinkMap(link.setup, [(link.bs_index, link.ue_index)]).geometry(scene, curved=True).parameters[0]
        periods, widths = whitened(link).periods[Channel.REFLECTED], whitened(link).widths[Channel.REFLECTED]
        lobes = abs(wrap(places[:, None, Place.PLANE] - places[:, Place.PLANE], periods)) / widths
        same_ray = (lobes[..., Place.BS_COSINES].max(-1) < _SAME_RAY) & (self.static[:, None] == self.static)
        straight = ~self.static & (same_ray[_REFLECTED] | (lobes[_REFLECTED].max(1) < _BESIDE))
        leaders = places[np.where(straight, _REFLECTED, (same_ray * abs(self.gains)).argmax(1))]

        def farther(curvature: float, paths: Array, than: Array) -> Array:
            later = np.maximum(wrap(paths[:, Place.DELAY] - than[..., Place.DELAY], periods[Place.DELAY]), 0)
            return curvature / (1 + curvature * SPEED_OF_LIGHT * later)

        places[:, Place.BS_CURVATURE] = np.where(
            self.static,
            farther(channel[Channel.DIRECT_CURVATURE], places, places[_DIRECT]),
            farther(channel[Channel.OUTGOING_CURVATURE], leaders, places[_REFLECTED]),
        )
        places[:, Place.RIS_CURVATURE] = farther(channel[Channel.INCOMING_CURVATURE], places, leaders)
        departures = wrap(leaders[:, Place.RIS_COSINES] - channel[Channel.ARRIVAL_COSINES], periods[Place.RIS_COSINES])
        places[:, Place.ARRIVAL_COSINES] = wrap(places[:, Place.RIS_COSINES] - departures, periods[Place.RIS_COSINES])
        places[:, Place.RIS_COSINES] = departures + places[:, Place.ARRIVAL_COSINES]
        places[:, Place.ROLL] = channel[Channel.ROLL]
        return places, straight
