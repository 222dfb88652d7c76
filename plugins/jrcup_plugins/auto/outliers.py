"""Which packets, subcarriers and RF chains a fit leaves far more of than the others."""

from collections.abc import Callable

import numpy as np

from jrcup_framework import Factors, Link, Outliers
from jrcup_framework.model import NO_RIS, Array, Ray
from jrcup_framework.toolkit import (
    FEW,
    OF_PACKETS,
    TINY,
    Evaluation,
    ModelFit,
    Packets,
    RaySignal,
    Selection,
    delay_spectrum,
    direction_scan,
    energy,
    few_standing_out,
    is_out_of_time,
    whitened,
)

_AIMED = 0.4
"""Of a path's energy in one packet. Random profiles put so much there from no direction, unless they are few."""
_REFITS = 2
"""A gross outlier may hide a lesser one for one fit."""


def settled_outliers(
    link: Link, first: Outliers, fitted: Callable[[Outliers], Selection]
) -> tuple[Selection, Outliers]:
    """Fits without the outliers and looks for them again, from a `first` guess, until they stay the same."""
    selection, outliers = fitted(first), first
    for _ in range(_REFITS):
        if selection.doubt or is_out_of_time() or (found := outliers_of(link, selection.fits[0], outliers)) == outliers:
            break
        selection, outliers = fitted(found), found
    return selection, outliers


def outliers_of(link: Link, fit: ModelFit, before: Outliers) -> Outliers:
    """Among all of a link's samples, by a fit without those found `before`. They come back if it predicts them.

    A fault in a few chains of a few packets shows in both. So the kind that costs the fewest samples goes first, and
    the others are then judged without it.
    """
    point, noise = fit.points[0], fit.model.links[0].noise
    samples, left = whitened(link), _left(link, point, before)
    if noise is not None and len(samples.combiners) > 1:
        # A beam that points at an active RIS hears far more of its noise than the others do.
        left = left / np.sqrt(np.reshape(noise.levels_by_transmission, (-1, 1)))
    energies, sent = abs(left) ** 2 + samples.noise_floor, samples.pilots.power.T > 0
    kept, found = [np.ones(size, bool) for size in left.shape], dict[str, Array]()
    # Beams, unlike antennas, may well differ so much in what they hear.
    kinds = ["subcarriers", "packets", "chains"][: 3 if samples.transform is None else 2]

    def marked(axis: int) -> Array:
        cells = sent & kept[0][:, None] & kept[1]
        if kinds[axis] == "chains":
            return few_standing_out(np.tensordot(cells.astype(float), energies, 2), kept[2])
        counts = cells.sum(1 - axis)
        marks = few_standing_out((energies @ kept[2] * cells).sum(1 - axis) / np.maximum(counts, 1), counts > 0)
        if kinds[axis] == "packets" and marks.any():
            is_late = _arrives_by_a_ris(point, left[:, marks] * np.outer(kept[0], kept[2])[:, None])
            # A profile that points at a scatterer gives an echo in its packet alone.
            marks[marks] = [
                not (late and _is_aimed(link, index))
                for late, index in zip(is_late, np.flatnonzero(marks).tolist(), strict=True)
            ]
        return marks

    while options := [
        (axis, is_marked) for axis, kind in enumerate(kinds) if kind not in found and (is_marked := marked(axis)).any()
    ]:
        axis, marks = min(options, key=lambda option: option[1].mean())
        kept[axis], found[kinds[axis]] = ~marks, np.flatnonzero(marks)
    return Outliers(**found)


def _left(link: Link, point: Evaluation, before: Outliers) -> Array:
    """(K, G, r) the whole link's samples less the fitted signal, in units in which all packets have the same noise."""
    fitted, factors = point.signal.samples, point.signal.factors
    signal = RaySignal(whitened(link), factors, point.signal.accuracy)
    samples, paths = signal.samples, signal.terms(point.rays, point.pairs, slopes=False)
    delays = point.rays.path_places(point.pairs)[:, Ray.DELAY]
    # The gains refer to the samples' scale and to the middle of the band, which differ without the outliers.
    gains = point.rays.path_gains(point.pairs) * np.exp(delays * (fitted.delay_slopes[0] - samples.delay_slopes[0]))
    expected = paths.signal(gains[paths.paths] * fitted.gain_scale / samples.gain_scale)
    packets = Packets.of(samples)
    left, levels = packets.values - expected * packets.sent[..., None], fitted.packet_gains.copy()
    varying = factors.changed_from(Factors.of(link.setup)) & set(OF_PACKETS)
    if (rows := list(before.packets)) and varying:
        # The fit has no timing or gain for a packet that it left out.
        chosen = packets._replace(values=packets.values[:, rows], sent=packets.sent[:, rows])
        chosen = chosen.shifted(chosen.delays(expected[:, rows]))
        gains = chosen.gains(expected[:, rows], by_chain="packet_chains" in varying and samples.transform is None)
        left[:, rows] = chosen.values - gains * expected[:, rows] * chosen.sent[..., None]
        if (levels != 1).any():
            levels[rows] = abs(gains).mean(1) * factors.packet_gains[link.bs_index, link.ue_index, rows] + TINY**0.25
    return left / levels[:, None]


def _is_aimed(link: Link, packet: int) -> bool:
    """Whether there is a direction from which a RIS reflects in this packet far more than in the others."""
    alone = (np.arange(len(link.pilots)) == packet) + 0j
    return any(direction_scan(ris.ris_aperture, 2.0).peaks(alone)[0].score > _AIMED for ris in link.setup.by_ris)


def _arrives_by_a_ris(point: Evaluation, left: Array) -> Array:
    """(n,) for the residuals (K, n, r) of some packets: whether they mainly arrive with or after a RIS's path."""
    rays, band = point.rays, point.signal.samples.band
    straight = point.pairs.take(rays.is_straight(point.pairs))
    onsets, is_direct = rays.path_places(straight)[:, Ray.DELAY], rays.riss[straight.arriving] == NO_RIS
    power = energy(delay_spectrum(band, left, 2))
    delays = np.arange(len(power))[:, None] / len(power) * band.delay_period
    lags = (delays - onsets + band.resolution) % band.delay_period
    is_behind = (lags[:, ~is_direct] < band.delay_period / 2).any(1) & ~(lags[:, is_direct] < 2 * band.resolution).any(
        1
    )
    return power[is_behind].sum(0) > (1 - FEW) * power.sum(0)
