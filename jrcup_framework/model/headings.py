"""Where to start the orientation of an array, from the directions that it sees."""

from collections.abc import Sequence

import numpy as np

from .fields import Array
from .geometry import euler_angles, rotation_between, rotation_matrix
from .layout import Channel, RouteEnd, Seen
from .parameters import Parameters
from .routes import Route, Routes
from .setup import Setup


def turned(setup: Setup, scene: Parameters, routes: Sequence[Route], seen: Array, new: Array) -> Parameters:
    """The scenes with the `new` angles of the BSs and the UEs turned to see the paths (..., P, 13) as measured."""
    vector = scene.vector.copy()
    for name, array, end, entries in [
        ("bs_orientations", setup.bs_array, RouteEnd.BS, Seen.BS_COSINES),
        ("ue_orientations", setup.ue_array, RouteEnd.UE, Seen.UE_COSINES),
    ]:
        if name not in scene or not scene.part(name, new).any():
            continue
        world = Routes(setup, scene, routes).sightlines(scene)[..., end, :]
        world /= np.linalg.norm(world, axis=-1, keepdims=True) + 1e-300
        is_shown = ~np.isnan(seen[..., entries]).all(-1).reshape(-1, len(routes))[0]
        for device, angles in enumerate(scene.index(name)):
            paths = is_shown & ([route.ue if end == RouteEnd.UE else route.bs for route in routes] == np.array(device))
            if paths.any():
                local = array.vectors(np.nan_to_num(seen[..., paths, entries]))
                found = _angles_between(local, np.nan_to_num(world[..., paths, :]), vector[..., angles], new[angles])
                vector[..., angles] = np.where(new[angles], found, vector[..., angles])
    return scene.at(vector)


def _angles_between(local: Array, world: Array, present: Array, is_new: Array) -> Array:
    if is_new[:2].any():
        return euler_angles(rotation_between(local, world))
    now = local @ rotation_matrix(present).mT
    turn = np.angle(((world[..., 0] + 1j * world[..., 1]) * (now[..., 0] - 1j * now[..., 1])).sum(-1))
    return present + turn[..., None] * [0, 0, 1]


def with_ue_turned(
    setup: Setup, scene: Parameters, pair: tuple[int, int], channel: Array, has_direct: bool
) -> Parameters:
    """As `turned`, for one link's channel parameters by way of the first RIS."""
    if len(channel) <= Channel.CURVED_SIZE:
        return scene
    routes, seen = [Route(*pair), Route(*pair, 0)], np.full((2, Seen.SIZE), np.nan)
    seen[:, Seen.UE_COSINES] = channel[Channel.UE_COSINES].reshape(2, -1)
    return turned(setup, scene, routes[int(not has_direct) :], seen[int(not has_direct) :], np.isinf(scene.std))
