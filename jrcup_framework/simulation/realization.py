"""From rays to samples: `y = Wᴴ (h_L x + H_2 Γ̃ h_1 x + H_2 Γ̃ n_r + n_0)`."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.atoms import PlanarArray
from ..model.capture import Capture
from ..model.effect import Effect, Factors
from ..model.fields import Array
from ..model.geometry import roll_between, rotation_matrix
from ..model.layout import Facing
from ..model.memory import COMPLEX_BYTES, check_memory
from ..model.motion import doppler_phases
from ..model.propagation import Propagation, Rays
from ..model.receiver import RECEIVER_GAINS, chain_outputs, receiver_gains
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
    dopplers: Array
    """(n,)"""


class _RisNoise(NamedTuple):
    root: Array
    """(G, m, n) of the covariance among the n terms of `_Outgoing`."""
    phases: Array
    outputs: Array


def _triangle(columns: Array) -> Array:
    """`R` of the QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


class Realization:
    """One draw of a scenario's channel and effects, from which captures at any SNR are made.

    There is a `Propagation` for each RIS. The first one's rays from the UEs to the BSs are those that count.
    """

    def __init__(
        self,
        scenario: "Scenario",
        propagations: Sequence[Propagation],
        truth: Setup,
        effects: Sequence[Effect],
        setup: Setup,
    ) -> None:
        values = truth.bs_count * truth.pilots.size * truth.combiners.shape[2]
        # The signal, a link's noise and the capture.
        check_memory(3 * COMPLEX_BYTES * values, "this simulation", "use fewer transmissions, subcarriers or RF chains")
        self.propagations, self.propagation, self.setup = propagations, propagations[0], setup
        self.truth, self.effects = truth, effects
        """The set-up without any error of the receiver's, and the effects on top of it with their true values."""
        self._scene, self._ris_rotations = scenario.scene, rotation_matrix(scenario.scene.ris_orientations)
        self._noise_powers = scenario.noise_power, scenario.effective_ris_noise_power
        self._factors = true_factors(effects, truth)
        self.packet_gains = self._factors.packet_gains
        """(B, U, G) what multiplies each packet's noise, beyond `noise_covariance`."""
        self._waves = Waves(truth, self._factors, _ACCURACY)
        self._surfaces = [Surface(truth, self._factors, ris) for ris in range(truth.ris_count)]
        self.surface = self._surfaces[0].coupling
        """The first RIS's true coupling, whether or not the receiver knows it."""
        for surface in self._surfaces:
            if surface.coupling is not None:
                surface.coupling.warn_of_oscillation()
        outgoing = self._hops_to_bss(propagations)
        self._arriving = self._signal(propagations, outgoing)
        self.signal = self._received(self._arriving)
        """(B, U, G, K, N), without noise."""
        self._signal_energy = float(np.vdot(self._arriving, self._arriving).real)
        self._noise = [self._noise_roots(bs, hops) for bs, hops in enumerate(outgoing)]

    def _outputs(self, bs: int) -> Array:
        """(N_B, N)"""
        return chain_outputs(self.truth, self._factors, bs)

    def _received(self, samples: Array, *, distorted: bool = True) -> Array:
        """(B, U, G, K, N) after the receivers' timing and gains, and their distortions."""
        factors = self._factors
        if not factors.changed_from(Factors.of(self.truth)) & {*RECEIVER_GAINS, "distortions"}:
            return samples
        received = np.empty_like(samples)
        for bs, ue in np.ndindex(samples.shape[:2]):
            link = samples[bs, ue] * receiver_gains(factors, self.truth.subcarrier_offsets, bs, ue)
            for distortion in factors.distortions:
                link = distortion.apply(link) if distorted or distortion.undo else link
            received[bs, ue] = link
        received.flags.writeable = False
        return received

    def _at(self, array: PlanarArray, rotation: Array, rays: Rays, end: int) -> Array:
        """(J, rays, elements) an array's response to the rays that reach its front. One antenna has no back."""
        local = (rays.arrivals if end == _LAST_END else rays.departures) @ rotation
        curvatures = 1 / np.maximum(rays.ranges[:, end], 1e-9)
        heard = (local[:, :1] > 0) | (array is self.truth.bs_array and array.size == 1)
        return self._waves.response(array, local[:, 1:], curvatures)[:, :, 0] * heard

    def _hops_to_bss(self, propagations: Sequence[Propagation]) -> list[list[_Outgoing]]:
        """By BS, then by RIS."""
        return [
            [self._hop_to_bs(bs, ris, own.ris_to_bs[bs]) for ris, own in enumerate(propagations)]
            for bs in range(self.truth.bs_count)
        ]

    def _hop_to_bs(self, bs: int, ris: int, rays: Rays) -> _Outgoing:
        truth, rotation, ris_rotation = self.truth.by_ris[ris], self.truth.bs_rotations[bs], self._ris_rotations[ris]
        departures = self._at(truth.ris_array, ris_rotation, rays, _FIRST_END)
        outputs = rays.gains[:, None] * self._at(truth.bs_array, rotation, rays, _LAST_END) @ self._outputs(bs)
        phases, straight = truth.bands[0].response(rays.delays).T, None
        if self._waves.wavefront is not None:
            straight = rays.line_of_sight(self._scene.ris_positions[ris], truth.bs_positions[bs])
        if straight is None or not (departures[:, straight].any() and outputs[:, straight].any()):
            return _Outgoing(departures, outputs, phases, rays.dopplers)
        # With curved waves each antenna sees the RIS from its own place, so the straight ray has a term for each chain.
        cosines = (rays.departures[straight] @ ris_rotation)[1:], (rays.arrivals[straight] @ rotation)[1:]
        hop = Hop(*cosines, 1 / rays.ranges[straight, _LAST_END], float(roll_between(ris_rotation, rotation, *cosines)))
        by_chain = (self._waves.between(truth.ris_array, truth.bs_array, hop)[0] @ self._outputs(bs)).mT
        chains = by_chain.shape[1]
        own = np.broadcast_to(rays.gains[straight] * np.eye(chains), (len(by_chain), chains, chains))
        return _Outgoing(
            np.concatenate([np.delete(departures, straight, 1), by_chain], 1),
            np.concatenate([np.delete(outputs, straight, 1), own], 1),
            np.hstack([np.delete(phases, straight, 1), phases[:, [straight] * chains]]),
            np.append(np.delete(rays.dopplers, straight), rays.dopplers[[straight] * chains]),
        )

    def _signal(self, propagations: Sequence[Propagation], outgoing: Sequence[Sequence[_Outgoing]]) -> Array:
        truth, factors, smooth = self.truth, self._factors, self._waves.interpolation[..., None]
        signal = np.zeros((truth.bs_count, *truth.pilots.shape, truth.combiners.shape[2]), complex)
        for bs, ue in set(np.ndindex(signal.shape[:2])) - set(propagations[0].blocked_links):
            band, bias, link = truth.bands[ue], self._scene.clock_biases[ue], signal[bs, ue]
            direct = propagations[0].ue_to_bs[bs][ue]
            at_bs = self._at(truth.bs_array, truth.bs_rotations[bs], direct, _LAST_END) @ self._outputs(bs)
            over_band = smooth * (band.response(direct.delays + bias).T * direct.gains)
            link += sum(
                self._turns(direct.dopplers)[:, None] * own @ outputs
                for own, outputs in zip(over_band, at_bs, strict=True)
            )
            for rays, surface, rotation, hop in zip(
                propagations, self._surfaces, self._ris_rotations, outgoing[bs], strict=True
            ):
                incoming = rays.ue_to_ris[ue]
                at_ris = self._at(surface.array, rotation, incoming, _LAST_END)
                phases = band.response(incoming.delays + bias).T * incoming.gains
                turns = self._turns(incoming.dopplers)[..., None] * self._turns(hop.dopplers)[:, None]
                for node, weights in enumerate(smooth):
                    transfer = (
                        surface.at(self._waves.nodes[node])
                        .transfer(at_ris[node], hop.departures[node].T)
                        .swapaxes(0, 1)
                    )
                    link += ((weights * phases) @ (transfer * turns) * hop.phases) @ hop.outputs[node]
            link *= (band.pilots * factors.transmissions[bs, ue, :, None] * factors.subcarriers[bs, ue])[..., None]
        signal.flags.writeable = False
        return signal

    def _turns(self, dopplers: Array) -> Array:
        """(G or 1, rays) the rays' phases in each transmission."""
        if self.truth.transmission_times is None or not dopplers.any():
            return np.ones((1, len(dopplers)))
        return doppler_phases(dopplers, self.truth.burst_times).T

    def _noise_roots(self, bs: int, hops: Sequence[_Outgoing]) -> tuple[Array, list[_RisNoise]]:
        """The BS's own noise and each RIS's. Roots of the covariances need a draw for each output, not each element.

        A RIS's noise is taken to arrive as it does at the centre of the band.
        """
        (thermal, at_ris), middle, amplified = self._noise_powers, len(self._waves.nodes) // 2, []
        for surface, hop in zip(self._surfaces, hops, strict=True):
            (transmissions, elements), terms = surface.profiles.shape, hop.outputs.shape[1]
            root = np.zeros((transmissions, min(elements, terms), terms))
            if at_ris:
                root = math.sqrt(at_ris / 2) * _triangle(surface.towards(hop.departures[middle]).mT)
            amplified.append(_RisNoise(root, hop.phases, hop.outputs[middle]))
        return math.sqrt(thermal / 2) * _triangle(self._outputs(bs)), amplified

    @cached_property
    def _noise_energy(self) -> float:
        total = 0.0
        for thermal, amplified in self._noise:
            total += self.truth.pilots[0].size * np.vdot(thermal, thermal).real
            for root, phases, outputs in amplified:
                mixing = (root.mT @ root.conj()).sum(0) * (phases.T @ phases.conj()) * (outputs @ outputs.conj().T)
                total += mixing.sum().real
        return 2 * self.truth.ue_count * total

    @cached_property
    def _straight(self) -> list[Propagation]:
        """The lines of sight alone."""
        bss, ues = self.truth.bs_positions, self._scene.ue_positions
        return [
            Propagation(
                ue_to_bs=[map(Rays.straight, row, ues, repeat(bs)) for row, bs in zip(rays.ue_to_bs, bss, strict=True)],
                ue_to_ris=map(Rays.straight, rays.ue_to_ris, ues, repeat(ris)),
                ris_to_bs=map(Rays.straight, rays.ris_to_bs, repeat(ris), bss),
                blocked_links=rays.blocked_links,
            )
            for rays, ris in zip(self.propagations, self._scene.ris_positions, strict=True)
        ]

    @cached_property
    def _straight_outgoing(self) -> list[list[_Outgoing]]:
        return self._hops_to_bss(self._straight)

    @cached_property
    def line_of_sight_gains(self) -> Array:
        """(B, U, 1 + R) of the direct path and each RIS's; 0 for one that is blocked, or behind an array."""
        fronts = [self._scene.links(self.truth, ris).facing > 0 for ris in range(self.truth.ris_count)]
        direct = np.array([[hop.gains.sum() for hop in row] for row in self._straight[0].ue_to_bs])
        reflected = [
            np.outer([hop.gains.sum() for hop in rays.ris_to_bs], [hop.gains.sum() for hop in rays.ue_to_ris])
            * front[..., Facing.REFLECTED].all(-1)
            for rays, front in zip(self._straight, fronts, strict=True)
        ]
        gains = np.stack([direct * fronts[0][..., Facing.UE_AT_BS], *reflected], -1)
        for link in self.propagation.blocked_links:
            gains[link] = 0
        return gains

    @cached_property
    def line_of_sight_dopplers(self) -> Array | None:
        """(B, U, 1 + R) those paths' shifts in Hz; None if the burst takes no time, or all of them stand still."""
        direct = np.array([[hop.dopplers.sum() for hop in row] for row in self._straight[0].ue_to_bs])
        reflected = [
            np.add.outer(*([hop.dopplers.sum() for hop in hops] for hops in (rays.ris_to_bs, rays.ue_to_ris)))
            for rays in self._straight
        ]
        dopplers = np.stack([direct, *reflected], -1)
        return dopplers if self.truth.transmission_times is not None and dopplers.any() else None

    def line_of_sight_signal(self) -> Array:
        """`signal` without the echoes, and without any distortion that cannot be undone."""
        return self._received(self._signal(self._straight, self._straight_outgoing), distorted=False)

    def noise_covariance(self, bs: int, transform: Array | None) -> Array:
        """(1 or G, r, r) `E[zᵀ conj(z)]` of `z = y @ transform`, with each RIS's noise along its line of sight."""
        thermal, amplified = self._noise_roots(bs, self._straight_outgoing[bs])
        roots = [thermal[None], np.concatenate([root @ outputs for root, _, outputs in amplified], 1)]
        own, added = (2 * root.mT @ root.conj() for root in (x if transform is None else x @ transform for x in roots))
        alike = np.allclose(added, added[0], rtol=0, atol=1e-12 * abs(added).max())
        return own + (added[:1] if alike else added)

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
        samples = self._arriving.copy()
        shape = self.setup.pilots.shape[1:]

        def draw(outputs: int) -> Array:
            return rng.standard_normal((*shape, 2 * outputs)).view(complex)

        for bs, (thermal, amplified) in enumerate(self._noise):
            for link in samples[bs]:
                link += draw(len(thermal)) @ (level * thermal)
                for root, phases, outputs in amplified:
                    link += (draw(root.shape[1]) @ root * phases) @ (level * outputs)
        return Capture(self.setup, self._received(samples))
