"""The Cramér-Rao bound of the paper's section V."""

import math

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, euler_axes, link_geometry, rotation_matrix, unit_vector

from ..channels.line_of_sight import HopGains, LineOfSight
from ..geometry.counting import count_solutions
from ..shared import fisher
from ..shared.algebra import energy
from ..shared.coupled import coupled_gains
from ..shared.view import whitening


@attrs.frozen
class Crlb(jf.BoundCalculator):
    """Cramér-Rao bounds in the coloured noise, for any number of links, with priors and coupling.

    `J(η) = 2 Re Σ ∂μᴴ C⁻¹ ∂μ` with the gains unknown, and `J(ξ) = Σ_links Tᵀ J(η) T`. As in the paper, the
    dependence of `C` on the RIS's direction is left out. Of a channel with multipath only the lines of
    sight count, so the bound is then the one that perfect removal of the echoes would reach.
    """

    def bounds(self, scenario: jf.Scenario) -> jf.Bounds:
        realization = scenario.realization
        rays, bss, ues, ris = (
            realization.propagation,
            scenario.bs_positions,
            scenario.ue_positions,
            scenario.ris_position,
        )
        direct = [
            [hop.line_of_sight_gain(ue, bs) for hop, ue in zip(hops, ues, strict=True)]
            for hops, bs in zip(rays.ue_to_bs, bss, strict=True)
        ]
        gains = HopGains(
            np.array([direct]),
            np.array([[hop.line_of_sight_gain(ue, ris) for hop, ue in zip(rays.ue_to_ris, ues, strict=True)]]),
            np.array([hop.line_of_sight_gain(ris, bs) for hop, bs in zip(rays.ris_to_bs, bss, strict=True)]),
            np.array([rays.amplification]),
        )
        if scenario.snr_db == math.inf:
            raise jf.InputError("noiseless data has no bound; give a finite snr_db")
        (bounds,) = _Batch(scenario, ues[None], gains).bounds(np.array([realization.noise_scale(scenario.snr_db)]))
        return bounds

    def bounds_at(self, scenario: jf.Scenario, ue_positions: Array) -> list[jf.Bounds | None]:
        if type(scenario.channel) is not LineOfSight:
            return super().bounds_at(scenario, ue_positions)
        results: list[jf.Bounds | None] = []
        setup = scenario.setup
        size = max(
            1, 2**19 // (setup.bs_count * setup.ue_count * (100 * scenario.transmissions + 16 * scenario.subcarriers))
        )
        for start in range(0, len(ue_positions), size):
            moved = ue_positions[start : start + size]
            positions = np.repeat(scenario.ue_positions[None], len(moved), axis=0)
            positions[:, 0] = moved
            batch = _Batch(scenario, positions, scenario.channel.gains(scenario, positions))
            facing = batch.geometry.facing[:, :, 0]
            valid = (facing[..., 0] > 0).any(1) & (facing[:, 0, 2] > 0)
            found = batch.bounds(batch.noise_scales())
            results += [bounds if stands else None for bounds, stands in zip(found, valid, strict=True)]
        return results


