"""What a set-up is told of the scene: values, their stds and a correlation matrix, as named parameters and back."""

import math
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import numpy as np

from ..errors import InputError
from .corrections import SHARED_NAMES
from .features import feature_parameter
from .fields import Array
from .geometry import SPEED_OF_LIGHT
from .parameters import Correlation, Parameter, Parameters
from .routes import SCATTERERS, WALLS

if TYPE_CHECKING:
    from .scene import Solution
    from .setup import Setup

_Setup = TypeVar("_Setup", bound="Setup")
SCENE_NAMES = ("ue_positions", "ris_positions", "ris_orientations", "clock_biases")
"""The parameters that make up `Scene.vector`, with which `Setup.parameters` begins."""


def told_parameters(setup: "Setup") -> Parameters:
    def told(value: Any, std: Any, shape: tuple[int, ...], **kinds: Any) -> Parameter:
        given = np.broadcast_to(np.array(value, float), shape)
        return Parameter(np.nan_to_num(given), np.where(np.isnan(given), np.inf, std), **kinds)

    def of_riss(values: Any) -> Array:
        return np.array(
            [np.broadcast_to(np.array(values(alone), float), 3) for alone in setup.by_ris[: setup.pose_count]]
        )

    positions = of_riss(lambda alone: alone.known_ris_position), of_riss(lambda alone: alone.known_ris_position_std)
    angles = of_riss(lambda alone: [*alone.ris_tilt, alone.known_ris_yaw])
    angle_stds = of_riss(lambda alone: [*np.broadcast_to(alone.ris_tilt_std, 2), alone.known_ris_yaw_std])
    clock = {"scale": 1 / SPEED_OF_LIGHT, "period": [band.delay_period for band in setup.bands]}
    declared = {
        "ue_positions": told(setup.known_ue_positions, setup.known_ue_position_std, (setup.ue_count, 3)),
        "ris_positions": told(*positions, angles.shape),
        "ris_orientations": told(angles, angle_stds, angles.shape, period=math.tau, euler=True),
        "clock_biases": told(setup.known_clock_biases, setup.known_clock_bias_std, (setup.ue_count,), **clock),
        "bs_positions": told(setup.bs_positions, setup.bs_position_std, setup.bs_positions.shape),
        "bs_orientations": told(
            setup.bs_orientations, setup.bs_orientation_std, setup.bs_positions.shape, period=math.tau, euler=True
        ),
    }
    # What no path can depend on is held.
    idle = ["ris_positions", "ris_orientations"] * (not setup.ris_count) + ["bs_positions"] * setup.monostatic
    idle += ["bs_orientations"] * (setup.bs_array.size == 1) + ["clock_biases"] * setup.monostatic
    declared |= {name: attrs.evolve(declared[name], std=0.0) for name in idle}
    if setup.antennas.at_ue.any():
        turned = setup.known_ue_orientations, setup.known_ue_orientation_std, (setup.ue_count, 3)
        declared["ue_orientations"] = told(*turned, period=math.tau, euler=True)
    learnt, correlation = setup.corrections, setup.known_correlation
    if learnt is not None:
        declared["channel_offsets"] = Parameter(learnt.offsets, learnt.offset_stds)
        declared["channel_scatter"] = Parameter(np.zeros((setup.bs_count, setup.ue_count, 8)), learnt.scatter)
    for name, size in ((WALLS, 4), (SCATTERERS, 3)):
        values = getattr(learnt, name, None)
        stds = np.zeros((0, size)) if values is None else getattr(learnt, f"{name[:-1]}_stds")
        declared[name] = feature_parameter(stds if values is None else values, stds)
    if learnt is None:
        return Parameters(declared, None if correlation is None else Correlation(SCENE_NAMES, correlation))
    names = (*SHARED_NAMES, WALLS, SCATTERERS)
    sizes = [declared[name].value.size for name in names]
    return Parameters(declared, None if learnt.correlation is None else Correlation(names, learnt.correlation, sizes))


def with_prior(setup: _Setup, prior: "Solution") -> _Setup:
    size, scene = len(setup.priors), setup.parameters
    covariance = getattr(prior, "covariance", None)
    if covariance is None or len(prior.vector) != size:
        raise InputError("prior must be a Solution with a covariance, for this set-up's UEs and RISs")
    is_told = np.isfinite(prior.vector) & np.isfinite(covariance.diagonal())
    values, stds = np.where(np.isinf(scene.std), np.nan, scene.mean), np.where(np.isinf(scene.std), 0, scene.std)
    told = np.flatnonzero(is_told)
    values[told], stds[told] = prior.vector[told], np.sqrt(covariance.diagonal()[told])
    correlation, uncertain = np.eye(size), told[stds[told] > 0]
    block = np.ix_(uncertain, uncertain)
    correlation[block] = covariance[block] / np.outer(stds[uncertain], stds[uncertain])
    poses = (scene.part(name, vector) for name in ("ris_positions", "ris_orientations") for vector in (values, stds))
    riss = [
        attrs.evolve(
            ris,
            known_position=position,
            known_position_std=position_std,
            tilt=tilt,
            tilt_std=tilt_std,
            known_yaw=None if np.isnan(yaw) else yaw,
            known_yaw_std=yaw_std,
        )
        for ris, position, position_std, (*tilt, yaw), (*tilt_std, yaw_std) in zip(setup.riss, *poses, strict=True)
    ]
    return setup.with_riss(
        riss,
        known_ue_positions=scene.part("ue_positions", values),
        known_ue_position_std=scene.part("ue_positions", stds),
        known_clock_biases=scene.part("clock_biases", values),
        known_clock_bias_std=scene.part("clock_biases", stds),
        known_correlation=(correlation + correlation.T) / 2,
    )


def check_correlation(setup: "Setup") -> None:
    if (matrix := setup.known_correlation) is None:
        return
    size = 4 * setup.ue_count + 6 * setup.pose_count
    if setup.corrections is not None:
        raise InputError("known_correlation cannot be combined with a calibration, which brings a prior of its own")
    if matrix.shape != (size, size):
        raise InputError(f"known_correlation must have shape ({size}, {size}), not {matrix.shape}")
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError("known_correlation must be symmetric and positive definite, with ones on its diagonal")
