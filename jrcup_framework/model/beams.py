"""What a beam design is told, and what it returns."""

import attrs
import numpy as np

from .antennas import ONE_ANTENNA, checked_combiners
from .atoms import AnyArray
from .fields import Array, array_field, converted_field
from .scene import Solution


@attrs.frozen(kw_only=True)
class BeamRequest:
    """The hardware to design for, without the truth. SI units and radians. Hashable."""

    bs_array: AnyArray
    ris_array: AnyArray
    rf_shape: tuple[int, int]
    """Beams along y and z at the BS; their product is N."""
    transmissions: int
    bs_positions: tuple[tuple[float, ...], ...]
    bs_orientations: tuple[tuple[float, ...], ...]
    carrier: float
    subcarriers: int
    subcarrier_spacing: float
    tx_power: float
    ris_power: float
    """Zero for a passive RIS."""
    noise_power: float
    ris_noise_power: float
    known_ris_position: tuple[float, ...] | None = None
    known_ris_tilt: tuple[float, ...] | None = None
    known_ris_yaw: float | None = None
    """What a survey gives of the RIS's pose, with the survey's error. None for what is unknown."""
    belief: Solution | None = None
    """In a closed loop: where the tracker expects the UEs and this RIS to be, with the covariance."""
    ue_array: AnyArray = ONE_ANTENNA
    downlink: bool = False
    swept_combiner: bool = False
    """A design that passes over these three gets random beams wherever it gives none."""


@attrs.frozen(eq=False)
class Beams:
    """Combiners (N_B, N), or one for each BS, and RIS profiles (G, N_R) before amplification.

    As in `Setup`, the combiners may change with each transmission, and a transmitter may have `precoders`. In the
    downlink, the combiners count as the UE's only if there are `precoders` too.
    """

    combiners: Array = converted_field(checked_combiners, attrs.NOTHING)
    ris_profiles: Array = array_field(("G", "N_R"), dtype=complex)
    precoders: Array | None = array_field(("U or B", "G", "N_T"), None, dtype=complex, stacked=True)


def nearest_phases(profiles: Array, bits: int) -> Array:
    """With each cell at the nearest of `2^bits` phases, which are evenly spaced from 0."""
    step = 2 * np.pi / 2**bits
    return abs(profiles) * np.exp(1j * step * np.rint(np.angle(profiles) / step))
