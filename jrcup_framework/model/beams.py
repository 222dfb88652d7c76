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
    """The layout of each BS's elements."""
    ris_array: AnyArray
    """The layout of the RIS's elements."""
    rf_shape: tuple[int, int]
    """Beams along y and z at the BS; their product is N."""
    transmissions: int
    """G, the number of profiles to design."""
    bs_positions: tuple[tuple[float, ...], ...]
    """(B, 3) each BS's position in m."""
    bs_orientations: tuple[tuple[float, ...], ...]
    """(B, 3) each BS's Euler angles in rad."""
    carrier: float
    """The carrier frequency in Hz."""
    subcarriers: int
    """K, the number of subcarriers."""
    subcarrier_spacing: float
    """The step between two subcarriers in Hz."""
    tx_power: float
    """The transmit power in W."""
    ris_power: float
    """The power that the RIS adds, in W. It is zero for a passive RIS."""
    noise_power: float
    """The noise at each receiving element and subcarrier, in W."""
    ris_noise_power: float
    """The noise at each RIS element and subcarrier, in W."""
    known_ris_position: tuple[float, ...] | None = None
    """(3,) the RIS's surveyed position in m, with the survey's error. None if it is unknown."""
    known_ris_tilt: tuple[float, ...] | None = None
    """(2,) the RIS's surveyed tilt in rad, with the survey's error. None if it is unknown."""
    known_ris_yaw: float | None = None
    """The RIS's surveyed yaw in rad, with the survey's error. None if it is unknown."""
    belief: Solution | None = None
    """In a closed loop: where the tracker expects the UEs and this RIS to be, with the covariance."""
    ue_array: AnyArray = ONE_ANTENNA
    """The layout of each UE's elements. A design that gives no beams for it gets random ones."""
    downlink: bool = False
    """Whether the BSs transmit. A design that gives no `precoders` gets random ones."""
    swept_combiner: bool = False
    """Whether the receiver's beams change with each transmission. A design with fixed ones gets random ones."""
    ue_rf_chains: int | None = None
    """The UE's RF chains in the downlink, or None for one at each element."""
    known_ue_orientation: tuple[float, ...] | None = None
    """(3,) the Euler angles in rad that all UEs are known to have, or None."""
    has_ris: bool = True
    """False where there is none. The profiles are then asked for, but not used."""

    @property
    def chains(self) -> int:
        """The receiver's RF chains."""
        return (self.ue_rf_chains or self.ue_array.size) if self.downlink else self.rf_shape[0] * self.rf_shape[1]


@attrs.frozen(eq=False)
class Beams:
    """What a `BeamDesign` returns: the weights at both ends, and the RIS's profiles.

    In the downlink, the combiners count as the UE's only if there are `precoders` too.
    """

    combiners: Array = converted_field(checked_combiners, attrs.NOTHING)
    """The receivers' `W`: (N_B, N), (B, N_B, N), or (B, G, N_B, N) if it changes with each transmission."""
    ris_profiles: Array = array_field(("G", "N_R"), dtype=complex)
    """(G, N_R) each cell's reflection in each transmission, before amplification."""
    precoders: Array | None = array_field(("U or B", "G", "N_T"), None, dtype=complex, stacked=True)
    """(transmitters, G, N_T) the weights of each transmitter that has an array, or None."""


def nearest_phases(profiles: Array, bits: int) -> Array:
    """The `profiles` with each cell at the nearest of `2^bits` phases, which are evenly spaced from 0."""
    step = 2 * np.pi / 2**bits
    return abs(profiles) * np.exp(1j * step * np.rint(np.angle(profiles) / step))
