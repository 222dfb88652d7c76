"""How well fitted paths are known, with all other rays unknown, and with echoes that are too close to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.layout import OF_DIRECT_PATH, SEEN_OF_CHANNEL, Channel, Ray, Seen
from ...model.path import NO_RIS, Path
from ...model.setup import Setup
from ..algebra import pick
from ..chance import LENIENT_ALARM, noise_ceiling
from ..information import Measured, square_root, widened
from ..likelihood.close_echoes import CloseEchoes
from ..likelihood.evaluation import Evaluation
from ..likelihood.path_model import ModelFit
from ..signal.rays import NO_RAY, Pairs

_OF_PLANE_WAVES = np.r_[Channel.TWO_PATHS, Channel.UE_COSINES]
"""The channel parameters for which the pull of a close echo is counted."""


class FittedPath(NamedTuple):
    """One path of a fit, such as a choice of the direct path or of a RIS's straight one."""

    cost: float
    """The nats against it."""
    fit: ModelFit
    path: int
    """Its index among the paths of the fit's first link."""
    close: CloseEchoes | None
    """The echoes that may be too close to it to fit, on a link that has any."""

    @property
    def pair(self) -> Pairs:
        return self.fit.point.pairs.take([self.path])


def close_echoes(fit: ModelFit, link: int, path: int) -> CloseEchoes | None:
    """Those beside a path. A link without any echo is not expected to have one there."""
    return CloseEchoes.of(fit, path, link) if fit.points[link].rays.has_echoes else None


def channel_covariance(choices: Sequence[FittedPath]) -> Array:
    """(20 m, 20 m) of the channel parameters that m paths would give as lines of sight."""
    size = Channel.WITH_UE_SIZE
    covariance = np.zeros((size * len(choices),) * 2)
    for fit in dict.fromkeys(choice.fit for choice in choices):
        chosen = [index for index, choice in enumerate(choices) if choice.fit is fit]
        rows = (size * np.array(chosen)[:, None] + np.arange(size)).ravel()
        covariance[np.ix_(rows, rows)] = _within_one_fit(fit, [choices[index] for index in chosen])
    return covariance


def _within_one_fit(fit: ModelFit, choices: Sequence[FittedPath]) -> Array:
    point, size = fit.point, Channel.WITH_UE_SIZE
    weights = np.concatenate([point.rays.channel_weights(choice.pair) for choice in choices])
    used = np.flatnonzero(weights.any((1, 2)))
    flat, covariance = weights[used].reshape(len(used), -1), np.zeros((len(weights),) * 2)
    covariance[np.ix_(used, used)] = flat @ fit.ray_covariance @ flat.T
    if not point.rays.has_echoes:
        return covariance
    ascent, step = np.zeros(point.live.shape), np.zeros(len(weights))
    ascent[point.live] = point.ascent[: point.live.sum()]
    step[used] = flat @ (fit.ray_covariance @ ascent.ravel())
    entries = (size * np.arange(len(choices))[:, None] + _OF_PLANE_WAVES).ravel()
    for index, choice in enumerate(choices):
        rows, ((arriving,), (inbound,)) = slice(size * index, size * (index + 1)), choice.pair
        own_ray = arriving if inbound == NO_RAY or point.rays.is_line_of_sight[inbound] else inbound
        covariance[rows, rows] *= quadrature_factor(point, own_ray)
        # A fit that stopped short of its peak is off by the step that is left.
        covariance[rows, rows] += np.outer(step[rows], step[rows])
    for choice in choices:
        if choice.close is not None:
            # Through a ray or an effect that they share, an echo beside one path may move the others with it.
            covariance[np.ix_(entries, entries)] += choice.close.spread(weights[entries])
    return covariance


