"""Whether a known slip explains a link's samples with fewer paths than the set-up as it was given.

Enough echoes can mimic any slip. But a slip spoils one factor of the strongest paths, over the band, the profiles or
the antennas, and the right reading makes that factor whole again.
"""

import math
from functools import cached_property

import attrs
import numpy as np

from jrcup_framework import EstimationError, Link
from jrcup_framework.model import Reading, Slip
from jrcup_framework.toolkit import (
    MARGIN,
    OF_THE_RIS,
    SURE_NATS,
    energy,
    global_maxima,
    has_element_patterns,
    too_few_measurements,
    traits_of,
    whitened,
)

from .chains import chain_slip
from .gaps import gap_slip
from .mirror import mirror_slip
from .packets import packet_slip
from .readings import TONE_ROTATIONS, Along, known_slips
from .views import BY_CHANCE, SPOILT, Factor, View, plane_share

_MENDED = {Along.BAND: 0.5, Along.PROFILES: 0.4, Along.ANTENNAS: 0.4}
"""The share of the misfit that the right reading may leave, for the echoes that are really there."""
_SCRAMBLED, _ONE_DELAY, _STRONG = 0.3, 0.1, 1.0
"""Echoes hardly take the first share from both paths' directions while they leave only the second off their delays.
The RIS's path shows its direction from that SNR in a sample."""
_TRIES = 2000
"""So many readings and directions may match a few gains by luck."""


_UNCALIBRATED_CHAINS = Slip(
    "the RF chains are uncalibrated, each with a phase of its own, or combiner is wrong",
    "learn the chains with jrcup calibrate from a few surveyed captures",
    None,
)


def likely_slip(link: Link) -> Slip | None:
    """The slip that mends most of what the strongest paths leave, if one does so beyond doubt.

    With other antennas than the paper's, only missing subcarriers are looked for.
    """
    try:
        if link.setup.other_antennas or has_element_patterns(link.setup):
            return gap_slip(link)
        screen = _Screen(link)
        if slip := screen.listed_slip() or gap_slip(link) or screen.packet_slip() or screen.mirror_slip():
            return slip
        return _by_two_paths(link) or screen.chain_slip() or (_UNCALIBRATED_CHAINS if screen.is_scrambled() else None)
    except EstimationError:
        return None


