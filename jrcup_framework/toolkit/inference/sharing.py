"""The rays from a RIS to a BS are the same for every UE. This finds them among the echoes of several links."""

from typing import TYPE_CHECKING

import numpy as np

from ...model.fields import Array
from ..signal.rays import Ray, RayKind, lobes_apart

if TYPE_CHECKING:
    from .path_model import PathModel

_SAME_RAY = 0.25
"""In main lobes."""


def shared_rows(model: "PathModel") -> list[Array]:
    """For each link, its rays' rows in one table of all. If the model `shares` them, one row serves several links."""
    rows, count = [], 0
    known: list[tuple[tuple[int, int], Array, int]] = []
    for link in model.links:
        rays, own = link.rays, np.full(len(link.rays.kinds), -1)
        offsets = rays.places[:, Ray.PLANE].copy()
        offsets[:, Ray.DELAY :] -= offsets[rays.own_leads, Ray.DELAY :]
        for ray in range(len(own)):
            hop = link.samples.bs_index, int(rays.riss[ray])
            if can_share := model.shares and rays.kinds[ray] == RayKind.OUTBOUND and not (rays.leads | rays.moves)[ray]:
                apart = [
                    (lobes_apart(link.samples, hop[1], offsets[ray], offset).max(), row)
                    for other_hop, offset, row in known
                    if other_hop == hop and row not in own
                ]
                if apart and min(apart)[0] < _SAME_RAY:
                    own[ray] = min(apart)[1]
                    continue
            own[ray], count = count, count + 1
            if can_share:
                known.append((hop, offsets[ray], own[ray]))
        rows.append(own)
    return rows
