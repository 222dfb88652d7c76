"""A track's state: how it holds the scene, and how it moves from capture to capture."""

import copy
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from ...model.features import with_features
from ...model.fields import Array
from ...model.geometry import SPEED_OF_LIGHT, wrap
from ...model.kinematics import white_acceleration
from ...model.layout import Seen
from ...model.parameters import Parameters
from ...model.routes import SCATTERERS, WALLS, Route, Routes, Stop
from ...model.scene import Solution
from ...model.setup import Setup
from ..algebra import pick
from ..scene.solutions import solution_of, stated_features
from .chain import belief_from

_OWN = ("ue_positions", "clock_biases", "ue_orientations", "channel_scatter")
"""The parameters of which each capture has values of its own."""
EXACT, _UNKNOWN = 1e-6, 1e5
"""In m or rad: the stds that stand for a value which is known exactly, and for one of which nothing is known."""
_LOST = 100.0
"""In m or rad: an entry with a larger std has no value."""
_FASTEST, _FASTEST_CLOCK = 15.0, 1e-4 * SPEED_OF_LIGHT
"""In m/s: the stds of a UE's first velocity along each axis, and of the rate of its clock's bias."""


class StateSpace:
    """The state holds, in m and rad: the rates of what moves; the UEs' positions, biases and angles; all that stands.

    What stands are the unknown parts of the RISs' and the BSs' poses, and the map. A told value with a std that is the
    same in all captures, such as a height, has the same error in all of them. So those errors stand too. The
    orientation of a UE's array is found anew in each capture.

    Args:
        clock_noise: The density of a white acceleration on each clock's bias in s²/s³. With None, each capture has a
            bias of its own.
    """

    def __init__(self, setup: Setup, clock_noise: float | None = None) -> None:
        self.setup, told = setup, setup.parameters
        positions, biases, headings, scatter = (
            told.index(name).ravel() if name in told else np.zeros(0, int) for name in _OWN
        )
        self._own = np.concatenate([positions, biases, headings, scatter[told.free[scatter]]])
        self._standing = np.setdiff1d(np.flatnonzero(told.free), self._own)
        self.entries = np.concatenate([self._own, self._standing])
        """The entries of `scene` that the state holds."""
        self.units = np.where(np.isin(self.entries, biases), 1 / SPEED_OF_LIGHT, 1.0)
        self._clock_densities = (
            np.zeros(0) if clock_noise is None else np.full(len(biases), clock_noise * SPEED_OF_LIGHT**2)
        )
        self._first = self.told(told)
        self._surveyed = np.flatnonzero(~np.isin(self._own, scatter) & (self._first[1] > 0) & (self._first[1] < np.inf))
        moving = len(positions) + len(self._clock_densities)
        self.velocities, self.rates = slice(len(positions)), slice(moving)
        self.positions = slice(moving, moving + len(positions))
        self.biases = slice(self.positions.stop, self.positions.stop + len(biases))
        self.own, self.slots = slice(moving, moving + len(self._own)), moving + np.arange(len(self.entries))
        """`slots` are where the `entries` stand in the state."""
        self._errors = self.slots[-1] + 1 + np.arange(len(self._surveyed))
        self.size = self.told_size = int(self.slots[-1]) + 1 + len(self._surveyed)
        """`told_size` is that without the walls and scatterers that the track has learnt."""
        self.periods = np.full(self.size, 1e300)
        self.periods[self.slots] = np.minimum(told.period[self.entries], 1e290) / self.units
        stds = np.where(np.isin(np.arange(len(told.std)), self.entries), np.inf, 0)
        self.scene = Parameters(
            {name: attrs.evolve(parameter, std=told.part(name, stds)) for name, parameter in told.declared.items()}
        )
        """The scene's parameters, with all that the state holds free and without a prior."""
        devices = np.ndindex(setup.bs_count, setup.ue_count, 1 + setup.face_count * bool(setup.ris_count))
        self.routes = [Route(bs, ue, ris - 1) for bs, ue, ris in devices if ris or not setup.monostatic]
        self._straight = Routes(setup, self.scene, self.routes)

    @property
    def has_clock_model(self) -> bool:
        """Whether the clock biases go on from one capture to the next."""
        return bool(len(self._clock_densities))

    def with_feature(self, kind: str, value: Array) -> tuple["StateSpace", Array]:
        """With one more wall (4,) or scatterer (3,) at the state's end, and the values of those new entries."""
        larger, scene = copy.copy(self), with_features(self.scene, **{kind: [value]}, planar=self.setup.planar)
        row = scene.index(kind)[-1]
        new = row[scene.free[row]]
        larger.scene, larger.size = scene, self.size + len(new)
        larger.entries = np.append(self.entries + len(row) * (self.entries >= row[0]), new)
        larger.slots, larger.units = (
            np.append(self.slots, np.arange(self.size, larger.size)),
            np.append(self.units, np.ones(len(new))),
        )
        larger.periods, larger._straight = (
            np.append(self.periods, np.full(len(new), 1e300)),
            Routes(self.setup, scene, self.routes),
        )
        return larger, scene.vector[new]

    def told(self, told: Parameters) -> tuple[Array, Array]:
        """(own entries,) twice: what a capture is told of its own parameters, and the stds, in the state's units."""
        units = self.units[: len(self._own)]
        return told.mean[self._own] / units, told.std[self._own] / units

    def state_of(self, scene: Array) -> Array:
        """(n,) for the first entries of a scene's vector, at rest. NaN stays NaN."""
        vector, state = self.scene.mean.copy(), np.zeros(self.size)
        vector[: len(scene)] = scene
        state[self.slots] = vector[self.entries] / self.units
        return state

    def scene_of(self, states: Array) -> Parameters:
        """For states (..., n)."""
        return self.scene.at(self.in_scene(states, self.scene.mean))

    def in_scene(self, values: Array, others: Array | float = 0.0) -> Array:
        """Values (..., n) in the order and units of the scene's vector, with `others` for what is known."""
        vectors = np.full((*values.shape[:-1], len(self.scene.mean)), others)
        vectors[..., self.entries] = values[..., self.slots] * self.units
        return vectors

    def scene_covariance(self, covariance: Array) -> Array:
        """That of the scene's vector, from the state's."""
        whole = np.zeros((len(self.scene.mean),) * 2)
        whole[np.ix_(self.entries, self.entries)] = pick(covariance, self.slots) * np.outer(self.units, self.units)
        return whole

    def by_state(self, slopes: Array) -> Array:
        """(..., n) from derivatives (..., free entries of `scene`)."""
        jacobian = np.zeros((*slopes.shape[:-1], self.size))
        jacobian[..., self.slots] = slopes[..., (np.cumsum(self.scene.free) - 1)[self.entries]] * self.units
        return jacobian

    def straight(self, states: Array, entries: Array, *, slopes: bool = True) -> tuple[Array, Array]:
        """For states (T, n): some `entries` (T, m) of all `routes`' values in a row, and their slopes (T, m, n)."""
        rolls = (
            bool(np.isin(entries % Seen.SIZE, (Seen.ROLL, Seen.INCOMING_ROLL)).any())
            if (entries % Seen.SIZE > Seen.PLANE.stop).any()
            else False
        )
        values, jacobian, _ = self._straight.measure(self.scene_of(states), slopes=slopes, rolls=rolls)
        chosen = np.arange(len(states))[:, None], *np.divmod(entries, Seen.SIZE)
        return values[chosen], self.by_state(jacobian[chosen]) if slopes else jacobian

    def prior(self, start: Array) -> Array:
        """The belief before any capture. Of what nobody was told, it is vague about a `start` (n,)."""
        told, stds, centre = self.setup.parameters, np.full(self.size, _UNKNOWN), np.zeros(self.size)
        stds[self.rates], stds[self.velocities], stds[self._errors] = (
            _FASTEST_CLOCK,
            _FASTEST,
            self._first[1][self._surveyed],
        )
        centre[self.slots] = start[self.slots]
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

    def widened(self, belief: Array, values: Array, information: Array) -> Array:
        """A belief on fewer entries, with one on the m last ones: their `values`, with this `information` (m, m)."""
        size, larger = len(belief), np.zeros((self.size, self.size + 1))
        larger[:size, :size], larger[:size, -1] = belief[:, :-1], belief[:, -1]
        larger[size:, size:] = np.linalg.cholesky(information).T @ np.column_stack([np.eye(len(values)), values])
        return larger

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
        noise = every[..., None, None] * np.moveaxis(white_acceleration(intervals), -1, 0)[:, None] + EXACT**2 * np.eye(
            2
        )
        noise[:, self.velocities, 0, 0] += jumps
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        rows, rates = np.zeros((count, changing, changing + self.size)), np.arange(moving)
        for part, (on_value, on_rate) in enumerate(whitening.transpose(2, 3, 0, 1)):
            entries = part * moving + rates
            rows[:, entries, changing + moving + rates], rows[:, entries, changing + rates] = on_value, on_rate
            rows[:, entries, moving + rates], rows[:, entries, rates] = (
                -on_value,
                -on_rate - on_value * intervals[:, None],
            )
        anew = np.arange(2 * moving, changing)
        rows[:, anew, changing + anew] = 1 / _UNKNOWN
        return rows

    def moved(self, state: Array, interval: float) -> Array:
        """The state that is expected so many seconds later."""
        later = state.copy()
        later[self.rates.stop : 2 * self.rates.stop] += interval * state[self.rates]
        return later

    def told_rows(self, states: Array, told: Array, stds: Array) -> tuple[Array, Array]:
        """For what T captures are told: the residuals (T, own entries) in stds, and the derivatives by the state."""
        sums, coordinates = np.zeros((*told.shape, self.size)), np.arange(told.shape[1])
        sums[:, coordinates, self.own.start + coordinates] = 1
        is_repeated = ((told == self._first[0]) & (stds == self._first[1]))[:, self._surveyed]
        sums[:, self._surveyed, self._errors] = is_repeated
        weights = 1 / np.maximum(stds, EXACT)
        weights[:, self._surveyed] = np.where(is_repeated, 1 / EXACT, weights[:, self._surveyed])
        misses = wrap(told - np.vecdot(sums, states[:, None]), self.periods[self.own])
        return misses * weights, sums * weights[..., None]

    def is_lost(self, covariance: Array) -> Array:
        """(..., n) marks the entries that have no value."""
        return covariance.diagonal(axis1=-2, axis2=-1) > _LOST**2

    def solution(self, state: Array, covariance: Array, stops: Collection[Stop] = (), **fields: Any) -> Solution | None:
        """With these walls and scatterers, and NaN for the entries that are lost. None if every UE is."""
        lost, scene, whole = self.is_lost(covariance), self.scene_of(state), self.scene_covariance(covariance)
        lost_ues = np.asarray(lost[self.positions].reshape(-1, 3).any(1))
        if lost_ues.all():
            return None
        if stops:
            rows = ([stop.row for stop in sorted(stops) if stop.kind == kind] for kind in (WALLS, SCATTERERS))
            fields |= stated_features(scene, whole, *rows)
        by_ue = covariance[self.velocities, self.velocities].reshape(len(lost_ues), 3, len(lost_ues), 3)
        fields["ue_velocities"] = np.where(lost_ues[:, None], np.nan, state[self.velocities].reshape(-1, 3))
        fields["ue_velocity_covariances"] = np.einsum("uiuj->uij", by_ue)
        return solution_of(self.setup, scene, whole, self.in_scene(lost) > 0, **fields)
