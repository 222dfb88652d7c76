"""A UE's velocity from the Doppler shifts of its lines of sight.

A path that leaves the UE along the unit vector u has the shift `u · v / λ`. Each link has an unknown offset of its own,
so a velocity takes four BSs and RISs in all, such as three BSs and one RIS.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.fields import Array
from ...model.geometry import wrap
from ...model.layout import Ray
from ...model.motion import doppler_shifts
from ...model.path import NO_RIS
from ..information import covariance_from_root, square_root
from ..signal.rays import RayKind
from .path_model import NO_STEP, ModelFit, PathModel


class MeasuredShifts(NamedTuple):
    """Of n rays, in main lobes, with all else unknown."""

    links: Array
    rows: Array
    """(n,) each ray's link in the model, and its row there."""
    values: Array
    covariance: Array


def measured_shifts(model: PathModel, chosen: Sequence[Array]) -> MeasuredShifts:
    """From one evaluation, in which the rays in each link's mask move, beside those that do already."""
    tables = [link.rays.moving(mask, link.samples) for link, mask in zip(model.links, chosen, strict=True)]
    moving, width = model.with_rays(*tables).fit(NO_STEP), model.setup.doppler_resolution
    links, rows = np.transpose(
        [(link, row) for link, rays in enumerate(tables) for row in np.flatnonzero(rays.has_doppler)]
    )
    parameters, layouts = moving.fit.parameters, moving.unknowns.layouts
    in_table = [layouts[link].rows[row] for link, row in zip(links, rows, strict=True)]
    entries = parameters.index("rays")[in_table, Ray.DOPPLER]
    values = parameters.vector[entries] + moving.covariance[entries][:, parameters.free] @ moving.fit.ascent
    return MeasuredShifts(links, rows, values / width, moving.covariance[np.ix_(entries, entries)] / width**2)


def ue_velocities(fit: ModelFit, scene_covariance: Array) -> tuple[Array, Array]:
    """(U, 3) in m/s, and their covariances (U, 3, 3), which allow for the `scene_covariance` of the fit's scene.

    A velocity that the links leave open is NaN, with an infinite variance.
    """
    model, setup, scene = fit.model, fit.model.setup, fit.model.scene
    assert scene is not None
    velocities, covariances = (
        np.full((setup.ue_count, 3), np.nan),
        np.tile(np.diag([np.inf] * 3), (setup.ue_count, 1, 1)),
    )
    if setup.transmission_times is None or setup.bs_count + setup.ris_count < 4:
        return velocities, covariances
    chosen = [link.rays.is_line_of_sight & (link.rays.kinds != RayKind.OUTBOUND) for link in model.links]
    shifts, width = measured_shifts(model, chosen), setup.doppler_resolution
    for ue, at_ue in enumerate(scene.index("ue_positions")):
        sums, ends = [], []
        for index, link in enumerate(model.links):
            rays, pairs = link.rays, link.rays.pairs()
            straight = list(zip(*pairs.take(rays.is_straight(pairs) & (link.pair[1] == ue)), strict=True))
            weights = [(shifts.links == index) & np.isin(shifts.rows, pair) for pair in straight]
            places = [
                scene.index("bs_positions")[link.pair[0]] if ris == NO_RIS else scene.index("ris_positions")[ris]
                for ris in rays.riss[[arriving for arriving, _ in straight]]
            ]
            sums += [width * weight - width * weights[0] for weight in weights[1:]]
            ends += [(place, places[0]) for place in places[1:]]
        if len(sums) >= 3:
            differences = np.array(sums)
            measured = (
                wrap(differences @ shifts.values, 1 / setup.interval),
                differences @ shifts.covariance @ differences.T,
            )
            velocities[ue], covariances[ue] = _solved(
                *measured, np.array(ends), at_ue, scene.vector, scene_covariance, setup.carrier
            )
    return velocities, covariances


def _solved(
    differences: Array, noise: Array, ends: Array, at_ue: Array, scene: Array, scene_covariance: Array, carrier: float
) -> tuple[Array, Array]:
    """Weighted least squares for n `differences` of shifts, whose rays end at these entries (n, 2, 3) of `scene`."""
    offsets = scene[ends] - scene[at_ue]
    ranges = np.linalg.norm(offsets, axis=-1, keepdims=True)
    directions, signs, per_metre = (
        offsets / ranges,
        np.array([[1], [-1]]),
        doppler_shifts(np.ones(1), np.ones(1), carrier),
    )
    design, velocity = per_metre * (directions * signs).sum(1), np.zeros(3)
    size, open_velocity = len(scene_covariance), (np.full(3, np.nan), np.diag([np.inf] * 3))
    # How an error in the places turns the directions depends on the velocity, so a first solution is needed.
    for _ in range(2):
        across = per_metre * signs * (velocity - directions * (directions @ velocity)[..., None]) / ranges
        by_scene = np.zeros((len(ends), len(scene)))
        np.put_along_axis(by_scene, ends.reshape(len(ends), -1), across.reshape(len(ends), -1), 1)
        by_scene[:, at_ue] = -across.sum(1)
        used = np.flatnonzero(by_scene[:, :size].any(0))
        if not np.isfinite(spread := scene_covariance[np.ix_(used, used)]).all():
            return open_velocity
        root = square_root(np.linalg.pinv(noise + by_scene[:, used] @ spread @ by_scene[:, used].T, hermitian=True))
        if not np.isfinite(covariance := covariance_from_root(root @ design, np.ones(3))).all():
            return open_velocity
        velocity = covariance @ (root @ design).T @ root @ differences
    return velocity, covariance
