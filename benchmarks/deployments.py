"""`auto` in the field's other deployments, with exact waves from the element-by-element sum."""

from functools import partial

import jrcup_framework as jf
from effects import parts, summed
from measure import main
from scenes import EXACT_WAVES, ONE_ANTENNA, SURVEYED, random_room

BIG_RIS = {"ris_shape": (32, 32), "ris_spacing": 0.5}
TWO_SIZES = {"ris_count": 2, "ris_shape": [(16, 16), (20, 12)], "ris_spacing": 0.5}
DEPLOYMENTS = {
    "One antenna and a surveyed RIS": {**ONE_ANTENNA, **SURVEYED, "ris_shape": (16, 16), "ris_spacing": 0.5},
    "One antenna, a surveyed RIS at 2 m, no direct path": {
        **ONE_ANTENNA,
        **SURVEYED,
        **BIG_RIS,
        "blocked": True,
        "near": 2,
    },
    "Two RISs of unknown pose": TWO_SIZES,
    "Two surveyed RISs, one antenna, no direct path": {**ONE_ANTENNA, **SURVEYED, **TWO_SIZES, "blocked": True},
}


def deployed(rng, **options):
    return summed(random_room(rng, effects=EXACT_WAVES, **options), rng)


def mixed(rng):
    """Any mix whose bound is under 0.2 m in some room."""
    while True:
        count = int(rng.choice([1, 1, 2, 3]))
        surveyed = (rng.random(count) < 0.7).tolist()
        shapes = [(16, 16), (24, 12), (32, 32), (32, 1)]
        options = {
            "ris_count": count,
            "bs_shape": [(1, 1), (8, 1), (4, 4)][rng.integers(3)],
            "ris_shape": [shapes[index] for index in rng.integers(len(shapes), size=count)],
            "ris_spacing": rng.choice([0.25, 0.5], count),
            "known_ris_position": surveyed,
            "known_yaw": surveyed,
            "known_ue_height": bool(rng.random() < 0.3),
            "blocked": rng.random() < 0.3,
            "effects": EXACT_WAVES,
        }
        if scenario := random_room(rng, attempts=4, **options):
            return summed(scenario, rng)


def blind_place(rng, **changes):
    scenario = jf.Scenario.paper(ue_positions=[-2, -3, 1], beams="random-unstructured", snr_db=20, **changes)
    return scenario, scenario.simulate(seed=rng)


SECOND_RIS = {"ris_position": [[-5.01, 0, 3], [5, -1, 2]], "ris_orientation_deg": [[0, 0, 0], [0, 0, 170]]}
CASES = {
    **{
        name: {title: (partial(deployed, **options), 300)}
        for name, (title, options) in zip(("surveyed", "near", "unknown", "blocked"), DEPLOYMENTS.items(), strict=True)
    },
    "blind": {
        "The paper's blind place with a second RIS": (partial(blind_place, **SECOND_RIS), 300),
        "There with a surveyed RIS": (partial(blind_place, **SURVEYED), 300),
    },
    "mix": {"A random mix": (mixed, 600)},
}

if __name__ == "__main__":
    main(__doc__, parts(CASES))
