"""A route's delay and directions against literal geometry, and its derivatives against numerical ones."""

import numpy as np
import pytest

import jrcup_framework as jf
from helpers import small
from jrcup_framework.model import SPEED_OF_LIGHT, Route, Seen, Stop, rotation_matrix
from jrcup_framework.model.features import with_features
from jrcup_framework.model.routes import Routes

SCENARIO = small(ue_shape=(2, 3), ue_orientation_deg=[10, -20, 140])
WALLS, POINT = np.array([[0.0, 0, 2, -1], [0.6, -0.8, 0, 6]]), np.array([-1.0, 1, 2])
FLOOR, WALL, SCATTERER = Stop("walls", 0), Stop("walls", 1), Stop("scatterers", 0)
SCENE = with_features(SCENARIO.scene.parameters(SCENARIO.setup), WALLS, [POINT]).all_free()
(BS,), (UE,), RIS = SCENARIO.bs_positions, SCENARIO.ue_positions, SCENARIO.ris_position


def cosines(angles, start, end):
    return (rotation_matrix(np.ravel(angles)).T @ (end - start) / np.linalg.norm(end - start))[1:]


def on_the_floor(one, other):
    """Where the angles of incidence and reflection on z = −0.5 are equal."""
    share = (one[2] + 0.5) / (one[2] + other[2] + 1)
    return np.append(one[:2] + share * (other[:2] - one[:2]), -0.5)


@pytest.mark.parametrize(
    ("route", "corners"),
    [
        (Route(0, 0), [UE, BS]),
        (Route(0, 0, arriving=(FLOOR,)), [UE, on_the_floor(UE, BS), BS]),
        (Route(0, 0, arriving=(SCATTERER,)), [UE, POINT, BS]),
        (Route(0, 0, 0), [UE, RIS, BS]),
        (Route(0, 0, 0, (FLOOR,), (SCATTERER,)), [UE, POINT, RIS, on_the_floor(RIS, BS), BS]),
    ],
)
def test_a_route_shows_the_literal_delay_and_directions(route, corners):
    (seen,) = Routes(SCENARIO.setup, SCENE, [route]).measure(SCENE).values
    length = np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
    assert seen[Seen.DELAY] == pytest.approx(length / SPEED_OF_LIGHT + SCENARIO.clock_biases[0], rel=1e-12)
    assert seen[Seen.BS_COSINES] == pytest.approx(cosines(SCENARIO.bs_orientations, BS, corners[-2]), abs=1e-12)
    assert seen[Seen.UE_COSINES] == pytest.approx(cosines(SCENARIO.ue_orientations, UE, corners[1]), abs=1e-12)
    if route.ris == 0:
        at = len(corners) // 2
        both = sum(cosines(SCENARIO.ris_orientation, RIS, corners[at + side]) for side in (-1, 1))
        assert seen[Seen.RIS_COSINES] == pytest.approx(both, abs=1e-12)


def test_the_derivatives_are_the_numerical_ones():
    routes = [Route(0, 0), Route(0, 0, 0), Route(0, 0, arriving=(WALL, FLOOR)), Route(0, 0, 0, (SCATTERER,), (WALL,))]
    measure = Routes(SCENARIO.setup, SCENE, routes).measure
    jacobian, units = measure(SCENE, rolls=True).jacobian, np.where(np.arange(Seen.SIZE) == Seen.DELAY, 3e8, 1)
    for column, entry in enumerate(np.flatnonzero(SCENE.free)):
        step = 1e-6 * SCENE.scale * (np.arange(len(SCENE.free)) == entry)
        ahead, behind = (measure(SCENE.at(SCENE.vector + sign * step), rolls=True).values for sign in (1, -1))
        misses = ((ahead - behind) / 2 - jacobian[..., column] * step[entry]) * units
        # Only a straight ray has a roll.
        misses[2:, Seen.ROLL : Seen.INCOMING_ROLL + 1] = 0
        assert abs(misses).max() < 1e-11


def test_the_simulators_rays_are_those_routes():
    scenario = jf.Scenario.paper(channel={"name": "room", "bounces": 1, "box": [[-6, -6, -0.5], [6, 6, 4]]})
    (bs,), (ue,) = scenario.bs_positions, scenario.ue_positions
    length = np.linalg.norm(np.diff([ue, on_the_floor(ue, bs), bs], axis=0), axis=1).sum()
    assert abs(scenario.realization.propagation.ue_to_bs[0][0].delays * SPEED_OF_LIGHT - length).min() < 1e-9
