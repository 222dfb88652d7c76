"""The errors of one fix against the truth, as one row of numbers."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.bounds import CHANNEL_QUANTITIES, LOCATION_QUANTITIES
from ..model.estimates import LinkEstimate
from ..model.fix import Fix
from ..model.geometry import azimuth_elevation, rotation_matrix, wrap
from ..model.layout import Channel
from ..model.scene import Scene, Solution
from ..model.setup import Setup
from ..toolkit.stages.succession import lobes_between

_FIX_COLUMNS = (
    "seconds",
    "ue_position_std_m",
    "ris_position_std_m",
    "alternatives",
    "nearest_ue_position_m",
    "replaced",
    "estimator_error_lobes",
)
_AT_BS = np.array([np.r_[Channel.DIRECT_COSINES], np.r_[Channel.REFLECTED_COSINES]])
_NONE = np.r_[Channel.TWO_PATHS] * np.nan


def score_columns(stages: int) -> list[str]:
    """For a pipeline of this many stages, the localizer included."""
    columns = [f"error_{quantity}" for quantity in LOCATION_QUANTITIES + CHANNEL_QUANTITIES]
    columns += _FIX_COLUMNS
    columns += [f"stage{stage}_seconds" for stage in range(stages)]
    columns += [f"stage{stage}_replaced" for stage in range(1, stages)]
    return columns + [f"stage{stage}_error_{name}" for stage in range(stages - 1) for name in CHANNEL_QUANTITIES]


class Truth:
    """Scores fixes in one scenario. Several devices or links give the RMS of their errors; no answer gives NaN."""

    def __init__(self, scene: Scene, setup: Setup) -> None:
        self.scene, self._setup = scene, setup
        self._rotation = rotation_matrix(scene.ris_orientations)
        self._delay_periods = setup.periods[:, Channel.DIRECT_DELAY]
        self._periods = np.tile(setup.periods, (setup.bs_count, 1))
        self._parameters = np.concatenate(scene.links(setup).parameters[..., Channel.TWO_PATHS])
        self._unmeasurable = np.where(setup.measurable, 0, np.nan)
        self._angles = azimuth_elevation(self._parameters[:, _AT_BS])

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
        credit = max(replaced), self._estimator_error(fix.stages[0].estimates)
        return [*location, *channel[-1], sum(seconds), *stated, *credit, *seconds, *replaced, *channel[:-1].ravel()]

    def _estimator_error(self, estimates: Sequence[LinkEstimate]) -> float:
        """In main lobes: of the parameter that is furthest off, in the candidate that is nearest, on the worst link."""
        errors = [
            lobes_between(
                self._setup, link.ue_index, np.array([own.vector[Channel.TWO_PATHS] for own in link.candidates]), truth
            )
            for link, truth in zip(estimates, self._parameters, strict=True)
            if link.candidates
        ]
        return max((float(np.fmax.reduce(own, 1).min()) for own in errors), default=math.nan)

    def _ue_error(self, solution: Solution) -> float:
        return math.sqrt(3) * _rms(solution.ue_positions - self.scene.ue_positions)

    def _location_errors(self, solution: Solution) -> list[float]:
        chords = np.linalg.norm(rotation_matrix(solution.ris_orientations) - self._rotation, axis=(1, 2))
        *_, yaws = (solution.ris_orientations - self.scene.ris_orientations).T
        return [
            self._ue_error(solution),
            math.sqrt(3) * _rms(solution.ris_positions - self.scene.ris_positions),
            math.degrees(_rms(wrap(yaws, math.tau))),
            math.degrees(_rms(2 * np.arcsin(np.minimum(chords / math.sqrt(8), 1)))),
            _rms(wrap(solution.clock_biases - self.scene.clock_biases, self._delay_periods)),
        ]

    def _channel_errors(self, stages: Sequence[Sequence[LinkEstimate]]) -> np.ndarray:
        """(stages, 5) of each link's first candidate, taken at its copy nearest to the truth."""
        vectors = np.array(
            [[link.candidates[0].vector[Channel.TWO_PATHS] if link.candidates else _NONE for link in s] for s in stages]
        )
        offsets = wrap(vectors - self._parameters, self._periods) + self._unmeasurable
        angles = azimuth_elevation((self._parameters + offsets)[..., _AT_BS]) - self._angles
        squares = [(np.degrees(angles) ** 2).sum(-1), offsets[..., Channel.DELAYS] ** 2]
        squares.append((offsets[..., Channel.RIS_COSINES] ** 2).sum(-1, keepdims=True))
        return np.sqrt(np.concatenate(squares, -1).mean(1))


def _rms(values: np.ndarray) -> float:
    return math.hypot(*values.flat) / math.sqrt(values.size)
