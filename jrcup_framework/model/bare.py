"""Set-ups that hold devices and no radio: for paths that another program found, and for geometry alone."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from .antennas import ONE_ANTENNA
from .arrays import ElementArray
from .atoms import AnyArray, PlanarArray
from .fields import Array
from .geometry import euler_angles
from .layout import LinkScene
from .links import LinkGeometry, LinkMap
from .parameters import Parameters
from .ris import Ris
from .setup import Setup

_LONGEST_DELAY = 1e-3
"""In s: stands for the period of delays that do not wrap."""
ALL_AROUND = ElementArray(8 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]]))
"""Stands for an array whose directions are an azimuth and an elevation, at any angle."""
_SURFACE = ElementArray(8 * np.array([[0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]]))


def bare_setup(
    bs_count: int = 1,
    ue_count: int = 1,
    riss: Sequence[Mapping[str, Any]] = (),
    bs_array: AnyArray = ALL_AROUND,
    ue_array: AnyArray = ONE_ANTENNA,
    ris_spacing: Any = None,
    **fields: Any,
) -> Setup:
    """With a stand-in for the band and the beams. Each of the `riss` holds the fields of a `Ris` that tell its pose.

    With a `ris_spacing` in wavelengths, `ϑ` is known modulo its inverse.
    """
    count, surface = len(ALL_AROUND.positions), _SURFACE if ris_spacing is None else PlanarArray((32, 32), ris_spacing)
    usual: dict[str, Any] = {"subcarrier_spacing": 1 / _LONGEST_DELAY, "paths_only": True}
    usual |= {"bs_positions": np.full((bs_count, 3), np.nan), "bs_orientations": np.zeros((bs_count, 3))}
    setup = Setup(
        carrier=1e10,
        pilots=np.ones((ue_count, count, 2)),
        combiners=np.tile(np.eye(bs_array.size), (bs_count, 1, 1)),
        precoders=np.eye(count, ue_array.size) if ue_array.size > 1 else None,
        bs_array=bs_array,
        ue_array=ue_array,
        **usual | fields,
    )
    surfaces = [Ris(profiles=np.eye(count, surface.size), array=surface, **pose) for pose in riss]
    return setup.with_riss(surfaces) if surfaces else setup


@cache
def _one_link() -> tuple[Parameters, LinkMap]:
    setup = bare_setup(riss=[{}], bs_array=_SURFACE)
    scene = setup.parameters.all_free()
    return scene.holding(np.arange(len(scene.free)) >= LinkScene.SIZE), LinkMap(setup, [(0, 0)])


def link_geometry(
    bs_position: Array,
    bs_rotation: Array,
    ue_position: Array,
    ris_position: Array,
    ris_rotation: Array,
    clock_bias: Any,
) -> LinkGeometry:
    """A link's channel parameters (..., 10) from positions (..., 3) in m, rotations (..., 3, 3) and the bias in s.

    The Jacobian is by its `LinkScene`, with the RIS's turn as a small global rotation. `ue_position` carries the
    leading axes, and the rest broadcast.
    """
    blank, link = _one_link()
    scene = blank.at(np.zeros((*ue_position.shape[:-1], len(blank.free))))
    for name, value in [
        ("bs_positions", bs_position),
        ("bs_orientations", euler_angles(bs_rotation)),
        ("ue_positions", ue_position),
        ("ris_positions", ris_position),
        ("ris_orientations", euler_angles(ris_rotation)),
    ]:
        scene[name][..., 0, :] = value
    scene["clock_biases"][..., 0] = clock_bias
    values, jacobian, facing = link.geometry(scene, by_rotation=True)
    return LinkGeometry(values[..., 0, :], jacobian[..., 0, :, :], facing[..., 0, :])
