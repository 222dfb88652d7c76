"""Echoes under any effects: static paths, and RIS paths with a free gain in each transmission."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Place
from ...model.reasons import Doubt
from ..algebra import TINY, energy, unit
from ..chance import noise_ceiling
from ..search.delays import delay_peaks, delay_spectrum
from ..search.directions import direction_scan
from ..search.peaks import Peak, best_peaks
from ..search.residual import OVERSAMPLING
from ..signal.rays import AT_THE_PATH
from .link_model import LinkModel
from .paths import VARIES, LinkFit, PathKind, Paths

_SHARED_DIRECTIONS = 4
_HARMFUL = 1.5
"""In resolution cells: an echo this near a line of sight pulls it aside."""
_HARMLESS_ALARM = 0.05
"""Among echoes, one there costs far more if it is missed than if it is fitted in vain, so this many may be false."""
_LOUD = 0.3
"""The share of a direction's information that its noise takes, from which a scan must allow for it."""
_QUIET = 0.25
"""The share of the delays that is taken to hold no echo."""


class Misfit(NamedTuple):
    cause: str
    """A `Doubt`, or empty if the paths explain the samples."""
    nats: float
    """The strongest feature of the residual beyond the noise."""


class Residual:
    """What a fit leaves in one link, in units of the model's noise."""

    def __init__(self, model: LinkModel, fit: LinkFit, factors: Factors | None = None) -> None:
        self._model, self._fit, self._samples = model, fit, model.samples
        samples, power = model.samples, model.samples.pilots.power
        self._weights = np.sqrt(power.sum(1) + TINY)
        self._rows = model.noise.whiten(fit.residual(samples)) * (np.sqrt(power.T) / self._weights)[..., None]
        self._spectrum = delay_spectrum(samples.band, self._rows, OVERSAMPLING)
        """(L, G, r)"""
        drift = 1 if factors is None else factors.transmissions[samples.bs_index, samples.ue_index]
        self._static = unit(drift * self._weights + 0j)
        self._delays = np.arange(len(self._spectrum)) / len(self._spectrum) * samples.band.delay_period

    def _cells_from(self, paths: Sequence[int], delays: Array) -> Array:
        """How far each delay is from the nearest of these fitted paths, in resolution cells."""
        band, own = self._samples.band, self._fit.paths.places[list(paths), Place.DELAY]
        return abs(wrap(delays[..., None] - own, band.delay_period)).min(-1, initial=np.inf) / band.resolution

    def threshold(self, kind: int, delay: float, guarded: Sequence[int] = ()) -> float:
        """The nats that an echo must bring. Near the fitted paths that are `guarded`, less will do."""
        dimensions = 1 if kind == PathKind.STATIC else len(self._weights)
        if self._cells_from(guarded, np.array(delay)) < _HARMFUL:
            return noise_ceiling(dimensions, round(2 * _HARMFUL) * self._samples.rank, _HARMLESS_ALARM)
        return noise_ceiling(dimensions, len(self._spectrum) * self._samples.rank)

    def _at(self, delay: float) -> Array:
        return np.tensordot(self._samples.band.response(delay).conj(), self._rows, 1)

    def _directions(self, vector: Array, margin: float = 0.0, limit: int = 1) -> list[Peak]:
        """For a row in units of the noise."""
        whitening, scan = self._model.noise.whitening.mean(0), direction_scan(self._samples.bs, 1.0)
        directions, values, _ = np.linalg.svd(whitening)
        weighted, losses = vector @ whitening.conj().T / values[0], 1 - (values / values[0]) ** 2
        peaks = scan.peaks(weighted, margin, limit, directions[:, -1].conj(), losses[-1])
        if (losses > _LOUD).sum() < 2:
            return peaks
        # The scan allows for the loudest direction only, and would miss a path from another active RIS.
        peaks += scan.peaks(np.linalg.solve(whitening.T, vector) * values[0], margin, limit)
        places = [peak.place for peak in peaks]
        scores = abs(unit(self._samples.bs.response(places) @ whitening) @ vector.conj()) ** 2
        return best_peaks(list(map(Peak, scores.tolist(), places)), margin, limit)

    def _along(self, response: Array) -> Array:
        """(G or 1, r) a response as a unit vector in the noise."""
        return unit(self._model.noise.whiten(response[None]))

    def strongest_echoes(self, guarded: Sequence[int] = ()) -> tuple[Paths, Array]:
        """The echoes that stand out, best first, and the nats of each. They are rivals: add one of a kind at a time.

        RIS echoes are looked for in all directions, and in each fitted RIS path's, which most of them share.
        """
        fit, means = self._fit, self._static.conj() @ self._spectrum
        varying = self._spectrum - self._static[:, None] * means[:, None]
        searches: list[tuple[PathKind, Array, Array | None]] = [
            (PathKind.STATIC, energy(means), None),
            (PathKind.FREE_GAINS, energy(varying).sum(1), None),
        ]
        for path in np.flatnonzero(fit.paths.kinds != PathKind.STATIC)[:_SHARED_DIRECTIONS]:
            power = energy(np.vecdot(self._along(fit.space[path]), varying))
            searches.append((PathKind.FREE_GAINS, power, fit.paths.places[path, Place.BS_COSINES]))
        found, near = {}, self._cells_from(guarded, self._delays) < _HARMFUL
        for kind, power, cosines in searches:
            parts = [power, *[np.where(near, power, 0)] * bool(near.any())]
            peaks = (delay_peaks(self._samples.band, np.maximum(part, TINY), 0, 1)[0] for part in parts)
            for (delay,) in {peak.place for peak in peaks}:
                place, nats = self._echo(kind, delay, cosines)
                needed = self.threshold(kind, delay, guarded)
                if nats > needed and nats > needed * self._level(place[Place.BS_COSINES]):
                    found[nats] = place, kind
        order = sorted(found, reverse=True)
        return Paths.of([found[nats][0] for nats in order], [found[nats][1] for nats in order]), np.array(order)

    def _level(self, cosines: Any) -> float:
        """The noise from one direction over the model's, which misses an active RIS that is only just heard."""
        along = np.vecdot(self._along(self._samples.bs.response(cosines)), self._spectrum)
        return float(np.quantile(energy(along), _QUIET)) / noise_ceiling(along.shape[1], 1, 1 - _QUIET)

    def _echo(self, kind: PathKind, delay: float, cosines: Any) -> tuple[tuple[float, ...], float]:
        """The place and the nats of the best echo at this delay; no nats if it is of the other kind."""
        matrix = self._at(delay)
        if cosines is None:
            mean = self._static.conj() @ matrix
            part = mean[None] if kind == PathKind.STATIC else matrix - np.outer(self._static, mean)
            _, values, right = np.linalg.svd(part, full_matrices=False)
            cosines = self._directions(values[0] * right[0])[0].place
        gains = np.vecdot(self._along(self._samples.bs.response(cosines)), matrix)
        steady = float(abs(np.vdot(self._static, gains)) ** 2)
        moving = float(energy(gains)) - steady
        if kind == PathKind.STATIC:
            of_ris = moving > max(self.threshold(PathKind.FREE_GAINS, delay), VARIES * steady)
            return (*cosines, delay), 0.0 if of_ris else steady
        return (*cosines, delay), moving if moving > VARIES * steady else 0.0

    def aliases(self, path: int, share: float, margin: float, limit: int) -> list[tuple[float, ...]]:
        """Cosines at the BS that explain a fitted path to within `share` of its energy and `margin` nats."""
        fit = self._fit
        own = self._model.noise.whiten((fit.time[path] * self._weights)[:, None] * fit.space[path])
        _, values, right = np.linalg.svd(self._at(fit.paths.places[path, Place.DELAY]) + own, full_matrices=False)
        return [peak.place for peak in self._directions(values[0] * right[0], share * values[0] ** 2 + margin, limit)]

    def misfit(self, lines_of_sight: Sequence[int]) -> Misfit:
        """Looks at every delay for something in a line of sight's direction, or with its gains over time."""
        fit, worst = self._fit, Misfit("", 0.0)
        at_bs = Doubt.BS_RESPONSE if self._samples.rank > 1 else Doubt.ECHOES
        for path in lines_of_sight:
            is_direct = fit.paths.kinds[path] == PathKind.STATIC
            near = self._cells_from([path], self._delays) < AT_THE_PATH
            for part, cause in [
                (
                    np.vecdot(self._along(fit.space[path]), self._spectrum),
                    Doubt.OSCILLATORS if is_direct else Doubt.RIS_RESPONSE,
                ),
                (unit(fit.time[path] * self._weights).conj() @ self._spectrum, at_bs),
            ]:
                left = energy(part)
                nats, is_own = float(left.max()) - part.shape[-1], near[left.argmax()]
                # An echo counts from the level at which the search in all directions would fit it.
                looks = left.size * (2 if is_own else max(self._samples.rank, 2))
                if left.max() > noise_ceiling(part.shape[-1], looks) and nats > worst.nats:
                    worst = Misfit(cause if is_own else Doubt.ECHOES, nats)
        return worst
