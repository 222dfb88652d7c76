"""The errors of one fix against the truth, as one row of numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.bounds import CHANNEL_QUANTITIES, LOCATION_QUANTITIES, QUANTITIES
from ..model.estimates import LinkEstimate
from ..model.fields import Array
from ..model.fix import Fix
from ..model.geometry import angle_between, azimuth_elevation, rotation_matrix, wrap
from ..model.layout import Channel
from ..model.scene import Scene, Solution
from ..model.setup import Setup
from ..toolkit.scene.succession import lobes_between

_FIX_COLUMNS = (
    "ue_orientation_std_deg",
    "seconds",
    "ue_position_std_m",
    "ris_position_std_m",
    "alternatives",
    "nearest_ue_position_m",
    "replaced",
    "estimator_error_lobes",
    "cut_short",
)
GUESSED = ("ue_position_m", "ris_position_m")
"""The quantities for which a trial without an answer can be given a guess."""
_AT_BS = np.array([np.r_[Channel.DIRECT_COSINES], np.r_[Channel.REFLECTED_COSINES]])
_NONE = np.r_[Channel.TWO_PATHS] * np.nan


def score_columns(stages: int) -> list[str]:
    """For a pipeline of this many stages, the localizer included."""
    columns = [f"error_{quantity}" for quantity in QUANTITIES]
    columns += [*_FIX_COLUMNS, *(f"{kind}_error_{quantity}" for kind in ("guess", "clipped") for quantity in GUESSED)]
    columns += [f"stage{stage}_seconds" for stage in range(stages)]
    columns += [f"stage{stage}_replaced" for stage in range(1, stages)]
    return columns + [f"stage{stage}_error_{name}" for stage in range(stages - 1) for name in CHANNEL_QUANTITIES]


class Truth:
    """Scores fixes in one scenario. Several devices or links give the RMS of their errors; no answer gives NaN.

    Args:
        heard: (B, U, 1 + R) whether each link has its direct path and each RIS's, if that is known.
    """

    def __init__(self, scene: Scene, setup: Setup, heard: Array | None = None) -> None:
        self.scene, self._setup = scene, setup
        self._heard = None if heard is None else _entries_of(*np.concatenate(heard).T[:2]).T
        self._rotation = rotation_matrix(scene.ris_orientations)
        self._delay_periods = setup.periods[:, Channel.DIRECT_DELAY]
        self._periods = np.tile(setup.periods, (setup.bs_count, 1))
        self._parameters = np.concatenate(scene.links(setup).parameters[..., Channel.TWO_PATHS])
        self._unmeasurable = np.where(setup.measurable, 0, np.nan)
        self._as_angles = azimuth_elevation if setup.bs_array.is_flat else np.asarray
        self._angles = self._as_angles(self._parameters[:, _AT_BS])

    @property
    def guess_errors(self) -> list[float]:
        """In the `GUESSED` quantities, the RMS error of a place that is drawn in the room. NaN without a room."""
        if (room := self._setup.room) is None:
            return [math.nan] * len(GUESSED)
        spread = (np.ptp(room, axis=0) ** 2).sum() / 12
        return [
            math.sqrt(3 * _rms(places - room.mean(0)) ** 2 + spread)
            for places in (self.scene.ue_positions, self.scene.ris_positions)
        ]

    def _clipped_errors(self, fix: Fix) -> list[float]:
        """Those with each answer moved to its nearest point in the room, which is widened to hold the truth."""
        if fix.solution is None:
            return [math.nan] * len(GUESSED)
        low, high = (-np.inf, np.inf) if self._setup.room is None else self._setup.room
        pairs = (fix.ue_positions, self.scene.ue_positions), (fix.ris_positions, self.scene.ris_positions)
        return [
            math.sqrt(3) * _rms(np.clip(found, np.minimum(low, true), np.maximum(high, true)) - true)
            for found, true in pairs
        ]

    def score(self, fix: Fix) -> list[float]:
        """In the order of `score_columns`."""
        channel = self._channel_errors([*(stage.estimates for stage in fix.stages[:-1]), fix.estimates])
        location, stated = [math.nan] * len(LOCATION_QUANTITIES), [math.nan] * 4
        if fix.solution is not None:
            location, stds = self._location_errors(fix.solution), fix.solution.ue_position_std
            stated = [
                math.nan if stds is None else _rms(stds),
                math.nan if stds is None else _rms(fix.ris_position_stds),
                len(fix.alternatives),
                min([location[0], *map(self._ue_error, fix.alternatives)]),
            ]
        seconds = [stage.seconds for stage in fix.stages]
        replaced = [float(stage.replaced) for stage in fix.stages[1:]]
        credit = max(replaced, default=0.0), self._estimator_error(fix.stages[0].estimates)
        whole = [sum(seconds), *stated, *credit, float(fix.cut_short), *self.guess_errors, *self._clipped_errors(fix)]
        return [*location, *channel[-1], *self._heading(fix), *whole, *seconds, *replaced, *channel[:-1].ravel()]

    def _heading(self, fix: Fix) -> list[float]:
        """The error of the UEs' orientations and their stated std, in degrees."""
        found, true, stds = fix.ue_orientations, self.scene.ue_orientations, fix.ue_orientation_std
        if found is None or true is None:
            return [math.nan] * 2
        error = _rms(angle_between(rotation_matrix(found), rotation_matrix(true)))
        return [math.degrees(error), math.nan if stds is None else math.degrees(_rms(stds))]

    def _estimator_error(self, estimates: Sequence[LinkEstimate]) -> float:
        """In main lobes: of the parameter that is furthest off, in the candidate that is nearest, on the worst link.

        A blocked path does not count, and one that is there but was missed is infinitely far off.
        """
        errors = []
        for index, link in enumerate(estimates):
            if link.candidates:
                vectors = np.array([candidate.vector[Channel.TWO_PATHS] for candidate in link.candidates])
                lobes = lobes_between(self._setup, link.ue_index, vectors, self._parameters[index])
                lobes[:, _AT_BS] *= link.candidates[0].has_directions
                found = np.array(
                    [_entries_of(candidate.direct_found, candidate.reflected_found) for candidate in link.candidates]
                )
                is_there = found if self._heard is None else self._heard[index]
                errors.append(float(np.fmax.reduce(np.where(is_there, np.where(found, lobes, np.inf), 0), 1).min()))
        return max(errors, default=math.nan)

    def _ue_error(self, solution: Solution) -> float:
        return math.sqrt(3) * _rms(solution.ue_positions - self.scene.ue_positions)

    def _location_errors(self, solution: Solution) -> list[float]:
        *_, yaws = (solution.ris_orientations - self.scene.ris_orientations).T
        return [
            self._ue_error(solution),
            math.sqrt(3) * _rms(solution.ris_positions - self.scene.ris_positions),
            math.degrees(_rms(wrap(yaws, math.tau))),
            math.degrees(_rms(angle_between(rotation_matrix(solution.ris_orientations), self._rotation))),
            _rms(wrap(solution.clock_biases - self.scene.clock_biases, self._delay_periods)),
        ]

    def _channel_errors(self, stages: Sequence[Sequence[LinkEstimate]]) -> np.ndarray:
        """(stages, 5) of each link's first candidate, taken at its copy nearest to the truth."""
        none = [_NONE] * len(self._parameters)
        vectors = np.array([[_stated(link) for link in estimates] or none for estimates in stages])
        offsets = wrap(vectors - self._parameters, self._periods) + self._unmeasurable
        if self._heard is not None:
            offsets[:, ~self._heard] = np.nan
        angles = self._as_angles((self._parameters + offsets)[..., _AT_BS]) - self._angles
        squares = [(np.degrees(angles) ** 2).sum(-1), offsets[..., Channel.DELAYS] ** 2]
        squares.append((offsets[..., Channel.RIS_COSINES] ** 2).sum(-1, keepdims=True))
        return np.sqrt(np.concatenate(squares, -1).mean(1))


def _entries_of(direct: Any, reflected: Any) -> Array:
    """(8, ...) each of the two paths' values, repeated for that path's channel parameters."""
    return np.repeat([direct, reflected], [len(np.r_[Channel.DIRECT]), len(np.r_[Channel.REFLECTED])], 0)


def _stated(link: LinkEstimate) -> Array:
    """(8,) of the first candidate, with NaN for what it does not give."""
    if not link.candidates:
        return _NONE
    best = link.candidates[0]
    vector = np.where(_entries_of(best.direct_found, best.reflected_found), best.vector[Channel.TWO_PATHS], np.nan)
    vector[_AT_BS] *= 1 if best.has_directions else np.nan
    return vector


def _rms(values: np.ndarray) -> float:
    return math.hypot(*values.flat) / math.sqrt(values.size)
