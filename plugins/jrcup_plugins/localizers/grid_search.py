"""The paper's Algorithm 2."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import (
    NO_PATH,
    SPEED_OF_LIGHT,
    Array,
    Channel,
    LinkScene,
    Triangle,
    array_field,
    number_field,
    rotation_matrix,
    wrap,
)
from jrcup_framework.toolkit import (
    SceneProblem,
    assess_scene,
    link_evidence,
    not_the_triangle,
    too_few_measurements,
    too_many_lobes,
    unknown_tilt,
)

_FARTHEST = 2500.0
"""In m, where the delays have no period to end the search."""
_ROOM_MARGIN = 0.05
"""The search goes this fraction of the room's diagonal beyond its walls, so as not to clip the noise."""


@attrs.frozen
class GridSearch(jf.Localizer):
    """A grid over the RIS's yaw and the clock bias, refined around its best point, for one link.

    Each bias places the UE and the RIS, each yaw then predicts `ϑ`, and the cost is the squared miss. Without
    ranges it covers every yaw with the BS in front and every distance that the room or the delay period
    allows. The position is the search's own; its covariance, alternatives and status are added afterwards.
    """

    refinements: int = number_field(3, whole=True, at_least=0, at_most=30)
    shrink: float = number_field(0.1, above=0, at_most=1)
    """The paper's κ: each refinement's step over the one before."""
    yaw_points: int = number_field(180, whole=True, at_least=3, at_most=4096)
    bias_points: int = number_field(300, whole=True, at_least=3, at_most=4096)
    yaw_range: Array | None = array_field((2,), None, key="yaw_range_deg")
    bias_range: Array | None = array_field((2,), None, key="bias_range_s")

    def __attrs_post_init__(self) -> None:
        for name, limits in (("yaw_range", self.yaw_range), ("bias_range", self.bias_range)):
            if limits is not None and limits[0] > limits[1]:
                raise jf.InputError(f"{name} must be the low end, then the high end")

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup) or not_the_triangle(setup) or unknown_tilt(setup) or too_many_lobes(setup)

    def cost_surface(self, setup: jf.Setup, estimate: jf.ChannelEstimate) -> tuple[Array, Array, Array]:
        """The first grid: yaws in rad, biases in s, and the cost (biases, yaws), infinite where impossible."""
        surface = _Surface(setup, estimate)
        yaws, ranges = self._first_grid(surface)
        return yaws, (surface.triangle.delay - ranges / SPEED_OF_LIGHT), surface.cost(yaws, ranges)

    def localize(self, capture: jf.Capture, estimates: Sequence[jf.LinkEstimate]) -> jf.Fix:
        setup = capture.setup
        surface = _Surface(setup, estimates[0].candidates[0])
        found = self._search(surface)
        if found is None:
            return jf.Fix.failed("no yaw and clock bias in the search range give a possible scene; widen the ranges")
        yaw, ue_range = found
        ue, ris = surface.positions(np.array([ue_range]))
        scene = np.array([*ue[0], *ris[0], *setup.ris_tilt, yaw, surface.triangle.delay - ue_range / SPEED_OF_LIGHT])

        link = link_evidence(capture, attrs.evolve(estimates[0], candidates=estimates[0].candidates[:1]))
        if link is None:
            return jf.Fix.failed(NO_PATH)
        return assess_scene(SceneProblem(setup, [link.first_arrivals]), scene)

    def _first_grid(self, surface: "_Surface") -> tuple[Array, Array]:
        """Yaws, and biases as the UE's distance from the BS."""
        setup, triangle = surface.setup, surface.triangle
        if setup.known_ris_yaw is not None:
            yaws = np.array([setup.known_ris_yaw])
        elif self.yaw_range is not None:
            yaws = np.linspace(self.yaw_range[0], self.yaw_range[1], self.yaw_points)
        else:
            reach = math.pi if setup.ris_tilt[1] else math.pi / 2
            yaws = math.atan2(-triangle.to_ris[1], -triangle.to_ris[0]) + np.linspace(-reach, reach, self.yaw_points)
        if not math.isnan(bias := setup.priors[LinkScene.BIAS]):
            return yaws, np.array([(triangle.delay - bias) * SPEED_OF_LIGHT % surface.period])
        if self.bias_range is not None:
            ranges = (
                triangle.delay - np.linspace(self.bias_range[1], self.bias_range[0], self.bias_points)
            ) * SPEED_OF_LIGHT
            return yaws, ranges - surface.period * math.floor(ranges[-1] / surface.period)
        farthest = min(surface.period, _FARTHEST)
        if surface.room is not None:
            walls = (surface.room - triangle.bs_position) / np.where(triangle.to_ue == 0, 1e-300, triangle.to_ue)
            farthest = max(walls.max(0).min(), 1e-3)
        return yaws, np.linspace(0, farthest, self.bias_points + 1)[1:]

    def _search(self, surface: "_Surface") -> tuple[float, float] | None:
        axes = self._first_grid(surface)
        given = (self.yaw_range, self.bias_range)
        limits = [
            (-np.inf, np.inf) if span is None else (axis[0], axis[-1]) for axis, span in zip(axes, given, strict=True)
        ]
        steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes]
        refinements, slides = self.refinements, 0
        while True:
            cost = surface.cost(*axes)
            row, column = np.unravel_index(cost.argmin(), cost.shape)
            if not np.isfinite(cost[row, column]):
                return None
            best = float(axes[0][column]), float(axes[1][row])
            # The valley is slanted, so a refined window may end before its floor does: slide along it.
            at_edge = any(
                len(axis) > 1 and index in (0, len(axis) - 1) for axis, index in zip(axes, (column, row), strict=True)
            )
            if at_edge and refinements < self.refinements and slides < 10:
                slides += 1
            elif refinements:
                refinements, steps = refinements - 1, [step * self.shrink for step in steps]
            else:
                return best
            yaws, ranges = (
                np.clip(centre + step * (np.arange(len(axis)) - len(axis) // 2), *limit)
                for centre, step, axis, limit in zip(best, steps, axes, limits, strict=True)
            )
            axes = yaws, ranges


class _Surface:
    """The cost `f(yaw, bias)` for one candidate."""

    def __init__(self, setup: jf.Setup, estimate: jf.ChannelEstimate) -> None:
        if setup.corrections is not None:
            estimate = jf.ChannelEstimate.from_vector(estimate.vector[Channel.TWO_PATHS] - setup.corrections.offsets[0])
        self.setup, self._measured = setup, estimate.ris_cosines
        self.period = setup.bands[0].delay_period * SPEED_OF_LIGHT
        to_ue, to_ris = (
            setup.bs_array.vectors([estimate.direct_cosines, estimate.reflected_cosines]) @ setup.bs_rotations[0].T
        )
        excess = (estimate.reflected_delay - estimate.direct_delay) * SPEED_OF_LIGHT % self.period
        self.triangle = Triangle(setup.bs_positions[0], to_ue, to_ris, excess, estimate.direct_delay)
        self.room = setup.room
        if setup.room is not None:
            self.room = setup.room + _ROOM_MARGIN * math.dist(*setup.room) * np.array([[-1], [1]])

    def positions(self, ue_ranges: Array) -> tuple[Array, Array]:
        triangle = self.triangle
        ue = triangle.bs_position + ue_ranges[:, None] * triangle.to_ue
        return ue, triangle.bs_position + triangle.ris_range(np.maximum(ue_ranges, 0))[:, None] * triangle.to_ris

    def cost(self, yaws: Array, ue_ranges: Array) -> Array:
        """(ranges, yaws)"""
        ue, ris = self.positions(ue_ranges)
        to_ue = (ue - ris) / (np.linalg.norm(ue - ris, axis=1, keepdims=True) + 1e-300)
        frames = rotation_matrix(np.stack(np.broadcast_arrays(*self.setup.ris_tilt, yaws), -1))
        departure = -self.triangle.to_ris @ frames
        cost = np.zeros((len(ue_ranges), len(yaws)))
        for axis, measured in enumerate(self._measured, 1):
            miss = to_ue @ frames[:, :, axis].T + (departure[:, axis] - measured)
            cost += wrap(miss, self.setup.ris_array.periods[axis - 1]) ** 2
        allowed = ue_ranges > 0
        if self.room is not None:
            allowed &= ((np.minimum(ue, ris) >= self.room[0]) & (np.maximum(ue, ris) <= self.room[1])).all(1)
        cost[(to_ue @ frames[:, :, 0].T <= 0) | (departure[:, 0] <= 0) | ~allowed[:, None]] = np.inf
        return cost
