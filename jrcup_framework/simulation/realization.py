"""From rays to samples: `y = Wᴴ (h_L x + H_2 Γ̃ h_1 x + H_2 Γ̃ n_r + n_0)`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.capture import Capture
from ..model.coupling import CoupledSurface
from ..model.fields import Array
from ..model.geometry import rotation_matrix
from ..model.propagation import Propagation, Rays
from ..model.setup import Setup

if TYPE_CHECKING:
    from .scenario import Scenario


def _triangle(columns: Array) -> Array:
    """`R` of the QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


class Realization:
    """One draw of a scenario's channel, from which captures at any SNR are made."""

    def __init__(self, scenario: "Scenario", setup: Setup, propagation: Propagation) -> None:
        self.setup = setup
        self.propagation = propagation
        self.surface = setup.coupled_surface
        """The true coupling, whether or not the receiver knows it."""
        if self.surface is None and propagation.scattering is not None:
            self.surface = CoupledSurface(setup.ris_aperture, propagation.scattering)
        self.signal = np.zeros((setup.bs_count, *setup.pilots.shape, setup.combiners.shape[2]), complex)
        """(B, U, G, K, N), without noise."""
        self._noise: list[tuple[Array, Array, Array, Array]] = []
        self._noise_energy = 0.0
        self._ris_rotation = rotation_matrix(scenario.ris_orientation)
        for bs in range(setup.bs_count):
            self._add_bs(scenario, bs)
        for link in propagation.blocked_links:
            self.signal[link] = 0
        self._signal_energy = float(np.vdot(self.signal, self.signal).real)
        self.signal.flags.writeable = False

    def _add_bs(self, scenario: "Scenario", bs: int) -> None:
        setup, aperture = self.setup, self.setup.bs_apertures[bs]

        def received(rays: Rays, directions: Array, rotation: Array) -> tuple[Array, Array]:
            local = directions @ rotation
            return rays.gains * (local[:, 0] > 0), local[:, 1:]

        outgoing = self.propagation.ris_to_bs[bs]
        gains, cosines = received(outgoing, outgoing.arrivals, setup.bs_rotations[bs])
        departures = outgoing.departures @ self._ris_rotation
        space = (gains * (departures[:, 0] > 0))[:, None] * aperture.response(cosines)
        frequency = setup.bands[0].response(outgoing.delays).T
        steering = setup.ris_array.steering(departures[:, 1:])
        # (G, rays, N_R): how each element's input reaches each ray towards the BS.
        rows = steering * setup.ris_profiles[:, None] if self.surface is None else steering @ self.surface.reflections

        for ue, band in enumerate(setup.bands):
            bias = scenario.scene.clock_biases[ue]
            direct, incoming = self.propagation.ue_to_bs[bs][ue], self.propagation.ue_to_ris[ue]
            gains, cosines = received(direct, direct.arrivals, setup.bs_rotations[bs])
            channel = (band.response(direct.delays + bias).T * gains) @ aperture.response(cosines)
            gains, cosines = received(incoming, incoming.arrivals, self._ris_rotation)
            incident = gains[:, None] * band.response(incoming.delays + bias)
            cascade = (rows @ setup.ris_array.steering(cosines).T @ incident).mT * frequency
            self.signal[bs, ue] = (channel + cascade @ space) * band.pilots[..., None]

        # Square roots of the covariances let one draw a number for each output, not for each element.
        thermal = math.sqrt(scenario.noise_power / 2) * _triangle(aperture.weights.T)
        amplified = math.sqrt(scenario.effective_ris_noise_power / 2) * _triangle(rows.mT)
        self._noise.append((thermal, amplified, frequency, space))
        mixing = (amplified.mT @ amplified.conj()).sum(0) * (frequency.T @ frequency.conj()) * (space @ space.conj().T)
        thermal_energy = setup.pilots[0].size * np.vdot(thermal, thermal).real
        self._noise_energy += 2 * setup.ue_count * float(thermal_energy + mixing.sum().real)

    @property
    def snr_db(self) -> float:
        """Signal over noise energy after the combiners, over all samples, at the scenario's noise powers."""
        return 10 * math.log10(self._signal_energy / self._noise_energy) if self._signal_energy else -math.inf

    def noise_scale(self, snr_db: float | None) -> float:
        """The factor on both noise powers that gives `snr_db`; 1 for None, 0 for infinity."""
        if snr_db is None:
            return 1.0
        if not snr_db > -300:
            raise InputError(f"snr_db must be a number above -300, not {snr_db}")
        if not self._signal_energy:
            raise InputError("snr_db cannot be reached, because no signal arrives; leave it out")
        return 10 ** ((self.snr_db - snr_db) / 10)

    def capture(self, snr_db: float | None, rng: np.random.Generator) -> Capture:
        """The signal with fresh noise, independent between links."""
        level = math.sqrt(self.noise_scale(snr_db))
        samples = self.signal.copy()
        shape = self.setup.pilots.shape[1:]

        def draw(outputs: int) -> Array:
            return rng.standard_normal((*shape, 2 * outputs)).view(complex)

        for bs, (thermal, amplified, frequency, space) in enumerate(self._noise):
            for link in samples[bs]:
                link += draw(len(thermal)) @ (level * thermal)
                link += (draw(amplified.shape[1]) @ amplified * frequency) @ (level * space)
        return Capture(self.setup, samples)
