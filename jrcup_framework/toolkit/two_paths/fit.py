"""The general fit, tuned for two plane-wave paths and many candidates. A test holds the two equal.

After whitening the noise has the covariance `σ⊥² I + (σ∥² − σ⊥²) b̂ b̂ᴴ`, where `b̂` is the unit response towards the RIS,
from which an active RIS's noise arrives. With the two levels estimated from the residual's M samples, the cost is
`M ((r − 1) log σ⊥² + log σ∥²)`.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...model.estimates import ChannelEstimate, two_paths
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ...model.reasons import Doubt
from ..algebra import TINY, inverse_2x2, newton_steps, pick
from ..chance import MARGIN
from ..fitting import MAX_STRIDE
from ..signal.samples import WhitenedSamples
from .diagnosis import TwoPaths, diagnose
from .products import (
    COLUMN_PAIR,
    COLUMN_SPACE,
    PATH_BANDS,
    PATH_RESPONSES,
    PATHS,
    TO_RIS,
    TO_RIS_ALL,
    TO_RIS_SLOPES,
    Products,
    eliminate_gains,
    products,
)

FITTED_ALONG = 2.5
"""The complex numbers that a RIS path's fit takes from the noise along its direction: a gain, a delay and `ϑ`."""
_CONVERGED = 0.1
"""The nats that a last step may promise. It is taken without another look."""
_SHORT_STRIDE, _CONVERGED_IF_SHORT = 0.02, 3.0
"""Over so short a stride the cost is a parabola, so that step may promise more."""
_LEAST_DAMPING = 1e-10


class _Point(NamedTuple):
    """The likelihood around C candidates."""

    cost: Array
    information: Array
    ascent: Array
    gains: Array
    across: Array
    along: Array
    """σ⊥² and σ∥²."""
    strengths: Array
    """(C, 2) each gain's squared size over its variance."""


def _evaluate(samples: WhitenedSamples, parameters: Array, suppression: Array | None) -> tuple[_Point, Products]:
    """`suppression` (C,) is the last value of `1 − σ⊥² / σ∥²`, with which the gains are fitted."""
    terms = products(samples, parameters)
    pair_gram, space_gram, correlation = terms.pair_gram, terms.space_gram, terms.correlation
    count, rank = samples.pilots.used, samples.rank
    length = space_gram[:, TO_RIS, TO_RIS].real + 1e-100
    shared = space_gram[:, :, TO_RIS] / length[:, None]
    shared_gram = shared[:, :, None] * space_gram[:, None, TO_RIS]

    def weighted(values: Array, weight: Array) -> Array:
        return values - values[:, :, TO_RIS, None] * (weight[:, None] * shared)[:, None]

    def on_paths(values: Array) -> Array:
        return values[:, PATHS, PATH_RESPONSES].diagonal(axis1=1, axis2=2)

    beam_energy = terms.space[:, TO_RIS_ALL].conj() @ (samples.covariance @ terms.space[:, TO_RIS, :, None])
    on_beam = correlation[:, PATHS, TO_RIS, None]
    if suppression is None:
        # What the two time-band signals leave along the RIS's direction, against the mean across it.
        separate = inverse_2x2(pair_gram)
        left = (beam_energy - on_beam.conj().mT @ separate @ on_beam)[:, 0, 0].real / length
        rest = samples.energy - left - np.vecdot(terms.filtered, separate @ terms.filtered).real.sum(1)
        suppression = 1 - np.clip(rest / max(rank - 1, 1) / np.maximum(left, TINY), 1e-6, 1)
    suppressed = space_gram - suppression[:, None, None] * shared_gram
    inverse = inverse_2x2(pair_gram[:, PATHS, PATHS] * suppressed[:, PATH_RESPONSES, PATH_RESPONSES])
    gains = (inverse @ on_paths(weighted(correlation, suppression))[..., None])[..., 0]
    fitted = space_gram[:, :, PATH_RESPONSES] * gains[:, None]
    residual = correlation - pair_gram[:, :, PATHS] @ fitted.mT

    # The residual's energy, and its covariance between the RIS's direction and the two derivatives.
    total = samples.energy - np.vecdot(gains, on_paths(correlation + residual)).real
    towards = (
        beam_energy
        - fitted[:, TO_RIS_ALL] @ on_beam.conj()
        - residual[:, PATHS, TO_RIS_ALL].mT @ fitted[:, TO_RIS, :, None].conj()
    )[..., 0]
    parallel, sideways = towards[:, 0].real / length, towards[:, 1:]
    freedom = max(count - FITTED_ALONG, 1.0)
    across = np.maximum(np.minimum((total - parallel) / max(rank - 1, 1), total / rank) / freedom, samples.noise_floor)
    along = np.maximum(parallel / freedom, across)
    cost = count * ((rank - 1) * np.log(across) + np.log(along))

    weight = 1 - across / along
    gram = pick(pair_gram, COLUMN_PAIR) * pick(space_gram - weight[:, None, None] * shared_gram, COLUMN_SPACE)
    information, ascent = eliminate_gains(gram, weighted(residual, weight)[:, COLUMN_PAIR, COLUMN_SPACE], gains)
    # The RIS's noise points at the RIS too, which the usual bound leaves out.
    factor, direction = 2 * weight / length, Channel.REFLECTED_COSINES
    ascent[:, direction] += factor[:, None] * (sideways - parallel[:, None] * space_gram[:, TO_RIS_SLOPES, TO_RIS]).real
    spread = (space_gram - shared_gram)[:, TO_RIS_SLOPES, TO_RIS_SLOPES].real
    information[:, direction, direction] += (factor * count * (along - across))[:, None, None] * spread
    level = across[:, None]
    strengths = abs(gains) ** 2 / (inverse.diagonal(axis1=1, axis2=2).real * level)
    return _Point(cost, information / level[..., None], ascent / level, gains, across, along, strengths), terms


