"""The keys of capture format 3 that this release has no model for."""

from ..errors import InputError
from .axes import Fields

_DEVICES = {"bs": "the BS", "ris": "a RIS", "ue": "a UE"}
_MEANINGS = {
    "downlink": "a BS that transmits",
    "ue_shape": "a UE with several antennas",
    "precoder": "a transmitter's weights",
    "combiner_by_transmission": "a receiver that sweeps its beams",
    **{f"{key}_element_positions_m": f"elements off the regular grid of {name}" for key, name in _DEVICES.items()},
    **{f"{key}_pattern": f"the element pattern of {name}" for key, name in _DEVICES.items()},
}
REFUSED = list(_MEANINGS)
"""Each changes what the samples mean, so a fix that passed over it would be wrong in silence."""
IGNORED = [
    "ue_spacing_wavelengths",
    "known_ue_orientation_deg",
    "known_ue_orientation_std_deg",
    *(f"{key}_pattern_{angle}_deg" for key in _DEVICES for angle in ("azimuth", "elevation")),
]
"""Harmless without the others, and no misspellings of the keys that are read."""


def refuse(fields: Fields) -> None:
    for key, meaning in _MEANINGS.items():
        if key in fields and not _says_what_is_assumed(fields, key):
            raise InputError(
                f"{key} describes {meaning}, which this release cannot model; remove it only if it does not apply to y"
            )


def _says_what_is_assumed(fields: Fields, key: str) -> bool:
    if key == "downlink":
        return fields.number(key) == 0
    return key == "ue_shape" and bool((fields.array(key, {"U": None, "values": 2}) == 1).all())
