"""Motion from burst to burst: a nearly constant velocity, on which a white acceleration acts."""

from typing import Any

import numpy as np

from ..errors import InputError
from .fields import Array, checked_array, converted_field


def white_acceleration(interval: Array | float) -> Array:
    """(2, 2, ...) what a density of 1 m²/s³ adds to the covariance of a coordinate and its rate in so many seconds."""
    return np.array([[interval**3 / 3, interval**2 / 2], [interval**2 / 2, interval]])


def checked_process_noise(value: Any, name: str) -> Array:
    density = checked_array(value, name, None)
    if density.shape not in ((), (3,)) or (density < 0).any():
        raise InputError(f"{name} must be one density in m²/s³, or three for x, y and z, and none below 0")
    return np.broadcast_to(density, 3)


def process_noise_field() -> Any:
    """An attrs field for the density of a white acceleration in m²/s³: one number, one for each axis, or None."""
    return converted_field(checked_process_noise, None, "process_noise_m2_s3")