def maximise_two_paths(
    samples: WhitenedSamples, starts: Sequence[Array], max_iterations: int = 30
) -> list[ChannelEstimate]:
    """The distinct local maxima (8,) reached from `starts` that are within `MARGIN` of the best, which comes first."""
    parameters = np.array(starts)[:, Channel.TWO_PATHS]
    count = len(parameters)
    point, terms = _evaluate(samples, parameters, None)
    damping, reach = np.full(count, _LEAST_DAMPING), MAX_STRIDE * samples.widths
    for iteration in range(max_iterations + 1):
        steps = newton_steps(point.information, point.ascent, damping)
        promised = (steps * point.ascent).sum(1) / 2
        hopeless = point.cost - 3 * promised > point.cost.min() + 2 * MARGIN
        strides = (abs(steps) / reach).max(1)
        settled = (promised <= np.where(strides < _SHORT_STRIDE, _CONVERGED_IF_SHORT, _CONVERGED)) & (strides < 1)
        active = np.nonzero(~settled & ~hopeless & (promised > _CONVERGED))[0]
        if not len(active) or iteration == max_iterations:
            break
        tried = parameters[active] + steps[active] / np.maximum(strides[active, None], 1)
        trial, trial_terms = _evaluate(samples, tried, 1 - point.across[active] / point.along[active])
        better = trial.cost <= point.cost[active] + 1e-3
        if len(active) == count and better.all():
            parameters, point, terms = tried, trial, trial_terms
            damping = np.maximum(damping / 10, _LEAST_DAMPING)
            continue
        moved = active[better]
        parameters[moved] = tried[better]
        for held, new in zip((*point, *terms), (*trial, *trial_terms), strict=True):
            held[moved] = new[better]
        damping[active] = np.where(
            better, np.maximum(damping[active] / 10, _LEAST_DAMPING), damping[active] * 10 + 0.03
        )

    parameters = parameters + steps * settled[:, None]
    cost = point.cost - promised * settled
    order = np.argsort(cost).tolist()
    best = order[0]
    space = terms.space[best, PATH_RESPONSES] * point.gains[best, :, None]
    fitted = TwoPaths(
        terms.time[best, PATHS], terms.band[best, PATH_BANDS], space, point.across[best], point.along[best]
    )
    verdict = diagnose(samples, fitted, point.strengths[best])
    kept: list[int] = []
    for index in order:
        if cost[index] > cost[best] + MARGIN:
            break
        # Two maxima that are under a nat apart are one.
        offsets = wrap(parameters[index] - parameters[kept], samples.periods)
        if (np.vecdot(offsets, offsets @ point.information[index]) > 2).all():
            kept.append(index)
    if best in active and not verdict.doubt:
        verdict = verdict._replace(doubt=Doubt.NOT_CONVERGED)
    heard = verdict.direct_found, verdict.reflected_found
    return [
        ChannelEstimate(
            paths=compress(two_paths(samples.principal(parameters[index])), heard),
            information=point.information[index],
            log_likelihood=-cost[index],
            doubt=verdict.doubt,
        )
        for index in kept
    ]
