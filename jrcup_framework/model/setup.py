"""What the receiver knows."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from ..errors import InputError, UnsupportedSetupError
from .antennas import ONE_ANTENNA, Antennas, beyond_the_paper, checked_combiners
from .atoms import AnyArray, Aperture, Band, layout_field
from .corrections import Corrections
from .coupling import CoupledSurface
from .effect import Effect
from .fields import (
    Array,
    array_field,
    as_tuple,
    box_field,
    carrier_field,
    checked_array,
    converted_field,
    flag_field,
    number_field,
    std_field,
    subcarrier_spacing_field,
)
from .geometry import rotation_matrix
from .layout import Channel
from .motion import check_times
from .parameters import Parameters
from .priors import SCENE_NAMES, check_correlation, told_parameters, with_prior
from .ris import IN_SETUP, Ris, faces_of, with_usual_tilt
from .setup_checks import check_setup

if TYPE_CHECKING:
    from .scene import Solution

SURVEYED = {
    "bs_position_std": "bs_positions",
    "bs_orientation_std": "bs_orientations",
    "ris_tilt_std": "ris_tilt",
    "known_ris_yaw_std": "known_ris_yaw",
    "known_ris_position_std": "known_ris_position",
    "known_ue_position_std": "known_ue_positions",
    "known_clock_bias_std": "known_clock_biases",
    "known_ue_orientation_std": "known_ue_orientations",
}
"""The field that each standard deviation belongs to."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Setup:
    """Everything known before estimation, for B BSs, U UEs, G transmissions, K subcarriers and N RF chains.

    The leading B or U axis may be left out when there is one. The `ris_*` and `known_ris_*` fields are the first RIS's.
    Each `*_std` is that of independent Gaussian errors, and is one number or is shaped as its value.
    """

    carrier: float = carrier_field()
    """The carrier frequency in Hz."""
    subcarrier_spacing: float = subcarrier_spacing_field()
    """The step between two subcarriers, in Hz."""
    pilots: Array = array_field(("U", "G", "K"), dtype=complex, stacked=True)
    """(U, G, K) each UE's pilot symbols. Zeros mark unused subcarriers."""
    combiners: Array = converted_field(checked_combiners, attrs.NOTHING)
    """Each receiver's `W`, which sees `Wᴴ h`: (B, N_B, N), or (B, G, N_B, N) if it changes with each transmission.

    In the `downlink` there is one for each UE.
    """
    ris_profiles: Array = array_field(("G", "N_R"), None, dtype=complex)
    """(G, N_R) each cell's reflection in each transmission, amplification included. Leave it out if there is no RIS."""
    bs_positions: Array = array_field(("B", 3), (np.nan,) * 3, stacked=True, finite=False)
    """(B, 3) each BS's position in m, with NaN for what is unknown, as for the second user of a sidelink."""
    bs_orientations: Array = array_field(("B", 3), stacked=True, finite=False)
    """(B, 3) each BS's Euler angles in rad, with NaN for those that are unknown."""
    bs_array: AnyArray = layout_field()
    """The layout of each BS's elements."""
    ris_array: AnyArray = layout_field(ONE_ANTENNA)
    """The layout of the RIS's elements."""
    ris_tilt: Array = array_field((2,), None, finite=False)
    """(2,) the RIS's Euler angles about x and y in rad. NaN asks for an angle to be estimated. By default 0 ± 1°."""
    known_ris_yaw: float | None = number_field(None)
    """The RIS's yaw in rad, or None if that is unknown."""
    known_clock_biases: Array | None = array_field(("U",), None, stacked=True, finite=False)
    """(U,) each UE's clock bias in s, with NaN where it is unknown."""
    room: Array | None = box_field()
    """(2, 3) the low and the high corner, in m, of a box that holds the UEs and the RISs."""
    ris_scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    """(N_R, N_R) the RIS's coupling matrix `S`, or None."""
    known_ris_position: Array | None = array_field((3,), None, finite=False)
    """(3,) the RIS's position in m, or None if that is unknown."""
    known_ue_positions: Array | None = array_field(("U", 3), None, stacked=True, finite=False)
    """(U, 3) in m, with NaN for what is unknown: `[NaN, NaN, 1.2]` is a known height."""

    bs_position_std: Array = std_field()
    """The std of `bs_positions`, in m."""
    bs_orientation_std: Array = std_field()
    """The std of `bs_orientations`, in rad."""
    ris_tilt_std: Array = std_field()
    """The std of `ris_tilt`, in rad."""
    known_ris_yaw_std: Array = std_field()
    """The std of `known_ris_yaw`, in rad."""
    known_ris_position_std: Array = std_field()
    """The std of `known_ris_position`, in m."""
    known_ue_position_std: Array = std_field()
    """The std of `known_ue_positions`, in m."""
    known_clock_bias_std: Array = std_field()
    """The std of `known_clock_biases`, in s."""
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=as_tuple)
    """The effects that the receiver is aware of."""
    other_riss: tuple[Ris, ...] = attrs.field(default=(), converter=as_tuple)
    """Each further RIS."""
    first_subcarrier: float | None = number_field(None)
    """How many subcarriers the first lies above the carrier. By default the band is centred on it."""
    corrections: Corrections | None = None
    """What `Calibration.apply` has added, or None."""
    gaps: Array | None = array_field(("B", "U", "G", "N"), None)
    """(B, U, G, N) with 1 where an RF chain is missing in a packet. `Capture` sets it and fills those samples."""
    transmission_times: Array | None = array_field(("G",), None)
    """(G,) in s, from any origin. Without them the transmissions are evenly spaced, at an unknown rate."""
    known_correlation: Array | None = array_field(("4U+6R", "4U+6R"), None)
    """(4U + 6R, 4U + 6R) the correlation among the errors of the told entries of `Solution.vector`."""
    downlink: bool = flag_field(False)
    """Whether the BSs transmit and the UEs receive."""
    precoders: Array | None = array_field(("U or B", "G", "N_T"), None, dtype=complex, stacked=True)
    """(transmitters or 1, G, N_T) the weights `f` of each transmitter with an array. The signal is `H f`."""
    ue_array: AnyArray = layout_field(ONE_ANTENNA)
    """The layout of each UE's elements. It is one antenna by default."""
    known_ue_orientations: Array | None = array_field(("U", 3), None, stacked=True, finite=False)
    """(U, 3) the Euler angles of each UE's array in rad, with NaN for those that are unknown."""
    known_ue_orientation_std: Array = std_field()
    """The std of `known_ue_orientations`, in rad."""
    ris_transmission_profiles: Array | None = array_field(("G", "N_R"), None, dtype=complex)
    """(G, N_R) for a RIS that also transmits (STAR): what a ray gets that leaves on the other side."""
    monostatic: bool = flag_field(False)
    """Whether the UE hears its own signal. The BS's array is then at the UE, and the clock bias is 0."""
    known_line_of_sight: bool = flag_field(False)
    """Whether you vouch that no straight ray is blocked."""
    planar: bool = flag_field(False)
    """Whether all walls are upright, and all scatterers at the devices' height."""
    paths_only: bool = flag_field(False)
    """Whether the capture is a list of paths, so that the band, the beams and the arrays are only stand-ins."""
    constraints: tuple[Any, ...] = attrs.field(default=(), converter=as_tuple)
    """Further knowledge of the scene, each a `jf.SceneFactor`."""

    def __attrs_post_init__(self) -> None:
        with_usual_tilt(self, "ris_tilt")
        if self.ris_profiles is None:
            # One cell that reflects nothing keeps the layout of a link's parameters.
            object.__setattr__(
                self, "ris_profiles", checked_array(np.zeros((self.pilots.shape[1], 1)), "", None, complex)
            )
        check_setup(self, SURVEYED)
        check_times(self.transmission_times, len(self.ris_profiles))
        check_correlation(self)
        _ = self.by_ris

    @property
    def ris_count(self) -> int:
        """R, the number of RISs."""
        return self.pose_count if self.other_riss or self.ris_array.size > 1 or self.ris_profiles.any() else 0

    @property
    def pose_count(self) -> int:
        """The RISs' poses in a scene's vector: R, or one of NaN where there is no RIS."""
        return 1 + len(self.other_riss)

    @property
    def face_count(self) -> int:
        """The length of `by_ris`."""
        return len(self.face_owners)

    @cached_property
    def _sides(self) -> list[tuple[int, int]]:
        return faces_of(
            [self.ris_profiles, *(ris.profiles for ris in self.other_riss)],
            [self.ris_transmission_profiles, *(ris.transmission_profiles for ris in self.other_riss)],
        )

    @cached_property
    def face_owners(self) -> tuple[int, ...]:
        """For each of `by_ris`, the RIS whose pose it has."""
        return tuple(ris for ris, _ in self._sides)

    @cached_property
    def face_sides(self) -> tuple[int, ...]:
        """For each of `by_ris`: 1 if it serves UEs in front, −1 for those behind, and 0 for both."""
        return tuple(side for _, side in self._sides)

    @property
    def riss(self) -> tuple[Ris, ...]:
        """Each RIS, the first one included."""
        return Ris(**{name: getattr(self, key) for name, key in IN_SETUP.items()}), *self.other_riss

    def with_riss(self, riss: Sequence[Ris], **changes: Any) -> Self:
        """A copy with these RISs, and any other `changes`."""
        first = {key: getattr(riss[0], name) for name, key in IN_SETUP.items()}
        return attrs.evolve(self, **first, other_riss=riss[1:], **changes)

    def with_prior(self, prior: "Solution") -> Self:
        """A copy that is told an earlier solution with its whole covariance, in place of any survey of those entries.

        An entry that is NaN, or has an infinite variance, stays as it is here.
        """
        return with_prior(self, prior)

    @property
    def by_ris(self) -> tuple["Setup", ...]:
        """This set-up with each RIS alone. One that transmits with other profiles comes once more, after all others."""
        return self._alone if self.face_count > 1 else (self,)

    @cached_property
    def _alone(self) -> tuple["Setup", ...]:
        alone = []
        for index, side in self._sides:
            ris = self.riss[index]
            if side and ris.transmission_profiles is not None:
                profiles = ris.profiles if side > 0 else ris.transmission_profiles
                ris = attrs.evolve(ris, profiles=profiles, transmission_profiles=None)
            try:
                alone.append(self.with_riss([ris], known_correlation=None, constraints=()))
            except InputError as error:
                raise InputError(f"RIS {index}: {error}") from None
        return tuple(alone)

    @cached_property
    def ris_elements(self) -> tuple[slice, ...]:
        """Where each RIS's elements stand among those of all, in `all_profiles` and in the `Factors`."""
        ends = np.cumsum([alone.ris_array.size for alone in self.by_ris]).tolist()
        return tuple(map(slice, [0, *ends], ends))

    @cached_property
    def all_profiles(self) -> Array:
        """(G, elements of all RISs) the RISs' profiles side by side."""
        return np.hstack([alone.ris_profiles for alone in self.by_ris]) if self.face_count > 1 else self.ris_profiles

    @cached_property
    def all_scattering(self) -> Array | None:
        """Each RIS's `S` as a block on the diagonal; None if no RIS has one."""
        if self.face_count == 1 or all(own.ris_scattering is None for own in self.by_ris):
            return self.ris_scattering
        scattering = np.zeros((self.all_profiles.shape[1],) * 2, complex)
        for alone, elements in zip(self.by_ris, self.ris_elements, strict=True):
            scattering[elements, elements] = 0 if alone.ris_scattering is None else alone.ris_scattering
        return scattering

    @cached_property
    def measurable(self) -> Array:
        """(8,) the entries of `ChannelEstimate.vector` that the arrays and the pilots can show at all."""
        at_bs, at_ris = self.antennas.at_bs, self.ris_array.extends & (len(self.ris_profiles) > 1)
        delay = min(len(band.used) for band in self.bands) > 1
        return np.array([*at_bs, delay, *at_bs, delay, *at_ris])

    @cached_property
    def ris_is_surveyed(self) -> bool:
        """Whether the first RIS's whole pose is known, exactly or with a std."""
        parameters = self.parameters
        return bool(self.ris_count) and all(
            np.isfinite(parameters.part(name, parameters.std)[0]).all()
            for name in ("ris_positions", "ris_orientations")
        )

    @cached_property
    def departure_is_known(self) -> bool:
        """Whether the first RIS is surveyed and the BSs' places are told, so that `ϑ` gives the UE's own direction."""
        return self.ris_is_surveyed and bool(np.isfinite(self.bs_positions).all() and self.bs_position_std.max() < 1)

    @property
    def bs_count(self) -> int:
        """B, the number of BSs."""
        return len(self.bs_positions)

    @property
    def ue_count(self) -> int:
        """U, the number of UEs."""
        return len(self.pilots)

    @property
    def chain_count(self) -> int:
        """N, the RF chains of a receiver."""
        return self.combiners.shape[-1]

    @cached_property
    def antennas(self) -> Antennas:
        """The array and the beams of each BS and each UE."""
        return Antennas.of(self)

    @cached_property
    def other_antennas(self) -> str:
        """In words, how the antennas differ from the paper's: grids, a fixed combiner and one antenna that transmits.

        It is empty if they do not.
        """
        return "" if self.paths_only else beyond_the_paper(self)

    @cached_property
    def channel_size(self) -> int:
        """How many entries of `Channel` a link has: 14, or 20 if the UE's array shows directions."""
        return Channel.WITH_UE_SIZE if self.antennas.at_ue.any() else Channel.CURVED_SIZE

    @cached_property
    def bs_rotations(self) -> Array:
        """(B, 3, 3) each BS's rotation matrix, from its own axes to the global ones."""
        return rotation_matrix(self.bs_orientations)

    @cached_property
    def bs_apertures(self) -> tuple[Aperture, ...]:
        """Each BS's array behind its beams, where those are the same in all transmissions."""
        if any(end.sweeps for end in self.antennas.bss):
            raise UnsupportedSetupError("the BS's beams change with each transmission; read them from setup.antennas")
        return tuple(Aperture(self.bs_array, end.weights[0].T) for end in self.antennas.bss)

    @cached_property
    def ris_aperture(self) -> Aperture:
        """The first RIS's array behind its profiles."""
        return Aperture(self.ris_array, self.ris_profiles)

    @cached_property
    def coupled_surface(self) -> CoupledSurface | None:
        """The first RIS with its coupling matrix, or None if it has none."""
        return None if self.ris_scattering is None else CoupledSurface(self.ris_aperture, self.ris_scattering)

    @cached_property
    def subcarrier_offsets(self) -> Array:
        """(K,) each subcarrier's frequency less the carrier's, in Hz."""
        count = self.pilots.shape[2]
        first = (1 - count) / 2 if self.first_subcarrier is None else self.first_subcarrier
        return (np.arange(count) + first) * self.subcarrier_spacing

    @cached_property
    def burst_times(self) -> Array:
        """(G,) each transmission's time from the burst's middle: in s, or else in transmissions."""
        times = np.arange(len(self.ris_profiles)) if self.transmission_times is None else self.transmission_times
        return times - times[0] - (times[-1] - times[0]) / 2

    @cached_property
    def interval(self) -> float:
        """The mean time from one transmission to the next, in the unit of `burst_times`."""
        return float(np.ptp(self.burst_times)) / max(len(self.ris_profiles) - 1, 1) or 1.0

    @property
    def doppler_resolution(self) -> float:
        """The main lobe's width in a Doppler shift: one over the burst's length in `burst_times`."""
        return 1 / (self.interval * len(self.ris_profiles))

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """The subcarriers and the pilots of each UE."""
        return tuple(Band(pilots, self.subcarrier_spacing) for pilots in self.pilots)

    @cached_property
    def parameters(self) -> Parameters:
        """The scene's parameters, then the BSs' poses, any UE orientations and any corrections, as far as known."""
        return told_parameters(self)

    @cached_property
    def priors(self) -> Array:
        """(4U + 6R,) the entries of `Solution.vector` that the receiver is told, and NaN for the others."""
        parameters = self.parameters
        told = np.where(np.isinf(parameters.std), np.nan, parameters.mean)
        priors = np.concatenate([parameters.part(name, told) for name in SCENE_NAMES], axis=None)
        priors.flags.writeable = False
        return priors

    @cached_property
    def periods(self) -> Array:
        """(U, 8) what each entry of `ChannelEstimate.vector` is known modulo."""
        bs, ris = self.bs_array.periods, self.ris_array.periods
        return np.array([[*bs, band.delay_period] * 2 + [*ris] for band in self.bands])

    @cached_property
    def main_lobes(self) -> Array:
        """(U, 8) the main lobe's width in each entry of `ChannelEstimate.vector`."""
        bs, ris = self.bs_array.beamwidths, self.ris_array.beamwidths
        return np.array([[*bs, band.resolution] * 2 + [*ris] for band in self.bands])

    def __repr__(self) -> str:
        _, transmissions, subcarriers = self.pilots.shape
        sizes = " + ".join(alone.ris_array.label for alone in self.by_ris[: self.ris_count]) or "none"
        return (
            f"Setup(B={self.bs_count}, U={self.ue_count}, G={transmissions}, K={subcarriers}, "
            f"N={self.chain_count}, bs={self.bs_array.label}, ris={sizes}"
            f"{f', ue={self.ue_array.label}' * (self.ue_array.size > 1)}{', downlink' * self.downlink})"
        )
