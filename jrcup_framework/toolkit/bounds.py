"""What the bounds share: the true signal as a model of rays, and the step from a covariance to `Bounds`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.bounds import Bounds
from ..model.capture import Capture
from ..model.fields import Array
from ..model.geometry import euler_axes, unit_vector
from ..model.layout import Channel, Ray
from ..model.links import LinkMap
from ..model.parameters import Parameters
from .information import trace_of
from .likelihood.likelihood import Likelihood
from .likelihood.path_model import LinkRays
from .likelihood.weighting import Weighting
from .signal.rays import RayKind, RayTable
from .signal.samples import WhitenedSamples

if TYPE_CHECKING:
    from ..model.setup import Setup
    from ..simulation.scenario import Scenario


def noise_scale(scenario: Scenario) -> float:
    """The factor on the noise powers that gives the scenario's SNR."""
    if scenario.snr_db == math.inf:
        raise InputError("noiseless data has no bound; give a finite snr_db")
    return scenario.realization.noise_scale(scenario.snr_db)


def noiseless_links(scenario: Scenario, setup: Setup, signal: Array, *, blocked_too: bool = False) -> list[LinkRays]:
    """The links that hear a line of sight, with `signal` (B, U, G, K, N) as their samples and the scenario's noise.

    Their rays are the true lines of sight. `blocked_too` adds the links that have only echoes.
    """
    realization, capture, links = scenario.realization, Capture(setup, signal), []
    scene, shifts = scenario.scene.parameters(setup), realization.line_of_sight_dopplers
    for bs, ue in np.ndindex(setup.bs_count, setup.ue_count):
        if not (is_heard := realization.line_of_sight_gains[bs, ue] != 0).any() and not (
            blocked_too and signal[bs, ue].any()
        ):
            continue
        samples = WhitenedSamples(capture.link(bs, ue)).levelled(realization.packet_gains)
        transform = samples.whitened_beams(np.eye(setup.chain_count)[None])
        covariance = realization.noise_covariance(bs, transform, ue) * (noise_scale(scenario) / samples.scale**2)
        levels, axes = np.linalg.eigh(covariance)
        whitening = axes.conj() / np.sqrt(np.maximum(levels, 1e-14 * levels[:, -1:]))[:, None]
        rays = RayTable.empty()
        for ris in np.flatnonzero(is_heard) - 1:
            rays = rays.with_path(int(ris), ())
        by_ris = LinkMap(setup, [(bs, ue, ris) for ris in range(setup.face_count)])
        rays = rays.at_channels(by_ris.geometry(scene, curved=True).parameters)
        if shifts is not None:
            from_ue = rays.kinds != RayKind.OUTBOUND
            rays.places[from_ue, Ray.DOPPLER] = shifts[bs, ue, is_heard]
            rays = rays.moving(from_ue, samples)
        links.append(LinkRays(Likelihood(Weighting.of_whitening(samples, whitening)), rays))
    return links


def bounds_from(
    scene: Parameters, covariance: Array, channels: Array, channel_covariance: Array, *, setup: Setup
) -> list[Bounds]:
    """The bounds for P versions of a scene that share the RIS's orientation.

    Args:
        covariance: (P, n, n) of the scene's vector. An orientation that is wholly free counts in small global
            rotations, which avoid the Euler angles' singularity.
        channels: (P, B, U, m) the links' channel parameters, and `channel_covariance` (P, B, U, m, m) theirs.
    """
    variances, by_rotation, riss = covariance.diagonal(axis1=1, axis2=2), turns_freely(scene), []
    for position, angles in zip(scene.index("ris_positions"), scene.index("ris_orientations"), strict=True):
        axes, of_angles = euler_axes(scene.vector[angles]), covariance[:, angles][:, :, angles]
        yaw = trace_of((np.linalg.inv(axes) if by_rotation else np.eye(3))[-1:], of_angles)
        riss.append([variances[:, position].sum(1), yaw, trace_of(np.eye(3) if by_rotation else axes, of_angles)])
    bss = np.sqrt(scene.part("bs_positions", variances).sum(-1))
    riss = np.array(riss) if setup.ris_count else np.full(np.shape(riss), np.nan)  # type: ignore[assignment]
    ues, biases = np.sqrt(scene.part("ue_positions", variances).sum(-1)), np.sqrt(scene.part("clock_biases", variances))
    channel, headings = _channel_bounds(channels, channel_covariance, setup.bs_array.is_flat), [None] * len(covariance)
    if "ue_orientations" in scene:
        entries = scene.index("ue_orientations")
        of_angles = covariance[:, entries[..., None], entries[:, None]]
        headings = list(np.sqrt(trace_of(euler_axes(scene["ue_orientations"]), of_angles)))
    return [
        Bounds(
            ue_positions=ues[index],
            ris_position=position,
            ris_yaw=yaw,
            ris_orientation=orientation,
            clock_biases=biases[index],
            channel=channel[index],
            other_riss=others,
            bs_positions=bss[index] if bss.any() else None,
            ue_orientations=headings[index],
        )
        for index, ((position, yaw, orientation), *others) in enumerate(np.sqrt(riss).transpose(2, 0, 1).tolist())
    ]


def turns_freely(scene: Parameters) -> bool:
    """Whether nothing is known of any RIS's orientation."""
    return bool(np.isinf(scene.part("ris_orientations", scene.std)).all())


def _channel_bounds(channels: Array, covariance: Array, flat_bs: bool) -> Array:
    variances, angles = covariance.diagonal(axis1=-2, axis2=-1), []
    for cosines in (Channel.DIRECT_COSINES, Channel.REFLECTED_COSINES):
        x, y, z = np.moveaxis(unit_vector(channels[..., cosines]), -1, 0)
        x, level = np.maximum(x, 1e-100), np.maximum(1 - z**2, 1e-100)
        # Azimuth and elevation by the two cosines.
        jacobian = np.moveaxis(np.array([[1 / x, y * z / (x * level)], [0 * x, level**-0.5]]), (0, 1), (-2, -1))
        angles.append(trace_of(jacobian if flat_bs else np.eye(2), covariance[..., cosines, cosines]))
    delays = variances[..., Channel.DIRECT_DELAY], variances[..., Channel.REFLECTED_DELAY]
    return np.sqrt(np.stack([*angles, *delays, variances[..., Channel.RIS_COSINES].sum(-1)], -1))
