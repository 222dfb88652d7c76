"""A capture's set-up in words and units."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.antennas import End
from ..model.arrays import ElementArray
from ..model.capture import Capture
from ..model.geometry import SPEED_OF_LIGHT
from ..model.missing import listed
from ..options import from_si
from ..registry import REGISTRY


def described(capture: Capture) -> Iterator[str]:
    setup, wavelength = capture.setup, SPEED_OF_LIGHT / capture.setup.carrier
    bss, ues, transmissions, subcarriers, chains = capture.samples.shape
    if capture.paths is not None:
        count = sum(len(candidate.paths) for link in capture.paths for candidate in link.candidates)
        yield f"{bss} BS, {ues} UE, {setup.ris_count} RIS, a list of {count} paths{' in a plane' * setup.planar}"
        return
    yield f"{bss} BS, {ues} UE, {transmissions} transmissions, {subcarriers} subcarriers, {chains} RF chains"
    low, high = (setup.carrier + setup.subcarrier_offsets[[0, -1]]) / 1e9
    yield f"Band: {low:.6g} to {high:.6g} GHz, rising in steps of {setup.subcarrier_spacing / 1e3:g} kHz"
    for ue, band in enumerate(setup.bands):
        unused = [
            listed(noun, np.flatnonzero(gaps))
            for noun, gaps in (("subcarrier", ~band.pilots.any(0)), ("transmission", ~band.pilots.any(1)))
            if gaps.any()
        ]
        whose = f" of UE {ue}" * (ues > 1)
        values = "all alike" if np.ptp(band.pilots[band.pilots != 0]) == 0 else "as given"
        resolution, period = band.resolution * SPEED_OF_LIGHT, band.delay_period * SPEED_OF_LIGHT
        gaps = "".join(f", none on {text}" for text in unused)
        yield f"Pilots{whose}: {values}{gaps}; they resolve {resolution:.3g} m of path, modulo {period:.3g} m"

    def array(elements: Any) -> str:
        if isinstance(elements, ElementArray):
            reach = 1e3 * elements.radius * wavelength
            kind = "flat" if elements.is_flat else "hearing all around"
            return f"{elements.size} elements within {reach:.3g} mm, {kind}"
        spacings = " × ".join(
            dict.fromkeys(f"{spacing:g} λ = {1e3 * spacing * wavelength:.3g} mm" for spacing in elements.spacings)
        )
        return f"{elements.shape[0]} along y × {elements.shape[1]} along z, {spacings} apart"

    for position, angles, end in zip(setup.bs_positions, setup.bs_orientations, setup.antennas.bss, strict=True):
        yield (
            f"BS at {position.tolist()} m, turned by {np.degrees(angles).round(4).tolist()}° about x, y and z: "
            f"{array(setup.bs_array)}, {_beams(end, transmits=setup.downlink)}"
        )
    if setup.ue_array.size > 1:
        yield f"UE: {array(setup.ue_array)}, {_beams(setup.antennas.ues[0], transmits=not setup.downlink)}"
    for ris in setup.riss[: setup.ris_count]:
        place = "at an unknown place" if ris.known_position is None else f"at {ris.known_position.tolist()} m"
        yaw = "unknown" if ris.known_yaw is None else f"{math.degrees(ris.known_yaw):g}°"
        tilt = "unknown" if np.isnan(ris.tilt).all() else f"{np.degrees(ris.tilt).round(4).tolist()}°"
        yield f"RIS {place}, tilt {tilt}, yaw {yaw}: {array(ris.array)}, with gains up to {abs(ris.profiles).max():.3g}"
    told = {
        "Room (m)": setup.room,
        "Known UE position (m)": setup.known_ue_positions,
        "Known UE orientation (°)": from_si("orientation_deg", setup.known_ue_orientations),
        "Known clock bias (s)": setup.known_clock_biases,
    }
    yield from (f"{name}: {values.tolist()}" for name, values in told.items() if values is not None)
    if setup.effects:
        yield f"Declared: {', '.join(map(REGISTRY.name_of, setup.effects))}"
    if capture.left_out:
        yield f"Left out, as zero or NaN: {'; '.join(capture.left_out)}"


def _beams(end: End, *, transmits: bool) -> str:
    if transmits:
        return f"transmitting with {'a new beam each time' if end.sweeps else 'one beam'}"
    if end.sweeps:
        return "behind a combiner that sweeps"
    elements, chains = end.weights[0].shape
    is_digital = elements == chains and not (end.weights[0] * (1 - np.eye(chains))).any()
    return "digital" if is_digital else "behind a combiner"
