"""The noise of one link, estimated from what a fit leaves: white, the RIS's, and the diffuse power of echoes.

The BS's own noise is white once the combiner is undone. An active RIS adds noise from its direction. Both are at every
delay, so they are measured at the quiet ones. Whatever else the fit leaves lies near the lines of sight in delay. It
counts as diffuse power, so that a model is never judged as if it explained more than it does.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from ...model.fields import Array
from ..algebra import TINY, energy, unit
from ..chance import FALSE_ALARM, LENIENT_ALARM, noise_ceiling
from ..signal.rays import RayKind
from .diffuse import DiffusePower
from .noise_shape import LEAKAGE, LEAST_DIMENSIONS, WINDOW, likeliest_levels, quiet_delays
from .residual import OVERSAMPLING, LinkResidual
from .weighting import Part, Weighting, around_gaps, turned_back

DIFFUSE = 4.0
"""A part of the residual that is so far above the noise consists mainly of echoes which were not fitted."""
_EDGE_ALLOWANCE = 1.2
"""On the Marchenko-Pastur edge, which the largest eigenvalue of white noise passes by some percent."""
_LEAST_LEFT = 0.25
"""Of those numbers, at least this share is taken to be left by the fitted rays, as their count fails in a crowd."""

_STATIC, _ACROSS, _ALONG = range(3)
"""The parts of the residual."""
_MOST_CONTRAST = 1e9
"""Between the weights of the static and the varying part. Beyond it, rounding would swamp the static one."""


class Fitted(NamedTuple):
    """What the noise's estimate must know of the n fitted rays."""

    kinds: Array
    delays: Array
    """(n,) of each ray's main path, in s."""
    unknowns: Array
    """(n,) the complex numbers that each ray takes from the residual."""
    is_line_of_sight: Array
    arrivals: Array
    """(m, r) the receiver's responses to the rays from the RISs, leading ones first; (m, G, r) if it sweeps."""
    drift: Array
    noise_gains: Array | None = None
    """(G,) how a coupled RIS amplifies its noise in each transmission."""
    moves: Array | bool = False
    """(n,) marks the rays with a Doppler shift."""
    misfit: float = 0.0
    """A level to add along the RIS's direction, for what a calibration is known to miss."""


UNEXPLAINED = 0.1
"""A fit that leaves this share of the static or the varying signal is far from right. Real echoes soon leave less."""


