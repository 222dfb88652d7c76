"""The bound on the positions over sampled scenes, as a function of the beams.

The two paths are taken as separable, so the information splits into blocks: two directions at the BS, two
delays and `ϑ`. Gradients are by the conjugate of the weights, `∂f/∂W̄`.
"""

import math

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import (
    SPEED_OF_LIGHT,
    Array,
    Channel,
    Facing,
    LinkScene,
    amplification,
    free_space_gain,
    link_geometry,
    rotation_matrix,
)
from jrcup_framework.toolkit import energy


def _direction_variance(responses: Array, weight: Array) -> tuple[Array, Array]:
    """`tr(weight J⁻¹)` (S,) for unit energy, where J is the information on the cosines; and its gradient."""
    value, slopes = responses[:, :1], responses[:, 1:]
    shares = slopes @ value.conj().mT / energy(value)[..., None]
    across = slopes - shares * value
    inverse = np.linalg.inv(2 * (across.conj() @ across.mT).real + 1e-12 * np.eye(2))
    pull = -2 * inverse @ weight @ inverse @ across
    return (weight * inverse).sum((1, 2)), np.concatenate([-shares.conj().mT @ pull, pull], 1)


def _weights(request: jf.BeamRequest, jacobian: Array, information: Array) -> Array:
    """(S, 8, 8) what turns the covariance of the channel parameters into the variance of the unknown positions.

    Where more is measured than is unknown, the scene is fitted with the given `information` (S, 8) as its weights.
    """
    positions = np.r_[LinkScene.POSITIONS if request.known_ris_position is None else LinkScene.UE]
    unknown = [*positions, *[LinkScene.YAW] * (request.known_ris_yaw is None), LinkScene.BIAS]
    roots = np.sqrt(information)
    weighted = roots[..., None] * jacobian[..., unknown]
    weighted[..., -1] /= SPEED_OF_LIGHT
    sensitivity = np.linalg.pinv(weighted)[:, : len(positions)] * roots[:, None]
    return sensitivity.mT @ sensitivity


class LinkAccuracy:
    """One BS and S scenes in front of it, each given as the UE's and the RIS's position and orientation."""

    def __init__(self, request: jf.BeamRequest, bs: int, ues: Array, riss: Array, orientations: Array) -> None:
        position, rotation = np.array(request.bs_positions[bs]), rotation_matrix(request.bs_orientations[bs])
        geometry = link_geometry(position, rotation, ues, riss, rotation_matrix(orientations), 0.0)
        # One antenna has no back.
        seen = (geometry.facing[:, Facing.AT_RIS if request.bs_array.size == 1 else slice(None)] > 0.02).all(1)
        self.count = int(seen.sum())
        ues, riss, parameters = ues[seen], riss[seen], geometry.parameters[seen]
        at_bs = parameters[:, Channel.DIRECT_COSINES], parameters[:, Channel.REFLECTED_COSINES]
        self.bs_cosines, self.ris_cosines = np.concatenate(at_bs), parameters[:, Channel.RIS_COSINES]
        self._direct, self._reflected = map(request.bs_array.derivatives, at_bs)
        self._at_ris = request.ris_array.derivatives(self.ris_cosines)

        direct, incoming, outgoing = (
            free_space_gain(np.linalg.norm(offsets, axis=1), request.carrier) ** 2
            for offsets in (ues - position, ues - riss, riss - position)
        )
        elements = request.ris_array.size
        boost = amplification(request.ris_power, elements, request.tx_power * incoming + request.ris_noise_power) ** 2
        energy = request.tx_power * request.subcarriers / request.noise_power
        self._direct_energy = energy * request.transmissions * direct
        self._reflected_energy = energy * incoming * outgoing * boost
        self._ris_noise = request.ris_noise_power / request.noise_power * outgoing * boost * elements
        self._delay_information = (math.tau * request.subcarrier_spacing) ** 2 * max(request.subcarriers**2 - 1, 1) / 6
        self._weights = _weights(request, geometry.jacobian[seen][:, Channel.TWO_PATHS], self._of_random_beams(request))

    def _of_random_beams(self, request: jf.BeamRequest) -> Array:
        """(S, 8) the usual information on each channel parameter; 0 for one that the arrays cannot measure."""
        chains = math.prod(request.rf_shape)
        at_bs, at_ris = (
            2 * request.bs_array.phase_slopes.var(1) * (chains > 1),
            2 * request.ris_array.phase_slopes.var(1),
        )
        reflected = self._reflected_energy * request.transmissions * request.ris_array.size
        along = reflected / (1 / chains + self._ris_noise)
        return np.hstack(
            [
                np.outer(self._direct_energy * chains, [*at_bs, self._delay_information]),
                np.outer(reflected * chains, at_bs),
                np.outer(along, [self._delay_information, *at_ris]),
            ]
        )

    def cost(self, beams: Array, profiles: Array) -> tuple[float, Array, Array]:
        """The mean log of the bound for orthonormal `beams` (N, N_B), with the gradient by them and the profiles."""

        def weight(entries: slice | int) -> Array:
            return self._weights[:, entries, entries]

        direct, reflected, at_ris = (self._direct @ beams.T, self._reflected @ beams.T, self._at_ris @ profiles.T)
        direct_norm, reflected_norm, at_ris_norm = (energy(rows[:, 0]) for rows in (direct, reflected, at_ris))
        direct_angle, by_direct = _direction_variance(
            direct, weight(Channel.DIRECT_COSINES) / self._direct_energy[:, None, None]
        )
        scale = 1 / (self._reflected_energy * at_ris_norm)
        reflected_angle, by_reflected = _direction_variance(
            reflected, weight(Channel.REFLECTED_COSINES) * scale[:, None, None]
        )
        # Along the RIS's direction its own noise adds to the BS's.
        along = 1 / reflected_norm + self._ris_noise
        scale_along = along / self._reflected_energy
        ris_angle, by_at_ris = _direction_variance(at_ris, weight(Channel.RIS_COSINES) * scale_along[:, None, None])
        direct_delay = weight(Channel.DIRECT_DELAY) / (self._delay_information * self._direct_energy * direct_norm)
        reflected_delay = weight(Channel.REFLECTED_DELAY) * scale * along / self._delay_information

        by_direct[:, 0] -= (direct_delay / direct_norm)[:, None] * direct[:, 0]
        by_reflected[:, 0] -= ((ris_angle + reflected_delay) / (along * reflected_norm**2))[:, None] * reflected[:, 0]
        by_at_ris[:, 0] -= ((reflected_angle + reflected_delay) / at_ris_norm)[:, None] * at_ris[:, 0]
        variance = direct_angle + direct_delay + reflected_angle + reflected_delay + ris_angle
        share = 1 / (2 * self.count * variance)[:, None, None]

        def pulled_back(gradient: Array, steering: Array) -> Array:
            return np.tensordot(gradient * share, steering.conj(), ((0, 1), (0, 1)))

        by_beams = pulled_back(by_direct, self._direct) + pulled_back(by_reflected, self._reflected)
        return float(np.log(variance).mean() / 2), by_beams, pulled_back(by_at_ris, self._at_ris)
