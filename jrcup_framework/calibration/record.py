"""What a calibration has learnt, and its use on a later capture."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from ..model.arrays import ElementArray
from ..model.atoms import AnyArray, PlanarArray
from ..model.capture import Capture
from ..model.corrections import Corrections
from ..model.effect import Effect
from ..model.fields import Array, array_field, as_tuple, number_field
from ..model.geometry import SPEED_OF_LIGHT, wrap
from ..model.layout import Channel
from ..model.setup import Setup
from ..registry import create
from . import files
from .hardware import Hardware, kept_effects, nominal_profiles
from .observations import DB_PER_NEPER
from .summary import summary

_AGREES = 5.0
"""In standard deviations: a capture that tells a pose further from the calibrated one is of another RIS."""


def identity(setup: Setup, *, with_profiles: bool, with_band: bool) -> dict[str, Array]:
    """What a calibration holds for, by the keys in files."""
    keys: dict[str, Any] = {"downlink": setup.downlink, "carrier_hz": setup.carrier}
    for side, array in (("bs", setup.bs_array), ("ris", setup.ris_array)):
        if isinstance(array, PlanarArray):
            keys |= {f"{side}_shape": array.shape, f"{side}_spacing_wavelengths": array.spacings * (array.size > 1)}
        else:
            keys[f"{side}_element_positions_m"] = array.positions * SPEED_OF_LIGHT / setup.carrier
    keys |= {"bs_position_m": setup.bs_positions, "bs_orientation_deg": np.degrees(setup.bs_orientations)}
    if not setup.downlink:
        keys["the number of RF chains"] = setup.chain_count
    if with_profiles:
        keys["ris_profiles"] = nominal_profiles(setup)
    if with_band:
        keys["the band's edges in Hz"] = setup.carrier + setup.subcarrier_offsets[[0, -1]]
    return {key: np.array(value) for key, value in keys.items()}


def array_of(keys: Mapping[str, Array], side: str) -> AnyArray:
    """The array of the "bs" or the "ris" in an `identity`."""
    if (positions := keys.get(f"{side}_element_positions_m")) is not None:
        return ElementArray(positions * keys["carrier_hz"] / SPEED_OF_LIGHT)
    return PlanarArray(tuple(keys[f"{side}_shape"]), keys[f"{side}_spacing_wavelengths"])


def difference(own: Mapping[str, Array], other: Mapping[str, Array]) -> str | None:
    """The first key that differs by more than the rounding of single precision, with its two values."""
    for key, value in own.items():
        if key not in other:
            return f"it has no {key}"
        if value.shape != other[key].shape or abs(1.0 * value - other[key]).max() > 1e-6 * abs(value).max() + 1e-9:
            return f"{key} differs" if value.size > 9 else f"{key} is {other[key].tolist()}, not {value.tolist()}"
    return None


@attrs.frozen(kw_only=True, eq=False)
class HeldOut:
    """Surveyed places as `auto` found them, each with a calibration that had left it out."""

    names: tuple[str, ...] = attrs.field(converter=as_tuple)
    statuses: tuple[str, ...] = attrs.field(converter=as_tuple)
    surveyed: Array = array_field(("n", 3))
    found: Array = array_field(("n", 3), finite=False)
    stds: Array = array_field(("n",), finite=False)
    with_height: bool = False
    """Whether the height had to be given."""

    @property
    def errors(self) -> Array:
        """(n,) in m, and infinite where the fix failed."""
        return np.nan_to_num(np.linalg.norm(self.found - self.surveyed, axis=1), nan=np.inf)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` has learnt of a set-up, in SI units and radians. NaN is unknown, and `print` shows it all."""

    learnt: tuple[str, ...] = attrs.field(converter=as_tuple)
    """The names of the parts that were learnt, as `calibrate` takes them in `learn`."""
    ris_position: Array = array_field((3,), finite=False)
    """(3,) the RIS's position in m."""
    ris_orientation: Array = array_field((3,), finite=False)
    """(3,) the RIS's Euler angles in rad."""
    ris_pose_stds: Array = array_field((2, 3), finite=False)
    """(2, 3) the std of each entry of the RIS's position in m, and of its orientation in rad."""
    bs_poses: Array = array_field((2, "B", 3))
    """(2, B, 3) the BSs' positions in m, and their Euler angles in rad."""
    bs_pose_stds: Array = array_field((2, "B", 3))
    """(2, B, 3) the std of each entry of `bs_poses`."""
    hardware: Hardware
    """The learnt response of the RF chains and of the RIS's cells."""
    corrections: Corrections
    """What `apply` adds to a set-up: the RIS's delay, the calibrated region and the errors that are left."""
    chain_std: float = number_field(0.0, at_least=0)
    """What is left of each chain's error, in rad and in nepers."""
    element_std: float = number_field(0.0, at_least=0)
    """What is left of each RIS element's error, in rad and in nepers."""
    captures: int = number_field(whole=True, at_least=1)
    """The number of captures that were used."""
    left_out: dict[str, str] = attrs.field(factory=dict)
    """Why each other capture was left out, by its name."""
    notes: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    """Sentences on what could not be learnt."""
    held_out: HeldOut | None = None
    """The errors at the surveyed places, each located with a calibration made without it. None if not tried."""
    belongs_to: dict[str, Array]
    """The values of the set-up that a capture must share for `apply` to take it."""

    @property
    def ris_delay(self) -> float:
        """The time in s that the RIS's path takes beyond its length."""
        return float(self.corrections.offsets[0, Channel.REFLECTED_DELAY])

    @property
    def chain_gains(self) -> Array | None:
        """(B, N) each RF chain's complex gain, up to a common factor. None if they were not learnt."""
        return self._with_slope(self.hardware.chain_gains, "bs", self.corrections.offsets[:, Channel.DIRECT_COSINES])

    @property
    def element_gains(self) -> Array | None:
        """(N_R,) each RIS element's complex gain, up to a common factor. None if they were not learnt."""
        return self._with_slope(self.hardware.element_gains, "ris", self.corrections.offsets[0, Channel.RIS_COSINES])

    def _with_slope(self, gains: Array | None, side: str, cosines: Array) -> Array | None:
        """Their phase slope is kept as an offset of the directions, where it is correlated with the poses."""
        if gains is None or not cosines.any():
            return gains
        return gains * array_of(self.belongs_to, side).steering(cosines)

    def apply(self, capture: Capture) -> Capture:
        """A corrected copy of a capture, whose set-up holds what was learnt with its uncertainty. Run `auto` on it."""
        if not isinstance(capture, Capture):
            raise InputError(f"apply needs a Capture, from load_capture or simulate, not a {type(capture).__name__}")
        self._check(setup := capture.setup)
        tolerances = {"chain-errors": self.chain_std, "element-errors": self.element_std}
        replaced = {name for name, std in tolerances.items() if std}
        replaced |= {"element-errors"} if self.hardware.profile_terms is not None else set()
        effects = kept_effects(setup, replaced | set(self.hardware.waves)) + tuple(
            create(Effect, name, phase_std=std, gain_std_db=std * DB_PER_NEPER)
            for name, std in tolerances.items()
            if std
        )
        (*tilt, yaw), (position_std, (*tilt_std, yaw_std)) = self.ris_orientation, np.nan_to_num(self.ris_pose_stds)
        return self.hardware.corrected(
            capture,
            effects,
            corrections=self.corrections,
            known_ris_position=self.ris_position,
            known_ris_position_std=position_std,
            ris_tilt=tilt,
            ris_tilt_std=tilt_std,
            known_ris_yaw=None if math.isnan(yaw) else yaw,
            known_ris_yaw_std=yaw_std,
            **dict(zip(("bs_positions", "bs_orientations"), self.bs_poses, strict=True)),
            **dict(zip(("bs_position_std", "bs_orientation_std"), self.bs_pose_stds, strict=True)),
        )

    def _check(self, setup: Setup) -> None:
        if setup.corrections is not None:
            raise InputError("a calibration was already applied to this capture; use the original")
        own = identity(setup, with_profiles=True, with_band=True)
        # Calibrations of earlier releases are of the uplink, and do not say so.
        reason = difference({"downlink": np.array(False)} | self.belongs_to, own)
        if setup.other_riss:
            reason = f"it has {setup.ris_count} RISs"
        elif self.hardware.without_static and setup.antennas.sweep:
            reason = "the capture's beams sweep, so its clutter cannot be taken out"
        # A capture's tilt is 0 by default, so the calibration overrules it.
        told = setup.parameters
        for key, name, values, stds in [
            ("known_ris_position_m", "ris_positions", self.ris_position, self.ris_pose_stds[0]),
            (
                "known_ris_yaw_deg",
                "ris_orientations",
                self.ris_orientation * [np.nan, np.nan, 1],
                self.ris_pose_stds[1],
            ),
        ]:
            apart = abs(wrap(told[name][0] - values, told.part(name, told.period)[0]))
            if (apart > _AGREES * np.hypot(stds, told.part(name, told.std)[0]) + 1e-5).any():
                reason = reason or f"{key} disagrees with the calibrated pose"
        if reason:
            raise InputError(f"the calibration belongs to another set-up: {reason}")

    def save(self, path: PathLike) -> None:
        """Writes an `.npz` archive of plain arrays, whatever the file's name."""
        files.write(self, path)

    def __str__(self) -> str:
        return summary(self)

    def __repr__(self) -> str:
        return f"Calibration({', '.join(self.learnt) or 'nothing'}, from {self.captures} captures)"


def load_calibration(path: PathLike) -> Calibration:
    """Reads what `Calibration.save` wrote."""
    return files.read(path, Calibration, {"hardware": Hardware, "corrections": Corrections, "held_out": HeldOut})
