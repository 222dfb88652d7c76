"""Lost and repeated packets, after which the RIS's profiles are out of step with the samples.

A reading here is the row of the profiles that each packet had. A few rough readings give the RIS's direction, and with
that direction the Viterbi algorithm finds the best of all readings, in a time that is linear in the packets.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from jrcup_framework import Link
from jrcup_framework.model import Aperture, Array, Reading, Slip
from jrcup_framework.toolkit import FALSE_ALARM, LENIENT_ALARM, TINY, best_of_places, energy, unit

from .readings import each_ris
from .views import SPOILT, View

_SHIFTS = np.arange(-8, 9)
"""By how many rows the profiles may be out of step."""
_PARTS = 8
"""The rough readings change their shift only between so many equal parts of the burst."""
_OVERSAMPLING = 2.5
"""Directions in a main lobe for the rough readings. A path between them loses about 1 dB at most."""
_FITS = 60
"""So many rough readings, divided by the packets, are fitted. The fewer the packets, the more match by chance."""
_ROUNDS = 3
"""Of fitting the direction to the rows, and the rows to the direction."""
_FEWEST = 5
"""Packets: a gain, a mean and a direction fit fewer under any reading."""


class _Fit(NamedTuple):
    rows: Array
    """(G,) the row of the profiles that each packet had. The file may lack it, at either end."""
    cosines: Array
    misfits: Array
    """(G, shifts) the energy that each packet leaves under each of the `_SHIFTS`."""
    known: Array
    """(G,) whether the packet was heard, and the file holds its row."""

    @property
    def shifts(self) -> Array:
        return self.rows - np.arange(len(self.rows))

    @property
    def left(self) -> Array:
        """(G,) the energy that each packet leaves under `rows`."""
        return self.misfits[np.arange(len(self.rows)), self.shifts - _SHIFTS[0]]

    def costs(self, noise: float) -> Array:
        """`misfits` in nats. The tails are heavy, so that one odd packet is not worth two changes of step."""
        level = max(float(np.median(self.left[self.known])) / math.log(2), noise)
        costs, rows = 3 * np.log1p(self.misfits / (2 * level)), np.arange(count := len(self.rows))[:, None] + _SHIFTS
        # A packet whose row the file lacks may have any gain, so only a close match is worth another change.
        return np.where((rows < 0) | (rows >= count), np.minimum(costs, 1.5 * _price(count)), costs)


def packet_slip(link: Link, view: View, noise: float) -> Slip | None:
    """The lost or repeated packets that make a RIS's path follow its profiles, if any do."""
    count, whole = len(view.sizes), float(energy(view.ris_gains))
    if np.count_nonzero(view.sizes) < _FEWEST or not link.setup.ris_count:
        return None
    for setup, peak in zip(link.setup.by_ris, view.ris_peaks(noise), strict=True):
        ris = setup.ris_aperture
        given = _fitted(ris, view, np.arange(count), np.array(peak.place))
        places = float(np.prod(np.minimum(4, 1 / ris.array.spacings) / ris.array.beamwidths))
        # The best direction for the profiles as given may be one of chance, which leaves little of a short burst.
        if given.left.sum() > whole * min(SPOILT, math.exp(-best_of_places(places) / (given.known.sum() - 2))):
            starts = list(_rough_fits(ris, view))
        else:
            starts, places = [given], 1.0
        best = max((_settled(ris, view, start, noise) for start in starts), key=partial(_evidence, given))
        if _evidence(given, best) > best_of_places(places, FALSE_ALARM):
            return _named(best, noise)
    return None


def _settled(ris: Aperture, view: View, fit: _Fit, noise: float) -> _Fit:
    for _ in range(_ROUNDS):
        if ((rows := _likeliest_rows(fit.costs(noise))) == fit.rows).all():
            break
        fit = _fitted(ris, view, rows, fit.cosines)
    return fit


