"""The mirror-like rays between two points in a convex room."""

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, mirrored, sightline

_MAX_IMAGES = 2_000_000
_GRAZING = 1e-9
"""As a share of a ray's length: a ray that meets an edge so nearly counts for either face."""
_TOO_NEAR = 1e-6
"""In m: a device so near a wall is mounted on it, and sends nothing into it."""


def reflections(planes: Array, start: Array, end: Array, bounces: int) -> tuple[Array, Array]:
    """Each ray's `sightline` (n, 3) from the `start`, and the faces (n, bounces) that it meets in turn, filled with −1.

    The `planes` (W, 4) have unit normals that point inwards.
    """
    images, order, offsets, orders = end[None], np.zeros((1, 0), int), [np.zeros((0, 3))], [np.zeros((0, bounces), int)]
    for depth in range(bounces):
        # An image shows only in a face that it is in front of.
        image, face = np.nonzero(images @ planes[:, :3].T - planes[:, 3] > _TOO_NEAR)
        if len(image) > _MAX_IMAGES:
            raise jf.InputError(f"bounces gives over {_MAX_IMAGES:,} images in this room; make it smaller")
        images, order = mirrored(images[image], planes[face]), np.column_stack([face, order[image]])
        real = _are_real(planes, start, images, order)
        offsets.append(sightline(start, np.tile(end, (len(real), 1)), list(planes[order[real].T])))
        orders.append(np.pad(order[real], [(0, 0), (0, bounces - depth - 1)], constant_values=-1))
    # A ray into an edge is found in both orders of its faces.
    firsts = np.sort(np.unique(np.vstack(offsets).round(7) + 0.0, axis=0, return_index=True)[1])
    return np.vstack(offsets)[firsts], np.vstack(orders)[firsts]


def _are_real(planes: Array, start: Array, images: Array, order: Array) -> Array:
    """The indices of the rays that meet each of their faces before any other."""
    rays, places = np.arange(len(images)), np.broadcast_to(start, images.shape)
    for depth in range(order.shape[1]):
        faces = order[rays, depth]
        here, there = (points @ planes[:, :3].T - planes[:, 3] for points in (places, images))
        shares = np.divide(here, here - there, out=np.full(here.shape, np.inf), where=there < -_TOO_NEAR)
        on_face = shares[np.arange(len(rays)), faces]
        is_real = (
            (on_face <= shares.min(1) + _GRAZING)
            & (on_face < 1)
            & (depth > 0 or here[np.arange(len(rays)), faces] > _TOO_NEAR)
        )
        places = places[is_real] + on_face[is_real, None] * (images - places)[is_real]
        rays, images = rays[is_real], mirrored(images[is_real], planes[faces[is_real]])
    return rays
