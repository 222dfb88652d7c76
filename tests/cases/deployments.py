"""The field's other deployments, with exact waves from the element-by-element sum."""

from effects import summed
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


SECOND_RIS = {"ris_position": [[-5.01, 0, 3], [5, -1, 2]], "ris_orientation_deg": [[0, 0, 0], [0, 0, 170]]}
