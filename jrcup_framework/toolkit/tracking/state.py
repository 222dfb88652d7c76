"""A track's state: how it holds the scene, how it moves from capture to capture, and what a capture measures of it."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, LinkGeometry, wrap
from ...model.headings import heading_fields
from ...model.kinematics import white_acceleration
from ...model.layout import CURVED_PERIODS, Channel
from ...model.links import LinkMap
from ...model.parameters import Parameters
from ...model.scene import Solution
from ...model.setup import Setup
from ..scene.hypotheses import in_usual_ranges
from .chain import belief_from

_OWN = ("ue_positions", "clock_biases", "ue_orientations")
"""The parameters of which each capture has values of its own, beside a calibration's scatter."""
_EXACT, _UNKNOWN = 1e-6, 1e5
"""In m or rad: the stds that stand for a value which is known exactly, and for one of which nothing is known."""
_LOST = 100.0
"""In m or rad: an entry with a larger std has no value."""
_FASTEST, _FASTEST_CLOCK = 15.0, 1e-4 * SPEED_OF_LIGHT
"""In m/s: the stds of a UE's first velocity along each axis, and of the rate of its clock's bias."""


class Reading(NamedTuple):
    """What one capture says, for all L links of the set-up with each RIS. A link that is not used has a root of 0."""

    vectors: Array
    roots: Array
    periods: Array
    """(L, m), (L, m, m) and (L, m), as in `Evidence`."""
    told: Array
    stds: Array
    """(own entries,) what the capture is told of its own parameters, in the state's units."""


