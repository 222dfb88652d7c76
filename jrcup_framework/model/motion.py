"""Motion within a burst. Each path turns by `exp(+j 2π f t)`, and its Doppler shift f is positive as it shortens."""

import numpy as np

from ..errors import InputError
from .fields import Array
from .geometry import SPEED_OF_LIGHT

_LEAKING = 0.02
"""Of the subcarriers' spacing. Such a shift leaks `(π f / Δf)² / 3`, or −29 dB, into the other subcarriers."""


def doppler_phases(dopplers: Array | float, times: Array) -> Array:
    """(..., G) how paths with these shifts (...) turn over the transmissions at `times` (G,)."""
    return np.exp(2j * np.pi * np.multiply.outer(dopplers, times))


def doppler_shifts(directions: Array, velocities: Array, carrier: float) -> Array:
    """The rays' shifts (...) in Hz, where one end of each moves at `velocities` (..., 3) in m/s.

    The `directions` (..., 3) are unit vectors that point from that end along the ray.
    """
    return np.vecdot(directions, velocities) * carrier / SPEED_OF_LIGHT


def check_times(times: Array | None, transmissions: int) -> None:
    if times is None:
        return
    if len(times) != transmissions:
        raise InputError(f"transmission_times has {len(times)} values for {transmissions} transmissions")
    if (is_late := np.diff(times) <= 0).any():
        raise InputError(
            f"transmission_times does not rise after transmission {is_late.argmax()}; give them in order, in double "
            "precision"
        )


def leakage_warning(dopplers: Array, subcarrier_spacing: float) -> str:
    """Why shifts of this size (Hz) are beyond the model; empty if they are not."""
    if (largest := abs(dopplers).max(initial=0)) <= _LEAKING * subcarrier_spacing:
        return ""
    return (
        f"a Doppler shift of {largest:.0f} Hz is {largest / subcarrier_spacing:.0%} of the subcarriers' spacing, so "
        "they leak into each other, which is not modelled; use a wider spacing"
    )
