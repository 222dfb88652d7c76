"""Beams and their derivatives over a region, the field's usual design."""

import math
from collections.abc import Sequence
from functools import lru_cache

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import AnyArray, Array, number_field, wrap
from jrcup_framework.toolkit import unit

from .regions import AT_RIS, OUTSIDE_THE_LOBE, RECEIVER, SAFE_GAP, SENDER, OverRegions, PathView, ends_of, views_of

_SCENES = 600
_COVERED = 0.35
"""In beamwidths from its axis: a beam with its derivatives measures well so far."""


@attrs.frozen(eq=False)
class Directional(OverRegions):
    """Beams over the UE's region, with their derivatives, at the RIS and at each end that has weights.

    All weights are phases, so a derivative is its beam with half of the array reversed. An end aims at the region and
    at the RIS at once. Where there are too few beams to cover the region, they are widened. At least a `random_share`
    of each set is random, and more if that is needed to leave no alias within the region. A UE's beams are all random
    unless its orientation is known.
    """

    random_share: float = number_field(0.0, at_least=0, at_most=1)
    seed: int = number_field(0, whole=True, at_least=0)

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        return directional_beams(request, self.corners(request), self.random_share, self.seed)


@lru_cache(maxsize=16)
def directional_beams(request: jf.BeamRequest, corners: tuple, random_share: float, seed: int) -> jf.Beams:
    rng, count = np.random.default_rng(seed), request.transmissions
    views, (sender, receiver) = (
        views_of(request, rng.uniform(corners[0], corners[1], (_SCENES, 9)), rng),
        ends_of(request),
    )
    # Each BS has weights of its own, and the UE one set for all BSs.
    at_bss, at_ue = [[view] for view in views], [views]
    ue_share = 1.0 if request.known_ue_orientation is None else random_share

    def weights(array: AnyArray, links: Sequence[Sequence[PathView]], end: int, outputs: int, share: float) -> Array:
        groups = [
            np.concatenate([paths[path].seen_at(end) for paths in links])
            for path in ((1,) if end == AT_RIS else (0, 1))
        ]
        groups = [cosines for cosines in groups if len(cosines)]
        # Chains that listen at the same time can share the work. One set of weights must serve both paths.
        return _aimed(array, groups, outputs, share, rng, apart=end == RECEIVER and request.chains > 1)

    senders, receivers = ((at_bss, random_share), (at_ue, ue_share))[:: 1 if request.downlink else -1]
    precoders = [weights(sender, links, SENDER, count, senders[1]) for links in senders[0]]
    sweeps = count if request.swept_combiner else 1
    heard = [weights(receiver, links, RECEIVER, sweeps * request.chains, receivers[1]) for links in receivers[0]]
    combiners = np.conj(heard).reshape(-1, sweeps, request.chains, receiver.size).mT
    return jf.Beams(
        combiners if request.swept_combiner else combiners[:, 0],
        weights(request.ris_array, views, AT_RIS, count, random_share),
        np.array(precoders) / math.sqrt(sender.size) if sender.size > 1 or request.downlink else None,
    )


def _aimed(
    array: AnyArray, groups: Sequence[Array], count: int, share: float, rng: np.random.Generator, *, apart: bool
) -> Array:
    """(count, elements) towards each group of cosines: in turns if they are served `apart`, and else all at once."""
    random = np.exp(2j * np.pi * rng.random((count, array.size)))
    if not groups or array.size == 1:
        return random
    for aimed in range(count - math.ceil(share * count), 0, -max(count // 16, 1)):
        if apart:
            turns = [_codebook(array, cosines, -(-aimed // len(groups)), rng) for cosines in groups]
            beams = np.stack(turns, 1).reshape(-1, array.size)[:aimed]
        else:
            beams = np.exp(1j * np.angle(sum(_codebook(array, cosines, aimed, rng) for cosines in groups)))
        if apart and count <= array.size:
            # A second chain with the same beam would add nothing.
            is_new = abs(np.linalg.qr(beams.T, mode="reduced")[1].diagonal()) > 0.1 * math.sqrt(array.size)
            beams = np.where(is_new[:, None], beams, random[:aimed])
        weights = np.vstack([beams, random[aimed:]])
        if count == 1 or not any(_has_alias(array, weights, cosines) for cosines in groups):
            return weights if apart else rng.permutation(weights)
    return random


def _codebook(array: AnyArray, cosines: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, elements) with the cosines (S, 2) split among as many beams as they need, or as there is room for."""
    places, signs = array.positions[:, 1:].T * 2 * np.pi, [np.ones(array.size)]
    if np.ptp(cosines, axis=0).any():
        signs += [np.where(along > 0, 1, -1) for along in places[array.extends]]
    cells, lobes = [cosines], np.where(array.extends, array.beamwidths, np.inf)
    while len(cells) < count // len(signs):
        spans = np.array([np.ptp(cell, axis=0) / lobes for cell in cells])
        widest, axis = np.unravel_index(spans.argmax(), spans.shape)
        if spans.max() < 2 * _COVERED:
            break
        cell = cells.pop(widest)
        is_low = cell[:, axis] < (cell[:, axis].min() + cell[:, axis].max()) / 2
        cells += [cell[is_low], cell[~is_low]]
    beams = []
    for cell in cells:
        # A quadratic phase spreads the beam by so much to each side.
        spread = np.maximum(np.ptp(cell, axis=0) / 2 - lobes / 2, 0)
        chirp = spread / (2 * abs(places).max(1) + 1e-12) @ places**2
        beams += [sign * np.exp(-1j * ((cell.min(0) + cell.max(0)) / 2 @ places + chirp)) for sign in signs]
    # Each has a phase of its own, or the RIS's path would not vary, and so look like a static one.
    return np.resize(beams, (count, array.size)) * np.exp(2j * np.pi * rng.random((count, 1)))


def _has_alias(array: AnyArray, weights: Array, cosines: Array) -> bool:
    responses = unit(array.steering(cosines) @ weights.T)
    apart = np.linalg.norm(wrap(cosines - cosines[:, None], array.periods) / array.beamwidths * array.extends, axis=2)
    return bool((abs(responses.conj() @ responses.T) ** 2)[apart > OUTSIDE_THE_LOBE].max(initial=0) > 1 - SAFE_GAP)
