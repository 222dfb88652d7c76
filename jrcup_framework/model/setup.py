"""What the receiver knows."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .atoms import Aperture, Band, PlanarArray
from .corrections import SHARED_NAMES, Corrections
from .coupling import CoupledSurface
from .effect import Effect
from .fields import (
    Array,
    array_field,
    as_tuple,
    box_field,
    carrier_field,
    number_field,
    std_field,
    subcarrier_spacing_field,
)
from .geometry import SPEED_OF_LIGHT, rotation_matrix
from .motion import check_times
from .parameters import Correlation, Parameter, Parameters
from .priors import check_correlation, with_prior
from .ris import IN_SETUP, Ris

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
}
"""The field that each standard deviation belongs to."""
SCENE_NAMES = ("ue_positions", "ris_positions", "ris_orientations", "clock_biases")
"""The parameters that make up `Scene.vector`, with which `Setup.parameters` begins."""


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Setup:
    """Everything known before estimation, for B BSs, U UEs, G transmissions, K subcarriers, N RF chains.

    SI units and radians. The leading B or U axis may be left out when there is one. The `ris_*` and
    `known_ris_*` fields are the first RIS's.
    """

    carrier: float = carrier_field()
    subcarrier_spacing: float = subcarrier_spacing_field()
    pilots: Array = array_field(("U", "G", "K"), dtype=complex, stacked=True)
    """Zeros mark unused subcarriers."""
    combiners: Array = array_field(("B", "N_B", "N"), dtype=complex, stacked=True)
    """`W`; the receiver sees `Wᴴ h`."""
    ris_profiles: Array = array_field(("G", "N_R"), dtype=complex)
    """Amplification included."""
    bs_positions: Array = array_field(("B", 3), stacked=True)
    bs_orientations: Array = array_field(("B", 3), stacked=True)
    bs_array: PlanarArray = attrs.field(validator=attrs.validators.instance_of(PlanarArray))
    ris_array: PlanarArray = attrs.field(validator=attrs.validators.instance_of(PlanarArray))
    ris_tilt: Array = array_field((2,), (0.0, 0.0), finite=False)
    """The RIS's Euler angles about x and y. NaN asks for an angle to be estimated."""
    known_ris_yaw: float | None = number_field(None)
    known_clock_biases: Array | None = array_field(("U",), None, stacked=True, finite=False)
    """NaN for a UE whose bias is unknown."""
    room: Array | None = box_field()
    """Low and high corner of a box that holds the UEs and the RIS."""
    ris_scattering: Array | None = array_field(("N_R", "N_R"), None, dtype=complex)
    """The coupling matrix `S`."""
    known_ris_position: Array | None = array_field((3,), None, finite=False)
    known_ue_positions: Array | None = array_field(("U", 3), None, stacked=True, finite=False)
    """NaN for what is unknown: `[NaN, NaN, 1.2]` is a known height."""

    bs_position_std: Array = std_field()
    bs_orientation_std: Array = std_field()
    ris_tilt_std: Array = std_field()
    known_ris_yaw_std: Array = std_field()
    known_ris_position_std: Array = std_field()
    known_ue_position_std: Array = std_field()
    known_clock_bias_std: Array = std_field()
    """Of independent Gaussian errors in each entry of those values: one number, or shaped as the value."""
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=as_tuple)
    """Those that the receiver is aware of."""
    other_riss: tuple[Ris, ...] = attrs.field(default=(), converter=as_tuple)
    first_subcarrier: float | None = number_field(None)
    """How many subcarriers the first lies above the carrier. By default the band is centred on it."""
    corrections: Corrections | None = None
    """From `Calibration.apply`."""
    gaps: Array | None = array_field(("B", "U", "G", "N"), None)
    """1 where an RF chain is missing in a packet. `Capture` sets it, and fills those samples from the other chains."""
    transmission_times: Array | None = array_field(("G",), None)
    """In s, from any origin. Without them the transmissions are evenly spaced, at an unknown rate."""
    known_correlation: Array | None = array_field(("4U+6R", "4U+6R"), None)
    """Among the errors of the told entries of `Solution.vector`, which are else independent. See `with_prior`."""

    def __attrs_post_init__(self) -> None:
        elements = self.ris_array.size
        agreements = [
            ("bs_orientations", len(self.bs_orientations), "rows", self.bs_count, "bs_positions"),
            ("combiners", len(self.combiners), "matrices", self.bs_count, "bs_positions"),
            ("combiners", self.combiners.shape[1], "rows", self.bs_array.size, "bs_array"),
            ("ris_profiles", self.ris_profiles.shape[1], "columns", elements, "ris_array"),
            ("pilots", self.pilots.shape[1], "transmissions", len(self.ris_profiles), "ris_profiles"),
        ]
        if self.known_clock_biases is not None:
            agreements.append(("known_clock_biases", len(self.known_clock_biases), "values", self.ue_count, "pilots"))
        if self.known_ue_positions is not None:
            agreements.append(("known_ue_positions", len(self.known_ue_positions), "rows", self.ue_count, "pilots"))
        if self.ris_scattering is not None:
            agreements += [("ris_scattering", n, "ports", elements, "ris_array") for n in self.ris_scattering.shape]
        for name, count, unit, wanted, source in agreements:
            if count != wanted:
                raise InputError(f"{name} has {count} {unit}, but {source} asks for {wanted}; make them agree")
        shape = (self.bs_count, *self.pilots.shape[:2], self.combiners.shape[2])
        if self.gaps is not None and self.gaps.shape != shape:
            raise InputError(f"gaps has shape {self.gaps.shape}, but (B, U, G, N) is {shape}; cut it as the samples")
        for name in ("pilots", "combiners"):
            if not getattr(self, name).any(axis=(1, 2)).all():
                raise InputError(f"{name} holds only zeros; give the values that were used")
        if not self.ris_profiles.any():
            raise InputError("ris_profiles holds only zeros; give the values that were used")
        for name in ("ris_tilt", "known_clock_biases", "known_ris_position", "known_ue_positions"):
            if getattr(self, name) is not None and np.isinf(getattr(self, name)).any():
                raise InputError(f"{name} holds infinity; give a number, or NaN for unknown")
        if self.known_clock_biases is not None and (abs(self.known_clock_biases) >= 1).any():
            raise InputError("known_clock_biases is a second or more, which looks like ns; give it in s")
        if self.subcarrier_spacing * self.pilots.shape[2] > 2 * self.carrier:
            raise InputError("subcarrier_spacing makes the band wider than carrier allows; give both in Hz")
        if not all(isinstance(effect, Effect) for effect in self.effects):
            raise InputError('effects must hold instances, as from jf.create("effect", "phase-noise", std_deg=3)')
        for name, owner in SURVEYED.items():
            std, value = getattr(self, name), getattr(self, owner)
            if value is None and std.any():
                raise InputError(f"{name} is given without {owner}; give that too")
            if value is not None and std.shape != np.shape(value)[np.ndim(value) - std.ndim :]:
                raise InputError(f"{name} must be one number, or have the shape {np.shape(value)} of {owner}")
        if not all(isinstance(ris, Ris) for ris in self.other_riss):
            raise InputError("other_riss must hold jf.Ris records")
        if self.corrections is not None and (self.other_riss or len(self.corrections.offsets) != self.bs_count):
            raise InputError("corrections are for one RIS, and need a row of offsets for each BS")
        check_times(self.transmission_times, len(self.ris_profiles))
        check_correlation(self)
        _ = self.by_ris

    @property
    def ris_count(self) -> int:
        return 1 + len(self.other_riss)

    @property
    def riss(self) -> tuple[Ris, ...]:
        return Ris(**{name: getattr(self, own) for name, own in IN_SETUP.items()}), *self.other_riss

    def with_riss(self, riss: Sequence[Ris], **changes: Any) -> Self:
        """A copy with these RISs, and any other `changes`."""
        first = {own: getattr(riss[0], name) for name, own in IN_SETUP.items()}
        return attrs.evolve(self, **first, other_riss=riss[1:], **changes)

    def with_prior(self, prior: "Solution") -> Self:
        """A copy that is told an earlier solution with its whole covariance, in place of any survey of those entries.

        An entry that is NaN, or has an infinite variance, stays as it is here.
        """
        return with_prior(self, prior)

    @property
    def by_ris(self) -> tuple["Setup", ...]:
        """This set-up with each RIS alone."""
        return self._alone if self.other_riss else (self,)

    @cached_property
    def _alone(self) -> tuple["Setup", ...]:
        alone = []
        for index, ris in enumerate(self.riss):
            try:
                alone.append(self.with_riss([ris], known_correlation=None))
            except InputError as error:
                raise InputError(f"RIS {index}: {error}") from None
        return tuple(alone)

    @cached_property
    def ris_elements(self) -> tuple[slice, ...]:
        """Where each RIS's elements stand among those of all, in `all_profiles` and in the `Factors`."""
        ends = np.cumsum([own.ris_array.size for own in self.by_ris]).tolist()
        return tuple(map(slice, [0, *ends], ends))

    @cached_property
    def all_profiles(self) -> Array:
        """(G, elements of all RISs)"""
        return np.hstack([own.ris_profiles for own in self.by_ris]) if self.other_riss else self.ris_profiles

    @cached_property
    def all_scattering(self) -> Array | None:
        """Each RIS's `S` as a block on the diagonal; None if no RIS has one."""
        if not self.other_riss or all(own.ris_scattering is None for own in self.by_ris):
            return self.ris_scattering
        scattering = np.zeros((self.all_profiles.shape[1],) * 2, complex)
        for own, elements in zip(self.by_ris, self.ris_elements, strict=True):
            scattering[elements, elements] = 0 if own.ris_scattering is None else own.ris_scattering
        return scattering

    @cached_property
    def measurable(self) -> Array:
        """(8,) the entries of `ChannelEstimate.vector` that the arrays and the pilots can show at all."""
        at_bs = [count > 1 and self.combiners.shape[2] > 1 for count in self.bs_array.shape]
        at_ris = [count > 1 and len(self.ris_profiles) > 1 for count in self.ris_array.shape]
        delay = min(len(band.used) for band in self.bands) > 1
        return np.array([*at_bs, delay, *at_bs, delay, *at_ris])

    @cached_property
    def ris_is_surveyed(self) -> bool:
        """Whether the first RIS's whole pose is known, exactly or with a std."""
        parameters = self.parameters
        return all(
            np.isfinite(parameters.part(name, parameters.std)[0]).all()
            for name in ("ris_positions", "ris_orientations")
        )

    @property
    def bs_count(self) -> int:
        return len(self.bs_positions)

    @property
    def ue_count(self) -> int:
        return len(self.pilots)

    @cached_property
    def bs_rotations(self) -> Array:
        """(B, 3, 3)"""
        return rotation_matrix(self.bs_orientations)

    @cached_property
    def bs_apertures(self) -> tuple[Aperture, ...]:
        return tuple(Aperture(self.bs_array, combiner.conj().T) for combiner in self.combiners)

    @cached_property
    def ris_aperture(self) -> Aperture:
        return Aperture(self.ris_array, self.ris_profiles)

    @cached_property
    def coupled_surface(self) -> CoupledSurface | None:
        return None if self.ris_scattering is None else CoupledSurface(self.ris_aperture, self.ris_scattering)

    @cached_property
    def subcarrier_offsets(self) -> Array:
        """(K,) each subcarrier's frequency less the carrier's, in Hz."""
        count = self.pilots.shape[2]
        first = (1 - count) / 2 if self.first_subcarrier is None else self.first_subcarrier
        return (np.arange(count) + first) * self.subcarrier_spacing

    @cached_property
    def burst_times(self) -> Array:
        """(G,) from the burst's middle: in s, or without `transmission_times` in transmissions."""
        times = np.arange(len(self.ris_profiles)) if self.transmission_times is None else self.transmission_times
        return times - times[0] - (times[-1] - times[0]) / 2

    @cached_property
    def interval(self) -> float:
        """The mean time from one transmission to the next, in the unit of `burst_times`."""
        return float(np.ptp(self.burst_times)) / max(len(self.ris_profiles) - 1, 1) or 1.0

    @property
    def doppler_resolution(self) -> float:
        """The main lobe's width in a Doppler shift."""
        return 1 / (self.interval * len(self.ris_profiles))

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """One for each UE."""
        return tuple(Band(pilots, self.subcarrier_spacing) for pilots in self.pilots)

    @cached_property
    def parameters(self) -> Parameters:
        """The scene's parameters, then the BSs' poses and any corrections, as far as the receiver knows them."""

        def told(value: Any, std: Any, shape: tuple[int, ...], **kinds: Any) -> Parameter:
            given = np.broadcast_to(np.array(value, float), shape)
            return Parameter(np.nan_to_num(given), np.where(np.isnan(given), np.inf, std), **kinds)

        def of_riss(values: Any) -> Array:
            return np.array([np.broadcast_to(np.array(values(own), float), 3) for own in self.by_ris])

        positions = of_riss(lambda own: own.known_ris_position), of_riss(lambda own: own.known_ris_position_std)
        angles = of_riss(lambda own: [*own.ris_tilt, own.known_ris_yaw])
        angle_stds = of_riss(lambda own: [*np.broadcast_to(own.ris_tilt_std, 2), own.known_ris_yaw_std])
        clock = {"scale": 1 / SPEED_OF_LIGHT, "period": [band.delay_period for band in self.bands]}
        declared = {
            "ue_positions": told(self.known_ue_positions, self.known_ue_position_std, (self.ue_count, 3)),
            "ris_positions": told(*positions, angles.shape),
            "ris_orientations": told(angles, angle_stds, angles.shape, period=math.tau, euler=True),
            "clock_biases": told(self.known_clock_biases, self.known_clock_bias_std, (self.ue_count,), **clock),
            "bs_positions": Parameter(self.bs_positions, self.bs_position_std),
            "bs_orientations": Parameter(self.bs_orientations, self.bs_orientation_std),
        }
        if (learnt := self.corrections) is None:
            correlation = self.known_correlation
            return Parameters(declared, None if correlation is None else Correlation(SCENE_NAMES, correlation))
        declared["channel_offsets"] = Parameter(learnt.offsets, learnt.offset_stds)
        declared["channel_scatter"] = Parameter(np.zeros((self.bs_count, self.ue_count, 8)), learnt.scatter)
        return Parameters(
            declared, None if learnt.correlation is None else Correlation(SHARED_NAMES, learnt.correlation)
        )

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
        bs, ris = 1 / self.bs_array.spacings, 1 / self.ris_array.spacings
        return np.array([[*bs, band.delay_period] * 2 + [*ris] for band in self.bands])

    @cached_property
    def main_lobes(self) -> Array:
        """(U, 8) the main lobe's width in each of those entries."""
        bs, ris = self.bs_array.beamwidths, self.ris_array.beamwidths
        return np.array([[*bs, band.resolution] * 2 + [*ris] for band in self.bands])

    def __repr__(self) -> str:
        _, transmissions, subcarriers = self.pilots.shape
        sizes = " + ".join(str(own.ris_array.shape) for own in self.by_ris)
        return (
            f"Setup(B={self.bs_count}, U={self.ue_count}, G={transmissions}, K={subcarriers}, "
            f"N={self.combiners.shape[2]}, bs={self.bs_array.shape}, ris={sizes})"
        )