def _fitted(ris: Aperture, view: View, rows: Array, cosines: Array) -> _Fit:
    """One path's direction, gain and mean, fitted from `cosines` to the packets under the reading `rows`."""
    count, reach = len(rows), ris.array.beamwidths / 2
    known = (view.sizes > 0) & (rows >= 0) & (rows < count)

    def weights(responses: Array) -> Array:
        columns = np.vstack([responses[:, rows[known]] / (abs(responses).max() + TINY), np.ones(known.sum())])
        return np.linalg.lstsq((columns * view.sizes[known]).T, view.ris_gains[known])[0]

    for _ in range(2):
        gain, *slopes, _ = weights(ris.derivatives(cosines))
        cosines = cosines + np.clip((np.array(slopes) * gain.conj()).real / (abs(gain) ** 2 + TINY), -reach, reach)
    gain, mean = weights((response := ris.response(cosines))[None])
    response = gain * response / (abs(response).max() + TINY) + mean
    # A row that the file lacks is expected to give the mean, which is zero.
    expected = np.pad(response, _SHIFTS[-1])[np.arange(count)[:, None] + np.arange(len(_SHIFTS))]
    return _Fit(rows, cosines, abs(view.ris_gains[:, None] - view.sizes[:, None] * expected) ** 2, known)


def _price(count: int) -> float:
    """The nats that one lost or repeated packet must gain, as the best of those that `count` packets allow."""
    return math.log(2 * count / LENIENT_ALARM)


def _likeliest_rows(costs: Array) -> Array:
    """(G,) by the Viterbi algorithm, from each packet's `costs` (G, shifts) in nats."""
    changes = _price(len(costs)) * abs(_SHIFTS[:, None] - _SHIFTS)
    totals = [_price(1) * abs(_SHIFTS) + costs[0]]
    for cost in costs[1:]:
        totals.append((totals[-1] + changes).min(1) + cost)
    path = [totals.pop().argmin()]
    while totals:
        path.append((totals.pop() + changes[path[-1]]).argmin())
    return np.arange(len(costs)) + _SHIFTS[path[::-1]]


@lru_cache(maxsize=8)
def _grid(ris: Aperture) -> tuple[list[Array], list[Array], Array]:
    """The cosines along y and z, their steering vectors, and (Y, Z) the energy by which the RIS's gain varies."""
    array, reaches = ris.array, np.minimum(2, 0.5 / ris.array.spacings)
    axes = [
        np.arange(-reach, reach, lobe / _OVERSAMPLING) for reach, lobe in zip(reaches, array.beamwidths, strict=True)
    ]
    steering = [
        np.exp(2j * np.pi * spacing * np.outer(axis, np.arange(size))).astype(np.complex64)
        for axis, spacing, size in zip(axes, array.spacings, array.shape, strict=True)
    ]
    powers = np.sum([abs(steering[0] @ weights @ steering[1].T) ** 2 for weights in _varying(ris)], 0)
    return axes, steering, powers + np.float32(1e-6 * powers.max() + 1e-30)


def _varying(ris: Aperture) -> Array:
    """(G, Ny, Nz) the profiles less their mean."""
    profiles = (ris.weights - ris.weights.mean(0)) / abs(ris.weights).max()
    return profiles.astype(np.complex64).reshape(-1, *ris.array.shape)


