"""From a track's state at one capture to a fix, by the verdict that a single fix gets."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from jrcup_framework import Fix, Solution
from jrcup_framework.model import Array
from jrcup_framework.toolkit import Step, doubt_at, verdict

from .branch import Branch

_CONTRADICTED = 3
"""So many trusted fixes in a row that do not fit a track are no accident."""
_TOO_VAGUE = 0.1
"""As a share of the UE's range from the nearest BS or RIS: a std for which the geometry is no longer linear."""
_CAUSES = "the UE may have jumped, time_s may be wrong, or the recording may mix two UEs"
NO_TRACK = "no capture has given a position to start a track from"


class Point(NamedTuple):
    """One branch at one capture."""

    branch: Branch
    step: Step
    state: Array
    covariance: Array

    @property
    def solution(self) -> Solution | None:
        return self.branch.space.solution(self.state, self.covariance, self.branch.stops, blocked=self.step.blocked)


def track_point(points: Sequence[Point], *, is_contradicted: bool, rejected: int, notes: Sequence[str] = ()) -> Fix:
    """The fix for one capture, from the rival branches, of which the best comes first.

    Args:
        is_contradicted: Whether the capture is not where the track expected it, and no later one has decided.
        rejected: How many trusted fixes in a row did not fit.
    """
    (best, *others), (branch, step, state, covariance) = (point.solution for point in points), points[0]
    if best is None:
        return verdict(None, doubts=["every UE has been lost for too long; wait until one is heard again", step.note])
    space, doubts = branch.space, []
    if not branch.is_confirmed:
        doubts.append("too few captures bear out the track, and none has a fix to trust; wait for more captures")
    if rejected >= _CONTRADICTED:
        doubts.append(
            f"{rejected} trusted fixes in a row contradict the track; if the RIS was moved, start a new track"
        )
    elif is_contradicted:
        doubts.append(f"this capture contradicts the track, and no later one has decided; {_CAUSES}")
    doubts += [f"no position for UE {ue}" for ue in np.flatnonzero(np.isnan(best.ue_positions).any(1))]
    scene = space.scene_of(state)
    anchors = scene["ris_positions" if space.setup.monostatic else "bs_positions"]
    if (best.ue_position_std > _TOO_VAGUE * np.linalg.norm(best.ue_positions[:, None] - anchors, axis=-1).min(1)).any():
        doubts.append("the position is so uncertain that its stated uncertainty is rough; wait for more captures")
    doubts = doubts or [
        doubt_at(space.setup, step.links, scene, space.scene_covariance(covariance), is_linear=step.trusted)
    ]
    fix = verdict(best, list(filter(None, others)), doubts, [step.note, *notes])
    return fix if branch.noise.is_given else attrs.evolve(fix, process_noise=branch.noise.density)
