"""The posterior Cramér-Rao bound of a simulated recording, after Tichavský, Muravchik and Nehorai (1998)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..errors import InputError
from ..interfaces import BoundCalculator
from ..model.fields import Array
from ..model.kinematics import checked_process_noise
from ..toolkit.information import square_root
from ..toolkit.tracking.chain import Chain, covariance_of
from ..toolkit.tracking.state import StateSpace
from .recording import Moment
from .scenario import Scenario


class TrackBound(NamedTuple):
    """Lower bounds on the RMSE at each of T captures, in m and m/s. Infinite for what the captures leave open."""

    ue_positions: Array
    ue_velocities: Array
    """(T, U)"""
    ris_positions: Array
    """(T, R)"""


@attrs.frozen(eq=False)
class PosteriorBound:
    """What `posterior_bound` returns: the least RMSE that a tracker can reach at each of T captures."""

    times: Array
    """(T,) the captures' times in s."""
    filtered: TrackBound
    """The bounds for a causal tracker. Its `ue_positions` are (T, U) in m."""
    smoothed: TrackBound
    """The bounds for a tracker that uses the whole recording."""
    single: Array
    """(T, U) the bound on the UEs' positions in m from each capture alone. It is infinite for one that is lost."""


def posterior_bound(
    recording: Iterable[Moment], process_noise: Any = None, calculator: str | BoundCalculator = "crlb"
) -> PosteriorBound:
    """The bounds on a tracker that knows the process noise, with each capture's information taken on the true walk.

    Args:
        recording: From `jf.record`. The bounds are in the order of time.
        process_noise: In m²/s³, for x, y and z. By default the trajectory's own, which waypoints do not have.
        calculator: Gives each capture's `Bounds.information`.
    """
    space, times, rows, single = None, list[Any](), [], []
    for moment in recording if isinstance(recording, Iterable) else [recording]:
        if not isinstance(moment, Moment):
            raise InputError(f"posterior_bound needs the moments of jf.record, not a {type(moment).__name__}")
        scenario, trajectory = moment.scenario, moment.scenario.trajectory
        assert trajectory is not None
        if space is None:
            if (process_noise := trajectory.process_noise if process_noise is None else process_noise) is None:
                raise InputError("the bound needs a random walk; give process_noise here or in the trajectory")
            process_noise = checked_process_noise(process_noise, "process_noise")
            space = StateSpace(scenario.realization.truth, trajectory.clock_noise)
        if (bounds := scenario.bounds(None, calculator)).information is None:
            raise InputError("this bound gives no information matrix, so it has no posterior bound; use crlb")
        times.append(moment.capture.time)
        single.append(np.where(moment.is_lost, np.inf, bounds.ue_positions))
        rows.append(_rows(space, bounds.information * (not moment.is_lost), scenario))
    if space is None:
        raise InputError("the recording is empty; jf.record can be read only once, so keep its moments in a list")
    order = np.argsort(times, kind="stable")
    times, rows, single = ([series[index] for index in order] for series in (times, rows, single))
    transitions = space.transitions(np.diff(times, prepend=times[0]), np.tile(process_noise, space.setup.ue_count))
    chain = Chain(space.prior(np.zeros(space.size)), transitions, rows)
    filtered, smoothed = (
        _bound(space, covariances) for covariances in (covariance_of(chain.beliefs[1:]), chain.covariances[1:])
    )
    return PosteriorBound(np.array(times), filtered, smoothed, np.array(single))


def _rows(space: StateSpace, information: Array, scenario: Scenario) -> Array:
    """The factors of a track's capture, at the truth."""
    truth, free = scenario.realization.truth, space.scene.free
    (of_told,) = space.told_rows(np.zeros((1, space.size)), *np.array(space.told(truth.parameters))[:, None])[1]
    scene = space.scene.at(scenario.scene.parameters(truth).vector)
    slopes = [square_root(information)[:, free], *(factor.linearise(scene).jacobian for factor in truth.constraints)]
    return np.pad(np.vstack([space.by_state(np.vstack(slopes)), of_told]), [(0, 0), (0, 1)])


def _bound(space: StateSpace, covariances: Array) -> TrackBound:
    variances = np.where(space.is_lost(covariances), np.inf, covariances.diagonal(axis1=1, axis2=2))
    of_ris = space.setup.parameters.part("ris_positions", space.in_scene(variances))
    by_ue = (variances[:, entries].reshape(len(variances), -1, 3) for entries in (space.positions, space.velocities))
    return TrackBound(*(np.sqrt(part.sum(-1)) for part in (*by_ue, of_ris)))
