"""The orientation of a UE's array: where to start it from the directions that it sees, and how to state it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..toolkit.algebra import unit
from .fields import Array
from .geometry import euler_angles, rotation_between
from .layout import Channel
from .parameters import Parameters
from .setup import Setup


class Sighting(NamedTuple):
    """One link's channel parameters (20,) for one RIS, and which of its two paths were found."""

    bs: int
    ue: int
    ris: int
    vector: Array
    direct_found: bool
    reflected_found: bool


def with_headings(setup: Setup, scene: Parameters, sightings: Iterable[Sighting]) -> Parameters:
    """The scenes (..., entries), with the unknown angles of each UE turned so that it sees those directions best."""
    if "ue_orientations" not in scene:
        return scene
    seen: dict[int, list[tuple[Array, Array]]] = {}
    for bs, ue, ris, vector, *found in (own for own in sightings if len(own.vector) > Channel.CURVED_SIZE):
        targets = scene["bs_positions"][..., bs, :], scene["ris_positions"][..., ris, :]
        for is_found, target, direction in zip(found, targets, vector[Channel.UE_COSINES].reshape(2, -1), strict=True):
            if is_found:
                seen.setdefault(ue, []).append((direction, unit(target - scene["ue_positions"][..., ue, :])))
    turned, is_unknown = scene.at(scene.vector.copy()), np.isinf(scene.part("ue_orientations", scene.std))
    for ue, pairs in seen.items():
        directions, world = zip(*pairs, strict=True)
        rotation = rotation_between(setup.ue_array.vectors(np.array(directions)), np.nan_to_num(np.stack(world, -2)))
        turned["ue_orientations"][..., ue, is_unknown[ue]] = euler_angles(rotation)[..., is_unknown[ue]]
    return turned


def heading_fields(scene: Parameters, covariance: Array) -> dict[str, Array]:
    """The fields of a `Solution` on the UEs' orientations, with NaN for one that is left open."""
    if "ue_orientations" not in scene:
        return {}
    entries = scene.index("ue_orientations")
    covariances = covariance[entries[..., None], entries[:, None]]
    is_known = np.isfinite(covariances.sum((1, 2)))[:, None]
    return {
        "ue_orientations": np.where(is_known, scene["ue_orientations"], np.nan),
        "ue_orientation_covariances": covariances,
    }
