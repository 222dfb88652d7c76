"""Whether a known slip explains a link's samples with fewer paths than the set-up as it was given.

Enough echoes can mimic any slip. But a slip spoils one factor of the strongest paths, over the band, the profiles or
the antennas, and the right reading makes that factor whole again.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...errors import EstimationError
from ...model.capture import Link
from ...model.estimates import ChannelEstimate, Doubt
from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Channel
from ..algebra import TINY, energy, unit
from ..chance import MARGIN
from ..objections import too_few_measurements
from ..search.delays import delay_peaks, delay_spectrum
from ..search.directions import direction_scan
from ..search.phase_reference import phase_reference
from ..search.two_path_search import global_maxima
from ..signal.samples import whitened
from .readings import Axis, Reading, Slip, known_slips

_NATS = 30.0
"""What a reading must gain. The best of a hundred readings gains a third of that in noise."""
_MENDED = {Axis.BAND: 0.5, Axis.PROFILES: 0.4, Axis.ANTENNAS: 0.4}
"""The share of the misfit that the right reading may leave, for the echoes that are really there."""
_SPOILT = 0.25
"""Of the energy: a wrong pattern over the profiles or antennas leaves more, and real hardware leaves less."""
_SCRAMBLED, _ONE_DELAY, _STRONG = 0.3, 0.1, 1.0
"""Echoes hardly take the first share from both paths' directions while they leave only the second off their delays.
The RIS's path shows its direction from that SNR in a sample."""
_BY_CHANCE, _TRIES = 1e-3, 2000
"""How often the best of so many readings and directions may match a few gains that well by luck."""
_SAME_WAY, _OWN_DELAY = 0.15, 0.3
"""In main lobes."""
_MANY_ALIGNED = 3


UNCALIBRATED_CHAINS = Slip(
    "the RF chains are uncalibrated, each with a phase of its own, or combiner is wrong",
    "learn the chains with jrcup calibrate from a few surveyed captures",
    lambda reading: reading,
)


class _Factor(NamedTuple):
    whole: float
    left: float
    """The energy, and what one path leaves of it beyond the noise."""
    dimensions: int


class _View:
    """One reading of a link's two strongest combinations of chains, (G, K, 2): what arrives, and what varies."""

    def __init__(self, reading: Reading, link: Link, arrivals: Array) -> None:
        self._setup, self._bs, self._arrivals = reading.setup, link.bs_index, arrivals
        self.band = band = reading.setup.bands[link.ue_index]
        self._sent = abs(band.pilots.T) / abs(band.pilots).max()
        values = (
            reading.samples.swapaxes(0, 1) * (np.exp(-1j * np.angle(band.pilots)) * (band.pilots != 0)).T[..., None]
        )
        weights = unit(self._sent)[..., None]
        mean = (weights * values).sum(1, keepdims=True)
        self._parts = [
            (mean[..., 0], np.sqrt(energy(self._sent))[:, None]),
            ((values - weights * mean)[..., 1], self._sent),
        ]
        self._peaks = [self._peak(*part) for part in self._parts]
        self.excess_delay = wrap(self._peaks[1][0] - self._peaks[0][0], band.delay_period)

    def _peak(self, values: Array, amplitudes: Array) -> tuple[float, Array]:
        """The best delay, and the gain of each column there."""
        matched = values * unit(amplitudes.T).T
        (delay,) = delay_peaks(self.band, energy(delay_spectrum(self.band, matched, 4)) + TINY, 0, 1)[0].place
        slopes = self.band.derivatives(0.0)[1].conj()
        slopes = slopes - slopes[self.band.used].mean()
        for _ in range(2):
            value, slope, bend = (self.band.response(delay).conj() * slopes ** np.arange(3)[:, None]) @ matched
            curvature = float(energy(slope) + np.vdot(value, bend).real)
            delay -= np.vdot(value, slope).real / curvature if curvature < 0 else 0
        return delay, self.band.response(delay).conj() @ matched

    def ris_snr(self, noise: float) -> float:
        """Of the RIS's path, over the noise in all the samples."""
        return float(energy(self._peaks[1][1])) / noise / self._sent.size

    @cached_property
    def noise(self) -> float:
        """From the quietest delays of what varies."""
        values = self._parts[1][0] * np.hanning(len(self._sent) + 2)[1:-1, None]
        return float(
            np.quantile(energy(delay_spectrum(self.band, values, 1)), 0.3) / (0.375 * np.count_nonzero(self._sent))
        )

    def factor(self, axis: Axis, noise: float) -> _Factor:
        dimensions: Any
        if axis is Axis.BAND:
            whole, dimensions = (
                sum(float(energy(values.ravel())) for values, _ in self._parts),
                np.count_nonzero(self._sent),
            )
            explained = sum(float(energy(gains)) for _, gains in self._peaks)
        elif axis is Axis.PROFILES:
            sizes, gains = np.sqrt(energy(self._sent.T)), self._peaks[1][1]
            weights, whole, dimensions = (
                (sizes / sizes.max()).round(9),
                float(energy(gains)),
                np.count_nonzero(sizes) - 1,
            )
            apertures = (
                own.ris_aperture
                if (weights == 1).all()
                else type(own.ris_aperture)(own.ris_array, own.ris_profiles * weights[:, None])
                for own in self._setup.by_ris
            )
            explained = max(
                direction_scan(own, 2.0).peaks(gains * (scale := 1 / math.sqrt(noise)), 0, 1, unit(sizes), 1)[0].score
                / scale**2
                for own in apertures
            )
        else:
            whole, dimensions = float(energy(self._peaks[0][1])), len(self._arrivals)
            share = (
                direction_scan(self._setup.bs_apertures[self._bs], 1.0).peaks(100 * unit(self._arrivals))[0].score
                / 100**2
            )
            explained = whole * share
        return _Factor(whole, max(whole - explained - dimensions * noise, math.sqrt(dimensions) * noise), dimensions)


