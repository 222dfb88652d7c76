"""`profile_indices`: the row of `ris_profiles` that each packet had."""

import numpy as np

from ..errors import InputError
from ..model.fields import Array
from .axes import Fields
from .files import check_size

KEY = "profile_indices"


def by_packet(fields: Fields, profiles: Array) -> Array:
    """The profiles (R, G, N_R) of the G packets, from the P that were saved (R, P, N_R)."""
    if KEY not in fields:
        return profiles
    indices, (ris_count, rows, elements) = fields.array(KEY, {"G": None}), profiles.shape

    def first(wrong: Array) -> str:
        return f"{KEY} holds {indices[wrong][0]:g} for packet {wrong.argmax()}"

    if (broken := indices % 1 != 0).any():
        raise InputError(f"{first(broken)}; give whole numbers, which count the rows of ris_profiles from 0")
    if (negative := indices < 0).any():
        raise InputError(f"{first(negative)}; rows count from 0, so leave out a packet whose profile is unknown")
    if (past := indices >= rows).any():
        from_one = indices.min() >= 1 and indices.max() == rows
        remedy = "it seems to count from 1, as MATLAB does, so subtract 1" if from_one else "save every profile used"
        raise InputError(f"{first(past)}, but the rows of ris_profiles are 0 to {rows - 1}; {remedy}")
    check_size(f"ris_profiles, with a row for each of {KEY},", (ris_count, len(indices), elements))
    return profiles[:, indices.astype(np.intp)]


def count_hint(fields: Fields, packets: int, expected: int) -> str:
    """What to do when `y` has another number of packets than the profiles ask for."""
    if KEY in fields:
        return f"y seems to hold {packets} packets, but {KEY} has {expected} entries; give one for each packet"
    return (
        f"y seems to hold {packets} packets, but ris_profiles has {expected} rows; for several packets a profile, or "
        f"lost ones, give each packet's row as {KEY}"
    )