class LinkNoise:
    """Arrays of three hold a value for each `RayKind`, from the part of the residual in which that kind shows.

    The RIS's profile changes between transmissions. So a path that avoids the RIS is *static*, and one by way of it
    *varies*. The varying part is split at the BS: *along* the directions of the RISs' lines of sight, where inbound
    rays show, and *across* those, where further outbound rays show. L counts the delays of the residual's spectrum.

    In the downlink the inbound and the outbound rays change places. Where beams sweep there is no static part, and
    static rays show across. A swept combiner moves the RIS's direction, so each transmission is first turned to put the
    strongest RIS on the first axis.
    """

    def __init__(self, residual: LinkResidual, fitted: Fitted, *, profiled: bool = False) -> None:
        self._rotations: Array | None = None
        sweep = residual.samples.setup.antennas.sweep
        if fitted.arrivals.ndim == 3:
            residual, fitted = self._turned(residual, fitted)
        self.residual, self._fitted = residual, fitted
        self.profiled = profiled and residual.samples.pilots.are_separable
        samples, leading = residual.samples, int((fitted.is_line_of_sight & (fitted.kinds == RayKind.OUTBOUND)).sum())
        self._transmissions = max(int(samples.pilots.power.any(1).sum()) - (not sweep), 1)
        self._quiet, self.has_loud_delays, self._loudest = quiet_delays(
            residual.varying_spectrum, fitted.arrivals[:1], self._transmissions
        )
        """Whether the part that varies is louder at some delays than noise alone would be."""
        self.white, louder, levels = self._receiver_noise()
        self.whitening = (np.eye(samples.rank) + (louder * (levels**-0.5 - 1)) @ louder.conj().T) / math.sqrt(
            self.white
        )
        """(r, r): rows of samples times this have unit white noise, but for the diffuse power."""
        self.to_riss = np.linalg.qr((fitted.arrivals[:leading] @ self.whitening).conj().T)[0]
        """(r, m) takes whitened rows to their parts along the RISs' directions."""
        self.over_time = self._weights_over_time()
        """(G,) the inverse of the noise along those directions in each transmission, over its mean."""
        self._energies, along = self._powers(louder, levels), self.to_riss.shape[1]
        varying = np.multiply([samples.rank - along, along], self._transmissions)
        self._dimensions = np.array([0 if sweep else samples.rank, *varying])
        self._parts = parts = self._parts_of_kinds()
        self.shows_across = parts == _ACROSS
        """(3,) marks the kinds of ray that show across the RISs' directions."""
        self._levels, self._crowding, windows = np.transpose([self._diffuse_level(part) for part in range(3)])
        self.powers, self.dimensions = self._energies[parts], self._dimensions[parts]
        """(3, L) the residual's energy at its `delays`, in units of the noise, summed over the `dimensions`."""
        self.levels, self.crowding, self.window = self._levels[parts], self._crowding[parts], windows[parts]
        """Noise and diffuse power over the noise alone; the share of the window that the fitted rays take; its size."""

    def _turned(self, residual: LinkResidual, fitted: Fitted) -> tuple[LinkResidual, Fitted]:
        first_axis = np.eye(residual.samples.rank)[: min(len(fitted.arrivals), 1)]
        if not len(first_axis):
            return residual, fitted._replace(arrivals=first_axis)
        gains = energy(fitted.arrivals[0]) * (1 if fitted.noise_gains is None else fitted.noise_gains)
        if residual.samples.rank > 1:
            self._rotations = np.linalg.qr(fitted.arrivals[0].conj()[..., None], "complete")[0]
            residual = residual.turned(self._rotations)
        return residual, fitted._replace(arrivals=first_axis, noise_gains=gains)

    def _parts_of_kinds(self) -> Array:
        """(3,) the part of the residual in which a new ray of each `RayKind` shows."""
        setup = self.residual.samples.setup
        if not setup.other_antennas:
            return np.array([_STATIC, _ACROSS, _ALONG])
        static = _ACROSS if setup.antennas.sweep else _STATIC
        parts = np.array([static, _ALONG, _ACROSS] if setup.downlink else [static, _ACROSS, _ALONG])
        return np.where(self._dimensions[parts] > 0, parts, self._dimensions.argmax())

    @cached_property
    def whitening_by_transmission(self) -> Array:
        """(1 or G, r, r) as `whitening`, but with the RIS's noise as it is in each transmission."""
        along, scales = self.to_riss @ self.to_riss.conj().T, np.sqrt(np.reshape(self.over_time, (-1, 1, 1)))
        whitening = self.whitening + (scales - 1) * (self.whitening @ along)
        return whitening if self._rotations is None else self._rotations @ whitening

    @property
    def levels_by_transmission(self) -> Array:
        """(1 or G,) the noise of all outputs together in each transmission, over its mean."""
        levels = energy(np.linalg.inv(self.whitening_by_transmission)).sum(-1)
        return levels / levels.mean()

    def _at_quiet_delays(self, spectrum: Array) -> Array:
        """Where some delays are loud, Hann's window over the band keeps their sidelobes out of the others."""
        quiet, size = self._quiet, len(spectrum)
        if not self.has_loud_delays:
            return spectrum[quiet]
        band = self.residual.samples.band
        positions = (band.used - band.used[0]) * band.spacing * band.delay_period
        window, totals = 1 - np.cos(2 * np.pi * OVERSAMPLING * positions / size), self.residual.totals[band.used]
        neighbours = spectrum[(quiet + OVERSAMPLING) % size] + spectrum[quiet - OVERSAMPLING]
        return (spectrum[quiet] - neighbours / 2) / math.sqrt(np.average(window**2, weights=totals))

    def _receiver_noise(self) -> tuple[float, Array, Array]:
        """The white level; and the directions (r, n) that are louder, with their levels over it."""
        samples, arrivals = self.residual.samples, self._fitted.arrivals
        rows, count = self._at_quiet_delays(self.residual.varying_spectrum).reshape(-1, samples.rank), len(self._quiet)
        count *= self._transmissions
        covariance, known = (rows.conj().T @ rows).astype(complex) / count, min(len(arrivals), samples.rank // 2)
        # A window ties each delay to its neighbours.
        count //= 2 if self.has_loud_delays else 1
        self._measured_from = max(count, 1)
        axes = np.linalg.qr(np.vstack([arrivals, np.ones(samples.rank)]).conj().T, "complete")[0]
        (of_known, to_known), (of_others, to_others) = (
            np.linalg.eigh(basis.conj().T @ covariance @ basis) for basis in np.split(axes, [known], 1)
        )
        # A RIS's noise arrives as its rays do. Any other direction is louder only beyond what white noise would give.
        floor = max(samples.noise_floor, LEAKAGE * self._loudest / self._transmissions)
        edge, is_white = _EDGE_ALLOWANCE * (1 + math.sqrt(len(of_others) / count)) ** 2, np.ones(len(of_others), bool)
        while (quieter := of_others <= edge * max(of_others[is_white].mean(), floor)).sum() < is_white.sum():
            is_white = quieter
        white = max(float(of_others[is_white].mean()), floor)
        # With one subcarrier no delay is quiet, so a loud direction is a path that is still to be found.
        is_white |= len(samples.band.used) == 1
        is_loud = of_known > white * (1 + math.sqrt(max(known - 1, 0) / count)) ** 2
        louder = np.hstack([axes[:, :known] @ to_known[:, is_loud], axes[:, known:] @ to_others[:, ~is_white]])
        levels = np.concatenate([of_known[is_loud], of_others[~is_white]]) / white
        if self._fitted.misfit:
            added = (louder * (levels - 1)) @ louder.conj().T
            levels, louder = np.linalg.eigh(
                added + self._fitted.misfit / white * np.outer(axes[:, 0], axes[:, 0].conj())
            )
            levels = 1 + np.maximum(levels, 0)
        return white, louder, levels

    def _along(self, varying: Array, static: Array) -> Array:
        """(..., G, m) rows along the RISs' directions in units of the noise, less what a static path could explain."""
        onto, residual = self.whitening @ self.to_riss, self.residual
        along = (varying.reshape(-1, len(onto)) @ onto.astype(varying.dtype)).reshape(*varying.shape[:-1], -1)
        if not np.ndim(self.over_time):
            return along
        along = (along + residual.constant[:, None] * (static @ onto)[..., None, :]) * np.sqrt(self.over_time)[:, None]
        steady = residual.constant * np.sqrt(self.over_time)
        return along - steady[:, None] * (steady @ along)[..., None, :] / (steady @ steady + TINY)

    def _weights_over_time(self) -> Array | float:
        """(G,) the inverse of the likeliest levels `white + c · noise_gains`; or 1 where no gains are given."""
        gains, residual, onto = self._fitted.noise_gains, self.residual, self.whitening @ self.to_riss
        if gains is None or onto.shape[1] != 1:
            return 1.0
        steady = np.outer(self._at_quiet_delays(residual.static_spectrum) @ onto, residual.constant)
        measured = np.mean(abs(self._at_quiet_delays(residual.varying_spectrum) @ onto[:, 0] + steady) ** 2, 0)
        white, is_used = self.white * float(energy(onto[:, 0])), unit(residual.amplitudes) > TINY**0.25
        if residual.samples.rank == 1:
            return 1 / likeliest_levels(measured, gains, is_used)
        levels = np.maximum(measured, white)
        for _ in range(4):
            weights = is_used * gains / levels**2
            levels = white + gains * max(weights @ (measured - white) / (weights @ gains + TINY), 0)
        return 1 / levels

    def _powers(self, louder: Array, levels: Array) -> Array:
        residual, spectrum = self.residual, self.residual.varying_spectrum
        rows, count = spectrum.reshape(-1, spectrum.shape[2]), len(spectrum)
        # Only a few directions need weights of their own, so the rest are summed as they are.
        special = np.linalg.qr(np.hstack([louder, self.to_riss]))[0]
        inside = rows @ special.astype(np.complex64)
        across = special.conj().T @ self.whitening @ (np.eye(len(special)) - self.to_riss @ self.to_riss.conj().T)
        across = energy((inside @ np.linalg.qr(across.conj().T).R.conj().T.astype(np.complex64)).reshape(count, -1))
        if special.shape[1] < len(special):
            across = (
                across + energy((rows - inside @ special.conj().T.astype(np.complex64)).reshape(count, -1)) / self.white
            )
        along = energy(self._along(spectrum, residual.static_spectrum).reshape(count, -1))
        return np.array([energy(residual.static_spectrum @ self.whitening), across, along], float)

    def _onsets(self, part: int) -> Array:
        """The delays of the lines of sight whose echoes show in this part, with the direct path's first."""
        fitted, is_static = self._fitted, self._fitted.kinds == RayKind.STATIC
        direct = fitted.delays[fitted.is_line_of_sight & is_static & (part == self._parts[RayKind.STATIC])]
        return np.append(direct, fitted.delays[fitted.is_line_of_sight & ~is_static & (part != _STATIC)])

    def _diffuse_level(self, part: int) -> tuple[float, float, float]:
        """The residual's energy over the dimensions that the fit has left it, where that is more than noise."""
        residual, fitted, onsets = self.residual, self._fitted, self._onsets(part)
        if not self._dimensions[part]:
            return 1.0, 0.0, 1.0
        reach = max(WINDOW, LEAST_DIMENSIONS / self._dimensions[part]) / 2
        onsets = onsets if len(onsets) else residual.delays[[self._energies[part].argmax()]]
        near = residual.cells_from(residual.delays, onsets) < reach
        cells = near.mean() * len(residual.samples.band.used)
        window = max(cells * self._dimensions[part], 1)
        shows_in = np.where(
            fitted.is_line_of_sight & (fitted.kinds != RayKind.STATIC), _ALONG, self._parts[fitted.kinds]
        )
        shows_in[self._dimensions[shows_in] == 0] = _ALONG
        # An echo that avoids the RIS and moves may take from any part.
        takes = (shows_in == part) | (fitted.moves & ~fitted.is_line_of_sight & (fitted.kinds == RayKind.STATIC))
        taken = fitted.unknowns[takes & (residual.cells_from(fitted.delays, onsets) < reach)].sum()
        total, free = self._energies[part, near].mean() * cells, max(window - taken, _LEAST_LEFT * window)
        ceiling = (
            self.ceiling(free, 1, self._dimensions[part])
            if fitted.is_line_of_sight.all()
            else noise_ceiling(round(free, 1), 1, LENIENT_ALARM)
        )
        is_diffuse = total > ceiling
        return total / free if is_diffuse else 1.0, taken / window, window

    def ceiling(self, dimensions: float, places: int, part_size: int) -> float:
        """As `noise_ceiling`, but an F test, as the noise of a part with `part_size` dimensions is only estimated."""
        directions = part_size / self._transmissions if part_size >= self._transmissions else self.residual.samples.rank
        return dimensions * float(fdtri(2 * dimensions, 2 * self._measured_from * directions, 1 - FALSE_ALARM / places))

    @property
    def is_diffuse(self) -> bool:
        """Whether the residual holds more than noise near the lines of sight."""
        return bool((self.levels > 1).any())

    @property
    def excess(self) -> float:
        """About the nats that a fit in this noise could still gain from the diffuse power."""
        return float(self.window @ (1 - 1 / self.levels))

    @cached_property
    def totals(self) -> Array:
        """(3,) the noise and the diffuse power together, in the samples' own units."""
        along = energy(unit(self._fitted.arrivals[:1]) @ self.whitening).sum() or 1 / self.white
        return self._levels * [self.white, self.white, 1 / along]

    @cached_property
    def unexplained(self) -> float:
        """The diffuse power's share of the static signal, or of the varying one if that is more."""
        residual, samples = self.residual, self.residual.samples
        subcarriers, of_a_row = len(samples.band.used), float(energy(np.linalg.inv(self.whitening).ravel()))
        noises, varying = (
            of_a_row * subcarriers * np.array([self._dimensions[_STATIC] > 0, self._transmissions]),
            samples.varying_covariance.trace().real,
        )
        left = subcarriers * np.array([energy(part.ravel()) for part in (residual.static, residual.varying)])
        shares = (left - noises) / np.maximum([samples.energy - varying, varying] - noises, TINY)
        is_diffuse = self._levels > DIFFUSE
        return float(shares[[is_diffuse[_STATIC], is_diffuse[_ACROSS:].any()]].max(initial=0))

    @cached_property
    def weighting(self) -> Weighting:
        """Unless it is `profiled`, the diffuse power counts as if it were at every delay, which is quick to fit."""
        onto = self.whitening @ self.to_riss
        whole, along = self.whitening @ self.whitening.conj().T, onto @ onto.conj().T
        parts = self._profiled_parts(whole, along) if self.profiled else self._flat_parts(whole, along)
        parts = parts if self._rotations is None else turned_back(parts, self._rotations[..., 0])
        return Weighting(self.residual.samples, around_gaps(self.residual.samples, parts), self._fitted.drift)

    def _flat_parts(self, whole: Array, along: Array) -> list[Part]:
        of_static, of_across, of_along = self._levels
        of_across = max(of_across if self._dimensions[_ACROSS] else of_along, of_static / _MOST_CONTRAST)
        across, along = (whole - along) / of_across, along / max(of_along, of_across)
        on_mean = min(of_across / of_static, 1.0)
        if np.ndim(self.over_time):
            return [Part(across, on_mean), Part(along, on_mean, over_time=self.over_time)]
        return [Part(across + along, on_mean)]

    def _profiled_parts(self, whole: Array, along: Array) -> list[Part]:
        """With the diffuse power behind the lines of sight, so that their leading edges count in full."""
        residual, band, parts = self.residual, self.residual.samples.band, []
        to_unit_noise = np.sqrt(residual.totals.sum() / np.where(residual.totals > 0, residual.totals, np.inf))
        sweep = residual.samples.setup.antennas.sweep
        for part, precision in enumerate((whole, whole - along, along)):
            is_static, modes, level, onsets = part == _STATIC, None, self._levels[part], self._onsets(part)
            # Where the echoes of both paths share a part, their profile starts at the direct one.
            if level > 1 and len(set(onsets[:1] if sweep and part == self._parts[RayKind.STATIC] else onsets)) == 1:
                rows = self._whitened(part).reshape(len(to_unit_noise), -1).T * to_unit_noise
                # A ray that was the best of a few dozen places took about twice its share of the diffuse power.
                factor = 1 / max(1 - 2 * self._crowding[part], _LEAST_LEFT)
                diffuse = DiffusePower.estimate(band, onsets[0], rows, self._dimensions[part], factor)
                modes, level = diffuse.modes, diffuse.floor
            if self._dimensions[part]:
                over_time = self.over_time if part == _ALONG else 1.0
                parts.append(Part(precision / level, float(is_static or sweep), float(not is_static), over_time, modes))
        return parts

    def _whitened(self, part: int) -> Array:
        """(K, ...) one part of the residual, in units of the noise."""
        residual = self.residual
        if part == _STATIC:
            return residual.static @ self.whitening
        if part == _ALONG:
            return self._along(residual.varying, residual.static)
        across = self.whitening - self.whitening @ self.to_riss @ self.to_riss.conj().T
        return residual.varying.reshape(-1, len(across)) @ across.astype(np.complex64)
