"""A simulated world: the set-up, the truth and the channel model."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from ..interfaces import BeamDesign, BoundCalculator, ChannelModel
from ..model import fields
from ..model.atoms import PlanarArray
from ..model.beams import BeamRequest, Beams
from ..model.bounds import Bounds
from ..model.capture import Capture
from ..model.effect import Effect
from ..model.fields import MAX_VALUES, Array, array_field, counts_field, flag_field, number_field, std_field
from ..model.geometry import rotation_matrix
from ..model.propagation import Propagation, amplification
from ..model.scene import Scene
from ..model.setup import SURVEYED, Setup
from ..options import changed
from ..registry import component_field, create
from .knowledge import drawn_effects, told_setup
from .realization import Realization

_Seed = int | np.random.Generator | np.random.SeedSequence | None
_PAPER: dict[str, Any] = {
    "bs_positions": [0, 5.01, 3],
    "bs_orientations": [0, 0, -math.pi / 2],
    "ue_positions": [3, 2, 1],
    "ris_position": [-5.01, 0, 3],
    "clock_biases": 1e-7,
    "direct_phase": 2.6202265327,
    "reflected_phase": -1.7572530336,
    "room": [[-6, -6, 0], [6, 6, 4]],
    "beams": "paper",
}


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
    ris_position: Array = array_field((3,), key="ris_position_m")
    ris_orientation: Array = array_field((3,), (0, 0, 0), key="ris_orientation_deg")
    clock_biases: Array = array_field(("U",), 0.0, stacked=True, key="clock_bias_s")
    """One for each UE, or one for all."""
    direct_phase: float = number_field(0.0, key="direct_phase_deg")
    reflected_phase: float = number_field(0.0, key="reflected_phase_deg")
    """The phases of the two line-of-sight gains."""

    bs_shape: tuple[int, int] = counts_field((10, 10))
    bs_spacing: float = number_field(0.5, above=0, key="bs_spacing_wavelengths")
    rf_shape: tuple[int, int] = counts_field((5, 5))
    """Beams along y and z at the BS."""
    fully_digital: bool = flag_field(False)
    """One RF chain for each element: the combiner is the identity and `rf_shape` is not used."""
    ris_shape: tuple[int, int] = counts_field((15, 15))
    ris_spacing: float = number_field(0.1, above=0, key="ris_spacing_wavelengths")
    passive_ris: bool = flag_field(False)
    """No amplification and no noise at the RIS, whatever `ris_power` and `ris_noise_power` say."""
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
    known_tilt: bool = flag_field(True)
    known_yaw: bool = flag_field(False)
    known_clock_bias: bool = flag_field(False)
    known_ris_position: bool = flag_field(False)
    known_ue_position: bool = flag_field(False)
    known_ue_height: bool = flag_field(False)

    bs_position_std: Array = std_field(key="bs_position_std_m")
    bs_orientation_std: Array = std_field(key="bs_orientation_std_deg")
    ris_tilt_std: Array = std_field(key="ris_tilt_std_deg")
    known_ris_yaw_std: Array = std_field(key="known_ris_yaw_std_deg")
    known_ris_position_std: Array = std_field(key="known_ris_position_std_m")
    known_ue_position_std: Array = std_field(key="known_ue_position_std_m")
    known_clock_bias_std: Array = std_field(key="known_clock_bias_std_s")
    """Each capture tells the receiver these stds, and values with errors that are drawn from them."""

    beams: BeamDesign = component_field(BeamDesign, "random-unstructured")
    channel: ChannelModel = component_field(ChannelModel, "line-of-sight")
    effects: tuple[Effect, ...] = attrs.field(default=(), converter=_effects)
    """They apply in this order."""
    seed: int = number_field(0, whole=True, at_least=0)
    """Draws the beams, and the channel, effects and errors that `setup` and `bounds` refer to."""

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The set-up behind the paper's figures, in a room of ±6 m × ±6 m × 0..4 m. See `replace`."""
        return cls(**_PAPER).replace(**changes)

    def replace(self, **changes: Any) -> Self:
        """A copy with changes, by field (`ris_power=1e-3`) or by key in files (`ris_power_dbm=0`).

        A dotted name reaches into a component: `**{"channel.count": 6, "effects.0.std_deg": 3}`.
        """
        return changed(self, changes)

    def __attrs_post_init__(self) -> None:
        bs_count, ue_count = len(self.bs_positions), len(self.ue_positions)
        if len(self.bs_orientations) != bs_count:
            raise InputError(f"bs_orientations has {len(self.bs_orientations)} rows for {bs_count} BSs")
        if len(self.clock_biases) not in (1, ue_count):
            raise InputError(f"clock_biases has {len(self.clock_biases)} values for {ue_count} UEs")
        if abs(self.clock_biases).max() >= 1:
            raise InputError("clock_biases is a second or more, which looks like ns; give it in s, such as 100e-9")
        if self.snr_db is not None and 300 < self.snr_db < math.inf:
            raise InputError("snr_db must be at most 300, or infinite for noiseless data")
        grid = (self.transmissions, self.subcarriers)
        if self.pilots is not None and self.pilots.shape not in ((1, *grid), (ue_count, *grid)):
            raise InputError(f"pilots has shape {self.pilots.shape}, not (transmissions, subcarriers) = {grid}")
        chains = math.prod(self.bs_shape if self.fully_digital else self.rf_shape)
        for name, size in [
            ("transmissions × subcarriers × RF chains × links", math.prod(grid) * chains * bs_count * ue_count),
            ("bs_shape × RF chains", math.prod(self.bs_shape) * chains * bs_count),
            ("ris_shape × transmissions", math.prod(self.ris_shape) * self.transmissions),
        ]:
            if size > MAX_VALUES:
                raise InputError(f"{name} is {size:,}, past the limit of {MAX_VALUES:,}; make it smaller")
        for name, flag, known in [
            ("ris_tilt_std", "known_tilt", self.known_tilt),
            ("known_ris_yaw_std", "known_yaw", self.known_yaw),
            ("known_ris_position_std", "known_ris_position", self.known_ris_position),
            ("known_ue_position_std", "known_ue_position", self.known_ue_position or self.known_ue_height),
            ("known_clock_bias_std", "known_clock_bias", self.known_clock_bias),
        ]:
            if not known and getattr(self, name).any():
                raise InputError(f"{name} is given, but the receiver is not told that value; set {flag} to true")
        self._check_geometry()

    def _check_geometry(self) -> None:
        targets = np.concatenate([self.ue_positions, self.ris_position[None]])
        from_bs, from_ris = targets - self.bs_positions[:, None], self.ue_positions - self.ris_position
        for offsets, names in [
            (from_bs[:, :-1], "ue_positions and bs_positions"),
            (from_bs[:, -1], "ris_position and bs_positions"),
            (from_ris, "ue_positions and ris_position"),
        ]:
            if (abs(offsets).max(-1) < 1e-6).any():
                raise InputError(f"{names} coincide; move the devices apart")
        seen = (from_bs @ rotation_matrix(self.bs_orientations)[:, :, :1])[..., 0] > 0
        normal = rotation_matrix(self.ris_orientation)[:, 0]
        # With several BSs, one that is turned away only loses its paths.
        for visible, slip, orientation in [
            (seen[:, :-1].any(0).all(), "ue_positions puts a UE behind the BS", "bs_orientations"),
            (seen[:, -1].any(), "ris_position is behind the BS", "bs_orientations"),
            ((from_ris @ normal > 0).all(), "ue_positions puts a UE behind the RIS", "ris_orientation"),
            ((from_bs[:, -1] @ normal < 0).any(), "bs_positions is behind the RIS", "ris_orientation"),
        ]:
            if not visible:
                raise InputError(f"{slip}, which faces its local +x; move it or change {orientation}")

    @cached_property
    def scene(self) -> Scene:
        """The truth."""
        return Scene(
            ue_positions=self.ue_positions,
            ris_position=self.ris_position,
            ris_orientation=self.ris_orientation,
            clock_biases=np.broadcast_to(self.clock_biases, len(self.ue_positions)),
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
        """`p` when the UEs reach each RIS element with the summed power gain `incident_gain`."""
        incident = self.tx_power * incident_gain + self.effective_ris_noise_power
        return amplification(self.effective_ris_power, math.prod(self.ris_shape), np.maximum(incident, 1e-100))

    @cached_property
    def beam_request(self) -> BeamRequest:
        return BeamRequest(
            bs_array=PlanarArray(self.bs_shape, self.bs_spacing),
            ris_array=PlanarArray(self.ris_shape, self.ris_spacing),
            rf_shape=self.bs_shape if self.fully_digital else self.rf_shape,
            transmissions=self.transmissions,
            bs_positions=tuple(map(tuple, self.bs_positions.tolist())),
            bs_orientations=tuple(map(tuple, self.bs_orientations.tolist())),
            carrier=self.carrier,
            subcarriers=self.subcarriers,
            subcarrier_spacing=self.subcarrier_spacing,
            tx_power=self.tx_power,
            ris_power=self.effective_ris_power,
            noise_power=self.noise_power,
            ris_noise_power=self.effective_ris_noise_power,
        )

    @cached_property
    def designed_beams(self) -> Beams:
        """What `beams` draws for this scenario's seed."""
        request = self.beam_request
        beams = self.beams.design(request, np.random.default_rng([self.seed, 1]))
        if self.fully_digital:
            beams = Beams(np.eye(request.bs_array.size), beams.ris_profiles)
        for name, shape, wanted in [
            (
                "combiner (bs_shape, rf_shape)",
                beams.combiners.shape[1:],
                (request.bs_array.size, math.prod(request.rf_shape)),
            ),
            (
                "profiles (transmissions, ris_shape)",
                beams.ris_profiles.shape,
                (self.transmissions, request.ris_array.size),
            ),
        ]:
            if shape != wanted:
                raise InputError(f"beams gives the shape {shape} for the {name}, not {wanted}; choose other beams")
        return beams

    @cached_property
    def _drawn(self) -> tuple[Realization, bool]:
        """The channel for this scenario's seed, and whether drawing it used any randomness."""
        rng = np.random.default_rng([self.seed, 2])
        before = rng.bit_generator.state
        return self._realize(rng), rng.bit_generator.state != before

    def _realize(self, rng: np.random.Generator) -> Realization:
        propagation = self.channel.propagate(self, rng)
        truth = self._setup(propagation)
        effects = drawn_effects(self.effects, truth, rng)
        hidden = propagation.scattering is not None and not propagation.scattering_known
        setup = told_setup(attrs.evolve(truth, ris_scattering=None) if hidden else truth, effects, rng)
        return Realization(self, propagation, truth, effects, setup)

    def drawn(self, rng: np.random.Generator) -> Self:
        """This scenario with one draw of its channel, effects and errors, which its captures and bounds then share."""
        if not self.has_random_channel:
            return self
        return self._sharing(self._realize(rng), random=False, snr_db=self.snr_db)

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

    def _setup(self, propagation: Propagation) -> Setup:
        beams, bs_count, ue_count = self.designed_beams, len(self.bs_positions), len(self.ue_positions)
        counts = [len(propagation.ue_to_bs), len(propagation.ris_to_bs), len(propagation.ue_to_ris)]
        if counts != [bs_count, bs_count, ue_count] or {len(row) for row in propagation.ue_to_bs} != {ue_count}:
            raise InputError(f"channel must give rays for every hop of {bs_count} BSs and {ue_count} UEs")
        symbols = 1.0 if self.pilots is None else self.pilots
        told = [self.known_ue_position, self.known_ue_position, self.known_ue_position or self.known_ue_height]
        return Setup(
            carrier=self.carrier,
            subcarrier_spacing=self.subcarrier_spacing,
            pilots=np.full((ue_count, self.transmissions, self.subcarriers), math.sqrt(self.tx_power)) * symbols,
            combiners=beams.combiners.repeat(bs_count if len(beams.combiners) == 1 else 1, axis=0),
            ris_profiles=propagation.amplification * beams.ris_profiles,
            bs_positions=self.bs_positions,
            bs_orientations=self.bs_orientations,
            bs_array=self.beam_request.bs_array,
            ris_array=self.beam_request.ris_array,
            ris_tilt=self.ris_orientation[:2] if self.known_tilt else np.full(2, np.nan),
            known_ris_yaw=self.ris_orientation[2] if self.known_yaw else None,
            known_clock_biases=self.scene.clock_biases if self.known_clock_bias else None,
            room=self.room,
            ris_scattering=propagation.scattering,
            known_ris_position=self.ris_position if self.known_ris_position else None,
            known_ue_positions=np.where(told, self.ue_positions, np.nan) if any(told) else None,
            **{name: getattr(self, name) for name in SURVEYED},
        )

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
