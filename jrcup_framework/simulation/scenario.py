"""A simulated world: the set-up, the truth and the channel model."""

import copy
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from ..errors import unknown_name
from ..interfaces import BeamDesign, BoundCalculator, ChannelModel
from ..model import fields
from ..model.beams import BeamRequest, Beams
from ..model.bounds import Bounds
from ..model.capture import Capture
from ..model.effect import Effect
from ..model.fields import (
    Array,
    array_field,
    counts_field,
    flag_field,
    number_field,
    per_ris_field,
    std_field,
)
from ..model.memory import within_memory
from ..model.propagation import amplification
from ..model.scene import Scene
from ..model.setup import Setup
from ..options import changed
from ..registry import component_field, create
from .beams import arrays_of, beam_request, designed_beams
from .checks import check_geometry, check_sizes
from .downlink import with_power_from_bss
from .knowledge import drawn_effects, told_setup, true_setup
from .link_budget import for_each_subcarrier, with_counterparts
from .moving import with_motion
from .named import NAMED
from .realization import Realization
from .riss import (
    PER_RIS,
    checked_elements,
    checked_position,
    checked_profiles,
    checked_share,
    checked_spacing,
    checked_vector,
    each_alone,
    without_ris,
)
from .trajectory import Trajectory, as_trajectory

_Seed = int | np.random.Generator | np.random.SeedSequence | None
_SMALLER = "use fewer transmissions, subcarriers, RF chains or rays"


def _effects(given: Any) -> tuple[Effect, ...]:
    return tuple(create(Effect, effect) for effect in (given if isinstance(given, list | tuple) else [given]))