def likely_slip(link: Link) -> Slip | None:
    """The known slip that mends most of what the strongest paths leave, if one does so beyond doubt."""
    try:
        found = _by_factors(link)
        # A drift makes the static paths vary too, and several of them together follow no direction.
        if found is UNCALIBRATED_CHAINS and (steady := phase_reference(link, None)):
            found = _by_factors(steady.link)
        return _by_two_paths(link) or found if found in (None, UNCALIBRATED_CHAINS) else found
    except EstimationError:
        return None


def _by_two_paths(link: Link) -> Slip | None:
    """A transposed array may spoil any of the paths a little. It is rare enough to afford the whole search."""
    setup, given = link.setup, None
    if setup.other_riss or too_few_measurements(setup):
        return None
    for slip in (slip for slip in known_slips(setup) if slip.subtle and slip.shows_in):
        given = given or global_maxima(link)[0]
        other = global_maxima(attrs.evolve(link, setup=slip.read(Reading(setup, link.samples)).setup))[0]
        if not other.doubt and other.reflected_found and other.log_likelihood > given.log_likelihood + MARGIN:
            return slip
    return None


def _by_factors(link: Link) -> Slip | None:
    samples = whitened(link)
    leading = np.array([np.linalg.eigh(own)[1][:, -1] for own in (samples.covariance, samples.varying_covariance)]).T
    transform = np.eye(samples.rank) if samples.transform is None else samples.transform
    given = Reading(link.setup, link.samples @ (transform @ leading.conj()) / samples.scale)
    arrivals = leading[:, 0] @ np.linalg.pinv(transform)
    view = _View(given, link, arrivals)
    noise = max(view.noise, samples.noise_floor)
    before = {axis: view.factor(axis, noise) for axis in Axis}
    least = {axis: max(_NATS * noise, _SPOILT * own.whole * (axis is not Axis.BAND)) for axis, own in before.items()}
    spoilt, found = {axis for axis, own in before.items() if own.left > least[axis]}, []
    for slip in known_slips(link.setup) if spoilt else ():
        if not (axes := slip.shows_in & spoilt):
            continue
        other = _View(slip.read(given), link, arrivals.conj() if slip.conjugates else arrivals)
        after = {axis: other.factor(axis, noise) for axis in axes}
        if any(_mends(axis, before[axis], own, noise) for axis, own in after.items()):
            gain = sum(
                math.log(before[axis].left / before[axis].whole * own.whole / own.left) for axis, own in after.items()
            )
            found.append((gain, other.excess_delay > 0, slip))
    if not found and Axis.ANTENNAS in spoilt and not link.setup.effects:
        band, antennas = before[Axis.BAND], before[Axis.ANTENNAS]
        of_ris = (
            direction_scan(link.bs, 1.0).peaks(100 * unit(leading[:, 1] @ np.linalg.pinv(transform)))[0].score / 100**2
        )
        one_path = band.left < _ONE_DELAY * band.whole and view.ris_snr(noise) > _STRONG
        return (
            UNCALIBRATED_CHAINS if one_path and min(antennas.left / antennas.whole, 1 - of_ris) > _SCRAMBLED else None
        )
    # Readings that are each other's mirror image gain the same. In the right one the RIS's path comes later.
    best = max((gain for gain, *_ in found), default=0)
    return max((own for own in found if own[0] > best - 0.01), key=lambda own: own[1], default=(0, 0, None))[2]


def _mends(axis: Axis, before: _Factor, after: _Factor, noise: float) -> bool:
    if not after.whole:
        # A reading that takes the empty subcarriers of a comb for the used ones.
        return False
    share = after.left / after.whole
    if (
        axis is not Axis.BAND
        and _TRIES * min(share + after.dimensions * noise / after.whole, 1) ** (after.dimensions - 1) > _BY_CHANCE
    ):
        return False
    return share < _MENDED[axis] * before.left / before.whole and before.left - share * before.whole > _NATS * noise


def slip_doubt(link: Link) -> str:
    """`likely_slip` as a doubt, or empty."""
    slip = likely_slip(link)
    return "" if slip is None else f"the samples fit far better if {slip.name}; {slip.remedy}"


def implausible_echoes(link: Link, best: ChannelEstimate) -> str:
    """A doubt if the echoes are copies of the lines of sight at other delays, as no room makes them. Else empty."""
    widths, periods = whitened(link).widths, link.setup.periods[link.ue_index]
    aligned = {True: 0, False: 0}
    for path in best.other_paths:
        entries = Channel.DIRECT if path.ris_cosines is None else Channel.REFLECTED
        place = [
            *((0, 0) if path.bs_cosines is None else path.bs_cosines),
            path.delay,
            *(() if path.ris_cosines is None else path.ris_cosines),
        ]
        along_y, along_z, delay, *at_ris = abs(wrap(place - best.vector[entries], periods[entries])) / widths[entries]
        aligned[path.ris_cosines is None] += max(along_y, along_z, *at_ris) < _SAME_WAY and delay > _OWN_DELAY
    # One antenna shows no direction, so there only the RIS's paths count.
    counts = [aligned[False], *[aligned[True]] * bool(link.setup.measurable[Channel.DIRECT_COSINES].all())]
    return Doubt.ALIGNED_ECHOES if max(counts) >= _MANY_ALIGNED else ""
