"""The walls and scatterers of a scene: as they are stated to users, and as parameters."""

from collections.abc import Sequence

import attrs
import numpy as np

from .fields import Array, array_field, number_field
from .parameters import Parameter, Parameters
from .routes import SCATTERERS, WALLS

_WALL_SLOPE, _ROOM = 1.0, 10.0
"""The scales of a wall's normal, and of its offset or a scatterer's place in m."""


@attrs.frozen(eq=False)
class Wall:
    """The plane `normal · x = offset`."""

    normal: Array = array_field((3,))
    """(3,) a unit vector, which points to the devices' side."""
    offset: float = number_field()
    """In m."""
    std: float = number_field(0.0, at_least=0, finite=False)
    """Of `offset`, in m."""

    @property
    def plane(self) -> Array:
        """(4,) the `normal`, and then the `offset`."""
        return np.append(self.normal, self.offset)


@attrs.frozen(eq=False)
class Scatterer:
    """A point that sends on a share of what reaches it, such as a passive target."""

    position: Array = array_field((3,))
    """(3,) in m."""
    std: float = number_field(0.0, at_least=0, finite=False)
    """The root of the trace of its covariance, in m."""


def stated_wall(plane: Array, covariance: Array, inside: Array) -> Wall:
    """From `[n, d]` at any scale with its covariance (4, 4), and a point (3,) on the devices' side."""
    size = np.linalg.norm(plane[:3]) * (np.sign(plane[:3] @ inside - plane[3]) or 1)
    normal, offset = plane[:3] / size, plane[3] / size
    slopes = np.append(-offset * normal, 1) / size
    is_open = np.isinf(covariance).any()
    return Wall(normal, offset, np.inf if is_open else float(np.sqrt(abs(slopes @ covariance @ slopes))))


def wall_parameters(planes: Array) -> tuple[Array, Array]:
    """(..., 4) twice: the planes scaled so that each normal's largest entry is ±1, and which entries are then free."""
    sizes = abs(planes[..., :3])
    is_pivot = np.arange(4) == sizes.argmax(-1)[..., None]
    return planes / (sizes.max(-1, keepdims=True) + 1e-300), ~is_pivot


def feature_parameter(values: Array, stds: Array) -> Parameter:
    """For walls (W, 4) or scatterers (S, 3)."""
    return Parameter(values, stds, [_WALL_SLOPE] * 3 + [_ROOM] if values.shape[1] == 4 else _ROOM)


def with_features(
    scene: Parameters,
    walls: Sequence[Array] | Array = (),
    scatterers: Sequence[Array] | Array = (),
    *,
    planar: bool = False,
) -> Parameters:
    """The scene with further, unknown walls (n, 4) and scatterers (n, 3). In a `planar` one, their heights are held."""
    planes, are_free = wall_parameters(np.reshape(walls, (-1, 4)))
    points = np.reshape(scatterers, (-1, 3))
    declared, values = dict(scene.declared), dict(scene)
    for name, new, free in [(WALLS, planes, are_free), (SCATTERERS, points, np.ones(points.shape, bool))]:
        free[:, 2] &= not planar
        stds = np.vstack([scene.part(name, scene.std), np.where(free, np.inf, 0)])
        declared[name] = feature_parameter(np.vstack([scene.part(name, scene.mean), new]), stds)
        values[name] = np.vstack([scene[name], new])
    larger = Parameters(declared, scene.correlation)
    return larger.at(np.concatenate([np.ravel(values[name]) for name in larger]))


def entries_in(scene: Parameters, smaller: Parameters) -> Array:
    """Where the entries of a scene with fewer walls and scatterers stand in this one."""
    return np.concatenate([scene.index(name).ravel()[: smaller[name].size] for name in smaller])
