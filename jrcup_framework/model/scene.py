"""Where the UEs and the RIS are: in truth (`Scene`) and as estimated (`Solution`)."""

from typing import Any, Self

import attrs
import numpy as np

from ..errors import InputError
from .features import Scatterer, Wall
from .fields import Array, array_field, as_tuple
from .geometry import euler_axes
from .links import LinkGeometry, LinkMap, link_entries
from .parameters import Parameters
from .setup import Setup


@attrs.frozen(kw_only=True, eq=False)
class Scene:
    """The unknowns of the problem, in m, rad and s. `ris_position` and `ris_orientation` are the first RIS's."""

    ue_positions: Array = array_field(("U", 3), stacked=True)
    """(U, 3) each UE's position in m."""
    ris_position: Array = array_field((3,), finite=False)
    """(3,) the first RIS's position in m, or NaN where there is none."""
    ris_orientation: Array = array_field((3,), finite=False)
    """(3,) the first RIS's Euler angles in rad: the tilt about x and y, and then the yaw."""
    clock_biases: Array = array_field(("U",), stacked=True)
    """(U,) each UE's clock bias in s."""
    other_ris_poses: Array | None = array_field(("R-1", 2, 3), None, finite=False)
    """(R − 1, 2, 3) each further RIS's position in m and Euler angles in rad."""
    ue_velocities: Array | None = array_field(("U", 3), None, stacked=True, finite=False)
    """(U, 3) each UE's velocity in m/s. It is no part of `vector`."""
    ue_orientations: Array | None = array_field(("U", 3), None, stacked=True, finite=False)
    """(U, 3) the Euler angles of each UE's array in rad. They are no part of `vector`."""
    bs_positions: Array | None = array_field(("B", 3), None, stacked=True, finite=False)
    """(B, 3) each BS's position in m, where any was not known. They are no part of `vector`."""
    bs_orientations: Array | None = array_field(("B", 3), None, stacked=True, finite=False)
    """(B, 3) each BS's Euler angles in rad, where any was not known."""
    walls: tuple[Wall, ...] = attrs.field(default=(), converter=as_tuple)
    """The walls that gave echoes."""
    scatterers: tuple[Scatterer, ...] = attrs.field(default=(), converter=as_tuple)
    """The points that gave echoes."""

    def __attrs_post_init__(self) -> None:
        if len(self.clock_biases) != len(self.ue_positions):
            raise InputError(f"clock_biases has {len(self.clock_biases)} values for {len(self.ue_positions)} UEs")
        for name in ("ue_velocities", "ue_orientations"):
            if (rows := getattr(self, name)) is not None and len(rows) != len(self.ue_positions):
                raise InputError(f"{name} has {len(rows)} rows for {len(self.ue_positions)} UEs")

    @property
    def _poses(self) -> Array:
        others = () if self.other_ris_poses is None else self.other_ris_poses
        return np.array([(self.ris_position, self.ris_orientation), *others])

    @property
    def ris_positions(self) -> Array:
        """(R, 3) each RIS's position in m."""
        return self._poses[:, 0]

    @property
    def ris_orientations(self) -> Array:
        """(R, 3) each RIS's Euler angles in rad."""
        return self._poses[:, 1]

    @property
    def vector(self) -> Array:
        """(4U + 6R,) the UEs' positions, the RISs' positions, their orientations and the biases, flattened."""
        return np.concatenate([self.ue_positions, self._poses.swapaxes(0, 1), self.clock_biases], axis=None)

    @classmethod
    def from_vector(cls, vector: Array, *, ris_count: int = 1, **fields: Any) -> Self:
        """The scene whose `vector` (4U + 6R,) this is."""
        ue_count = (len(vector) - 6 * ris_count) // 4
        ues, poses, biases = np.split(vector, np.cumsum([3 * ue_count, 6 * ris_count]))
        (position, orientation), *others = poses.reshape(2, ris_count, 3).swapaxes(0, 1)
        return cls(
            ue_positions=ues.reshape(-1, 3),
            ris_position=position,
            ris_orientation=orientation,
            clock_biases=biases,
            other_ris_poses=np.array(others) if others else None,
            **fields,
        )

    def parameters(self, setup: Setup) -> Parameters:
        """`setup.parameters` with this scene's values."""
        vector = setup.parameters.vector.copy()
        size = len(self.vector) if setup.ris_count else self.ue_positions.size
        vector[:size], vector[setup.parameters.index("clock_biases")] = self.vector[:size], self.clock_biases
        for name in ("ue_orientations", "bs_positions", "bs_orientations"):
            if getattr(self, name) is not None and name in setup.parameters:
                setup.parameters.part(name, vector)[...] = (
                    getattr(self, name) if name == "bs_positions" else np.nan_to_num(getattr(self, name))
                )
        return setup.parameters.at(vector)

    def links(self, setup: Setup, ris: int = 0) -> LinkGeometry:
        """The channel parameters (B, U, 10) that this scene's geometry gives by way of one RIS.

        Their derivatives (B, U, 10, 10) are by each link's `LinkScene`, with the RIS's turn as a small global rotation.
        """
        plain = setup if setup.corrections is None else attrs.evolve(setup, corrections=None)
        pairs, scene = list(np.ndindex(setup.bs_count, setup.ue_count)), self.parameters(plain).all_free()
        values, jacobian, facing = LinkMap(plain, [(*pair, ris) for pair in pairs]).geometry(scene, by_rotation=True)
        slopes = np.array(
            [
                rows[:, link_entries(scene, ue, setup.face_owners[ris])]
                for rows, (_, ue) in zip(jacobian, pairs, strict=True)
            ]
        )
        return LinkGeometry(
            *(part.reshape(setup.bs_count, setup.ue_count, *part.shape[1:]) for part in (values, slopes, facing))
        )


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Solution(Scene):
    """An estimated scene. Only `ue_positions` must be given. What was not estimated, or not reached, is NaN."""

    ue_positions: Array = array_field(("U", 3), stacked=True, finite=False)
    """(U, 3) each UE's position in m."""
    ris_position: Array = array_field((3,), (np.nan,) * 3, finite=False)
    """(3,) the first RIS's position in m."""
    ris_orientation: Array = array_field((3,), (np.nan,) * 3, finite=False)
    """(3,) the first RIS's Euler angles in rad: the tilt about x and y, and then the yaw."""
    clock_biases: Array = array_field(
        ("U",),
        attrs.Factory(lambda record: [np.nan] * len(record.ue_positions), takes_self=True),
        stacked=True,
        finite=False,
    )
    """(U,) each UE's clock bias in s."""
    covariance: Array | None = array_field(("4U+6R", "4U+6R"), None, finite=False)
    """(4U + 6R, 4U + 6R) the covariance of `vector`.

    It is zero for known entries and infinite where the geometry is blind. A localizer may give that of the UEs alone,
    (3U, 3U).
    """
    ue_velocity_covariances: Array | None = array_field(("U", 3, 3), None, stacked=True, finite=False)
    """(U, 3, 3) the covariance of each UE's velocity, in m²/s²."""
    ue_orientation_covariances: Array | None = array_field(("U", 3, 3), None, stacked=True, finite=False)
    """(U, 3, 3) the covariance of each UE's Euler angles, in rad²."""
    bs_position_covariances: Array | None = array_field(("B", 3, 3), None, stacked=True, finite=False)
    """(B, 3, 3) the covariance of each of the `bs_positions`, in m²."""
    blocked: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    """The hops that have echoes but no straight ray, such as "UE 0 to BS 0"."""

    def __attrs_post_init__(self) -> None:
        Scene.__attrs_post_init__(self)
        if not np.isfinite(self.ue_positions).all(1).any():
            raise InputError("ue_positions holds NaN for every UE; a fix without a position is a failed fix")
        if np.isinf(self.vector).any():
            raise InputError("the solution holds infinity; give finite numbers, or NaN for what was not estimated")
        size, of_ues = len(self.vector), self.ue_positions.size
        if self.covariance is not None and self.covariance.shape == (of_ues, of_ues):
            object.__setattr__(self, "covariance", np.pad(self.covariance, (0, size - of_ues), constant_values=np.nan))
        if self.covariance is not None and self.covariance.shape != (size, size):
            raise InputError(
                f"covariance must have shape ({size}, {size}), or ({of_ues}, {of_ues}) for the UEs alone, "
                f"not {self.covariance.shape}"
            )

    def __repr__(self) -> str:
        names = (
            "ue_positions",
            "ue_position_std",
            "ris_position",
            "ris_orientation",
            "clock_biases",
            "ue_orientations",
        )
        shown = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return f"Solution({', '.join(f'{name}={np.array2string(v, precision=4)}' for name, v in shown.items())})"

    @property
    def ue_position_std(self) -> Array | None:
        """(U,) in m: the root of the trace of each UE's covariance."""
        stds = self._position_stds()
        return None if stds is None else stds[: len(self.ue_positions)]

    @property
    def bs_position_std(self) -> Array | None:
        """(B,) in m: the root of the trace of each BS's covariance."""
        covariances = self.bs_position_covariances
        return None if covariances is None else np.sqrt(np.trace(covariances, axis1=1, axis2=2))

    @property
    def ue_velocity_std(self) -> Array | None:
        """(U,) in m/s: the root of the trace of each UE's covariance."""
        covariances = self.ue_velocity_covariances
        return None if covariances is None else np.sqrt(np.trace(covariances, axis1=1, axis2=2))

    @property
    def ue_orientation_std(self) -> Array | None:
        """(U,) in rad: the RMS angle of the rotation between each UE's estimated and true orientation."""
        if (covariances := self.ue_orientation_covariances) is None or self.ue_orientations is None:
            return None
        axes, is_open = euler_axes(self.ue_orientations), np.isinf(covariances).any((1, 2))
        traces = (axes @ np.where(np.isinf(covariances), 0, covariances) * axes).sum((1, 2))
        return np.where(is_open, np.inf, np.sqrt(abs(traces)))

    @property
    def ris_position_stds(self) -> Array | None:
        """(R,) in m: the root of the trace of each RIS's covariance."""
        stds = self._position_stds()
        return None if stds is None else stds[len(self.ue_positions) :]

    @property
    def ris_position_std(self) -> float | None:
        """The root of the trace of the first RIS's covariance, in m."""
        stds = self.ris_position_stds
        return None if stds is None else float(stds[0])

    def _position_stds(self) -> Array | None:
        if self.covariance is None:
            return None
        coordinates = self.ue_positions.size + self.ris_positions.size
        return np.sqrt(self.covariance.diagonal()[:coordinates].reshape(-1, 3).sum(1))


def for_all_riss(solution: Solution, count: int) -> Solution:
    """With NaN for the further RISs that it does not state."""
    if (lacking := count - len(solution.ris_positions)) < 0:
        raise InputError(f"the solution has {len(solution.ris_positions)} RISs, but the set-up has {count}")
    if not lacking:
        return solution
    covariance = solution.covariance
    if covariance is not None:
        ends = np.repeat(solution.ue_positions.size + solution.ris_positions.size * np.array([1, 2]), 3 * lacking)
        covariance = np.insert(np.insert(covariance, ends, np.nan, 0), ends, np.nan, 1)
    poses = np.concatenate([solution._poses[1:], np.full((lacking, 2, 3), np.nan)])
    return attrs.evolve(solution, other_ris_poses=poses, covariance=covariance)
