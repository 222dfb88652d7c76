"""The `ris_*` and `known_ris_*` keys of a capture, for one RIS or with a first axis for several."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.atoms import AnyArray, PlanarArray, element_array
from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.ris import Ris
from ..options import from_si, in_file_terms, to_si
from . import iq, packets
from .axes import Fields, Layout

_TOLD: dict[str, tuple[str, Layout]] = {
    "tilt": ("ris_tilt_deg", {"values": 2}),
    "known_yaw": ("known_ris_yaw_deg", {}),
    "known_position": ("known_ris_position_m", {"values": 3}),
}
"""Each one's key, and the axes of its value."""
_STDS = {"tilt": "ris_tilt_std_deg", "known_yaw": "known_ris_yaw_std_deg", "known_position": "known_ris_position_std_m"}
THROUGH = "ris_transmission_profiles"
_POSITIONS = "ris_element_positions_m"


def read_riss(fields: Fields) -> list[Ris]:
    """None at all if the file has no key on a RIS."""
    if not any(key.startswith(("ris_", "known_ris_")) for key in fields):
        return []
    lengths = [length for length in fields.shape("ris_profiles") if length != 1]
    # A last axis of 2 more likely holds I and Q than the elements of a RIS.
    if "ris_profiles" in fields and iq.may_be_pairs(fields.saved("ris_profiles")):
        lengths.pop()
    count = lengths[0] if len(lengths) == 3 else 1

    each = partial(_each, fields, count)
    by_axis = math.prod(fields.shape("ris_spacing_wavelengths")) not in (1, count)
    arrays: list[AnyArray]
    try:
        if _POSITIONS in fields:
            # Rows of NaN fill up the smaller of several RISs.
            rows = (
                places[~np.isnan(places).all(1)] for places in each(_POSITIONS, {"N": None, "xyz": 3}, finite=False)
            )
            arrays = [element_array(positions, fields.number("carrier_hz"), _POSITIONS) for positions in rows]
        else:
            spacings = each("ris_spacing_wavelengths", {"yz": 2} if by_axis else {})
            arrays = list(map(PlanarArray, each("ris_shape", {"values": 2}), spacings))
    except InputError as error:
        raise InputError(in_file_terms(error, {"shape": "ris_shape", "spacing": "ris_spacing_wavelengths"})) from None
    size = max(array.size for array in arrays)
    profiles = fields.array("ris_profiles", {"R": count, "G": None, "N_R": size}, dtype=complex)
    profiles = packets.by_packet(fields, profiles)
    riss: list[dict[str, Any]] = []
    for index, (array, weights) in enumerate(zip(arrays, profiles, strict=True)):
        if weights[:, array.size :].any():
            raise InputError(f"ris_profiles of RIS {index} is not zero past its {array.size} elements; check ris_shape")
        riss.append({"array": array, "profiles": weights[:, : array.size]})
    if "ris_scattering" in fields:
        matrices = fields.array("ris_scattering", {"R": count, "rows": size, "columns": size}, dtype=complex)
        for ris, array, matrix in zip(riss, arrays, matrices, strict=True):
            ris["scattering"] = matrix[: array.size, : array.size]
    if THROUGH in fields:
        through = fields.array(THROUGH, {"R": count, "G": None, "N_R": size}, dtype=complex)
        for ris, array, weights in zip(riss, arrays, packets.by_packet(fields, through), strict=True):
            ris["transmission_profiles"] = weights[:, : array.size] if weights.any() else None
    return [Ris(**ris, **pose) for ris, pose in zip(riss, read_poses(fields, count), strict=True)]


def _each(fields: Fields, count: int, key: str, layout: Layout, *, finite: bool = True) -> Array:
    """A value for each RIS, or one for all."""
    values = fields.array(key, {"R": count, **layout}, {"R": 1, **layout}, finite=finite)
    return np.broadcast_to(to_si(key, values), (count, *values.shape[1:]))


def read_poses(fields: Fields, count: int) -> list[dict[str, Any]]:
    """The fields of each `Ris` that tell its pose."""
    riss: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, (key, layout) in _TOLD.items():
        values: Any = _each(fields, count, key, layout, finite=False) if key in fields else [None] * count
        for ris, value in zip(riss, values, strict=True):
            if value is not None and (name == "tilt" or not np.isnan(value).all()):
                ris[name] = value
        if _STDS[name] in fields:
            by_ris = fields.shape(_STDS[name]) in ((count,), (count, 1), (1, count))
            stds = to_si(_STDS[name], fields.stds(_STDS[name], {"R": count} if by_ris else {"R": count, **layout}))
            for index, ris in enumerate(riss):
                # A std beside a value of NaN has nothing to apply to, but one without any value is a slip.
                if name in ris or key not in fields:
                    ris[f"{name}_std"] = stds[index] if stds.ndim > len(layout) or (by_ris and stds.ndim) else stds
    return riss


def ris_variables(riss: Sequence[Ris], carrier: float) -> dict[str, Any]:
    """For several RISs."""
    size = max(ris.array.size for ris in riss)
    variables: dict[str, Any] = {
        "ris_profiles": [np.pad(ris.profiles, [(0, 0), (0, size - ris.array.size)]) for ris in riss],
    }
    if all(isinstance(ris.array, PlanarArray) for ris in riss):
        variables["ris_shape"] = [ris.array.shape for ris in riss]
        variables["ris_spacing_wavelengths"] = [ris.array.spacings for ris in riss]
    else:
        places = (ris.array.positions * SPEED_OF_LIGHT / carrier for ris in riss)
        variables[_POSITIONS] = [
            np.pad(positions, [(0, size - len(positions)), (0, 0)], constant_values=np.nan) for positions in places
        ]
    if any(ris.scattering is not None for ris in riss):
        matrices = (np.zeros((1, 1)) if ris.scattering is None else ris.scattering for ris in riss)
        variables["ris_scattering"] = [np.pad(matrix, (0, size - len(matrix))) for matrix in matrices]
    if any(ris.transmission_profiles is not None for ris in riss):
        through = (0 * ris.profiles if ris.transmission_profiles is None else ris.transmission_profiles for ris in riss)
        variables[THROUGH] = [np.pad(weights, [(0, 0), (0, size - weights.shape[1])]) for weights in through]
    return {key: np.array(value) for key, value in (variables | pose_variables(riss)).items()}


def pose_variables(riss: Sequence[Ris]) -> dict[str, Any]:
    variables = {}
    for name, (key, layout) in _TOLD.items():
        shape: Any = tuple(layout.values())
        for field, own_key in ((name, key), (f"{name}_std", _STDS[name])):
            values = np.array([np.broadcast_to(np.array(getattr(ris, field), float), shape) for ris in riss])
            if field == "tilt" or (values.any() if field.endswith("_std") else not np.isnan(values).all()):
                variables[own_key] = from_si(own_key, values)
    return variables
