"""Why a set-up is beyond several of the components."""

import numpy as np

from ..model.effect import DEVICES
from ..model.patterns import differing_pattern
from ..model.setup import Setup
from .signal.effect_traits import factors_under, labelled

_MAX_LOBES = 5000
"""Combinations of the two directions at the BS and the one at the RIS. Each costs a fraction of a millisecond."""


def too_few_measurements(setup: Setup) -> str | None:
    """Why one link cannot measure all eight channel parameters, or None."""
    if setup.other_antennas:
        return f"it takes the paper's antennas, but the set-up has {setup.other_antennas}; use auto"
    if not setup.ris_count:
        return "it needs a RIS; use auto"
    if setup.paths_only:
        return None if setup.antennas.at_bs.all() else "it needs the directions at the BS; use joint"
    if min(len(band.used) for band in setup.bands) < 2:
        return "one subcarrier cannot measure a delay; it needs pilots on at least 2, or use auto"
    for name, array in (("BS", setup.bs_array), ("RIS", setup.ris_array)):
        if min(array.shape) < 2:
            return f"a {name} of {array.shape} elements cannot measure both angles; it needs 2 an axis, or use auto"
    if setup.chain_count < 2:
        return "one RF chain cannot measure a direction; it needs at least 2, or use auto"
    return no_paths(setup)


def no_paths(setup: Setup) -> str | None:
    """Why a link cannot tell a RIS's path from a static one; or None."""
    if setup.ris_count and len(setup.ris_profiles) < 2:
        return "one transmission cannot measure a direction at the RIS; it needs at least 2 profiles"
    return None


def shows_two_paths(setup: Setup) -> bool:
    """Whether there is one RIS, and each link measures all eight channel parameters: the paper's deployment."""
    return not (setup.face_count > 1 or setup.monostatic or too_few_measurements(setup))


def has_element_patterns(setup: Setup) -> bool:
    """Whether the capture declares patterns that differ between an array's elements."""
    factors = factors_under(labelled(setup.effects, ()), {}, setup)
    return any(differing_pattern(factors, device) for device in DEVICES)


def too_many_lobes(setup: Setup) -> str | None:
    """Why the grating lobes are more than can be followed, or None."""
    bs, riss = setup.bs_array, [alone.ris_array for alone in setup.by_ris]
    at_bs, *at_riss = (np.maximum(2 / array.periods, 1)[array.extends].prod() for array in (bs, *riss))
    if at_bs**2 * 4 * max(at_riss) <= _MAX_LOBES:
        return None
    return (
        f"spacings of {1 / bs.periods.min():g} and {1 / riss[0].periods.min():g} wavelengths at the BS and the RIS "
        "give thousands of grating lobes; if they are in millimetres, give them in wavelengths"
    )


def unknown_tilt(setup: Setup) -> str | None:
    """Why a method that solves one link alone cannot work, if the RIS's tilt is unknown; else None."""
    return "it needs the RIS's tilt; give it, or use joint" if np.isnan(setup.ris_tilt).any() else None


def not_the_triangle(setup: Setup) -> str | None:
    """Why a method for the paper's triangle of a known BS, a RIS and a UE cannot work; else None."""
    if not setup.ris_count or setup.face_sides != (1,):
        return "it needs one RIS that only reflects; use joint"
    if np.isnan([setup.bs_positions, setup.bs_orientations * (setup.bs_array.size > 1)]).any():
        return "it needs a BS of known pose; use joint"
    return None
