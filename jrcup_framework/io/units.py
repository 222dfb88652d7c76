"""Values in files that are possible, but more likely in another unit than their key names."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import JrcupWarning
from ..model.geometry import wrap
from ..model.setup import Setup
from .files import PathLike


def warn_of_units(path: PathLike, setup: Setup, angles: Mapping[str, Any] | None = None) -> None:
    """`angles` are those beyond the set-up's own, in rad, by their keys."""
    slips = []
    for key, values in {"bs_orientation_deg": setup.bs_orientations, **(angles or {})}.items():
        sizes = abs(np.degrees(values))
        # Such as 1.57, or many digits that make a round number of degrees.
        quarters = (sizes > 1) & (abs(wrap(sizes, math.pi / 2)) < 0.002)
        rounded = (abs(wrap(sizes, 0.01)) > 1e-6) & (sizes > 0.01) & (abs(wrap(sizes, math.radians(5))) < 1e-4)
        if sizes.max() < 7 and (quarters | rounded).any():
            slips.append(f"{key} looks like radians; give degrees")
    if setup.subcarrier_spacing < 15e3 and setup.carrier > 6e9:
        slips.append(f"subcarrier_spacing_hz is {setup.subcarrier_spacing:g}, which looks like kHz; give it in Hz")
    for slip in slips:
        warnings.warn(f"{path}: {slip}", JrcupWarning, stacklevel=3)
