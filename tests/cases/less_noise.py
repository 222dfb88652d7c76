"""Scenes with echoes, to be tried at rising SNRs."""

import jrcup_framework as jf
from scenes import ONE_ANTENNA, SURVEYED, random_room, with_echoes


def room(rng):
    """The paper's scene inside walls, with the UE anywhere that has one solution and a bound under 0.1 m at 30 dB."""
    while True:
        place, seed = rng.uniform([-4, -4, 0.5], [4, 4, 2]), int(rng.integers(2**31))
        walls = {"name": "room", "bounces": 1}
        try:
            scenario = jf.Scenario.paper(beams="random-unstructured", channel=walls, ue_positions=place, seed=seed)
        except jf.InputError:
            continue
        bounds = scenario.bounds(30)
        if bounds.ue_positions[0] < 0.1 and bounds.solutions_in_room == 1:
            return scenario


def one_antenna(rng):
    return with_echoes(random_room(rng, **ONE_ANTENNA, **SURVEYED, ris_shape=(16, 16), ris_spacing=0.5), 2)


def two_riss(rng):
    return jf.Scenario.named("two-riss", channel={"name": "scatterers", "count": 2}, seed=int(rng.integers(2**31)))


CASES = {draw.__name__: draw for draw in (room, one_antenna, two_riss)}