class _Batch:
    """P versions of a scenario that differ in the UEs' positions (P, U, 3). Axes are (P, B, U, ...)."""

    def __init__(self, scenario: jf.Scenario, ue_positions: Array, hops: HopGains) -> None:
        self.scenario, self.setup, self.ue_positions = scenario, scenario.setup, ue_positions
        setup, realization = self.setup, scenario.realization
        self.geometry = link_geometry(
            setup.bs_positions[:, None],
            setup.bs_rotations[:, None],
            ue_positions[:, None].repeat(setup.bs_count, axis=1),
            scenario.ris_position,
            rotation_matrix(scenario.ris_orientation),
            scenario.scene.clock_biases,
        )
        parameters, front = self.geometry.parameters, self.geometry.facing > 0
        outgoing = hops.ris_to_bs[:, None] * (front[..., 1] & front[..., 3])
        reflected = outgoing * hops.ue_to_ris[:, None] * front[..., 2]
        self.gains = np.stack([hops.ue_to_bs * front[..., 0], reflected], -1)
        for bs, ue in realization.propagation.blocked_links:
            self.gains[:, bs, ue] = 0
        if realization.surface is None:
            boost = (hops.amplification / realization.propagation.amplification)[:, None, None, None]
            self.ris_gains = boost[..., None] * setup.ris_aperture.derivatives(parameters[..., 6:8])
            noise_gain = boost**2 * energy(setup.ris_profiles)
        else:
            links = parameters.reshape(-1, 10)
            gains, noise_gain = coupled_gains(realization.surface, links[:, 6:8], links[:, 8:])
            self.ris_gains = gains.reshape(*parameters.shape[:3], 5, -1)
            noise_gain = noise_gain.reshape(*parameters.shape[:3], -1)
        ratio = scenario.effective_ris_noise_power / scenario.noise_power
        self.ris_noise = ratio * abs(outgoing[..., None]) ** 2 * noise_gain
        """(P, B, U, G) relative to the thermal noise."""
        self.paths = parameters[..., :6].reshape(*parameters.shape[:3], 2, 3)

    def noise_scales(self) -> Array:
        """(P,) the factor on the noise that gives each version the scenario's SNR."""
        signal, noise = np.full(len(self.gains), 1e-300), np.zeros(len(self.gains))
        if self.scenario.snr_db is None:
            return noise + 1
        for bs, ue in np.ndindex(self.gains.shape[1:3]):
            aperture, band, paths = self.setup.bs_apertures[bs], self.setup.bands[ue], self.paths[:, bs, ue]
            gains, ris_noise = self.ris_gains[:, bs, ue, 0], self.ris_noise[:, bs, ue]
            time = np.stack([np.ones_like(gains), gains], 1) * self.gains[:, bs, ue, :, None]
            space = aperture.response(paths[..., :2])
            power, phases = abs(band.pilots) ** 2, band.response(paths[..., 2])
            signal += fisher.coloured_gram(power, time, phases, np.arange(2), space, 0 * ris_noise).sum((1, 2)).real
            noise += power.size * np.vdot(aperture.weights, aperture.weights).real
            noise += power.shape[1] * ris_noise.sum(1) * energy(space[:, 1])
        return np.maximum(signal / (noise * self.scenario.noise_power * 10 ** (self.scenario.snr_db / 10)), 1e-100)

    def _information(self, bs: int, ue: int) -> Array:
        band, paths = self.setup.bands[ue], self.paths[:, bs, ue]
        space = whitening(self.setup.bs_apertures[bs]).aperture.derivatives(paths[..., :2])
        return fisher.path_information(
            abs(band.pilots) ** 2,
            self.ris_gains[:, bs, ue],
            band.derivatives(paths[..., 2]).reshape(len(paths), 4, -1),
            space.reshape(len(paths), 6, -1),
            self.gains[:, bs, ue],
            self.ris_noise[:, bs, ue],
        )

    def bounds(self, noise_scales: Array) -> list[jf.Bounds]:
        setup, count = self.setup, len(noise_scales)
        links = list(np.ndindex(setup.bs_count, setup.ue_count))
        information = np.stack([self._information(bs, ue) for bs, ue in links], 1)
        roots = fisher.square_root(information / (noise_scales * self.scenario.noise_power)[:, None, None, None])
        size = roots.shape[-1]

        free, ris = np.isnan(setup.priors), 3 * setup.ue_count
        axes = euler_axes(self.scenario.ris_orientation)
        # With all three angles unknown, small rotations avoid the Euler angles' singularity.
        any_rotation = free[ris + 3 : ris + 6].all()
        basis = np.eye(3) if any_rotation else axes
        blocks = roots @ self.geometry.jacobian.reshape(count, -1, 10, 10)[:, :, :size]
        blocks[..., 6:9] = blocks[..., 6:9] @ basis
        columns = fisher.scene_columns(setup.ue_count, np.array([ue for _, ue in links]))
        stacked = fisher.stack_links(blocks, columns, len(free))[..., free]
        covariance = np.zeros((count, len(free), len(free)))
        covariance[:, np.outer(free, free)] = fisher.covariance_from_root(
            stacked, fisher.scene_units(setup.ue_count)[free]
        ).reshape(count, -1)
        variances = covariance.diagonal(axis1=1, axis2=2)
        turns = covariance[:, ris + 3 : ris + 6, ris + 3 : ris + 6]
        yaw = _trace(np.linalg.inv(axes)[2:], turns) if any_rotation else variances[:, ris + 5]
        orientation = _trace(basis, turns)
        positions = np.sqrt(variances[:, : ris + 3].reshape(count, -1, 3).sum(2))
        channel = self._channel_bounds(fisher.covariance_from_root(roots, fisher.CHANNEL_UNITS[:size]))
        surface, heard = self.scenario.realization.surface, self.gains[:, :, 0] != 0
        coupled = surface is not None and bool(surface.scattering.any())
        counts = count_solutions(setup, self.geometry.parameters[:, :, 0], heard, coupled=coupled)
        return [
            jf.Bounds(
                ue_positions=positions[index, :-1],
                ris_position=positions[index, -1],
                ris_yaw=math.sqrt(yaw[index]),
                ris_orientation=math.sqrt(orientation[index]),
                clock_biases=np.sqrt(variances[index, ris + 6 :]),
                channel=channel[index],
                solutions=counts[index][0],
                solutions_in_room=counts[index][1],
            )
            for index in range(count)
        ]

    def _channel_bounds(self, covariance: Array) -> Array:
        covariance = covariance.reshape(*self.paths.shape[:3], *covariance.shape[-2:])
        variances = covariance.diagonal(axis1=-2, axis2=-1)
        angles = []
        for path, first in enumerate((0, 3)):
            x, y, z = np.moveaxis(unit_vector(self.paths[..., path, :2]), -1, 0)
            x, level = np.maximum(x, 1e-100), np.maximum(1 - z**2, 1e-100)
            # Azimuth and elevation by the two cosines.
            jacobian = np.moveaxis(np.array([[1 / x, y * z / (x * level)], [0 * x, level**-0.5]]), (0, 1), (-2, -1))
            angles.append(_trace(jacobian, covariance[..., first : first + 2, first : first + 2]))
        return np.sqrt(np.stack([*angles, variances[..., 2], variances[..., 5], variances[..., 6:8].sum(-1)], -1))


def _trace(jacobian: Array, covariance: Array) -> Array:
    """`tr(J C Jᵀ)`, infinite if J touches an infinite variance."""
    unbounded = np.isinf(covariance)
    trace = (jacobian @ np.where(unbounded, 0, covariance) * jacobian).sum((-2, -1))
    return np.where(((abs(jacobian) > 1e-12).any(-2) & unbounded.any(-1)).any(-1), np.inf, np.maximum(trace, 0))
