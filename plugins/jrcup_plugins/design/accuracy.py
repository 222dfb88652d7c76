"""The bound on the positions over sampled scenes, as a function of the beams.

The two paths are taken as separable, so the information splits into blocks: two directions at the BS, two
delays and `ϑ`. Gradients are by the conjugate of the weights, `∂f/∂W̄`.
"""

import math

import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, amplification, free_space_gain, link_geometry, rotation_matrix

from ..shared.algebra import energy, steering_derivatives
from ..shared.fisher import CHANNEL_UNITS


def _direction_variance(responses: Array, weight: Array) -> tuple[Array, Array]:
    """`tr(weight J⁻¹)` (S,) for unit energy, where J is the information on the cosines; and its gradient."""
    value, slopes = responses[:, :1], responses[:, 1:]
    shares = slopes @ value.conj().mT / energy(value)[..., None]
    across = slopes - shares * value
    inverse = np.linalg.inv(2 * (across.conj() @ across.mT).real + 1e-12 * np.eye(2))
    pull = -2 * inverse @ weight @ inverse @ across
    return (weight * inverse).sum((1, 2)), np.concatenate([-shares.conj().mT @ pull, pull], 1)


class LinkAccuracy:
    """One BS and S scenes in front of it, each given as the UE's and the RIS's position and orientation."""

    def __init__(self, request: jf.BeamRequest, bs: int, ues: Array, riss: Array, orientations: Array) -> None:
        position, rotation = np.array(request.bs_positions[bs]), rotation_matrix(request.bs_orientations[bs])
        geometry = link_geometry(position, rotation, ues, riss, rotation_matrix(orientations), 0.0)
        seen = (geometry.facing > 0.02).all(1)
        self.count = int(seen.sum())
        ues, riss, parameters = ues[seen], riss[seen], geometry.parameters[seen]
        self.bs_cosines = np.concatenate([parameters[:, 0:2], parameters[:, 3:5]])
        self.ris_cosines = parameters[:, 6:8]
        self._direct, self._reflected = (
            steering_derivatives(request.bs_array, parameters[:, at : at + 2]) for at in (0, 3)
        )
        self._turning = steering_derivatives(request.ris_array, self.ris_cosines)

        units = CHANNEL_UNITS[:8]
        jacobian = geometry.jacobian[seen][:, :8][:, :, [0, 1, 2, 3, 4, 5, 8, 9]] / units[:, None]
        sensitivity = np.linalg.pinv(jacobian * np.append(np.ones(7), units[2]))[:, :6] / units
        self._weights = sensitivity.mT @ sensitivity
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

    def cost(self, beams: Array, profiles: Array) -> tuple[float, Array, Array]:
        """The mean log of the bound for orthonormal `beams` (N, N_B), with the gradient by them and the profiles."""
        weights = self._weights
        direct, reflected, turning = (self._direct @ beams.T, self._reflected @ beams.T, self._turning @ profiles.T)
        direct_norm, reflected_norm, turning_norm = (energy(rows[:, 0]) for rows in (direct, reflected, turning))
        direct_angle, by_direct = _direction_variance(direct, weights[:, 0:2, 0:2] / self._direct_energy[:, None, None])
        scale = 1 / (self._reflected_energy * turning_norm)
        reflected_angle, by_reflected = _direction_variance(reflected, weights[:, 3:5, 3:5] * scale[:, None, None])
        # Along the RIS's direction its own noise adds to the BS's.
        along = 1 / reflected_norm + self._ris_noise
        scale_along = along / self._reflected_energy
        turn, by_turning = _direction_variance(turning, weights[:, 6:, 6:] * scale_along[:, None, None])
        direct_delay = weights[:, 2, 2] / (self._delay_information * self._direct_energy * direct_norm)
        reflected_delay = weights[:, 5, 5] * scale * along / self._delay_information

        by_direct[:, 0] -= (direct_delay / direct_norm)[:, None] * direct[:, 0]
        by_reflected[:, 0] -= ((turn + reflected_delay) / (along * reflected_norm**2))[:, None] * reflected[:, 0]
        by_turning[:, 0] -= ((reflected_angle + reflected_delay) / turning_norm)[:, None] * turning[:, 0]
        variance = direct_angle + direct_delay + reflected_angle + reflected_delay + turn
        share = 1 / (2 * self.count * variance)[:, None, None]

        def pulled_back(gradient: Array, steering: Array) -> Array:
            return np.tensordot(gradient * share, steering.conj(), ((0, 1), (0, 1)))

        by_beams = pulled_back(by_direct, self._direct) + pulled_back(by_reflected, self._reflected)
        return float(np.log(variance).mean() / 2), by_beams, pulled_back(by_turning, self._turning)
