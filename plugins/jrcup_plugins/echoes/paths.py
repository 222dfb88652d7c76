"""The joint fit of any number of static paths and RIS paths."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jrcup_framework.model import Array

from ..shared.algebra import pick
from ..shared.likelihood import resolution
from ..shared.products import time_band_gram
from .condensed import Condensed

PLACE = [0, 1, 2, 6, 7]
"""The entries of `ChannelEstimate.vector` whose periods and widths a place shares."""


class Paths(NamedTuple):
    places: Array
    """(P, 5) the cosines at the BS, the delay, and `ϑ`."""
    reflected: Array
    """(P,) False for a static path, whose `ϑ` is not used."""

    def take(self, chosen: Array | list[int]) -> "Paths":
        return Paths(self.places[chosen], self.reflected[chosen])

    @property
    def free(self) -> Array:
        """(P, 5) the entries of `places` that are parameters."""
        return np.where(np.arange(5) < 3, True, self.reflected[:, None])


class Fit(NamedTuple):
    paths: Paths
    gains: Array
    time: Array
    band: Array
    space: Array
    """(P, G), (P, K) and (P, r): the paths' factors."""
    energies: Array
    """(P,) the nats that each path brings."""
    strengths: Array
    """(P,) the nats that the others could not explain in its place."""
    score: float
    """The log-likelihood, with the prior on the gains."""
    information: Array
    ascent: Array
    """On `places[free]`, with the gains unknown."""


@lru_cache(maxsize=64)
def _columns(reflected: tuple[bool, ...]) -> tuple[Array, Array, Array, Array]:
    """For each path's value, then each derivative: its path, and its rows of the three factors."""
    values, derivatives, turning = [], [], 1
    for path, is_reflected in enumerate(reflected):
        time, band, space = turning * is_reflected, 2 * path, 3 * path
        values.append((path, time, band, space))
        derivatives += [(path, time, band, space + 1), (path, time, band, space + 2), (path, time, band + 1, space)]
        if is_reflected:
            derivatives += [(path, time + 1, band, space), (path, time + 2, band, space)]
            turning += 3
    owners, time_rows, band_rows, space_rows = np.array(values + derivatives).T
    return owners, time_rows, band_rows, space_rows


class Noise(NamedTuple):
    """Its covariance in the condensed data's basis. Only the first r′ directions are turned."""

    rotation: Array
    """(r, r) takes rows to the directions in which the noise is independent."""
    levels: Array
    """(r,) from the largest."""


class PathModel:
    """Least squares weighted by the noise."""

    def __init__(self, data: Condensed, noise: Noise) -> None:
        self.data, self.noise = data, noise
        self.widths = resolution(data.view)[PLACE]
        self.periods = data.view.periods[PLACE]
        self._precision = noise.rotation.conj() / noise.levels @ noise.rotation.T

    def evaluate(self, paths: Paths, ridge: Array) -> Fit:
        """`ridge` (P,) is the inverse of the energy, in nats, that each path is expected to have."""
        data, view, count = self.data, self.data.view, len(paths.places)
        owners, time_rows, band_rows, space_rows = _columns(tuple(paths.reflected.tolist()))
        subcarriers, transmissions, kept = data.varying.shape
        space = view.bs.derivatives(paths.places[:, :2]).reshape(3 * count, -1) @ data.basis
        band = view.band.derivatives(paths.places[:, 2]).reshape(2 * count, -1)
        turning = view.ris.derivatives(paths.places[paths.reflected, 3:]).reshape(-1, transmissions)
        time = np.vstack([np.ones(transmissions), turning])
        probes = space.conj() @ self._precision
        gram = time_band_gram(view.pilots, time, time_rows, band, band_rows) * pick(probes @ space.T, space_rows)

        on_mean = band.conj()[band_rows] * (time.conj() @ data.power.T)[time_rows]
        matched = (on_mean * (probes @ data.mean.T)[space_rows]).sum(1)
        moving = np.flatnonzero(time_rows)
        used, rows = np.unique(band_rows[moving], return_inverse=True)
        filtered = (band[used].conj() @ data.varying.reshape(subcarriers, -1)).reshape(-1, transmissions, kept)
        projected = filtered[rows] @ probes[space_rows[moving], :kept, None]
        matched[moving] += np.vecdot(time[time_rows[moving]], projected[..., 0])

        norms = gram.diagonal()[:count].real + 1e-100
        # The prior is on energies, so each derivative must leave its own path's energy as it is.
        own = owners[count:]
        shares = gram[np.arange(count, len(gram)), own] / norms[own]
        gram[count:] -= shares[:, None] * gram[own]
        gram[:, count:] -= gram[:, own] * shares.conj()
        matched[count:] -= shares * matched[own]
        # A prior on the strongest path of a kind would only reward splitting it in two.
        ridge, alone = ridge.copy(), abs(matched[:count]) ** 2 / norms
        for kind in set(paths.reflected.tolist()):
            ridge[(alone * (paths.reflected == kind)).argmax()] = 0
        inverse = np.linalg.inv(gram[:count, :count] + np.diag((ridge + 1e-13) * norms))
        gains = inverse @ matched[:count]
        scale, cross = gains[own], gram[count:, :count]
        curvature = gram[count:, count:] - cross @ inverse @ cross.conj().T
        return Fit(
            paths,
            gains,
            time[time_rows[:count]],
            band[::2],
            space[::3],
            abs(gains) ** 2 * norms,
            abs(gains) ** 2 / inverse.diagonal().real,
            float(np.vdot(gains, matched[:count]).real),
            2 * (scale.conj()[:, None] * curvature * scale).real,
            2 * (scale.conj() * (matched[count:] - cross @ gains)).real,
        )

    def climb(
        self, paths: Paths, ridge: Array, stiffness: float, tolerance: float, iterations: int, needed: float
    ) -> Fit:
        """Levenberg-Marquardt, given up once the score `needed` is out of reach.

        A step of one beamwidth must gain `stiffness` nats, which steadies weak paths.
        """
        fit, free, damping = self.evaluate(paths, ridge), paths.free, 1e-9
        widths = np.broadcast_to(self.widths, free.shape)[free]
        for _ in range(iterations):
            matrix = fit.information * widths * widths[:, None]
            matrix[np.diag_indices_from(matrix)] += damping * matrix.diagonal() + stiffness
            try:
                factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                damping = damping * 30 + 1e-5
                continue
            steps = np.zeros(free.shape)
            steps[free] = scipy.linalg.cho_solve(factor, fit.ascent * widths, check_finite=False)
            promised = steps[free] @ (fit.ascent * widths) / 2
            if promised < tolerance or fit.score + 2 * promised < needed:
                break
            steps /= max(abs(steps).max() / 0.4, 1)
            trial = self.evaluate(paths._replace(places=fit.paths.places + steps * self.widths), ridge)
            if trial.score > fit.score:
                fit, damping = trial, max(damping / 10, 1e-9)
            else:
                damping = damping * 30 + 1e-4
        return fit
