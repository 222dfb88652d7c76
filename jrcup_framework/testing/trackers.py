"""The check of a tracker."""

from operator import length_hint
from typing import Any

import attrs
import numpy as np

from ..model.fix import Fix
from ..simulation.recording import record
from ..simulation.scenario import Scenario
from ..toolkit.tracking.observation import Observation
from ..tracking import Observer, tracked
from .shared import check_matrix, require, well_behaved

_TRACKED_SNR_DB = 80.0
"""Without any noise, a plain Kalman filter's covariance would be singular."""


def check_tracker(tracker: Any, scenario: Scenario, tolerance: float) -> None:
    scenario = scenario.replace(snr_db=_TRACKED_SNR_DB)
    if scenario.trajectory is None:
        velocities = np.broadcast_to([0.4, -0.3, 0], scenario.ue_positions.shape)
        scenario = scenario.replace(ue_velocities=velocities, trajectory={"captures": 12})
    moments = list(record(scenario, 0))
    observations = list(map(Observer("auto"), (moment.capture for moment in moments)))
    # One capture is lost, and none comes in its place at the next time.
    lost = attrs.evolve(observations[len(moments) // 2], links=(), fix=Fix.failed("the capture is lost"))
    observations[len(moments) // 2 : len(moments) // 2 + 2] = [lost]
    fixes = well_behaved(_Whole(tracker), "track", lambda: (observations,))
    for fix in fixes:
        check_matrix(fix.covariance, "covariance")
    require(fixes[-1].solution is not None, f"it ends without a position: {fixes[-1].reason}")
    error = np.linalg.norm(fixes[-1].ue_positions - moments[-1].truth.ue_positions, axis=1).max()
    require(error <= tolerance, f"on nearly noiseless data it ends {error:.3g} m off, over {tolerance:g}")
    for count, _ in enumerate(tracker.track(unread := iter(observations)) if tracker.is_causal else (), 1):
        require(length_hint(unread) == len(observations) - count, "it reads ahead, so is_causal must be False")


@attrs.frozen
class _Whole:
    """A tracker whose fixes come as one list, without the pipeline's times."""

    tracker: Any

    def track(self, observations: list[Observation]) -> list[Fix]:
        return [attrs.evolve(fix, stages=()) for fix in tracked(self.tracker, observations)]
