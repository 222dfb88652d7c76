"""A prior on the scene with a full covariance, as a set-up's told values, their stds and a correlation matrix."""

from typing import TYPE_CHECKING, TypeVar

import attrs
import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    from .scene import Solution
    from .setup import Setup

_Setup = TypeVar("_Setup", bound="Setup")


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
    poses = (scene.part(name, own) for name in ("ris_positions", "ris_orientations") for own in (values, stds))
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
    size = 4 * setup.ue_count + 6 * setup.ris_count
    if setup.corrections is not None:
        raise InputError("known_correlation cannot be combined with a calibration, which brings a prior of its own")
    if matrix.shape != (size, size):
        raise InputError(f"known_correlation must have shape ({size}, {size}), not {matrix.shape}")
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError("known_correlation must be symmetric and positive definite, with ones on its diagonal")
