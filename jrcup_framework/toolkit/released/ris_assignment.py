"""Which of a link's paths goes by which RIS. Only the profiles tell, and several RISs may share one path's delay."""

import math
from typing import NamedTuple

import numpy as np

from ...model.effect import Factors
from ...model.fields import Array
from ..algebra import energy
from ..search.peaks import MARGIN
from .free_gains import FreeGains, line_of_sight_among
from .paths import PathKind
from .ris_scans import RisPeak, RisScan

_ROUNDS = 2
_UNEXPLAINED = 0.2
"""Of a path's energy: if plane waves leave more, curved ones are tried."""
_LEAST_SHARE = 1e-3
"""Of a path's energy: what is left below that is more likely a misfit than another RIS."""
_CHANCE = 5.0
"""Nats: the best of all places reaches that in noise one time in 150."""
_WEAKEST = 0.05
"""Of a RIS's strongest share in any path: a weaker one is more likely a leak than its line of sight."""


class RisPath(NamedTuple):
    path: int
    peaks: list[RisPeak]
    shared: bool
    """Whether another RIS is in the same path, whose delay and direction are then only rough."""


class _Option(NamedTuple):
    score: float
    odds: float
    """The nats against its being chance, with what the RISs leave of that path taken as noise."""


def ris_paths(free: FreeGains, factors: Factors, *, curved: bool) -> list[RisPath | None]:
    """Each RIS's line of sight in the best fit, or None for a RIS that is not heard."""
    found, samples = free.fits[0], free.model.samples
    riss, paths = samples.setup.by_ris, np.flatnonzero(found.paths.kinds == PathKind.FREE_GAINS).tolist()
    scans = {path: [RisScan(free, found, factors, path, ris) for ris in range(len(riss))] for path in paths}
    gains, parts, options = {path: scans[path][0].gains for path in paths}, {}, [dict[int, _Option]() for _ in riss]
    for path, own in gains.items():
        parts[path] = _decomposed(scans[path], own, curved=False)
        if curved and energy(_left(own, parts[path])) > len(own) + MARGIN + _UNEXPLAINED * energy(own):
            parts[path] = _decomposed(scans[path], own, curved=True)
        left = max(float(energy(_left(own, parts[path]))), len(own))
        for ris, (peak, *_) in parts[path].items():
            odds = len(own) * math.log1p(peak.score / left) - math.log(4 * riss[ris].ris_array.size)
            if odds > _CHANCE:
                options[ris][path] = _Option(peak.score, odds)

    def line_of_sight(own: dict[int, _Option]) -> int:
        scores, odds = np.array(list(own.values())).T
        energies, likely = found.energies.copy(), odds >= min(odds.max(), odds.max() / 2)
        plausible = likely & (scores >= _WEAKEST * scores[likely].max())
        energies[list(own)] = scores
        shares = found._replace(energies=energies, gains=np.sqrt(energies))
        return line_of_sight_among(samples, shares, np.array(list(own))[plausible])

    chosen = {ris: line_of_sight(own) for ris, own in enumerate(options) if own}

    def ris_path(ris: int) -> RisPath:
        path = chosen[ris]
        sharing = {other: peaks for other, peaks in parts[path].items() if path in options[other]}
        if len(sharing) < len(parts[path]):
            scans[path][ris].gains = _left(gains[path], sharing, ris)
            sharing[ris] = scans[path][ris].peaks(curved=curved)
        return RisPath(path, sharing[ris], any(chosen.get(other) == path for other in sharing if other != ris))

    return [ris_path(ris) if ris in chosen else None for ris in range(len(riss))]


def _left(gains: Array, parts: dict[int, list[RisPeak]], kept: int | None = None) -> Array:
    """The gains less their least-squares fit by the RISs' patterns, but for the `kept` RIS's share."""
    if not parts:
        return gains
    patterns = np.array([peaks[0].pattern for peaks in parts.values()])
    return gains - (np.linalg.lstsq(patterns.T, gains)[0] * [ris != kept for ris in parts]) @ patterns


def _decomposed(scans: list[RisScan], gains: Array, *, curved: bool) -> dict[int, list[RisPeak]]:
    """Adds the RIS that explains most while more than noise is left, and each time scans the others anew."""
    parts: dict[int, list[RisPeak]] = {}

    def scanned(ris: int, *, bent: bool) -> list[RisPeak]:
        scans[ris].gains = _left(gains, parts, ris)
        return scans[ris].peaks(curved=bent)

    while len(parts) < len(scans):
        left = float(energy(_left(gains, parts)))
        if parts and left < len(gains) + MARGIN + _LEAST_SHARE * energy(gains):
            break
        rest, scores, rivals = _left(gains, parts), {}, {}
        for ris in set(range(len(scans))) - parts.keys():
            scans[ris].gains = rest
            scores[ris] = scans[ris].best_score()
        for ris in sorted(scores, key=lambda ris: -scores[ris]):
            rivals[ris] = scanned(ris, bent=curved)
            if not curved or rivals[ris][0].score > (1 - _UNEXPLAINED) * left:
                break
        best = max(rivals, key=lambda ris: rivals[ris][0].score)
        parts[best] = rivals[best]
        for ris in list(parts) * _ROUNDS if len(parts) > 1 else ():
            parts[ris] = scanned(ris, bent=curved)
    return parts
