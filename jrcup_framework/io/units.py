"""Values in files that are possible, but more likely in another unit than their key names."""

import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import JrcupWarning
from ..model.atoms import PlanarArray
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT, wrap
from ..model.setup import Setup
from .files import PathLike

_LARGEST_ROOM, _MAP_COORDINATES = 1e3, 1e5
"""In m: coordinates between the two are too large for a room, and too small for a map's grid."""
_USUAL_SPACINGS = 0.08, 2.0
"""In wavelengths."""
_UNIT = re.compile(r"_(m|cm|mm|km|s|ms|us|ns|deg|degrees|rad|radians|[kmg]?hz|db|dbm|wavelengths|lambda)$")


class Suspicion(NamedTuple):
    text: str
    grave: bool = False
    """Whether it is near certain, and would move a fix without leaving a trace in the samples."""


def warn_of_units(path: PathLike, setup: Setup, angles: Mapping[str, Any] | None = None) -> None:
    """`angles` are those beyond the set-up's own, in rad, by their keys."""
    for suspicion in suspect_units(setup, angles):
        warnings.warn(f"{path}: {suspicion.text}", JrcupWarning, stacklevel=3)


def suspect_units(setup: Setup, angles: Mapping[str, Any] | None = None) -> Iterator[Suspicion]:
    told = {
        "ris_tilt_deg": [own.ris_tilt for own in setup.by_ris],
        "known_ris_yaw_deg": [own.known_ris_yaw or 0 for own in setup.by_ris],
    }
    if setup.known_ue_orientations is not None:
        told["known_ue_orientation_deg"] = list(setup.known_ue_orientations)
    for key, values in {"bs_orientation_deg": setup.bs_orientations, **told, **(angles or {})}.items():
        sizes = np.nan_to_num(abs(np.degrees(values)))
        # Such as 1.57, or many digits that make a round number of degrees.
        quarters = (sizes > 1) & (abs(wrap(sizes, math.pi / 2)) < 0.002)
        digits = (abs(wrap(sizes, 0.01)) > 1e-6) & (sizes > 0.005)
        rounded, exact = (
            digits & (abs(wrap(sizes, math.radians(step))) < within) for step, within in [(5, 1e-4), (0.1, 1e-9)]
        )
        if sizes.max() < 7 and (quarters | rounded | exact).any():
            yield Suspicion(f"{key} looks like radians; give degrees", grave=bool(exact.any()))
    if setup.paths_only:
        yield from _lengths(setup)
        return
    if setup.subcarrier_spacing < 15e3 and setup.carrier > 6e9:
        yield Suspicion(f"subcarrier_spacing_hz is {setup.subcarrier_spacing:g}, which looks like kHz; give it in Hz")
    yield from _lengths(setup)
    for alone in setup.by_ris:
        yield from _spacings(alone)
        if not setup.ris_count:
            continue
        sizes = abs(alone.ris_profiles.real)
        if not alone.ris_profiles.imag.any() and (
            np.ptp(sizes[sizes > 0]) > 0.3 * sizes.max() or sizes.max() in (90, 180)
        ):
            yield Suspicion(
                "ris_profiles is real, and looks like phases in degrees or radians, or like state numbers; "
                "give the complex reflections exp(j phase)"
            )


def _lengths(setup: Setup) -> Iterator[Suspicion]:
    advice = "looks like millimetres or centimetres; give metres"
    if setup.room is not None:
        if np.ptp(setup.room, axis=0).max() > _LARGEST_ROOM:
            yield Suspicion(f"room_m is over a kilometre wide, which {advice}")
        elif abs(setup.bs_positions - setup.room.mean(0)).max() > _LARGEST_ROOM:
            yield Suspicion(f"bs_position_m is over a kilometre from the room, which {advice}", grave=True)
    elif (sizes := np.nan_to_num(abs(setup.bs_positions))).max() < _MAP_COORDINATES and (
        sizes.max() > _LARGEST_ROOM or sizes[:, 2].max() > _LARGEST_ROOM / 10
    ):
        whole = bool((sizes == sizes.round()).all() and sizes[:, 2].max() > _LARGEST_ROOM / 10)
        yield Suspicion(
            f"bs_position_m is {setup.bs_positions[0].tolist()}, which {advice}, or a room_m if it is right", whole
        )
    for key, places in {
        "known_ris_position_m": setup.known_ris_position,
        "known_ue_position_m": setup.known_ue_positions,
    }.items():
        if places is not None and (abs(places - setup.bs_positions[0]) > _LARGEST_ROOM).any():
            yield Suspicion(f"{key} is over a kilometre from the BS, which {advice}")


def _spacings(setup: Setup) -> Iterator[Suspicion]:
    (least, most), wavelength = _USUAL_SPACINGS, SPEED_OF_LIGHT / setup.carrier
    for side, array in (("bs", setup.bs_array), ("ris", setup.ris_array), ("ue", setup.ue_array)):
        given: Array = array.spacings[array.extends] if isinstance(array, PlanarArray) else np.zeros(0)
        # A BS's antennas are seldom closer than a quarter of a wavelength.
        if not len(given) or (least if side == "ris" else 0.2) <= given.min() <= given.max() <= most:
            continue
        for unit, size in (("metres", 1), ("millimetres", 1e-3), ("centimetres", 1e-2)):
            if least <= (meant := given[0] * size / wavelength) <= most / 2:
                text = f"{side}_spacing_wavelengths is {given[0]:g}, which looks like {unit}; that is {meant:.3g} λ"
                yield Suspicion(text, grave=True)
                break


def unread_keys(names: Collection[str], keys: Collection[str]) -> dict[str, str]:
    """The key that each of the file's other variables seems to be meant as."""

    def stem(name: str) -> str:
        return _UNIT.sub("", name.lower()).removeprefix("known_").removesuffix("s")

    absent = [key for key in keys if key not in names]
    by_stem = {stem(key): key for key in absent if key != "y"}
    if "ris_tilt_deg" in absent:
        by_stem["ris_orientation"] = "ris_tilt_deg"
    found: dict[str, str] = {}
    for name in names:
        if name not in keys and not name.startswith("true_"):
            near = (
                [by_stem[stem(name)]]
                if stem(name) in by_stem
                else difflib.get_close_matches(name.lower(), absent, 1, 0.8)
            )
            found |= dict(zip([name], near, strict=False))
    return found
