"""A simulated world: the set-up, the truth and the channel model."""

import copy
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError, unknown_name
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
from ..model.propagation import amplification
from ..model.scene import Scene
from ..model.setup import Setup
from ..options import changed
from ..registry import component_field, create
from .beams import arrays_of, beam_request, designed_beams
from .checks import check_geometry, check_sizes
from .downlink import with_power_from_bss
from .knowledge import drawn_effects, told_setup, true_setup
from .moving import with_motion
from .named import NAMED
from .realization import Realization
from .trajectory import Trajectory, as_trajectory

_Seed = int | np.random.Generator | np.random.SeedSequence | None
_PER_RIS = {
    "ris_position": 1,
    "ris_orientation": 1,
    "ris_shape": 1,
    "ris_spacing": 0,
    "ris_element_positions": 2,
    "known_tilt": 0,
    "known_yaw": 0,
    "known_ris_position": 0,
    "ris_tilt_std": 1,
    "known_ris_yaw_std": 0,
    "known_ris_position_std": 1,
}
"""The fields that may have a value for each RIS, and the axes of one value."""


def _vector(value: Any, name: str) -> Array:
    return fields.checked_array(value, name, (3,))


def _spacing(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (spacing := float(fields.checked_array(value, name, ()))) > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return spacing


def _elements(value: Any, name: str) -> Array:
    return fields.checked_array(value, name, ("N", 3))


def _effects(given: Any) -> tuple[Effect, ...]:
    return tuple(create(Effect, effect) for effect in (given if isinstance(given, list | tuple) else [given]))


@attrs.frozen(kw_only=True, eq=False)
class Scenario:
    """Describes a world by its numbers; `setup`, `scene` and `channel` are the three parts made of them.

    SI units and radians, with spacings in wavelengths. The radio defaults are the paper's.
    """

    bs_positions: Array = array_field(("B", 3), stacked=True, key="bs_position_m")
    bs_orientations: Array = array_field(("B", 3), stacked=True, key="bs_orientation_deg")
    ue_positions: Array = array_field(("U", 3), stacked=True, key="ue_position_m")
    ris_position: Array = per_ris_field(_vector, 1, attrs.NOTHING, "ris_position_m")
    """(3,), or (R, 3) for several RISs. Then each of the RIS's other fields is one for all, or has a row for each."""
    ris_orientation: Array = per_ris_field(_vector, 1, (0, 0, 0), "ris_orientation_deg")
    clock_biases: Array = array_field(("U",), 0.0, stacked=True, key="clock_bias_s")
    """One for each UE, or one for all."""
    direct_phase: float = number_field(0.0, key="direct_phase_deg")
    reflected_phase: float = number_field(0.0, key="reflected_phase_deg")
    """The phases of the two line-of-sight gains."""
    ue_velocities: Array | None = array_field(("U", 3), None, stacked=True, key="ue_velocity_m_s")
    """The positions are those at the burst's middle."""
    transmission_times: Array | None = array_field(("G",), None, key="transmission_times_s")
    transmission_interval: float | None = number_field(None, above=0, key="transmission_interval_s")
    """In place of `transmission_times`, for even steps. With neither, nothing moves within a burst."""
    trajectory: Trajectory | None = attrs.field(default=None, converter=as_trajectory)
    """How the UEs go on from burst to burst, for `jf.record`."""

    bs_shape: tuple[int, int] = counts_field((10, 10))
    bs_spacing: float = number_field(0.5, above=0, key="bs_spacing_wavelengths")
    rf_shape: tuple[int, int] = counts_field((5, 5))
    """Beams along y and z at the BS."""
    fully_digital: bool = flag_field(False)
    """One RF chain for each element: the combiner is the identity and `rf_shape` is not used."""
    ris_shape: tuple[int, int] = per_ris_field(fields.checked_counts, 1, (15, 15))
    ris_spacing: float = per_ris_field(_spacing, 0, 0.1, "ris_spacing_wavelengths")
    passive_ris: bool = flag_field(False)
    """No amplification and no noise at the RIS, whatever `ris_power` and `ris_noise_power` say."""
    ue_shape: tuple[int, int] = counts_field((1, 1))
    ue_spacing: float = number_field(0.5, above=0, key="ue_spacing_wavelengths")
    ue_orientations: Array = array_field(("U", 3), (0, 0, 0), stacked=True, key="ue_orientation_deg")
    """One for each UE, or one for all."""
    bs_element_positions: Array | None = array_field(("N", 3), None, key="bs_element_positions_m")
    ris_element_positions: Array | None = per_ris_field(_elements, 2, None, "ris_element_positions_m")
    ue_element_positions: Array | None = array_field(("N", 3), None, key="ue_element_positions_m")
    """In the device's own axes, in place of its shape and spacing."""
    downlink: bool = flag_field(False)
    """The BSs transmit, each with a beam of its own in each transmission. So does a UE with an array in the uplink."""
    ue_rf_chains: int | None = number_field(None, whole=True, at_least=1)
    """In the downlink. By default the UE has one for each element."""
    swept_combiner: bool = flag_field(False)
    """The receiver has other beams in each transmission."""
    carrier: float = fields.carrier_field(28e9)
    subcarriers: int = number_field(32, whole=True, at_least=1)
    subcarrier_spacing: float = fields.subcarrier_spacing_field(3.125e6)
    transmissions: int = number_field(9, whole=True, at_least=1)
    pilots: Array | None = array_field(("U", "G", "K"), None, dtype=complex, stacked=True)
    """Symbols, to be multiplied by the root of `tx_power`. Ones by default."""
    tx_power: float = number_field(0.01, above=0, key="tx_power_dbm")
    ris_power: float = number_field(10**0.7 / 1000, at_least=0, key="ris_power_dbm")
    noise_power: float = number_field(4.1162589e-12, above=0, key="noise_power_w")
    """At each BS element, on each subcarrier."""
    ris_noise_power: float | None = number_field(None, at_least=0, key="ris_noise_power_w")
    """At each RIS element; `noise_power` by default."""
    snr_db: float | None = number_field(None, above=-300, finite=False)
    """Scales both noise powers to give this SNR, with the amplification held."""

    room: Array | None = fields.box_field(key="room_m")
    known_tilt: bool = per_ris_field(fields.checked_flag, 0, True)
    known_yaw: bool = per_ris_field(fields.checked_flag, 0, False)
    known_clock_bias: bool = flag_field(False)
    known_ris_position: bool = per_ris_field(fields.checked_flag, 0, False)
    known_ue_position: bool = flag_field(False)
    known_ue_height: bool = flag_field(False)
    known_ue_orientation: bool = flag_field(False)

    bs_position_std: Array = std_field(key="bs_position_std_m")
    bs_orientation_std: Array = std_field(key="bs_orientation_std_deg")
    ris_tilt_std: Array = std_field(key="ris_tilt_std_deg")
    known_ris_yaw_std: Array = std_field(key="known_ris_yaw_std_deg")
    known_ris_position_std: Array = std_field(key="known_ris_position_std_m")
    known_ue_position_std: Array = std_field(key="known_ue_position_std_m")
    known_clock_bias_std: Array = std_field(key="known_clock_bias_std_s")
    known_ue_orientation_std: Array = std_field(key="known_ue_orientation_std_deg")
    """Each capture tells the receiver these stds, and values with errors that are drawn from them."""

    beams: BeamDesign = component_field(BeamDesign, "random-unstructured")
    channel: ChannelModel = component_field(ChannelModel, "line-of-sight")
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=_effects)
    """They apply in this order."""
    seed: int = number_field(0, whole=True, at_least=0)
    """Draws the beams, and the channel, effects and errors that `setup` and `bounds` refer to."""
    _held: np.random.Generator | None = attrs.field(default=None, init=False, repr=False)
    """The generator as `drawn` got it. Copies and workers repeat the draw from it."""

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The set-up behind the paper's figures, in a room of ±6 m × ±6 m × 0..4 m. See `replace`."""
        return cls.named("paper", **changes)

    @classmethod
    def named(cls, name: str, /, **changes: Any) -> Self:
        """A built-in scenario with any `changes`.

        They are "paper", "keykhosravi", "zheng", "blocked-near-field", "two-riss", "swept-downlink" and "ue-array".
        """
        if not isinstance(name, str) or name not in NAMED:
            raise unknown_name("scenario", name, NAMED)
        return cls(**NAMED[name]).replace(**changes)

    def replace(self, **changes: Any) -> Self:
        """A copy with changes, by field (`ris_power=1e-3`) or by key in files (`ris_power_dbm=0`).

        A dotted name reaches into a component: `**{"channel.count": 6, "effects.0.std_deg": 3}`.
        """
        other = changed(self, changes)
        object.__setattr__(other, "_held", self._held)
        return other

    def __attrs_post_init__(self) -> None:
        for name, axes in _PER_RIS.items():
            if np.ndim(value := getattr(self, name)) > axes and len(value) != len(self.ris_positions):
                raise InputError(f"{name} has {len(value)} rows for {len(self.ris_positions)} RISs")
        check_sizes(self)
        check_geometry(self, self.ue_positions)

    @property
    def ris_positions(self) -> Array:
        """(R, 3)"""
        return self.ris_position.reshape(-1, 3)

    @property
    def by_ris(self) -> tuple[Self, ...]:
        """This scenario with each RIS alone, as channel models and beam designs get it."""
        return self._alone if self.ris_position.ndim > 1 else (self,)

    @cached_property
    def _alone(self) -> tuple[Self, ...]:
        # They are not checked anew, as a RIS among others need not see every device.
        alone = tuple(copy.copy(self) for _ in self.ris_positions)
        for name, axes in _PER_RIS.items():
            if np.ndim(values := getattr(self, name)) > axes:
                for own, value in zip(alone, values, strict=True):
                    object.__setattr__(own, name, value)
        return alone

    @cached_property
    def scene(self) -> Scene:
        """The truth."""
        (position, orientation), *others = ((own.ris_position, own.ris_orientation) for own in self.by_ris)
        has_heading = arrays_of(self).ue.size > 1 or self.ue_orientations.any()
        return Scene(
            ue_positions=self.ue_positions,
            ris_position=position,
            ris_orientation=orientation,
            clock_biases=np.broadcast_to(self.clock_biases, len(self.ue_positions)),
            other_ris_poses=np.array(others) if others else None,
            ue_velocities=self.ue_velocities,
            ue_orientations=np.broadcast_to(self.ue_orientations, self.ue_positions.shape) if has_heading else None,
        )

    @property
    def setup(self) -> Setup:
        """What the receiver knows."""
        return self.realization.setup

    @property
    def effective_ris_power(self) -> float:
        return 0.0 if self.passive_ris else self.ris_power

    @property
    def effective_ris_noise_power(self) -> float:
        if self.passive_ris:
            return 0.0
        return self.noise_power if self.ris_noise_power is None else self.ris_noise_power

    def ris_amplification(self, incident_gain: Array | float) -> Array:
        """`p` when the transmitters reach each RIS element with the summed power gain `incident_gain`."""
        incident = self.tx_power * incident_gain + self.effective_ris_noise_power
        return amplification(self.effective_ris_power, arrays_of(self).ris.size, np.maximum(incident, 1e-100))

    @cached_property
    def beam_request(self) -> BeamRequest:
        """For the first RIS."""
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

    def _realize(self, rng: np.random.Generator) -> Realization:
        propagations = with_motion(self, [self.channel.propagate(own, rng) for own in self.by_ris])
        if self.downlink:
            propagations = list(map(with_power_from_bss, self.by_ris, propagations))
        truth = true_setup(self, self._all_beams, propagations)
        effects = drawn_effects(self.effects, truth, rng)
        hidden = any(own.scattering is not None and not own.scattering_known for own in propagations)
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

    def simulate(self, snr_db: float | None = None, seed: _Seed = None) -> Capture:
        """One capture. `seed` draws the noise, and whatever else is random.

        `snr_db` defaults to the scenario's own; `math.inf` gives noiseless data.
        """
        rng = np.random.default_rng(seed)
        realization = self._realize(rng) if self.has_random_channel else self.realization
        return realization.capture(self.snr_db if snr_db is None else snr_db, rng)

    def bounds(self, snr_db: float | None = None, calculator: "str | BoundCalculator" = "crlb") -> Bounds:
        """Lower bounds on the RMSE at `snr_db`, which defaults to the scenario's own."""
        scenario = (
            self if snr_db is None else self._sharing(self.realization, random=self.has_random_channel, snr_db=snr_db)
        )
        return create(BoundCalculator, calculator).bounds(scenario)
