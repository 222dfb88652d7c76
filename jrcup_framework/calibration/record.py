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
from ..model.bare import bare_setup
from ..model.capture import Capture
from ..model.corrections import SHARED_NAMES, Corrections
from ..model.effect import Effect
from ..model.features import Scatterer, Wall
from ..model.fields import Array, array_field, as_tuple, number_field
from ..model.geometry import SPEED_OF_LIGHT, wrap
from ..model.layout import Channel
from ..model.parameters import Parameters
from ..model.routes import SCATTERERS, WALLS
from ..model.setup import Setup
from ..registry import create
from ..toolkit.scene.solutions import stated_features
from . import files
from .hardware import Hardware, kept_effects, nominal_profiles
from .observations import DB_PER_NEPER
from .summary import summary

_BLIND_ANGLE, _BLIND_SHARE = 0.2, 0.2
"""In rad, and as a share of the RIS's range: a std above this says that the captures do not show that entry."""
_AGREES = 5.0
"""In standard deviations: a capture that tells a pose further from the calibrated one is of another RIS."""


def identity(setup: Setup, *, with_profiles: bool, with_band: bool) -> dict[str, Array]:
    """What a calibration holds for, by the keys in files."""
    keys: dict[str, Any] = {"downlink": setup.downlink, "carrier_hz": setup.carrier}
    for side, array in (("bs", setup.bs_array), ("ris", setup.ris_array))[: 1 + bool(setup.ris_count)]:
        if isinstance(array, PlanarArray):
            keys |= {f"{side}_shape": array.shape, f"{side}_spacing_wavelengths": array.spacings * (array.size > 1)}
        else:
            keys[f"{side}_element_positions_m"] = array.positions * SPEED_OF_LIGHT / setup.carrier
    keys |= {"bs_position_m": setup.bs_positions, "bs_orientation_deg": np.degrees(setup.bs_orientations)}
    if not setup.downlink:
        keys["the number of RF chains"] = setup.chain_count
    if with_profiles and setup.ris_count:
        keys["ris_profiles"] = nominal_profiles(setup)
    if with_band:
        keys["the band's edges in Hz"] = setup.carrier + setup.subcarrier_offsets[[0, -1]]
    return {key: np.array(value) for key, value in keys.items()}


def array_of(keys: Mapping[str, Array], side: str) -> AnyArray:
    """The array of the "bs" or the "ris" in an `identity`."""
    if (positions := keys.get(f"{side}_element_positions_m")) is not None:
        return ElementArray(positions * keys["carrier_hz"] / SPEED_OF_LIGHT)
    return PlanarArray(tuple(keys[f"{side}_shape"]), keys[f"{side}_spacing_wavelengths"])