@attrs.frozen(kw_only=True, eq=False)
class Scenario:
    """A world to simulate: the devices, their radios, the channel, and what the receiver is told.

    Values are in SI units and radians, with spacings in wavelengths, and the radio's defaults are the paper's. Each
    `*_std` is one number, or is shaped as its value. Every capture is then told that value with a new error.
    """

    bs_positions: Array = array_field(("B", 3), None, stacked=True, key="bs_position_m")
    """(B, 3) each BS's position in m. A `monostatic` device needs none."""
    bs_orientations: Array = array_field(("B", 3), None, stacked=True, key="bs_orientation_deg")
    """(B, 3) each BS's Euler angles in rad."""
    ue_positions: Array = array_field(("U", 3), stacked=True, key="ue_position_m")
    """(U, 3) each UE's position in m, at the middle of the burst."""
    ris_position: Array = per_ris_field(checked_position, 1, attrs.NOTHING, "ris_position_m")
    """(3,) in m, (R, 3) for several RISs, or None for none.

    Each other field of a RIS is one for all, or a row for each.
    """
    ris_orientation: Array = per_ris_field(checked_vector, 1, (0, 0, 0), "ris_orientation_deg")
    """(3,) the RIS's Euler angles in rad: the tilt about x and y, and then the yaw."""
    clock_biases: Array = array_field(("U",), 0.0, stacked=True, key="clock_bias_s")
    """The clock bias in s: one for each UE, or one for all."""
    direct_phase: float = number_field(0.0, key="direct_phase_deg")
    """The phase of the direct path's gain, in rad."""
    reflected_phase: float = number_field(0.0, key="reflected_phase_deg")
    """The phase of the gain of the RIS's path, in rad."""
    ue_velocities: Array | None = array_field(("U", 3), None, stacked=True, key="ue_velocity_m_s")
    """(U, 3) each UE's velocity in m/s, or None."""
    transmission_times: Array | None = array_field(("G",), None, key="transmission_times_s")
    """(G,) each transmission's time in s, from any origin."""
    transmission_interval: float | None = number_field(None, above=0, key="transmission_interval_s")
    """The step in s, in place of `transmission_times`. With neither, nothing moves within a burst."""
    trajectory: Trajectory | None = attrs.field(default=None, converter=as_trajectory)
    """How the UEs go on from burst to burst, for `jf.record`."""

    bs_shape: tuple[int, int] = counts_field((10, 10))
    """The BS's elements along y and z."""
    bs_spacing: float = number_field(0.5, above=0, key="bs_spacing_wavelengths")
    """The step between the BS's elements, in wavelengths."""
    rf_shape: tuple[int, int] = counts_field((5, 5))
    """The BS's beams along y and z. Their product is the number of its RF chains."""
    fully_digital: bool = flag_field(False)
    """One RF chain for each element: the combiner is the identity and `rf_shape` is not used."""
    ris_shape: tuple[int, int] = per_ris_field(fields.checked_counts, 1, (15, 15))
    """The RIS's elements along y and z."""
    ris_spacing: float = per_ris_field(checked_spacing, 0, 0.1, "ris_spacing_wavelengths")
    """The step between the RIS's elements, in wavelengths."""
    passive_ris: bool = flag_field(False)
    """No amplification and no noise at the RIS, whatever `ris_power` and `ris_noise_power` say."""
    ris_transmitted_share: float = per_ris_field(checked_share, 0, 0.0)
    """The share of the power that a RIS passes to its back (STAR), with random phases of its own.

    It reflects the rest.
    """
    ris_transmission_profiles: Array | None = per_ris_field(checked_profiles, 2, None)
    """(G, N_R) what it passes to its back, in place of those random ones."""
    monostatic: bool = flag_field(False)
    """Whether the UE hears its own signal. The BS's array is then at the UE, and the clock bias is 0."""
    ue_shape: tuple[int, int] = counts_field((1, 1))
    """The UE's elements along y and z."""
    ue_spacing: float = number_field(0.5, above=0, key="ue_spacing_wavelengths")
    """The step between the UE's elements, in wavelengths."""
    ue_orientations: Array = array_field(("U", 3), (0, 0, 0), stacked=True, key="ue_orientation_deg")
    """The Euler angles of the UE's array in rad: one row for each UE, or one for all."""
    bs_element_positions: Array | None = array_field(("N", 3), None, key="bs_element_positions_m")
    """(N_B, 3) in m and in the BS's own axes, in place of its shape and spacing."""
    ris_element_positions: Array | None = per_ris_field(checked_elements, 2, None, "ris_element_positions_m")
    """(N_R, 3) in m and in the RIS's own axes, in place of its shape and spacing."""
    ue_element_positions: Array | None = array_field(("N", 3), None, key="ue_element_positions_m")
    """(elements, 3) in m and in the UE's own axes, in place of its shape and spacing."""
    downlink: bool = flag_field(False)
    """Whether the BSs transmit, each with another beam in each transmission, and the UEs receive."""
    ue_rf_chains: int | None = number_field(None, whole=True, at_least=1)
    """The UE's RF chains in the downlink. By default it has one for each element."""
    swept_combiner: bool = flag_field(False)
    """Whether the receiver has other beams in each transmission."""
    carrier: float = fields.carrier_field(28e9)
    """The carrier frequency in Hz."""
    subcarriers: int = number_field(32, whole=True, at_least=1)
    """K, the number of subcarriers."""
    subcarrier_spacing: float = fields.subcarrier_spacing_field(3.125e6)
    """The step between two subcarriers, in Hz."""
    transmissions: int = number_field(9, whole=True, at_least=1)
    """G, the number of pilot symbols in a burst. The RIS has one profile in each."""
    pilots: Array | None = array_field(("U", "G", "K"), None, dtype=complex, stacked=True)
    """(U, G, K) the pilot symbols, to be multiplied by the root of `tx_power`. They are ones by default."""
    tx_power: float = number_field(0.01, above=0, key="tx_power_dbm")
    """The transmit power on each subcarrier, in W."""
    ris_power: float = number_field(10**0.7 / 1000, at_least=0, key="ris_power_dbm")
    """The power that an active RIS adds on each subcarrier, in W."""
    noise_power: float = number_field(4.1162589e-12, above=0, key="noise_power_w")
    """The noise at each receiving element and subcarrier, in W."""
    ris_noise_power: float | None = number_field(None, at_least=0, key="ris_noise_power_w")
    """The noise at each RIS element and subcarrier, in W. It is `noise_power` by default."""
    bandwidth: float | None = number_field(None, above=0, key="bandwidth_hz")
    """The width of all subcarriers together in Hz, in place of `subcarrier_spacing`."""
    total_power: float | None = number_field(None, above=0, key="total_power_dbm")
    """The transmit power that the subcarriers share evenly in W, in place of `tx_power`."""
    noise_density_dbm_hz: float | None = number_field(None, at_least=-300, at_most=0)
    """The noise's density, in place of `noise_power`. It is −174 if only the noise figure is given."""
    noise_figure_db: float | None = number_field(None, at_least=0, at_most=200)
    """What the receiver adds to that density."""
    snr_db: float | None = number_field(None, above=-300, finite=False)
    """Scales both noise powers to give this SNR, with the amplification held."""

    room: Array | None = fields.box_field(key="room_m")
    """(2, 3) the low and the high corner, in m, of a box that holds the UEs and the RISs."""
    known_bs_position: Any = per_ris_field(fields.checked_flag, 0, True)
    """Whether the receiver is told the BSs' positions: one flag, or one for each. A sidelink's second user is not."""
    known_bs_orientation: Any = per_ris_field(fields.checked_flag, 0, True)
    """Whether the receiver is told the BSs' orientations: one flag, or one for each."""
    known_line_of_sight: bool = flag_field(False)
    """Whether the receiver is assured that no straight ray is blocked."""
    constraints: tuple[Any, ...] = attrs.field(default=(), converter=fields.as_tuple)
    """What else the receiver knows of the scene, each a `jf.SceneFactor`."""
    known_tilt: bool = per_ris_field(fields.checked_flag, 0, True)
    """Whether the receiver is told the RIS's tilt."""
    known_yaw: bool = per_ris_field(fields.checked_flag, 0, False)
    """Whether the receiver is told the RIS's yaw."""
    known_clock_bias: bool = flag_field(False)
    """Whether the receiver is told the clock biases."""
    known_ris_position: bool = per_ris_field(fields.checked_flag, 0, False)
    """Whether the receiver is told the RIS's position."""
    known_ue_position: bool = flag_field(False)
    """Whether the receiver is told the UEs' positions."""
    known_ue_height: bool = flag_field(False)
    """Whether the receiver is told the UEs' heights."""
    known_ue_orientation: bool = flag_field(False)
    """Whether the receiver is told the UEs' orientations."""

    bs_position_std: Array = std_field(key="bs_position_std_m")
    """The std of the BSs' told positions, in m."""
    bs_orientation_std: Array = std_field(key="bs_orientation_std_deg")
    """The std of the BSs' told Euler angles, in rad."""
    ris_tilt_std: Array = std_field(key="ris_tilt_std_deg")
    """The std of the RIS's told tilt, in rad."""
    known_ris_yaw_std: Array = std_field(key="known_ris_yaw_std_deg")
    """The std of the RIS's told yaw, in rad."""
    known_ris_position_std: Array = std_field(key="known_ris_position_std_m")
    """The std of the RIS's told position, in m."""
    known_ue_position_std: Array = std_field(key="known_ue_position_std_m")
    """The std of the UEs' told positions or heights, in m."""
    known_clock_bias_std: Array = std_field(key="known_clock_bias_std_s")
    """The std of the told clock biases, in s."""
    known_ue_orientation_std: Array = std_field(key="known_ue_orientation_std_deg")
    """The std of the UEs' told Euler angles, in rad."""

    beams: BeamDesign = component_field(BeamDesign, "random-unstructured")
    """The design that chooses the beams and the RIS's profiles."""
    channel: ChannelModel = component_field(ChannelModel, "line-of-sight")
    """The model that gives the rays of each hop."""
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=_effects)
    """The departures from ideal waves and hardware, which apply in this order."""
    seed: int = number_field(0, whole=True, at_least=0)
    """Draws the beams, and the channel, effects and errors that `setup` and `bounds` refer to."""
    has_ris: bool = attrs.field(default=True, init=False, repr=False)
    """False without any RIS, also in the copy that a channel model gets with a stand-in for one."""
    _held: np.random.Generator | None = attrs.field(default=None, init=False, repr=False)
    """The generator as `drawn` got it. Copies and workers repeat the draw from it."""

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The set-up behind the paper's figures, in a room of ±6 m × ±6 m × 0..4 m. See `replace`."""
        return cls.named("paper", **changes)

    @classmethod
    def named(cls, name: str, /, **changes: Any) -> Self:
        """A built-in scenario with any `changes`. `jrcup list` names them."""
        if not isinstance(name, str) or name not in NAMED:
            raise unknown_name("scenario", name, NAMED)
        return cls(**NAMED[name]).replace(**changes)

    def replace(self, **changes: Any) -> Self:
        """A copy with changes, by field (`ris_power=1e-3`) or by key in files (`ris_power_dbm=0`).

        A dotted name reaches into a component: `**{"channel.count": 6, "effects.0.std_deg": 3}`.
        """
        other = changed(self, with_counterparts(self, changes))
        object.__setattr__(other, "_held", self._held)
        return other

    def __attrs_post_init__(self) -> None:
        for name, value in for_each_subcarrier(self).items():
            object.__setattr__(self, name, value)
        for name in ("ris_tilt_std", "known_ris_yaw_std", "known_ris_position_std"):
            if np.ndim(stds := getattr(self, name)) > PER_RIS[name] and len(stds) == 1:
                object.__setattr__(self, name, stds[0, ...])
        object.__setattr__(self, "has_ris", bool(len(self.ris_positions)))
        if self.monostatic:
            object.__setattr__(self, "bs_positions", self.ue_positions)
            object.__setattr__(self, "clock_biases", fields.checked_array([0], "clock_biases", None))
        check_sizes(self)
        check_geometry(self, self.ue_positions)

    @property
    def ris_positions(self) -> Array:
        """(R, 3) each RIS's position in m."""
        return self.ris_position.reshape(-1, 3)

    @property
    def by_ris(self) -> tuple[Self, ...]:
        """This scenario with each RIS alone, as channel models and beam designs get it."""
        return self._alone if self.ris_position.ndim > 1 else (self,)

    @cached_property
    def _alone(self) -> tuple[Self, ...]:
        return each_alone(self)

    @cached_property
    def scene(self) -> Scene:
        """The true positions, orientations and clock biases."""
        (position, orientation), *others = ((alone.ris_position, alone.ris_orientation) for alone in self.by_ris)
        if not len(self.ris_positions):
            position = orientation = np.full(3, np.nan)
        is_told = np.all(self.known_bs_position) and np.all(self.known_bs_orientation) and not self.monostatic
        has_heading = arrays_of(self).ue.size > 1 or self.ue_orientations.any()
        return Scene(
            ue_positions=self.ue_positions,
            ris_position=position,
            ris_orientation=orientation,
            clock_biases=np.broadcast_to(self.clock_biases, len(self.ue_positions)),
            other_ris_poses=np.array(others) if others else None,
            bs_positions=None if is_told else self.bs_positions,
            bs_orientations=None if is_told else self.bs_orientations,
            ue_velocities=self.ue_velocities,
            ue_orientations=np.broadcast_to(self.ue_orientations, self.ue_positions.shape) if has_heading else None,
        )

    @property
    def setup(self) -> Setup:
        """What the receiver knows."""
        return self.realization.setup

    @property
    def effective_ris_power(self) -> float:
        """The power that the RIS adds in W, which is zero for a passive one."""
        return 0.0 if self.passive_ris else self.ris_power

    @property
    def effective_ris_noise_power(self) -> float:
        """The noise at each RIS element in W, with its default filled in."""
        if self.passive_ris:
            return 0.0
        return self.noise_power if self.ris_noise_power is None else self.ris_noise_power

    def ris_amplification(self, incident_gain: Array | float) -> Array:
        """The RIS's amplitude gain `p`, if its elements are reached with the summed power gain `incident_gain`."""
        incident = self.tx_power * incident_gain + self.effective_ris_noise_power
        return amplification(self.effective_ris_power, arrays_of(self).ris.size, np.maximum(incident, 1e-100))

    @cached_property
    def beam_request(self) -> BeamRequest:
        """What the beam design is asked for the first RIS."""
        return beam_request(self)

    @property
    def designed_beams(self) -> Beams:
        """What `beams` draws for this scenario's seed, with the first RIS's profiles."""
        return self._all_beams[0]

    @cached_property
    def _all_beams(self) -> list[Beams]:
        return designed_beams(self, np.random.default_rng([self.seed, 1]))

    @cached_property
    def _drawn(self) -> tuple[Realization, bool]:
        """The channel for this scenario's seed, and whether drawing it used any randomness."""
        if self._held is not None:
            return self._realize(copy.deepcopy(self._held)), False
        rng = np.random.default_rng([self.seed, 2])
        before = rng.bit_generator.state
        return self._realize(rng), rng.bit_generator.state != before

    @within_memory("the simulation", _SMALLER)
    def _realize(self, rng: np.random.Generator) -> Realization:
        propagations = [self.channel.propagate(alone, rng) for alone in self.by_ris]
        propagations = with_motion(self, propagations if len(self.ris_positions) else [without_ris(propagations[0])])
        if self.downlink:
            propagations = list(map(with_power_from_bss, self.by_ris, propagations))
        truth = true_setup(self, self._all_beams, propagations)
        effects = drawn_effects(self.effects, truth, rng)
        hidden = any(
            propagation.scattering is not None and not propagation.scattering_known for propagation in propagations
        )
        known = truth.with_riss([attrs.evolve(ris, scattering=None) for ris in truth.riss]) if hidden else truth
        return Realization(self, propagations, truth, effects, told_setup(known, effects, rng))

    def drawn(self, rng: np.random.Generator) -> Self:
        """This scenario with one draw of its channel, effects and errors, which its captures and bounds then share.

        Copies keep the draw, and so do `replace` and `compare`: they use the same random numbers again.
        """
        if not self.has_random_channel:
            return self
        held = copy.deepcopy(rng)
        twin = self._sharing(self._realize(rng), random=False, snr_db=self.snr_db)
        object.__setattr__(twin, "_held", held)
        return twin

    def _with_beams(self, beams: list[Beams]) -> Self:
        """This scenario with the given beams for each RIS, in place of those that `beams` draws."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_all_beams", beams)
        return twin

    def _sharing(self, realization: Realization, *, random: bool, snr_db: float | None) -> Self:
        twin = copy.copy(self) if snr_db == self.snr_db else self.replace(snr_db=snr_db)
        object.__setattr__(twin, "_drawn", (realization, random))
        return twin

    @property
    def realization(self) -> Realization:
        """The channel for this scenario's seed, with its noiseless signal and its SNR."""
        return self._drawn[0]

    @property
    def has_random_channel(self) -> bool:
        """Whether each capture draws the channel, an effect or an error anew."""
        return self._drawn[1]

    @within_memory("the simulation", _SMALLER)
    def simulate(self, snr_db: float | None = None, seed: _Seed = None) -> Capture:
        """One capture. `seed` draws the noise, and whatever else is random.

        `snr_db` defaults to the scenario's own; `math.inf` gives noiseless data.
        """
        rng = np.random.default_rng(seed)
        realization = self._realize(rng) if self.has_random_channel else self.realization
        return realization.capture(self.snr_db if snr_db is None else snr_db, rng)

    @within_memory("the simulation", _SMALLER)
    def bounds(self, snr_db: float | None = None, calculator: "str | BoundCalculator" = "crlb") -> Bounds:
        """Lower bounds on the RMSE at `snr_db`, which defaults to the scenario's own."""
        scenario = (
            self if snr_db is None else self._sharing(self.realization, random=self.has_random_channel, snr_db=snr_db)
        )
        return create(BoundCalculator, calculator).bounds(scenario)
