"""A box room with reflecting walls, by the image method."""

import math
from itertools import product
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import SPEED_OF_LIGHT, Array, box_field, free_space_gain, number_field, rotation_matrix
from jrcup_framework.toolkit import unit

from .materials import MATERIALS, complex_permittivity, slab_reflection

_ON_THE_WALL = 1e-6
"""In m: a device so near a wall is mounted on it, and sends nothing into it."""


def _material(value: Any, field: Any) -> Any:
    if value is None and field.default is None:
        return None
    if not isinstance(value, str) or value not in MATERIALS:
        raise jf.InputError(f"{field.name} must be one of {', '.join(MATERIALS)}, not {value!r}")
    return value


def _material_field(default: str | None) -> Any:
    return attrs.field(default=default, converter=attrs.Converter(_material, takes_field=True))


@attrs.frozen(eq=False)
class Room(jf.ChannelModel):
    """Adds the mirror images in the six faces of `box` to all three hops of the `base` channel.

    `box` is the scenario's room by default. Its faces are slabs of an ITU-R P.2040 `material`, unless `floor` or
    `ceiling` names another; "vacuum" leaves a face open. Rays make up to `bounces` reflections between vertically
    polarised antennas. They follow the devices' places, and all that reach the RIS's front set its amplification.
    """

    box: Array | None = box_field(key="box_m")
    material: str = _material_field("concrete")
    floor: str | None = _material_field(None)
    ceiling: str | None = _material_field(None)
    thickness: float = number_field(0.2, above=0, key="thickness_m")
    bounces: int = number_field(2, whole=True, at_least=0, at_most=10)
    base: jf.ChannelModel = jf.component_field(jf.ChannelModel, "line-of-sight")

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        base, box = self.base.propagate(scenario, rng), scenario.room if self.box is None else self.box
        bss, ues, ris = scenario.bs_positions, scenario.ue_positions, scenario.ris_position
        if box is None:
            raise jf.InputError("the channel room needs its walls; give its box_m, or the scenario's room_m")
        for name, places in [("a BS", bss), ("a UE", ues), ("the RIS", ris)]:
            if (places < box[0] - _ON_THE_WALL).any() or (places > box[1] + _ON_THE_WALL).any():
                raise jf.InputError(f"{name} stands outside the walls {box.tolist()}; move it, or widen box_m")
        if not self.bounces:
            return base
        faces = [[self.material] * 2] * 2 + [[self.floor or self.material, self.ceiling or self.material]]
        permittivities = np.array([[complex_permittivity(name, scenario.carrier) for name in pair] for pair in faces])

        def with_images(rays: jf.Rays, start: Array, end: Array) -> jf.Rays:
            images = self._images(box, permittivities, scenario.carrier, start, end)
            # The base sets the hop's phase, and the echoes keep theirs relative to the straight ray.
            turn = np.exp(1j * np.angle(rays.line_of_sight_gain(start, end)))
            return rays + attrs.evolve(images, gains=images.gains * turn)

        incoming = [with_images(rays, ue, ris) for rays, ue in zip(base.ue_to_ris, ues, strict=True)]
        normal = rotation_matrix(scenario.ris_orientation)[:, 0]
        incident = sum(abs(rays.gains) ** 2 @ (rays.arrivals @ normal > 0) for rays in incoming)
        return attrs.evolve(
            base,
            ue_to_bs=[
                [with_images(rays, ue, bs) for rays, ue in zip(row, ues, strict=True)]
                for row, bs in zip(base.ue_to_bs, bss, strict=True)
            ],
            ue_to_ris=incoming,
            ris_to_bs=[with_images(rays, ris, bs) for rays, bs in zip(base.ris_to_bs, bss, strict=True)],
            amplification=float(scenario.ris_amplification(incident)),
        )

    def _images(self, box: Array, permittivities: Array, carrier: float, start: Array, end: Array) -> jf.Rays:
        """The reflected rays. Unfolded, each runs straight to the image of `end` in a mirrored copy of the room.

        `permittivities` is (3, 2): of the low and the high face on each axis.
        """
        steps, (low, size) = range(-self.bounces, self.bounces + 1), (box[0], box[1] - box[0])
        copies = np.array([own for own in product(steps, repeat=3) if 0 < sum(map(abs, own)) <= self.bounces])
        offsets = low + copies * size + np.where(copies % 2, box[1] - end, end - low) - start
        # (rays, 3, bounces): the planes that the unfolded ray crosses, counted from the low face, and how far along.
        nth = np.arange(self.bounces)
        planes = np.where(copies[..., None] > 0, 1 + nth, -nth)
        crossed, ahead = nth < abs(copies)[..., None], (low - start)[:, None] + planes * size[:, None]
        real = ~(crossed & (np.minimum(abs(ahead), abs(offsets[..., None] - ahead)) < _ON_THE_WALL)).any((1, 2))
        offsets, planes, crossed, ahead = offsets[real], planes[real], crossed[real], ahead[real]
        shares = np.divide(ahead, offsets[..., None], out=np.full(ahead.shape, np.inf), where=crossed)

        lengths, directions = np.linalg.norm(offsets, axis=1), unit(offsets)
        fields = _vertical(directions) + 0j
        for crossing in shares.reshape(len(shares), 3 * self.bounces).argsort(1).T[: self.bounces]:
            axes, nths = np.divmod(crossing, self.bounces)
            rays = np.flatnonzero(crossed[np.arange(len(axes)), axes, nths])
            face = permittivities[axes[rays], planes[rays, axes[rays], nths[rays]] % 2]
            directions[rays], fields[rays] = self._reflect(directions[rays], fields[rays], axes[rays], face, carrier)
        excess = (lengths - math.dist(start, end)) / SPEED_OF_LIGHT
        gains = np.vecdot(_vertical(directions), fields) * free_space_gain(lengths, carrier)
        heard = abs(gains) > 1e-9 * free_space_gain(lengths, carrier)
        return jf.Rays(
            gains=(gains * np.exp(-1j * math.tau * carrier * excess))[heard],
            delays=lengths[heard] / SPEED_OF_LIGHT,
            departures=unit(offsets)[heard],
            arrivals=-directions[heard],
        )

    def _reflect(
        self, directions: Array, fields: Array, axes: Array, faces: Array, carrier: float
    ) -> tuple[Array, Array]:
        """The directions and the electric fields (n, 3) after faces that are normal to these axes."""
        normals = np.eye(3)[axes]
        cosines, across = np.vecdot(directions, normals), np.cross(directions, normals)
        # Head on, any direction in the face serves as the TE one.
        across = unit(np.where(abs(across).max(1, keepdims=True) < 1e-9, np.roll(normals, 1, 1), across))
        mirrored = directions - 2 * cosines[:, None] * normals
        te, tm = slab_reflection(faces, abs(cosines), self.thickness, carrier)
        te, tm = te * np.vecdot(across, fields), tm * np.vecdot(np.cross(across, directions), fields)
        return mirrored, te[:, None] * across + tm[:, None] * np.cross(across, mirrored)


def _vertical(directions: Array) -> Array:
    """(n, 3) the field of a vertically polarised wave: the unit vector of the zenith angle."""
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    return np.cross(np.column_stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth]), directions)