class _Screen:
    """The factors of a link's two strongest paths as it was given, against which other readings are judged."""

    def __init__(self, link: Link) -> None:
        self._link, samples = link, whitened(link)
        covariances = samples.covariance, samples.varying_covariance
        leading = np.array([np.linalg.eigh(covariance)[1][:, -1] for covariance in covariances])
        transform = np.eye(samples.rank) if samples.transform is None else samples.transform
        self._given = Reading(link.setup, link.samples @ (transform @ leading.T.conj() / samples.scale))
        self._arrivals = leading if samples.transform is None else leading @ np.linalg.pinv(transform)
        self._view = View(self._given, link, self._arrivals[0])
        self._noise = noise = max(self._view.noise, samples.noise_floor)
        self._before = {axis: self._view.factor(axis, noise) for axis in Along}
        self._spoilt = {
            axis
            for axis, misfit in self._before.items()
            if misfit.can_be_mended(noise) and (axis is Along.BAND or misfit.left > SPOILT * misfit.whole)
        }

    def listed_slip(self) -> Slip | None:
        """The best of the `known_slips` that mend a spoilt factor."""
        before, noise, found = self._before, self._noise, []
        for slip in known_slips(self._link.setup) if self._spoilt else ():
            if not (axes := slip.shows_in & self._spoilt):
                continue
            if (slip.splices and not self._may_splice) or (slip.of_taps and not self._may_be_taps):
                continue
            arrivals = self._arrivals[0].conj() if slip.conjugates else self._arrivals[0]
            other = View(slip.applied(self._given), self._link, arrivals)
            after = {axis: other.factor(axis, noise) for axis in axes}
            if not any(_mends(axis, before[axis], misfit, noise) for axis, misfit in after.items()):
                continue
            # A spur on one subcarrier reads as a tap, but that reading loses the RIS's path.
            if 2 * energy(other.ris_gains) + SURE_NATS * noise < energy(self._view.ris_gains):
                continue
            has_step = other.has_step(noise)
            if slip.splices and (has_step or other.band_misfit(noise) >= self._misfit_if_turned):
                continue
            gain = sum(
                math.log(before[axis].left / before[axis].whole * misfit.whole / misfit.left)
                for axis, misfit in after.items()
            )
            found.append((has_step, gain, other.excess_delay > 0, slip))
        found = [option for option in found if not option[0]] or found
        # Readings that are each other's mirror image gain the same. In the right one the RIS's path comes later.
        best = max((option[1] for option in found), default=0)
        return (
            max((option for option in found if option[1] > best - 0.01), key=lambda option: option[2])[3]
            if found
            else None
        )

    @cached_property
    def _may_splice(self) -> bool:
        """The splices are many, so one bound on what they can gain saves most of the time."""
        return self._view.gain_by_halves() > (1 - _MENDED[Along.BAND]) * self._before[Along.BAND].left

    @cached_property
    def _may_be_taps(self) -> bool:
        """Whether a column is loud enough. A path midway between two taps gives each (2/π)² of its energy."""
        columns = energy(self._given.samples).sum(0)
        band = self._before[Along.BAND]
        # Of what the two paths explain as taps, the stronger has at least half.
        return bool(
            2 * columns.max() / (2 / math.pi) ** 2
            > band.whole - _MENDED[Along.BAND] * band.left - band.dimensions * self._noise
        )

    @cached_property
    def _misfit_if_turned(self) -> float:
        """The least `band_misfit` without one of Wi-Fi's tone rotations, which are a band's response and no slip."""
        samples, places = self._given.samples, np.linspace(0, 1, self._given.samples.shape[1], endpoint=False)[:, None]
        readings = (self._given.changed(samples * np.where(places >= start, turn, 1)) for start, turn in TONE_ROTATIONS)
        return min(View(reading, self._link, self._arrivals[0]).band_misfit(self._noise) for reading in readings)

    def packet_slip(self) -> Slip | None:
        is_off = self._before[Along.PROFILES].can_be_mended(self._noise)
        return packet_slip(self._link, self._view, self._noise) if is_off else None

    def mirror_slip(self) -> Slip | None:
        """None where the RIS is declared to depart from its profiles, which can look like an image."""
        setup = self._link.setup
        if any(traits_of(effect, setup).changes & OF_THE_RIS for effect in setup.effects):
            return None
        return mirror_slip(self._link, self._view, self._noise)

    def chain_slip(self) -> Slip | None:
        """None where the capture declares errors in the chains, since the fit then allows for them."""
        setup = self._link.setup
        is_declared = any("chains" in traits_of(effect, setup).changes for effect in setup.effects)
        return None if is_declared else chain_slip(self._link, self._view, self._noise)

    def is_scrambled(self) -> bool:
        """Whether both paths have one delay each, but follow no direction at the BS."""
        band, antennas = self._before[Along.BAND], self._before[Along.ANTENNAS]
        return (
            Along.ANTENNAS in self._spoilt
            and not self._link.setup.effects
            and band.left < _ONE_DELAY * band.whole
            and self._view.ris_snr(self._noise) > _STRONG
            and min(antennas.left / antennas.whole, 1 - plane_share(self._link.bs, self._arrivals[1])) > _SCRAMBLED
        )


def _by_two_paths(link: Link) -> Slip | None:
    """A transposed array may spoil any of the paths a little. It is rare enough to afford the whole search."""
    setup, given = link.setup, None
    if setup.face_count > 1 or too_few_measurements(setup):
        return None
    for slip in (slip for slip in known_slips(setup) if slip.subtle and slip.shows_in):
        given = given or global_maxima(link)[0]
        other = global_maxima(attrs.evolve(link, setup=slip.applied(Reading(setup, link.samples)).setup))[0]
        if not other.doubt and other.reflected_found and other.log_likelihood > given.log_likelihood + MARGIN:
            return slip
    return None


def _mends(axis: Along, before: Factor, after: Factor, noise: float) -> bool:
    if not after.whole:
        # A reading that takes the empty subcarriers of a comb for the used ones.
        return False
    share = after.left / after.whole
    if (
        axis is not Along.BAND
        and _TRIES * min(share + after.dimensions * noise / after.whole, 1) ** (after.dimensions - 1) > BY_CHANCE
    ):
        return False
    return share < _MENDED[axis] * before.left / before.whole and before.left - share * before.whole > SURE_NATS * noise