class StateSpace:
    """The state holds, in m and rad: the rates of what moves; the UEs' positions, biases and angles; all that stands.

    What stands are the unknown parts of the RISs' and the BSs' poses. A told value with a std that is the same in all
    captures, such as a height, has the same error in all of them. So those errors stand too. The orientation of a UE's
    array is found anew in each capture.

    Args:
        clock_noise: The density of a white acceleration on each clock's bias in s²/s³. With None, each capture has a
            bias of its own.
    """

    def __init__(self, setup: Setup, clock_noise: float | None = None) -> None:
        self.setup, told = setup, setup.parameters
        positions, biases = told.index("ue_positions").ravel(), told.index("clock_biases")
        scatter = told.index("channel_scatter").ravel() if "channel_scatter" in told else positions[:0]
        headings = told.index("ue_orientations").ravel() if "ue_orientations" in told else positions[:0]
        self._own = np.concatenate([positions, biases, headings, scatter[told.free[scatter]]])
        self._standing = np.setdiff1d(np.flatnonzero(told.free), self._own)
        self._entries = np.concatenate([self._own, self._standing])
        self._clock_densities = (
            np.zeros(0) if clock_noise is None else np.full(len(biases), clock_noise * SPEED_OF_LIGHT**2)
        )
        self._units = np.where(np.isin(self._entries, biases), 1 / SPEED_OF_LIGHT, 1.0)
        self._first = self._told(told)
        self._surveyed = np.flatnonzero(
            np.isin(self._own, [*positions, *biases, *headings]) & (self._first[1] > 0) & (self._first[1] < np.inf)
        )

        moving = len(positions) + len(self._clock_densities)
        self.velocities, self.rates = slice(len(positions)), slice(moving)
        self.positions = slice(moving, moving + len(positions))
        self.biases = slice(self.positions.stop, self.positions.stop + len(biases))
        self.headings = slice(self.biases.stop, self.biases.stop + len(headings))
        self.own, self.scene = slice(moving, moving + len(self._own)), slice(moving, moving + len(self._entries))
        self.size = self.scene.stop + len(self._surveyed)
        self.periods = np.full(self.size, 1e300)
        self.periods[self.scene] = np.minimum(told.period[self._entries], 1e290) / self._units

        declared = {name: attrs.evolve(own, std=np.inf) if name in _OWN else own for name, own in told.declared.items()}
        self._scene = Parameters(declared)
        self._columns = (np.cumsum(self._scene.free) - 1)[self._entries]
        self.links = list(np.ndindex(setup.bs_count, setup.ue_count, setup.ris_count))
        self._devices = np.vstack([told.index("ue_positions"), told.index("ris_positions")])
        self._map = LinkMap(setup, self.links)

    @property
    def has_clock_model(self) -> bool:
        return bool(len(self._clock_densities))

    def _told(self, told: Parameters) -> tuple[Array, Array]:
        units = self._units[: len(self._own)]
        return told.mean[self._own] / units, told.std[self._own] / units

    def state_of(self, scene: Array) -> Array:
        """(n,) for a `Scene.vector`, at rest. NaN stays NaN."""
        vector, state = self._scene.mean.copy(), np.zeros(self.size)
        vector[: len(scene)] = scene
        state[self.scene] = vector[self._entries] / self._units
        return state

    def scene_of(self, states: Array) -> Parameters:
        """For states (..., n)."""
        return self._scene.at(self.in_scene(states, self._scene.mean))

    def in_scene(self, values: Array, others: Array | float = 0.0) -> Array:
        """Values (..., n) in the order and units of `setup.parameters.vector`, with `others` for what is known."""
        vectors = np.full((*values.shape[:-1], len(self._scene.mean)), others)
        vectors[..., self._entries] = values[..., self.scene] * self._units
        return vectors

    def prior(self, start: Array) -> Array:
        """The belief before any capture. Of what nobody was told, it is vague about a `start` (n,)."""
        told, stds = self.setup.parameters, np.full(self.size, _UNKNOWN)
        stds[self.rates], stds[self.velocities], stds[self.scene.stop :] = (
            _FASTEST_CLOCK,
            _FASTEST,
            self._first[1][self._surveyed],
        )
        centre = np.zeros(self.size)
        centre[self.scene] = start[self.scene]
        rows = np.column_stack([np.diag(1 / stds), centre / stds])
        if not (surveyed := np.isfinite(told.std[self._standing])).any():
            return rows
        root = np.linalg.inv(told.prior_root[:, np.isfinite(told.std[told.free])])
        root = root[np.searchsorted(np.flatnonzero(told.free & np.isfinite(told.std)), self._standing[surveyed])]
        survey, columns = np.zeros((surveyed.sum(), self.size + 1)), self.own.stop + np.flatnonzero(surveyed)
        survey[:, columns] = np.linalg.inv(np.linalg.cholesky(root @ root.T))
        means = start[columns] + wrap(told.mean[self._standing[surveyed]] - start[columns], self.periods[columns])
        survey[:, -1] = survey[:, columns] @ means
        return belief_from(np.vstack([rows, survey]))

    def transitions(self, intervals: Array, densities: Array, jumps: Array | float = 0.0) -> Array:
        """(T, rows, d + n) for a nearly constant velocity. The first rows are the M moving entries', then their rates'.

        Args:
            intervals: (T,) in s.
            densities: (T or 1, 3U) of the white acceleration on each coordinate, in m²/s³.
            jumps: (T, 1) a variance in m² that adds to each coordinate's.
        """
        count, moving, changing = len(intervals), self.rates.stop, self.own.stop
        every = np.empty((count, moving))
        every[:, self.velocities], every[:, self.velocities.stop :] = densities, self._clock_densities
        noise = every[..., None, None] * np.moveaxis(white_acceleration(intervals), -1, 0)[
            :, None
        ] + _EXACT**2 * np.eye(2)
        noise[:, self.velocities, 0, 0] += jumps
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        rows, rates = np.zeros((count, changing, changing + self.size)), np.arange(moving)
        for part, (on_value, on_rate) in enumerate(whitening.transpose(2, 3, 0, 1)):
            own = part * moving + rates
            rows[:, own, changing + moving + rates], rows[:, own, changing + rates] = on_value, on_rate
            rows[:, own, moving + rates], rows[:, own, rates] = -on_value, -on_rate - on_value * intervals[:, None]
        anew = np.arange(2 * moving, changing)
        rows[:, anew, changing + anew] = 1 / _UNKNOWN
        return rows

    def moved(self, state: Array, interval: float) -> Array:
        """The state that is expected so many seconds later."""
        later = state.copy()
        later[self.rates.stop : 2 * self.rates.stop] += interval * state[self.rates]
        return later

    def blank(self, told: Parameters, size: int = Channel.TWO_PATHS.stop) -> Reading:
        """The reading of a capture without any link, for `size` channel parameters."""
        shape = len(self.links), size
        periods = np.tile(CURVED_PERIODS[:size], (len(self.links), 1))
        return Reading(np.zeros(shape), np.zeros((*shape, size)), periods, *self._told(told))

    def geometry(self, states: Array, size: int) -> LinkGeometry:
        """The first `size` channel parameters (..., L, m), with their derivatives (..., L, m, n) by the state."""
        values, slopes, facing = self._map.geometry(self.scene_of(states), curved=size >= Channel.CURVED_SIZE)
        jacobian = np.zeros((*values.shape[:-1], size, self.size))
        jacobian[..., self.scene] = slopes[..., :size, self._columns] * self._units
        return LinkGeometry(values[..., :size], jacobian, facing)

    def linearised(self, states: Array, readings: Sequence[Reading]) -> tuple[Array, Array]:
        """At states (T, n): measured less implied values (T, rows) in stds, and the latter's derivatives (T, rows, n).

        The rows are the links', and then those of what the captures were told.
        """
        size = max(own.vectors.shape[1] for own in readings)
        vectors, roots, periods, told, stds = map(
            np.array, zip(*(_widened(own, size) for own in readings), strict=True)
        )
        implied, slopes, _ = self.geometry(states, size)
        residual = (roots @ wrap(vectors - implied, periods)[..., None]).reshape(len(states), -1)
        jacobian = (roots @ slopes).reshape(len(states), -1, self.size)
        if np.isinf(stds).all():
            return residual, jacobian
        of_told, by_told = self.told_rows(states, told, stds)
        return np.hstack([residual, of_told]), np.hstack([jacobian, by_told])

    def spread_pulls(self, states: Array, readings: Sequence[Reading], covariances: Array) -> Array:
        """(T, n) the gradient of `−½ tr(P JᵀJ)`, for the links' derivatives J at states with `covariances` P.

        The likeliest walk is too near the arrays, as a smaller walk needs less acceleration to give the same angles.
        Averaging over all walks adds `−½ log det` of their information, with this gradient, which takes that bias away.
        """
        size = max(own.vectors.shape[1] for own in readings)
        roots, slopes = np.array([_widened(own, size).roots for own in readings]), self.geometry(states, size).jacobian
        weights, pulls = roots.mT @ (roots @ slopes @ covariances[:, None]), np.zeros(states.shape)
        for entry in np.r_[self.positions, self.own.stop : self.scene.stop]:
            moved = self.geometry(states + _EXACT * np.eye(self.size)[entry], size).jacobian
            pulls[:, entry] = (weights * (slopes - moved)).sum((1, 2, 3)) / _EXACT
        return pulls

    def told_rows(self, states: Array, told: Array, stds: Array) -> tuple[Array, Array]:
        """As `linearised`, for what T captures are told of their own parameters."""
        sums, own = np.zeros((*told.shape, self.size)), np.arange(told.shape[1])
        sums[:, own, self.own.start + own] = 1
        is_repeated = ((told == self._first[0]) & (stds == self._first[1]))[:, self._surveyed]
        sums[:, self._surveyed, np.arange(self.scene.stop, self.size)] = is_repeated
        weights = 1 / np.maximum(stds, _EXACT)
        weights[:, self._surveyed] = np.where(is_repeated, 1 / _EXACT, weights[:, self._surveyed])
        return wrap(told - np.vecdot(sums, states[:, None]), self.periods[self.own]) * weights, sums * weights[
            ..., None
        ]

    def information_rows(self, root: Array) -> Array:
        """(rows, n) for a root (rows, all entries) of the information on `setup.parameters.vector`."""
        rows = np.zeros((len(root), self.size))
        rows[:, self.scene] = root[:, self._entries] * self._units
        return rows

    def is_lost(self, covariance: Array) -> Array:
        """(..., n) marks the entries that have no value."""
        return covariance.diagonal(axis1=-2, axis2=-1) > _LOST**2

    def outside(self, state: Array, covariance: Array) -> float:
        """The nats by which the device that is furthest outside the room, in its stds, is unlikely to be inside."""
        if (room := self.setup.room) is None:
            return 0.0
        places, variances = self.in_scene(np.array([state, covariance.diagonal()]))[:, self._devices]
        is_free = self._scene.free[self._devices]
        return float(((places - places.clip(*room)) ** 2 / np.where(is_free, variances, np.inf)).max() / 2)

    def solution(self, state: Array, covariance: Array) -> Solution | None:
        """With NaN for the entries that are lost. None if every UE is."""
        lost, size = self.is_lost(covariance), len(self.setup.priors)
        if (lost_ues := lost[self.positions].reshape(-1, 3).sum(1) > 0).all():
            return None
        vector, whole = in_usual_ranges(self.scene_of(state)), np.zeros((len(self._scene.mean),) * 2)
        whole[np.ix_(self._entries, self._entries)] = covariance[self.scene, self.scene] * np.outer(*[self._units] * 2)
        missing = self._entries[lost[self.scene]]
        vector[missing] = whole[missing] = whole[:, missing] = np.nan
        by_ue = covariance[self.velocities, self.velocities].reshape(len(lost_ues), 3, len(lost_ues), 3)
        return Solution.from_vector(
            vector[:size],
            ris_count=self.setup.ris_count,
            covariance=whole[:size, :size],
            ue_velocities=np.where(lost_ues[:, None], np.nan, state[self.velocities].reshape(-1, 3)),
            ue_velocity_covariances=np.einsum("uiuj->uij", by_ue),
            **heading_fields(self._scene.at(vector), whole),
        )


def _widened(reading: Reading, size: int) -> Reading:
    if not (lacking := size - reading.vectors.shape[1]):
        return reading
    return reading._replace(
        vectors=np.pad(reading.vectors, [(0, 0), (0, lacking)]),
        roots=np.pad(reading.roots, [(0, 0), (0, lacking), (0, lacking)]),
        periods=np.pad(reading.periods, [(0, 0), (0, lacking)], constant_values=1),
    )
