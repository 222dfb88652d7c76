"""Which of a link's paths goes by which RIS. Only the profiles tell, and several RISs may share one path's delay."""

import math
from typing import NamedTuple

import numpy as np

from ..model.effect import Factors
from ..model.fields import Array
from .algebra import energy
from .free_gains import FreeGains, line_of_sight_among
from .paths import PathKind
from .peaks import MARGIN
from .ris_scans import RisPeak, RisScan

_ROUNDS = 2
_UNEXPLAINED = 0.2
"""Of a path's energy: if plane waves leave more, curved ones are tried."""
_LEAST_SHARE = 1e-3
"""Of a path's energy: what is left below that is more likely a misfit than another RIS."""
_CHANCE = 4.0
"""Nats beyond the log of the number of places, which the best of them reaches in noise one time in fifty."""


class RisPath(NamedTuple):
    path: int
    peaks: list[RisPeak]
    shared: bool
    """Whether another RIS is in the same path, whose delay and direction are then only rough."""


def ris_paths(free: FreeGains, factors: Factors, *, curved: bool) -> list[RisPath | None]:
    """Each RIS's line of sight in the best fit, or None for a RIS that is not heard."""
    found, samples = free.fits[0], free.model.samples
    options: list[dict[int, RisPath]] = [{} for _ in samples.setup.by_ris]
    for path in np.flatnonzero(found.paths.kinds == PathKind.FREE_GAINS).tolist():
        scans = [RisScan(free, found, factors, path, ris) for ris in range(len(options))]
        gains = scans[0].gains
        parts = _decomposed(scans, gains, curved=False)
        if curved and energy(_left(gains, parts)) > len(gains) + MARGIN + _UNEXPLAINED * energy(gains):
            parts = _decomposed(scans, gains, curved=True)
        level = max(float(energy(_left(gains, parts))) / len(gains), 1)
        for ris, peaks in parts.items():
            if peaks[0].score > level * (math.log(4 * samples.setup.by_ris[ris].ris_array.size) + _CHANCE):
                options[ris][path] = RisPath(path, peaks, len(parts) > 1)

    def line_of_sight(own: dict[int, RisPath]) -> RisPath:
        energies = found.energies.copy()
        energies[list(own)] = [option.peaks[0].score for option in own.values()]
        shares = found._replace(energies=energies, gains=np.sqrt(energies))
        return own[line_of_sight_among(samples, shares, np.array(list(own)))]

    return [line_of_sight(own) if own else None for own in options]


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
        rivals = {ris: scanned(ris, bent=False) for ris in range(len(scans)) if ris not in parts}
        for ris in sorted(rivals, key=lambda ris: -rivals[ris][0].score) if curved else ():
            rivals[ris] = scanned(ris, bent=True)
            if rivals[ris][0].score > (1 - _UNEXPLAINED) * left:
                break
        best = max(rivals, key=lambda ris: rivals[ris][0].score)
        parts[best] = rivals[best]
        for ris in list(parts) * _ROUNDS if len(parts) > 1 else ():
            parts[ris] = scanned(ris, bent=curved)
    return parts
