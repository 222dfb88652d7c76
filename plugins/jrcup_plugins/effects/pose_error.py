"""A receiver that believes a wrong pose."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, array_field, euler_angles, rotation_matrix


@attrs.frozen(eq=False)
class PoseError(jf.Effect):
    """What the receiver is told of the BSs' and the first RIS's poses is off by a fixed amount, and it does not know.

    The errors in position are added. Those in orientation are the Euler angles of a global rotation that follows the
    true one. For errors that the receiver allows for, give the scenario a `*_std` instead.
    """

    receiver: str = attrs.field(default="unaware", kw_only=True)
    bs_position: Array = array_field((3,), (0, 0, 0), key="bs_offset_m")
    bs_rotation: Array = array_field((3,), (0, 0, 0), key="bs_rotation_deg")
    ris_position: Array = array_field((3,), (0, 0, 0), key="ris_offset_m")
    ris_rotation: Array = array_field((3,), (0, 0, 0), key="ris_rotation_deg")

    def __attrs_post_init__(self) -> None:
        if self.receiver != "unaware":
            raise jf.InputError(
                "the receiver of pose-error is unaware; to make it aware, use a key such as ris_tilt_std"
            )

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        return factors

    def believed(self, setup: jf.Setup) -> jf.Setup:
        told: dict[str, Any] = {
            "bs_positions": setup.bs_positions + self.bs_position,
            "bs_orientations": [_turned(angles, self.bs_rotation) for angles in setup.bs_orientations],
        }
        if self.ris_position.any():
            if setup.known_ris_position is None:
                raise jf.InputError("pose-error moves the RIS, whose position is not told; set known_ris_position")
            told["known_ris_position"] = setup.known_ris_position + self.ris_position
        if self.ris_rotation.any():
            if np.isnan(setup.ris_tilt).any():
                raise jf.InputError("pose-error turns the RIS, whose tilt is not told; set known_tilt")
            # Without a told yaw the rotation's axes are the RIS's own.
            *told["ris_tilt"], yaw = _turned([*setup.ris_tilt, setup.known_ris_yaw or 0.0], self.ris_rotation)
            told["known_ris_yaw"] = None if setup.known_ris_yaw is None else yaw
        return attrs.evolve(setup, **told)


def _turned(angles: Any, rotation: Array) -> Array:
    return euler_angles(rotation_matrix(rotation) @ rotation_matrix(angles))
