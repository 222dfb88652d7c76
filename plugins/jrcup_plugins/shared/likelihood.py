"""Maximum likelihood for two paths in noise of covariance `σ⊥² I + (σ∥² − σ⊥²) b̂ b̂ᴴ` after whitening.

`b̂` is the unit response towards the RIS, from which an active RIS's noise arrives. With the two levels
estimated from the residual's M samples, the cost is `M ((r − 1) log σ⊥² + log σ∥²)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, wrap

from .algebra import inverse_2x2, newton_steps, pick
from .diagnosis import Residual, diagnose
from .products import COLUMN_PAIR, COLUMN_SPACE, Products, eliminate_gains, products
from .view import View

MARGIN = 14.0
"""Candidates this many nats behind the best are not worth carrying."""
_CONVERGED = 0.1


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


def _evaluate(view: View, parameters: Array, suppression: Array | None) -> tuple[_Point, Products]:
    """`suppression` (C,) is the last value of `1 − σ⊥² / σ∥²`, with which the gains are fitted."""
    terms = products(view, parameters)
    pair_gram, space_gram, correlation = terms[4:]
    samples, rank = view.pilots.used, view.rank
    length = space_gram[:, 3, 3].real + 1e-100
    shared = space_gram[:, :, 3] / length[:, None]
    shared_gram = shared[:, :, None] * space_gram[:, None, 3]

    def weighted(values: Array, weight: Array) -> Array:
        return values - values[:, :, 3:4] * (weight[:, None] * shared)[:, None]

    beam_energy = terms.space[:, 3:].conj() @ (view.covariance @ terms.space[:, 3, :, None])
    if suppression is None:
        # What the two time-band signals leave along the RIS's direction, against the mean across it.
        on_beam, separate = correlation[:, :2, 3:4], inverse_2x2(pair_gram)
        explained = (on_beam.conj().mT @ separate @ on_beam)[:, 0, 0].real
        left = (beam_energy[:, 0, 0].real - explained) / length
        rest = view.energy - left - np.vecdot(terms.filtered, separate @ terms.filtered).real.sum(1)
        suppression = 1 - np.clip(rest / max(rank - 1, 1) / np.maximum(left, 1e-300), 1e-6, 1)
    path_gram = pair_gram[:, :2, :2] * (space_gram - suppression[:, None, None] * shared_gram)[:, ::3, ::3]
    matched = weighted(correlation, suppression)[:, :2, ::3].diagonal(axis1=1, axis2=2)
    inverse = inverse_2x2(path_gram)
    gains = (inverse @ matched[..., None])[..., 0]
    fitted = space_gram[:, :, ::3] * gains[:, None]
    residual = correlation - pair_gram[:, :, :2] @ fitted.mT

    # The residual's energy, and its covariance between the RIS's direction and the two derivatives.
    on_paths = (correlation + residual)[:, :2, ::3].diagonal(axis1=1, axis2=2)
    total = view.energy - np.vecdot(gains, on_paths).real
    towards = (
        beam_energy
        - fitted[:, 3:] @ correlation[:, :2, 3:4].conj()
        - residual[:, :2, 3:].mT @ fitted[:, 3, :, None].conj()
    )[..., 0]
    parallel = towards[:, 0].real / length
    free = max(samples - 2.5, 1.0)
    across = np.maximum(np.minimum((total - parallel) / max(rank - 1, 1), total / rank) / free, view.noise_floor)
    along = np.maximum(parallel / free, across)
    cost = samples * ((rank - 1) * np.log(across) + np.log(along))

    weight = 1 - across / along
    gram = pick(pair_gram, COLUMN_PAIR) * pick(space_gram - weight[:, None, None] * shared_gram, COLUMN_SPACE)
    information, ascent = eliminate_gains(gram, weighted(residual, weight)[:, COLUMN_PAIR, COLUMN_SPACE], gains)
    # The RIS's noise points at the RIS too, which the usual bound leaves out.
    factor = 2 * weight / length
    ascent[:, 3:5] += factor[:, None] * (towards[:, 1:] - parallel[:, None] * space_gram[:, 4:, 3]).real
    spread = (space_gram - shared_gram)[:, 4:, 4:].real
    information[:, 3:5, 3:5] += (factor * samples * (along - across))[:, None, None] * spread
    level = across[:, None]
    strengths = abs(gains) ** 2 / (inverse.diagonal(axis1=1, axis2=2).real * level)
    return _Point(cost, information / level[..., None], ascent / level, gains, across, along, strengths), terms


def resolution(view: View) -> Array:
    """(8,) the width of the main lobe in each parameter."""
    bs, ris, band = view.bs.array, view.ris.array, view.band
    delay = 1 / (band.spacing * (band.used[-1] - band.used[0] + 1))
    path = [1 / (bs.spacing * bs.shape[0]), 1 / (bs.spacing * bs.shape[1]), delay]
    return np.array([*path, *path, 1 / (ris.spacing * ris.shape[0]), 1 / (ris.spacing * ris.shape[1])])


def maximise(view: View, starts: Sequence[Array], max_iterations: int = 30) -> list[jf.ChannelEstimate]:
    """The distinct local maxima (8,) reached from `starts` that are within `MARGIN` of the best."""
    parameters = np.array(starts)[:, :8]
    count = len(parameters)
    point, terms = _evaluate(view, parameters, None)
    damping, reach = np.full(count, 1e-10), 0.4 * resolution(view)
    for iteration in range(max_iterations + 1):
        steps = newton_steps(point.information, point.ascent, damping)
        promised = (steps * point.ascent).sum(1) / 2
        hopeless = point.cost - 3 * promised > point.cost.min() + 2 * MARGIN
        # Steps this small are safe to take unseen.
        strides = (abs(steps) / reach).max(1)
        settled = (promised <= np.where(strides < 0.02, 3.0, _CONVERGED)) & (strides < 1)
        active = np.nonzero(~settled & ~hopeless & (promised > _CONVERGED))[0]
        if not len(active) or iteration == max_iterations:
            break
        tried = parameters[active] + steps[active] / np.maximum(strides[active, None], 1)
        trial, trial_terms = _evaluate(view, tried, 1 - point.across[active] / point.along[active])
        better = trial.cost <= point.cost[active] + 1e-3
        if len(active) == count and better.all():
            parameters, point, terms = tried, trial, trial_terms
            damping = np.maximum(damping / 10, 1e-10)
            continue
        moved = active[better]
        parameters[moved] = tried[better]
        for held, new in zip((*point, *terms[:3]), (*trial, *trial_terms[:3]), strict=True):
            held[moved] = new[better]
        damping[active] = np.where(better, np.maximum(damping[active] / 10, 1e-10), damping[active] * 10 + 0.03)

    parameters = parameters + steps * settled[:, None]
    cost = point.cost - promised * settled
    order = np.argsort(cost).tolist()
    best = order[0]
    residual = Residual(
        terms.time[best, :2],
        terms.band[best, ::2],
        terms.space[best, ::3] * point.gains[best, :, None],
        point.across[best],
        point.along[best],
    )
    verdict = diagnose(view, residual, point.strengths[best])
    kept: list[int] = []
    for index in order:
        if cost[index] > cost[best] + MARGIN:
            break
        offsets = (wrap(parameters[index] - parameters[other], view.periods) for other in kept)
        if all(offset @ point.information[index] @ offset > 2 for offset in offsets):
            kept.append(index)
    return [
        jf.ChannelEstimate.from_vector(
            principal(view, parameters[index]),
            information=point.information[index],
            log_likelihood=-cost[index],
            **verdict._asdict(),
        )
        for index in kept
    ]


def principal(view: View, parameters: Array) -> Array:
    """(8,) with the cosines nearest to broadside, and the delays within one period from zero."""
    wrapped = wrap(parameters, view.periods)
    wrapped[2:6:3] %= view.periods[2]
    return wrapped
