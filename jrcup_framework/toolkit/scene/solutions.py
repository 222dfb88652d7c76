"""From a scene's parameters and their covariance to the `Solution` that users read."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...model.features import Scatterer, stated_wall
from ...model.fields import Array
from ...model.geometry import euler_angles, rotation_matrix, wrap
from ...model.parameters import Parameters
from ...model.routes import SCATTERERS, WALLS
from ...model.scene import Solution
from ...model.setup import Setup
from ..algebra import pick


def in_usual_ranges(scene: Parameters) -> Array:
    """The vector with the angles in their usual ranges, and the biases within half a period of zero."""
    vector = scene.vector.copy()
    for angles in np.vstack([scene.index(name) for name, parameter in scene.declared.items() if parameter.euler]):
        if np.isinf(scene.std[angles]).all() and abs(wrap(vector[angles][1], math.tau)) > math.pi / 2:
            vector[angles] = euler_angles(rotation_matrix(vector[angles]))
    # What the receiver was told keeps its own turn or wrap.
    return scene.mean + scene.at(vector).offset(scene.mean)


def solution_of(setup: Setup, scene: Parameters, covariance: Array, lost: Array, **fields: Any) -> Solution:
    """With NaN for the entries that are marked as `lost`, and for a RIS where there is none."""
    vector, size, lost = in_usual_ranges(scene), len(setup.priors), lost.copy()
    if not setup.ris_count:
        lost[scene.index("ris_positions")] = lost[scene.index("ris_orientations")] = True
    if lost.any():
        vector[lost] = np.nan
        covariance = np.where(lost | lost[:, None], np.nan, covariance)

    def of_each(name: str) -> tuple[Array, Array]:
        entries = scene.index(name)
        blocks = covariance[entries[..., None], entries[:, None]]
        return np.where(np.isfinite(blocks.sum((1, 2)))[:, None], vector[entries], np.nan), blocks

    told = setup.parameters
    if "ue_orientations" in scene:
        fields["ue_orientations"], fields["ue_orientation_covariances"] = of_each("ue_orientations")
    if told.part("bs_positions", told.free).any():
        fields["bs_positions"], fields["bs_position_covariances"] = (
            scene.part("bs_positions", vector),
            of_each("bs_positions")[1],
        )
    if told.part("bs_orientations", told.free).any():
        fields["bs_orientations"] = of_each("bs_orientations")[0]
    return Solution.from_vector(
        vector[:size], ris_count=setup.pose_count, covariance=covariance[:size, :size], **fields
    )


def stated_features(
    scene: Parameters, covariance: Array, walls: Iterable[int], scatterers: Iterable[int]
) -> dict[str, Any]:
    """The fields of a `Solution` for these rows of the scene's walls and scatterers."""
    of_walls, of_points = scene.index(WALLS), scene.index(SCATTERERS)
    inside = scene["ue_positions"][0]
    return {
        WALLS: [stated_wall(scene[WALLS][row], pick(covariance, of_walls[row]), inside) for row in walls],
        SCATTERERS: [
            Scatterer(scene[SCATTERERS][row], math.sqrt(covariance.diagonal()[of_points[row]].sum()))
            for row in scatterers
        ],
    }
