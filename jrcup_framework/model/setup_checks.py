"""What the fields of a set-up must hold together."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .antennas import check_agreements, check_antennas
from .effect import Effect
from .ris import Ris

if TYPE_CHECKING:
    from .setup import Setup


def check_setup(setup: "Setup", surveyed: Mapping[str, str]) -> None:
    """`surveyed` gives the field that each standard deviation belongs to."""
    elements = setup.ris_array.size
    agreements = [
        ("bs_orientations", len(setup.bs_orientations), "rows", setup.bs_count, "bs_positions"),
        ("ris_profiles", setup.ris_profiles.shape[1], "columns", elements, "ris_array"),
        ("pilots", setup.pilots.shape[1], "transmissions", len(setup.ris_profiles), "ris_profiles"),
    ]
    if setup.known_clock_biases is not None:
        agreements.append(("known_clock_biases", len(setup.known_clock_biases), "values", setup.ue_count, "pilots"))
    for name in ("known_ue_positions", "known_ue_orientations"):
        if getattr(setup, name) is not None:
            agreements.append((name, len(getattr(setup, name)), "rows", setup.ue_count, "pilots"))
    if setup.ris_scattering is not None:
        agreements += [("ris_scattering", n, "ports", elements, "ris_array") for n in setup.ris_scattering.shape]
    if (through := setup.ris_transmission_profiles) is not None:
        sides = zip(through.shape, ("rows", "columns"), setup.ris_profiles.shape, strict=True)
        agreements += [("ris_transmission_profiles", *side, "ris_profiles") for side in sides]
    check_agreements(agreements)
    check_antennas(setup)
    shape = (setup.bs_count, *setup.pilots.shape[:2], setup.chain_count)
    if setup.gaps is not None and setup.gaps.shape != shape:
        raise InputError(f"gaps has shape {setup.gaps.shape}, but (B, U, G, N) is {shape}; cut it as the samples")
    if not setup.pilots.any(axis=(1, 2)).all():
        raise InputError("pilots holds only zeros; give the values that were used")
    if not setup.ris_profiles.any() and (elements > 1 or setup.other_riss):
        raise InputError("ris_profiles holds only zeros; give the values that were used")
    for name in surveyed.values():
        if getattr(setup, name) is not None and np.isinf(getattr(setup, name)).any():
            raise InputError(f"{name} holds infinity; give a number, or NaN for unknown")
    if setup.known_clock_biases is not None and (abs(setup.known_clock_biases) >= 1).any():
        raise InputError("known_clock_biases is a second or more, which looks like ns; give it in s")
    if setup.subcarrier_spacing * setup.pilots.shape[2] > 2 * setup.carrier:
        raise InputError("subcarrier_spacing makes the band wider than carrier allows; give both in Hz")
    if not all(isinstance(effect, Effect) for effect in setup.effects):
        raise InputError('effects must hold instances, as from jf.create("effect", "phase-noise", std_deg=3)')
    for name, owner in surveyed.items():
        std, value = getattr(setup, name), getattr(setup, owner)
        if value is None and std.any():
            raise InputError(f"{name} is given without {owner}; give that too")
        if value is not None and std.shape != np.shape(value)[np.ndim(value) - std.ndim :]:
            raise InputError(f"{name} must be one number, or have the shape {np.shape(value)} of {owner}")
    if not all(isinstance(ris, Ris) for ris in setup.other_riss):
        raise InputError("other_riss must hold jf.Ris records")
    if setup.corrections is not None and (setup.other_riss or len(setup.corrections.offsets) != setup.bs_count):
        raise InputError("corrections are for one RIS, and need a row of offsets for each BS")
    if not all(hasattr(factor, "linearise") for factor in setup.constraints):
        raise InputError("constraints must hold instances of jf.SceneFactor")
    if setup.monostatic:
        _check_monostatic(setup)


def _check_monostatic(setup: "Setup") -> None:
    if setup.bs_count * setup.ue_count > 1 or setup.downlink:
        raise InputError("monostatic is for one device, whose bs_array receives; give one UE, one BS and no downlink")
    if not np.isnan(setup.bs_positions).all():
        raise InputError("bs_positions is given, but a monostatic BS is at the UE; give known_ue_positions instead")
    if setup.known_clock_biases is not None and np.nan_to_num(setup.known_clock_biases).any():
        raise InputError("known_clock_biases is not 0, but a monostatic device has one clock; leave it out")
