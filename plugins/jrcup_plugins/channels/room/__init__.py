"""A convex room with reflecting walls, by the image method."""

import math
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import (
    SPEED_OF_LIGHT,
    Array,
    array_field,
    box_field,
    free_space_gain,
    number_field,
    rotation_matrix,
)
from jrcup_framework.toolkit import unit

from .images import reflections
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
    """Adds the mirror images in the faces of a convex room to all three hops of the `base` channel.

    The room is `box`, which is the scenario's by default. `corners` (n, 2) give it another floor plan, and `walls` (n,
    4) any sides `[normal, offset]` at all. Its faces are slabs of an ITU-R P.2040 `material`, unless `floor` or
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
    corners: Array | None = array_field(("n", 2), None, key="corners_m")
    walls: Array | None = array_field(("n", 4), None, stacked=True)

    def planes(self, box: Array, inside: Array) -> Array:
        """(W, 4) the sides, the floor and the ceiling, with unit normals that point to the `inside` point."""
        sides = np.column_stack([np.eye(3).repeat(2, 0), box.T.ravel()])
        sides, levels = sides[:4] if self.walls is None else self.walls, sides[4:]
        if self.corners is not None:
            normals = np.cross(np.pad(np.roll(self.corners, -1, 0) - self.corners, [(0, 0), (0, 1)]), [0, 0, 1])
            sides = np.column_stack([normals, np.vecdot(normals[:, :2], self.corners)])
            heights = self.corners @ normals[:, :2].T - sides[:, 3]
            if len(sides) < 3 or (heights.min() < -_ON_THE_WALL and heights.max() > _ON_THE_WALL):
                raise jf.InputError("corners must go round a convex floor plan, in order")
            inside = np.append(self.corners.mean(0), 0)
        if not (sizes := np.linalg.norm(sides[:, :3], axis=1, keepdims=True)).all():
            raise jf.InputError("a wall has no direction; give each corner once, and each wall a normal")
        signs = np.append(np.where(sides[:, :3] @ inside < sides[:, 3], -1, 1), [1, -1])
        return np.vstack([sides / sizes, levels]) * signs[:, None]

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        base, box = self.base.propagate(scenario, rng), scenario.room if self.box is None else self.box
        bss, ues, ris = scenario.bs_positions, scenario.ue_positions, scenario.ris_position
        if box is None:
            raise jf.InputError("the channel room needs its walls; give its box_m, or the scenario's room_m")
        planes = self.planes(box, box.mean(0) if self.walls is None else np.vstack([bss, ues]).mean(0))
        for name, places in [("a BS", bss), ("a UE", ues), ("the RIS", ris)]:
            if (places @ planes[:, :3].T - planes[:, 3] < -_ON_THE_WALL).any():
                shape = box if self.corners is None else self.corners
                raise jf.InputError(f"{name} stands outside the walls {shape.tolist()}; move it, or widen the room")
        if not self.bounces:
            return base
        faces = np.array(
            [*[self.material] * (len(planes) - 2), self.floor or self.material, self.ceiling or self.material]
        )
        planes, faces = planes[faces != "vacuum"], faces[faces != "vacuum"]
        permittivities = np.array([complex_permittivity(name, scenario.carrier) for name in faces])

        def with_images(rays: jf.Rays, start: Array, end: Array) -> jf.Rays:
            images = self._images(planes, permittivities, scenario.carrier, start, end)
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
            walls=np.vstack([base.walls, planes]),
            ue_to_ris=incoming,
            ris_to_bs=[with_images(rays, ris, bs) for rays, bs in zip(base.ris_to_bs, bss, strict=True)],
            amplification=float(scenario.ris_amplification(incident)),
        )

    def _images(self, planes: Array, permittivities: Array, carrier: float, start: Array, end: Array) -> jf.Rays:
        """The reflected rays. Unfolded, each runs straight to an image of `end`."""
        offsets, order = reflections(planes, start, end, self.bounces)
        lengths, directions = np.linalg.norm(offsets, axis=1), unit(offsets)
        fields = _vertical(directions) + 0j
        for faces in order.T:
            rays = np.flatnonzero(faces >= 0)
            normals, face = planes[faces[rays], :3], permittivities[faces[rays]]
            directions[rays], fields[rays] = self._reflect(directions[rays], fields[rays], normals, face, carrier)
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
        self, directions: Array, fields: Array, normals: Array, faces: Array, carrier: float
    ) -> tuple[Array, Array]:
        """The directions and the electric fields (n, 3) after faces with these unit normals."""
        cosines, across = np.vecdot(directions, normals), np.cross(directions, normals)
        # Head on, any direction in the face serves as the TE one.
        across = unit(
            np.where(
                abs(across).max(1, keepdims=True) < 1e-9, np.cross(normals, np.eye(3)[abs(normals).argmin(1)]), across
            )
        )
        mirrored = directions - 2 * cosines[:, None] * normals
        te, tm = slab_reflection(faces, abs(cosines), self.thickness, carrier)
        te, tm = te * np.vecdot(across, fields), tm * np.vecdot(np.cross(across, directions), fields)
        return mirrored, te[:, None] * across + tm[:, None] * np.cross(across, mirrored)


def _vertical(directions: Array) -> Array:
    """(n, 3) the field of a vertically polarised wave: the unit vector of the zenith angle."""
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    return np.cross(np.column_stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth]), directions)
