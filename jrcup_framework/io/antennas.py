"""The keys of a capture on its antennas: the arrays' layouts, the downlink, the beams that sweep, and the patterns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.antennas import ONE_ANTENNA
from ..model.arrays import ElementArray
from ..model.atoms import AnyArray, element_array
from ..model.effect import DEVICES, Effect
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.patterns import PatternTable
from ..model.setup import Setup
from ..options import in_file_terms
from .axes import Fields
from .workspaces import planar_array

SWEPT = "combiner_by_transmission"
_OF_TABLES = {"table": "pattern", "azimuths": "pattern_azimuth_deg", "elevations": "pattern_elevation_deg"}
KEYS = [
    *("downlink", "precoder", SWEPT, "ue_shape", "ue_spacing_wavelengths"),
    *("known_ue_orientation_deg", "known_ue_orientation_std_deg"),
    *(f"{device}_{key}" for device in DEVICES for key in ("element_positions_m", *_OF_TABLES.values())),
]
"""All are of format 3."""


def read_array(fields: Fields, device: str) -> AnyArray:
    """That of the "bs" or the "ue", which has one antenna unless the file says otherwise."""
    if (key := f"{device}_element_positions_m") in fields:
        return element_array(fields.array(key, {"N": None, "xyz": 3}), fields.number("carrier_hz"), key)
    shape, spacing = f"{device}_shape", f"{device}_spacing_wavelengths"
    if device == "ue" and (shape not in fields or (fields.array(shape, {"U": None, "values": 2}) == 1).all()):
        return ONE_ANTENNA
    if (fields.vector(shape, 2) == 1).all():
        fields = fields.with_defaults(**{spacing: ONE_ANTENNA.spacing})
    return planar_array(fields, shape, spacing)


def read_precoders(fields: Fields, transmitters: int, transmissions: int, elements: int) -> Array | None:
    """(1 or transmitters, G, N_T), or None if the file has none."""
    layouts = ({"T": count, "G": transmissions, "N_T": elements} for count in (1, transmitters))
    return fields.array("precoder", *layouts, dtype=complex) if "precoder" in fields else None


def read_patterns(fields: Fields, sizes: dict[str, int]) -> list[Effect]:
    """For arrays of these `sizes`, by their devices."""
    found: list[Effect] = []
    for device in (device for device in DEVICES if f"{device}_pattern" in fields):
        keys = {name: f"{device}_{key}" for name, key in _OF_TABLES.items()}
        azimuths, elevations = (fields.array(keys[name], {"angles": None}) for name in ("azimuths", "elevations"))
        if len(azimuths) > 2 and 0 < np.ptp(azimuths) <= 2 * np.pi:
            raise InputError(f"{keys['azimuths']} spans only {np.ptp(azimuths):.3g}°, as radians would; give degrees")
        layouts = ({"N": count, "A": len(azimuths), "E": len(elevations)} for count in (sizes[device], 1))
        table = fields.array(keys["table"], *layouts, dtype=complex)
        try:
            found.append(PatternTable(device, table, np.radians(azimuths), np.radians(elevations)))
        except InputError as error:
            raise InputError(in_file_terms(error, keys)) from None
    return found


def pattern_variables(effects: Sequence[Effect]) -> tuple[dict[str, Any], list[Effect]]:
    """The keys for each device's first table, and the other effects."""
    found, others = dict[str, Any](), []
    for effect in effects:
        if type(effect) is not PatternTable or f"{effect.device}_pattern" in found:
            others.append(effect)
            continue
        values = effect.table, np.degrees(effect.azimuths), np.degrees(effect.elevations)
        found |= {f"{effect.device}_{key}": value for key, value in zip(_OF_TABLES.values(), values, strict=True)}
    return found, others


def array_variables(device: str, array: AnyArray, carrier: float) -> dict[str, Any]:
    if isinstance(array, ElementArray):
        return {f"{device}_element_positions_m": array.positions * SPEED_OF_LIGHT / carrier}
    return {f"{device}_shape": array.shape, f"{device}_spacing_wavelengths": array.spacing}


def variables(setup: Setup) -> dict[str, Any]:
    """But for the RISs' arrays and the patterns."""
    found = array_variables("bs", setup.bs_array, setup.carrier)
    found |= array_variables("ue", setup.ue_array, setup.carrier) if setup.ue_array.size > 1 else {}
    found[SWEPT if setup.combiners.ndim == 4 else "combiner"] = setup.combiners
    return found | ({"downlink": True} if setup.downlink else {})
