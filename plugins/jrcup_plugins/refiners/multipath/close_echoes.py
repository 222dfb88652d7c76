"""Inbound echoes within the main lobe of a line of sight, where the matched filter is nearly blind.

The fitted paths take up most of such an echo by changing their gains and by moving, which is what biases them. The
matched filter sets the little that is left against the echo's whole energy. Here it is set against the part that those
paths cannot take up: `hᵀ (J_cc − J_cp J_pp⁻¹ J_pc)⁻¹ h / 2`, for the score `h` of the echo's complex gain `c`.
"""

import numpy as np
from scipy.special import softmax

from jrcup_framework.model import Array, Place
from jrcup_framework.toolkit import RayKind, energy, unit

from .pruning import LINEAR
from .residual import Residual

_LAGS, _ASIDE = np.linspace(0, 1, 6), np.linspace(-1, 1, 9)
"""In main lobes: where an echo is tried, behind the line of sight in delay, and beside it on each axis of `ϑ`."""
_GAINS = np.array([0.03, 0.1, 0.3])
"""Of the line of sight's: the echo's gain is complex normal with one of these stds, from 30 to 10 dB down."""
_ODDS = 1.0
"""Of one more echo in the main lobe, on a link that has echoes, before the residual is looked at."""
_ROUNDING = 1e-12
"""On the information's diagonal, for fitted paths that nearly coincide."""
_MOVES = [Place.DELAY, *range(Place.PLANE.stop)[Place.RIS_COSINES]]
"""The entries of a place in which inbound rays differ."""


class CloseEchoes:
    """The posterior of one more echo beside a RIS `path`, in the linearised fit of the paths of its outbound ray.

    `level` is the noise and diffuse power there, over the noise alone.
    """

    def __init__(self, residual: Residual, path: int, level: float = 1.0) -> None:
        fit, data, samples = residual.fit, residual.data, residual.data.samples
        own = np.flatnonzero(fit.pairs.arriving == fit.pairs.arriving[path])
        places, gains = fit.rays.paths(fit.pairs.take(own))
        sight, space = int(np.searchsorted(own, path)), fit.space[path] @ residual.whitening
        size, weights = np.sqrt(energy(space) / level), data.totals / data.totals.sum()
        left = residual.varying @ unit(space)[: residual.varying.shape[2]].conj() / np.sqrt(level)

        # The fitted paths' columns: their moves, then their gains' size and phase.
        # Each is an outer product over the band and the transmissions, with a real coefficient.
        steps = LINEAR * data.widths[_MOVES]
        steady, by_delay = samples.band.derivatives(places[:, Place.DELAY]).swapaxes(0, 1)
        at_ris = samples.ris.derivatives(places[:, Place.RIS_COSINES]) * (gains * data.phases(places))[:, None, None]
        value, by_y, by_z = size * residual.patterns(at_ris, RayKind.INBOUND).swapaxes(0, 1)
        band = np.vstack([by_delay, steady, steady, steady, steady])
        time = np.vstack([*(np.array([value, by_y, by_z]) * steps[:, None, None]), value, 1j * value])
        information = 2 * ((band.conj() * weights) @ band.T * (time.conj() @ time.T)).real
        is_move = np.arange(len(band)) < len(_MOVES) * len(own)
        information += np.diag(is_move + _ROUNDING * (information.diagonal() + 1))
        root = np.linalg.inv(np.linalg.cholesky(information))

        # The echoes' columns, for each lag and each `ϑ`.
        grid = np.stack(np.meshgrid(_LAGS, _ASIDE, _ASIDE, indexing="ij"), -1).reshape(len(_LAGS), -1, len(_MOVES))
        tried = np.tile(places[sight], (*grid.shape[:2], 1))
        tried[..., _MOVES] += grid * data.widths[_MOVES]
        echo_band = samples.band.response(tried[:, 0, Place.DELAY])
        echo_time = residual.patterns(samples.ris.response(tried[0, :, Place.RIS_COSINES]), RayKind.INBOUND)
        echo_time = echo_time * size * gains[sight]

        # `taken` is `J_pp^(−1/2) J_pc`. The last axis holds the real and the imaginary part of the echo's gain.
        overlaps = ((band.conj() * weights) @ echo_band.T)[..., None] * (time.conj() @ echo_time.T)[:, None]
        taken = np.moveaxis(np.tensordot(root, 2 * np.stack([overlaps.real, -overlaps.imag], -1), 1), 0, -2)
        matched = echo_band.conj() @ left @ echo_time.conj().T
        unconverged = root @ (2 * np.vecdot(time, band.conj() @ left).real)
        scores = 2 * np.stack([matched.real, matched.imag], -1) - unconverged @ taken
        priors = 2 / _GAINS[:, None, None, None, None] ** 2
        precisions = (2 * energy(echo_time)[:, None, None] + priors) * np.eye(2) - taken.mT @ taken

        # The posterior of each echo's gain, for each of `_GAINS`, and its likelihood over that of no echo.
        self._covariances = np.linalg.inv(precisions)
        self._means = np.vecdot(self._covariances, scores[..., None, :])
        self._nats = np.vecdot(self._means, scores) / 2
        self._log_ratios = self._nats - np.log(np.linalg.det(precisions / priors)) / 2
        of_moves = root.T[is_move].reshape(len(_MOVES), len(own), -1)
        self._pulls = (of_moves[:, sight] * steps[:, None]) @ taken
        """How far the path moves for a unit of each echo's gain."""
        self._places, self._gain = tried, gains[sight] / data.phases(tried)

    def likeliest(self) -> tuple[Array, complex, float]:
        """The place (5,), the gain and the nats of the path that would explain most."""
        best = np.unravel_index(self._nats.argmax(), self._nats.shape)
        return self._places[best[1:]], complex(*self._means[best]) * self._gain[best[1:]], float(self._nats[best])

    def spread(self) -> Array:
        """(5, 5) the second moment of the bias that the path has from such an echo, over all of them and none."""
        odds = self._log_ratios.ravel() + np.log(_ODDS / self._log_ratios.size)
        chances = softmax(np.append(odds, 0))[:-1].reshape(*self._nats.shape, 1, 1)
        moments = chances * (self._covariances + self._means[..., None] * self._means[..., None, :])
        spread = np.zeros((Place.PLANE.stop, Place.PLANE.stop))
        spread[np.ix_(_MOVES, _MOVES)] = (self._pulls @ moments.sum(0) @ self._pulls.mT).sum((0, 1))
        return spread