def error_roots(choices: Sequence[FittedPath], paths: Sequence[Path]) -> Array:
    """(m, 13, k) the `Path.error_root` of m fitted paths, which are stated as `paths`."""
    covariance, is_stated = channel_covariance(choices), np.zeros((len(paths), Seen.SIZE), bool)
    channel_of = np.zeros((len(paths), Seen.SIZE), int)
    for index, path in enumerate(paths):
        entries = np.flatnonzero(OF_DIRECT_PATH if path.ris == NO_RIS else ~OF_DIRECT_PATH)
        channel_of[index, SEEN_OF_CHANNEL[entries]] = Channel.WITH_UE_SIZE * index + entries
        inbound, outbound = path.rays or (0, 0)
        # An echo shares its direction at the far end with the line of sight, which states it.
        is_stated[index, Seen.BS_COSINES] = path.bs_cosines is not None and not inbound
        is_stated[index, Seen.UE_COSINES] = path.ue_cosines is not None and not outbound
        is_stated[index, Seen.DELAY] = len(choices[index].fit.point.signal.samples.band.used) > 1
        is_stated[index, Seen.RIS_COSINES] = path.ris != NO_RIS
        is_stated[index, Seen.ARRIVAL_COSINES] = path.arrival_cosines is not None
        is_stated[index, Seen.RIS_CURVATURE] = path.ue_range is not None
    is_stated &= covariance.diagonal()[channel_of] > 0
    roots = np.zeros((*is_stated.shape, is_stated.sum()))
    roots[is_stated] = square_root(pick(covariance, channel_of[is_stated])).T
    return roots


def quadrature_factor(point: Evaluation, row: int) -> float:
    """On the covariance of one ray's place, for echoes that are too close to fit.

    Such an echo adds to the score a complex number of any phase. The real part moves the ray, and the imaginary part
    stays in the residual. So where that part is more than noise, the factor is its χ² over its size. Else it is 1.
    """
    rows, entries = np.nonzero(point.live)
    if not len(places := np.flatnonzero((rows == row) & (entries < Ray.PLANE.stop))):
        return 1.0
    widths, size = point.rays.widths(point.signal.samples)[row, entries[places]], len(places)
    score, information = point.quadrature[places] * widths, pick(point.information, places) * np.outer(widths, widths)
    squares = float(score @ np.linalg.solve(information + np.eye(size), score))
    return squares / size if squares / 2 > noise_ceiling(size / 2, 1, LENIENT_ALARM) else 1.0


def plane_entries(ris: int, setup: Setup) -> Array:
    """The channel parameters that plane waves show of the direct path, or of a RIS's."""
    direct, reflected = (Channel.DIRECT, Channel.DIRECT_UE_COSINES), (Channel.REFLECTED, Channel.REFLECTED_UE_COSINES)
    entries = np.r_[direct if ris == NO_RIS else reflected]
    return entries[entries < setup.channel_size]


def measured_among_echoes(fit: ModelFit) -> Measured:
    """What the samples say of the channel parameters, widened for the echoes that are too close to fit."""
    vectors, (root,), offset = fit.measured()
    spread, setup = np.zeros((vectors.size,) * 2), fit.model.setup
    for link, point in enumerate(fit.points):
        paths = np.flatnonzero(point.rays.is_straight(point.pairs)).tolist() if point.rays.has_echoes else []
        entries, weights = [], []
        for path in paths:
            ris = point.rays.riss[point.pairs.arriving[path]]
            of_path = plane_entries(ris, setup)
            entries.append((link * setup.face_count + max(ris, 0)) * setup.channel_size + of_path)
            weights.append(point.rays.channel_weights(point.pairs.take([path]))[of_path])
        for path, of_path in zip(paths, entries, strict=True):
            row, every, close = point.pairs.arriving[path], np.concatenate(entries), close_echoes(fit, link, path)
            assert close is not None
            spread[np.ix_(every, every)] += close.spread(np.concatenate(weights))
            shown = of_path[root[:, of_path].any(0)]
            if (factor := quadrature_factor(point, row)) > 1 and len(shown):
                scale = np.linalg.norm(root[:, shown], axis=0)
                inverse = np.linalg.pinv((root[:, shown] / scale).T @ (root[:, shown] / scale), hermitian=True)
                spread[np.ix_(shown, shown)] += (factor - 1) * inverse / scale / scale[:, None]
    shrink = widened(root, spread)
    return Measured(vectors, (shrink @ root)[None], shrink @ offset)
