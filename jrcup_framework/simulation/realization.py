"""From rays to samples: `y = Wᴴ (h_L x + H_2 Γ̃ h_1 x + H_2 Γ̃ n_r + n_0)`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.atoms import PlanarArray
from ..model.capture import Capture
from ..model.effect import Effect
from ..model.fields import Array
from ..model.geometry import roll_between, rotation_matrix
from ..model.layout import Facing
from ..model.propagation import Propagation, Rays
from ..model.setup import Setup
from ..model.waves import Accuracy, Hop, Surface, Waves
from .knowledge import true_factors

if TYPE_CHECKING:
    from .scenario import Scenario

_ACCURACY = Accuracy(1e-11, 1e-11)
"""Of the interpolation over the band: far below any noise."""
_FIRST_END, _LAST_END = 0, 1


class _Outgoing(NamedTuple):
    """The hop from the RIS to a BS as n outer products, at each of the J frequencies."""

    departures: Array
    """(J, n, N_R)"""
    outputs: Array
    """(J, n, N), with the rays' gains."""
    phases: Array
    """(K, n)"""


def _triangle(columns: Array) -> Array:
    """`R` of the QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


class Realization:
    """One draw of a scenario's channel and effects, from which captures at any SNR are made."""

    def __init__(
        self, scenario: "Scenario", propagation: Propagation, truth: Setup, effects: Sequence[Effect], setup: Setup
    ) -> None:
        self.propagation, self.setup = propagation, setup
        self.truth, self.effects = truth, effects
        """The set-up without any error of the receiver's, and the effects on top of it with their true values."""
        self._scene, self._ris_rotation = scenario.scene, rotation_matrix(scenario.ris_orientation)
        self._noise_powers = scenario.noise_power, scenario.effective_ris_noise_power
        self._factors = true_factors(effects, truth)
        self._waves, self._surface = Waves(truth, self._factors, _ACCURACY), Surface(truth, self._factors)
        self.surface = self._surface.coupling
        """The true coupling, whether or not the receiver knows it."""
        if self.surface is not None:
            self.surface.warn_of_oscillation()
        outgoing = [self._hop_to_bs(bs, rays) for bs, rays in enumerate(propagation.ris_to_bs)]
        self.signal = self._signal(propagation, outgoing)
        """(B, U, G, K, N), without noise."""
        self._signal_energy = float(np.vdot(self.signal, self.signal).real)
        self._noise = [self._noise_roots(bs, hop) for bs, hop in enumerate(outgoing)]

    def _outputs(self, bs: int) -> Array:
        """(N_B, N)"""
        return self.truth.bs_apertures[bs].weights.T * self._factors.chains[bs]

    def _at(self, array: PlanarArray, rotation: Array, rays: Rays, end: int) -> Array:
        """(J, rays, elements) an array's response to the rays that reach its front."""
        local = (rays.arrivals if end == _LAST_END else rays.departures) @ rotation
        curvatures = 1 / np.maximum(rays.ranges[:, end], 1e-9)
        return self._waves.response(array, local[:, 1:], curvatures)[:, :, 0] * (local[:, :1] > 0)

    def _hop_to_bs(self, bs: int, rays: Rays) -> _Outgoing:
        truth, rotation = self.truth, self.truth.bs_rotations[bs]
        departures = self._at(truth.ris_array, self._ris_rotation, rays, _FIRST_END)
        outputs = rays.gains[:, None] * self._at(truth.bs_array, rotation, rays, _LAST_END) @ self._outputs(bs)
        phases, straight = truth.bands[0].response(rays.delays).T, None
        if self._waves.wavefront is not None:
            straight = rays.line_of_sight(self._scene.ris_position, truth.bs_positions[bs])
        if straight is None or not (departures[:, straight].any() and outputs[:, straight].any()):
            return _Outgoing(departures, outputs, phases)
        # With curved waves each antenna sees the RIS from its own place, so the straight ray has a term for each chain.
        cosines = (rays.departures[straight] @ self._ris_rotation)[1:], (rays.arrivals[straight] @ rotation)[1:]
        hop = Hop(
            *cosines, 1 / rays.ranges[straight, _LAST_END], float(roll_between(self._ris_rotation, rotation, *cosines))
        )
        by_chain = (self._waves.between(truth.ris_array, truth.bs_array, hop)[0] @ self._outputs(bs)).mT
        chains = by_chain.shape[1]
        own = np.broadcast_to(rays.gains[straight] * np.eye(chains), (len(by_chain), chains, chains))
        return _Outgoing(
            np.concatenate([np.delete(departures, straight, 1), by_chain], 1),
            np.concatenate([np.delete(outputs, straight, 1), own], 1),
            np.hstack([np.delete(phases, straight, 1), phases[:, [straight] * chains]]),
        )

    def _signal(self, propagation: Propagation, outgoing: Sequence[_Outgoing]) -> Array:
        truth, factors, smooth = self.truth, self._factors, self._waves.interpolation
        signal = np.zeros((truth.bs_count, *truth.pilots.shape, truth.combiners.shape[2]), complex)
        for bs, ue in set(np.ndindex(signal.shape[:2])) - set(propagation.blocked_links):
            direct, incoming, hop = propagation.ue_to_bs[bs][ue], propagation.ue_to_ris[ue], outgoing[bs]
            band, bias, link = truth.bands[ue], self._scene.clock_biases[ue], signal[bs, ue]
            direct_band, incoming_band = (
                band.response(rays.delays + bias).T * rays.gains for rays in (direct, incoming)
            )
            at_bs = self._at(truth.bs_array, truth.bs_rotations[bs], direct, _LAST_END) @ self._outputs(bs)
            at_ris = self._at(truth.ris_array, self._ris_rotation, incoming, _LAST_END)
            for node, weights in enumerate(smooth[..., None]):
                transfer = self._surface.transfer(at_ris[node], hop.departures[node].T).swapaxes(0, 1)
                link += ((weights * incoming_band) @ transfer * hop.phases) @ hop.outputs[node]
                link += (weights * direct_band) @ at_bs[node]
            link *= (band.pilots * factors.transmissions[bs, ue, :, None] * factors.subcarriers[bs, ue])[..., None]
        signal.flags.writeable = False
        return signal

    def _noise_roots(self, bs: int, hop: _Outgoing) -> tuple[Array, Array, Array, Array]:
        """Square roots of the covariances let one draw a number for each output, not for each element.

        The RIS's noise is taken to arrive as it does at the centre of the band.
        """
        (thermal, at_ris), middle = self._noise_powers, len(hop.outputs) // 2
        (transmissions, elements), terms = self.truth.ris_profiles.shape, hop.outputs.shape[1]
        amplified = np.zeros((transmissions, min(elements, terms), terms))
        if at_ris:
            amplified = math.sqrt(at_ris / 2) * _triangle(self._surface.towards(hop.departures[middle]).mT)
        return math.sqrt(thermal / 2) * _triangle(self._outputs(bs)), amplified, hop.phases, hop.outputs[middle]

    @cached_property
    def _noise_energy(self) -> float:
        total = 0.0
        for thermal, amplified, phases, outputs in self._noise:
            mixing = (
                (amplified.mT @ amplified.conj()).sum(0) * (phases.T @ phases.conj()) * (outputs @ outputs.conj().T)
            )
            total += self.truth.pilots[0].size * np.vdot(thermal, thermal).real + mixing.sum().real
        return 2 * self.truth.ue_count * total

    @cached_property
    def _straight(self) -> Propagation:
        """The lines of sight alone."""
        rays, bss, ues, ris = (
            self.propagation,
            self.truth.bs_positions,
            self._scene.ue_positions,
            self._scene.ris_position,
        )
        return Propagation(
            ue_to_bs=[
                map(Rays.straight, row, ues, [bs] * len(ues)) for row, bs in zip(rays.ue_to_bs, bss, strict=True)
            ],
            ue_to_ris=map(Rays.straight, rays.ue_to_ris, ues, [ris] * len(ues)),
            ris_to_bs=map(Rays.straight, rays.ris_to_bs, [ris] * len(bss), bss),
            blocked_links=rays.blocked_links,
        )

    @cached_property
    def _straight_outgoing(self) -> list[_Outgoing]:
        return [self._hop_to_bs(bs, rays) for bs, rays in enumerate(self._straight.ris_to_bs)]

    @cached_property
    def line_of_sight_gains(self) -> Array:
        """(B, U, 2) of the direct and the reflected path; 0 for one that is blocked, or behind an array."""
        rays, front = self._straight, self._scene.links(self.truth).facing > 0
        direct = np.array([[hop.gains.sum() for hop in row] for row in rays.ue_to_bs]) * front[..., Facing.UE_AT_BS]
        reflected = np.outer([hop.gains.sum() for hop in rays.ris_to_bs], [hop.gains.sum() for hop in rays.ue_to_ris])
        gains = np.stack([direct, reflected * front[..., Facing.REFLECTED].all(-1)], -1)
        for link in rays.blocked_links:
            gains[link] = 0
        return gains

    def line_of_sight_signal(self) -> Array:
        """`signal` without the echoes."""
        return self._signal(self._straight, self._straight_outgoing)

    def noise_covariance(self, bs: int, transform: Array | None) -> Array:
        """(1 or G, r, r) `E[zᵀ conj(z)]` of `z = y @ transform`, with the RIS's noise along its line of sight."""
        thermal, amplified, _, outputs = self._noise_roots(bs, self._straight_outgoing[bs])
        roots = [thermal[None], amplified @ outputs]
        thermal, amplified = (
            2 * root.mT @ root.conj() for root in (roots if transform is None else [root @ transform for root in roots])
        )
        alike = np.allclose(amplified, amplified[0], rtol=0, atol=1e-12 * abs(amplified).max())
        return thermal + (amplified[:1] if alike else amplified)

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

        for bs, (thermal, amplified, phases, outputs) in enumerate(self._noise):
            for link in samples[bs]:
                link += draw(len(thermal)) @ (level * thermal)
                link += (draw(amplified.shape[1]) @ amplified * phases) @ (level * outputs)
        return Capture(self.setup, samples)