@lru_cache(maxsize=8)
def _rough_rows(count: int) -> list[Array]:
    """(readings, G) with one shift throughout, and with one, two and three changes of it between the `_PARTS`."""
    packets = np.arange(count)
    after = [packets >= cut for cut in np.unique(np.arange(_PARTS) * count // _PARTS)]
    steps = [sign * step for step in after for sign in (1, -1)]
    pairs = [a * one + b * other for one, other in combinations(after, 2) for a, b in product((1, -1), repeat=2)]
    # Three changes of mixed signs come back to an earlier shift, so two of them already match most packets.
    triples = [sign * np.sum(steps, 0) for steps in combinations(after, 3) for sign in (1, -1)]
    kinds = [0 * packets, *steps[:2]], steps[2:], pairs, triples
    # A short burst would match some reading with several changes by chance.
    return [packets + np.array(shifts) for shifts in kinds[: max(count // _FEWEST, 2)]]


def _rough_fits(ris: Aperture, view: View) -> Iterator[_Fit]:
    """For each kind of `_rough_rows`, the fit from the rows and the direction on a coarse grid that match best."""
    (axes, steering, powers), profiles = _grid(ris), _varying(ris)
    gains = unit(view.ris_gains.conj() * view.sizes).astype(np.complex64)
    for changes, rows in enumerate(_rough_rows(count := len(gains))):
        by_row = np.zeros((len(rows), count + 6), np.complex64)
        np.add.at(by_row, (np.arange(len(rows))[:, None], rows + 3), gains)
        along_z = np.tensordot(np.tensordot(by_row[:, 3:-3], profiles, 1), steering[1].T, 1)
        scores = (np.abs(steering[0] @ along_z) / np.sqrt(powers)).reshape(len(rows), -1)
        fits = []
        for reading in np.argsort(-scores.max(1))[: max(_FITS // count, 1) if changes < 2 else 1]:
            y, z = np.unravel_index(scores[reading].argmax(), powers.shape)
            fits.append(_fitted(ris, view, rows[reading], np.array([axes[0][y], axes[1][z]])))
        yield min(fits, key=lambda fit: fit.left[fit.known].mean())


def _evidence(given: _Fit, fit: _Fit) -> float:
    """The nats that `fit` gains at an unknown level of misfit, less what the choice of its changes gains by chance."""
    known, moved = fit.known, fit.known & (fit.shifts != 0)
    if not moved.any() or known.sum() < _FEWEST:
        return 0.0
    overall, of_moved = (given.left[marks].sum() / (fit.left[marks].sum() + TINY) + TINY for marks in (known, moved))
    # An odd packet at an end of the burst would pass if it only fitted another row less badly.
    if of_moved < fdtri(2 * moved.sum(), 2 * moved.sum(), 1 - LENIENT_ALARM / 2):
        return 0.0
    return float((known.sum() - 2) * math.log(overall) - abs(np.diff(fit.shifts)).sum() * math.log(2 * len(known)))


def _named(fit: _Fit, noise: float) -> Slip:
    rows, shifts, read = fit.rows, fit.shifts, partial(_with_rows, fit.rows)
    changes, events = (np.flatnonzero(np.diff(shifts)) + 1).tolist(), []
    if first := int(shifts[0]):
        amount = "one transmission" if abs(first) == 1 else f"{abs(first)} transmissions"
        events.append(f"each profile took effect {amount} {'late' if first < 0 else 'early, as if the start was lost'}")
    if not changes:
        return Slip(
            events[0], "shift the rows of ris_profiles to match, and give the odd transmission zero pilots", read
        )
    costs = fit.costs(noise)
    for packet in changes:
        # Where neighbouring profiles give much the same gain, the change may as well lie one packet away.
        margins = np.diff(costs[packet - 1 : packet + 1, shifts[packet - 1 : packet + 1] - _SHIFTS[0]])[:, 0] * [1, -1]
        about = "about " * bool(margins.min() < -math.log(LENIENT_ALARM))
        step = int(shifts[packet] - shifts[packet - 1])
        what = "a packet was" if abs(step) == 1 else f"{abs(step)} packets were"
        where = "lost before" if step > 0 else "repeated as" if step == -1 else "repeated from"
        events.append(f"{what} {where} {about}packet {packet}")
    runs = ", ".join(
        f"{rows[start]} to {rows[end - 1]}" if end - start > 1 else f"{rows[start]}"
        for start, end in pairwise([0, *changes, len(rows)])
    )
    remedy = f"give profile_indices, the row of ris_profiles that each packet had: {runs}"
    if rows.min() < 0 or rows.max() >= len(rows):
        remedy += ". Put back any row that was cut, or leave out the packets that have none"
    start = 0 if first else changes[0]
    name = f"{' and '.join(events)}, so that the profiles are out of step from packet {start} on (counted from 0)"
    return Slip(name, remedy, read)


def _with_rows(rows: Array, reading: Reading) -> Reading:
    """The packets whose row the file lacks are left out."""
    held = np.clip(rows, 0, len(rows) - 1)
    pilots = reading.setup.pilots * (held == rows)[:, None]
    return each_ris(lambda profiles, array: (profiles[held], array), reading.changed(pilots=pilots))
