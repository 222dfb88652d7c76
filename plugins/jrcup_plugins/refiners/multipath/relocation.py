"""Second thoughts on rays that were placed among others not yet fitted: an alias, or the wrong hop."""

from collections.abc import Iterator

import numpy as np

from jrcup_framework.model import Place
from jrcup_framework.toolkit import MARGIN, HopRays, RayKind, noise_ceiling

from .fitter import ROUGH, Effort, Fitter
from .residual import Residual
from .search import best_path

_WORTH_REVISITING = 30.0
"""Nats: a weaker ray's search would only find noise or another ray."""
_SAME_DELAY, _SAME_DIRECTION, _OTHER_LOBE = 0.15, 0.05, 0.4
"""In main lobes."""
_LOUD_ALARM = 1e-3
_MAX_TRIALS = 6
_SIMPLER = 5.0
"""The nats by which an inbound ray may fit worse than an outbound one, which has two more unknowns."""


def relocated(fitter: Fitter) -> Fitter:
    """After trying the likeliest moves, strongest ray first. It is the same object if none is better."""
    tried: set[tuple[int, ...]] = set()
    while len(tried) < _MAX_TRIALS:
        # The rivals must be scored under the same noise.
        base = None
        for row, rays, allowance in _moves(fitter.residual, tried):
            tried.add(_key(fitter.residual, row))
            base = base or fitter.maximise(fitter.fit.rays, Effort(ROUGH.tolerance, 1))
            option = fitter.maximise(rays, ROUGH, base.cost + 2 * MARGIN)
            if option.cost < base.cost + 2 * MARGIN:
                option = fitter.pruned(option)
                if fitter.score(option) < fitter.score(base) + allowance:
                    fitter = Fitter(fitter.data, option)
                    break
            if len(tried) == _MAX_TRIALS:
                break
        else:
            break
    return fitter


def _key(residual: Residual, row: int) -> tuple[int, ...]:
    """Names a ray across fits."""
    return residual.fit.rays.kinds[row], *np.round(residual.places[row] / residual.data.widths / _OTHER_LOBE)


def _moves(residual: Residual, tried: set[tuple[int, ...]]) -> Iterator[tuple[int, HopRays, float]]:
    """A ray, the table with it moved, and the nats by which that may fit worse."""
    fit, places, lobes_between = residual.fit, residual.places, residual.data.lobes_between
    rays, (arriving, inbound) = fit.rays, fit.pairs
    # The ray whose strongest path each path is, if any.
    owners = np.where(inbound == rays.reference, arriving, np.where(arriving == residual.main, inbound, -1))
    for row in np.argsort(-fit.energies[: rays.reference]).tolist():
        if fit.energies[row] < _WORTH_REVISITING or _key(residual, row) in tried:
            continue
        kind, here, lobes = rays.kinds[row], places[row], lobes_between(places, places[row])
        stronger, same_delay = fit.energies > fit.energies[row], lobes[:, Place.DELAY] < _SAME_DELAY
        alike = (rays.kinds == kind) & stronger & ~same_delay & (lobes[:, Place.BS_COSINES].max(1) < _SAME_DIRECTION)
        if kind == RayKind.OUTBOUND and alike.any():
            # Two paths that reach the BS the same way have come to the RIS in two ways.
            other = (fit.energies * alike).argmax()
            offset, gain = here - places[other], rays.gains[row] / rays.gains[other]
            offset[Place.BS_COSINES] = 0
            yield row, rays.take(np.arange(len(places)) != row).joined([offset], [RayKind.INBOUND], [gain]), _SIMPLER
            continue
        # What an alias misses stays in the residual, or has drawn weaker rays to its delay.
        companions = same_delay & ~stronger & ((rays.kinds == RayKind.STATIC) == (kind == RayKind.STATIC))
        companions[[row, rays.reference]] = True, False
        if companions.sum() > 1 or _is_loud(residual, kind, here[Place.DELAY]):
            put_back = np.flatnonzero((companions[owners] & (owners >= 0)) | (arriving == row) | (inbound == row))
            place = best_path(residual, kind, here[Place.DELAY], put_back)[0]
            if lobes_between(place, places[companions]).max(1).min() > _OTHER_LOBE:
                moved = rays.places.copy()
                moved[row] += place - here
                is_main = row == residual.main
                yield row, rays.with_path_at(row, rays.reference, place) if is_main else rays._replace(places=moved), -1


def _is_loud(residual: Residual, kind: RayKind, delay: float) -> bool:
    """Whether more than noise is left at this delay, where a wrong place of such a ray would show."""
    at, kinds = residual.cells_between(residual.delays, delay).argmin(), {kind}
    kinds |= {RayKind.INBOUND} if kind == RayKind.OUTBOUND else set()
    return any(
        residual.powers[own, at] > noise_ceiling(max(residual.dimensions[own], 1), 1, _LOUD_ALARM) for own in kinds
    )
