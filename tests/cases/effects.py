"""Random rooms with real waves, real hardware and rough surveys."""

import sys
from pathlib import Path

import attrs

import jrcup_framework as jf
from scenes import (
    EXACT_WAVES,
    LOW_BAND,
    random_deployment,
    random_room,
    with_echoes,
)

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import elementwise


def simulated(draw, rng, **changes):
    """From the product's own simulator."""
    scenario = draw(rng).replace(**changes).drawn(rng)
    return scenario, scenario.simulate(seed=rng)


def summed(scenario, rng, declared=(), **options):
    """From the element-by-element sum."""
    setup = attrs.evolve(scenario.replace(effects=()).setup, effects=declared)
    return scenario, jf.Capture(setup, elementwise.samples(scenario, rng, **options))


def everything(rng):
    unaware = [{"name": name, "receiver": "unaware"} for name in (*EXACT_WAVES, "frequency-offset")]
    scenario = random_room(rng, **LOW_BAND).replace(effects=[{"name": "few-bit-phases", "bits": 2}, *unaware])
    return with_echoes(scenario, 2).replace(known_line_of_sight=True)


def coupled_users(rng):
    ris = {"ris_shape": rng.integers(5, 12, 2), "ris_power": 10 ** rng.uniform(-5, -3), "effects": ["mutual-coupling"]}
    while len((scenario := random_deployment(rng, more_ues=True, known_tilt=False, **ris)).ue_positions) != 3:
        pass
    return scenario
