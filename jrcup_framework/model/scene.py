"""Where the UEs and the RIS are: in truth (`Scene`) and as estimated (`Solution`)."""

from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .fields import Array, array_field
from .geometry import LinkGeometry, link_geometry, rotation_matrix
from .parameters import Parameters
from .setup import Setup


@attrs.frozen(kw_only=True, eq=False)
class Scene:
    """The unknowns of the problem, in m, rad and s."""

    ue_positions: Array = array_field(("U", 3), stacked=True)
    ris_position: Array = array_field((3,))
    ris_orientation: Array = array_field((3,))
    """Euler angles about x, y and z: the tilt, then the yaw."""
    clock_biases: Array = array_field(("U",), stacked=True)

    def __attrs_post_init__(self) -> None:
        if len(self.clock_biases) != len(self.ue_positions):
            raise InputError(f"clock_biases has {len(self.clock_biases)} values for {len(self.ue_positions)} UEs")

    @property
    def vector(self) -> Array:
        """(4U + 6,) the four fields in their order, flattened."""
        return np.concatenate([self.ue_positions.ravel(), self.ris_position, self.ris_orientation, self.clock_biases])

    @classmethod
    def from_vector(cls, vector: Array, **fields: Any) -> Self:
        ue_count = (len(vector) - 6) // 4
        ues, position, orientation, biases = np.split(vector, np.cumsum([3 * ue_count, 3, 3]))
        return cls(
            ue_positions=ues.reshape(-1, 3),
            ris_position=position,
            ris_orientation=orientation,
            clock_biases=biases,
            **fields,
        )

    def parameters(self, setup: Setup) -> Parameters:
        """`setup.parameters` with this scene's values."""
        vector = setup.parameters.vector.copy()
        vector[: len(self.vector)] = self.vector
        return setup.parameters.at(vector)

    def links(self, setup: Setup) -> LinkGeometry:
        """The channel parameters (B, U, 10) that this scene gives, with their derivatives."""
        return link_geometry(
            setup.bs_positions[:, None],
            setup.bs_rotations[:, None],
            np.broadcast_to(self.ue_positions, (setup.bs_count, *self.ue_positions.shape)),
            self.ris_position,
            rotation_matrix(self.ris_orientation),
            self.clock_biases,
        )


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Solution(Scene):
    """An estimated scene. A UE that no link reached has NaN for its position and bias."""

    ue_positions: Array = array_field(("U", 3), stacked=True, finite=False)
    clock_biases: Array = array_field(("U",), stacked=True, finite=False)
    covariance: Array | None = array_field(("4U+6", "4U+6"), None, finite=False)
    """Of `vector`. Zero for known entries, infinite where the geometry is blind."""

    def __attrs_post_init__(self) -> None:
        Scene.__attrs_post_init__(self)
        if not np.isfinite(self.ue_positions).all(1).any():
            raise InputError("ue_positions holds NaN for every UE; a fix without a position is a failed fix")
        size = 4 * len(self.ue_positions) + 6
        if self.covariance is not None and self.covariance.shape != (size, size):
            raise InputError(f"covariance must have shape ({size}, {size}), not {self.covariance.shape}")

    def __repr__(self) -> str:
        names = ("ue_positions", "ue_position_std", "ris_position", "ris_orientation", "clock_biases")
        shown = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return f"Solution({', '.join(f'{name}={np.array2string(v, precision=4)}' for name, v in shown.items())})"

    @property
    def ue_position_std(self) -> Array | None:
        """(U,) in m: the root of the trace of each UE's covariance."""
        stds = self._position_stds()
        return None if stds is None else stds[:-1]

    @property
    def ris_position_std(self) -> float | None:
        stds = self._position_stds()
        return None if stds is None else float(stds[-1])

    def _position_stds(self) -> Array | None:
        if self.covariance is None:
            return None
        return np.sqrt(self.covariance.diagonal()[: self.ue_positions.size + 3].reshape(-1, 3).sum(1))