def difference(stored: Mapping[str, Array], other: Mapping[str, Array]) -> str | None:
    """The first key that differs by more than the rounding of single precision, with its two values."""
    for key, value in stored.items():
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
    bs_poses: Array = array_field((2, "B", 3), finite=False)
    """(2, B, 3) the BSs' positions in m, and their Euler angles in rad."""
    bs_pose_stds: Array = array_field((2, "B", 3), finite=False)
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

    @property
    def walls(self) -> tuple[Wall, ...]:
        """Those of the map."""
        return tuple(self._map[WALLS])

    @property
    def scatterers(self) -> tuple[Scatterer, ...]:
        """Those of the map."""
        return tuple(self._map[SCATTERERS])

    @property
    def _map(self) -> dict[str, Any]:
        setup = bare_setup(
            len(self.bs_poses[0]), bs_positions=np.nan_to_num(self.bs_poses[0]), corrections=self.corrections
        )
        scene = setup.parameters.replace({"ue_positions": setup.bs_positions[:1]})
        return stated_features(
            scene, self.covariance_in(scene), *(range(len(scene[kind])) for kind in (WALLS, SCATTERERS))
        )

    def covariance_in(self, scene: Parameters) -> Array:
        """That of all that was learnt, in the layout of a scene's parameters. It is infinite for what was not."""
        learnt, names = self.corrections, (*SHARED_NAMES, WALLS, SCATTERERS)
        parts = *self.ris_pose_stds, *self.bs_pose_stds, learnt.offset_stds, learnt.wall_stds, learnt.scatterer_stds
        stds = np.concatenate([part for part in parts if part is not None], axis=None)
        entries, covariance = (
            np.concatenate([scene.index(name).ravel() for name in names]),
            np.zeros((len(scene.free),) * 2),
        )
        correlation = np.eye(len(stds)) if learnt.correlation is None else learnt.correlation
        covariance[np.ix_(entries, entries)] = correlation * np.outer(*[np.nan_to_num(stds)] * 2)
        covariance[entries[np.isnan(stds)], entries[np.isnan(stds)]] = np.inf
        return covariance

    def with_shared(self, shared: Parameters, covariance: Array) -> "Calibration":
        """With the poses, the offsets and the map of a fit, and NaN for what it leaves open."""
        stds, limits = np.sqrt(covariance.diagonal()), np.full(len(covariance), 1e300)
        limits[shared.index("ris_positions")] = _BLIND_SHARE * np.linalg.norm(
            shared["ris_positions"] - shared["bs_positions"][0]
        )
        limits[shared.index("ris_orientations")] = _BLIND_ANGLE
        blind = (stds > limits) & np.isinf(shared.std)
        varying, correlation = np.ix_(*[(stds > 0) & ~blind] * 2), np.eye(len(stds))
        # Short of 1 by a little more than rounding, so that the matrix keeps its Cholesky factor.
        correlation[varying] += (covariance[varying] / stds[varying[0]] / stds[varying[1]] - correlation[varying]) * (
            1 - 1e-12
        )
        values, errors = (shared.at(np.where(blind, np.nan, flat)) for flat in (shared.vector, stds))
        features: dict[str, Any] = {}
        for kind in (WALLS, SCATTERERS):
            features |= {
                name: by_kind[kind] if len(by_kind[kind]) else None
                for name, by_kind in ((kind, values), (f"{kind[:-1]}_stds", errors))
            }
        features |= {"offsets": values["channel_offsets"], "offset_stds": errors["channel_offsets"]}
        return attrs.evolve(
            self,
            ris_position=values["ris_positions"][0],
            ris_orientation=wrap(values["ris_orientations"][0], 2 * np.pi),
            ris_pose_stds=np.array([errors[name][0] for name in ("ris_positions", "ris_orientations")]),
            bs_poses=np.array([values[name] for name in ("bs_positions", "bs_orientations")]),
            bs_pose_stds=np.array([errors[name] for name in ("bs_positions", "bs_orientations")]),
            corrections=attrs.evolve(self.corrections, correlation=correlation, **features),
        )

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
        told: dict[str, Any] = {"corrections": self.corrections}
        told |= zip(("bs_position_std", "bs_orientation_std"), np.nan_to_num(self.bs_pose_stds), strict=True)
        told |= zip(("bs_positions", "bs_orientations"), self.bs_poses, strict=True)
        if setup.monostatic:
            del told["bs_positions"]
        if setup.ris_count:
            told |= {"known_ris_position": self.ris_position, "known_ris_position_std": position_std}
            told |= {"ris_tilt": tilt, "ris_tilt_std": tilt_std}
            told |= {"known_ris_yaw": None if math.isnan(yaw) else yaw, "known_ris_yaw_std": yaw_std}
        if setup.paths_only or not setup.ris_count:
            return attrs.evolve(capture, setup=attrs.evolve(setup, **told))
        return self.hardware.corrected(capture, effects, **told)

    def _check(self, setup: Setup) -> None:
        if setup.corrections is not None:
            raise InputError("a calibration was already applied to this capture; use the original")
        present = identity(setup, with_profiles=True, with_band=True)
        # Calibrations of earlier releases are of the uplink, and do not say so.
        reason = difference({"downlink": np.array(False)} | self.belongs_to, present)
        if setup.other_riss or bool(setup.ris_count) != any(key.startswith("ris_") for key in self.belongs_to):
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


def blank_calibration(setup: Setup, hardware: Hardware, captures: int) -> Calibration:
    """One that has learnt only the `hardware`."""
    terms, unknown, none = hardware.profile_terms, np.full((2, 3), np.nan), np.zeros((setup.bs_count, 8))
    poses = np.array([setup.bs_positions, setup.bs_orientations])
    return Calibration(
        learnt=(),
        ris_position=unknown[0],
        ris_orientation=unknown[1],
        ris_pose_stds=unknown,
        bs_poses=poses,
        bs_pose_stds=0 * poses,
        hardware=hardware,
        corrections=Corrections(offsets=none, offset_stds=none),
        captures=captures,
        belongs_to=identity(setup, with_profiles=terms is not None, with_band=terms is not None and len(terms) > 1),
    )


def load_calibration(path: PathLike) -> Calibration:
    """Reads what `Calibration.save` wrote."""
    return files.read(path, Calibration, {"hardware": Hardware, "corrections": Corrections, "held_out": HeldOut})
