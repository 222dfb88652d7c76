"""From rays to samples: `y = Wᴴ (h_L x + H_2 Γ̃ h_1 x + H_2 Γ̃ n_r + n_0)`, in the uplink or the downlink."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.capture import Capture
from ..model.effect import Effect, Factors
from ..model.fields import Array
from ..model.geometry import rotation_matrix
from ..model.layout import Facing
from ..model.memory import COMPLEX_BYTES, check_memory
from ..model.motion import doppler_phases
from ..model.propagation import Propagation, Rays
from ..model.receiver import RECEIVER_GAINS, chain_outputs, receiver_gains
from ..model.setup import Setup
from ..model.waves import Accuracy, Surface, Waves
from .hop_terms import Device, HopTerms, hop_terms
from .knowledge import true_factors

if TYPE_CHECKING:
    from .scenario import Scenario

_ACCURACY = Accuracy(1e-11, 1e-11)
"""Of the interpolation over the band: far below any noise."""


class _RisNoise(NamedTuple):
    root: Array
    """(G, m, n) of the covariance among the n terms of the hop to the receiver."""
    phases: Array
    outputs: Array
    """(K, n) and (1 or G, n, N)"""


def _triangle(columns: Array) -> Array:
    """`R` of the QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _bytes_for_rays(truth: Setup, propagations: Sequence[Propagation]) -> float:
    """Each ray to a RIS pairs with each ray from it, in each transmission."""
    pairs = max(max(map(len, rays.ue_to_ris)) * max(map(len, rays.ris_to_bs)) for rays in propagations)
    return 3 * COMPLEX_BYTES * pairs * len(truth.ris_profiles)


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
        values = truth.bs_count * truth.pilots.size * truth.chain_count
        # The signal, a link's noise and the capture.
        check_memory(3 * COMPLEX_BYTES * values, "this simulation", "use fewer transmissions, subcarriers or RF chains")
        check_memory(_bytes_for_rays(truth, propagations), "this channel", "use fewer rays, scatterers or bounces")
        self._bss = scenario.bs_positions, rotation_matrix(scenario.bs_orientations)
        self.propagations, self.propagation, self.setup = propagations, propagations[0], setup
        self.truth, self.effects = truth, effects
        """The set-up without any error of the receiver's, and the effects on top of it with their true values."""
        self._scene, self._ris_rotations = scenario.scene, rotation_matrix(scenario.scene.ris_orientations)
        turned = self._scene.ue_orientations
        self._ue_rotations = rotation_matrix(np.zeros((truth.ue_count, 3)) if turned is None else turned)
        self._noise_powers = scenario.noise_power, scenario.effective_ris_noise_power
        self._factors = true_factors(effects, truth)
        self.packet_gains = self._factors.packet_gains
        """(B, U, G) what multiplies each packet's noise, beyond `noise_covariance`."""
        self._waves = Waves(truth, self._factors, _ACCURACY)
        self._surfaces = [Surface(truth, self._factors, ris) for ris in range(truth.face_count)]
        self.surface = self._surfaces[0].coupling
        """The first RIS's true coupling, whether or not the receiver knows it."""
        for surface in self._surfaces:
            if surface.coupling is not None:
                surface.coupling.warn_of_oscillation()
        outgoing = self._hops_to_receivers(propagations)
        self._arriving = self._signal(propagations, outgoing)
        self.signal = self._received(self._arriving)
        """(B, U, G, K, N), without noise."""
        self._signal_energy = float(np.vdot(self._arriving, self._arriving).real)
        self._noise = [self._noise_roots(receiver, hops) for receiver, hops in enumerate(outgoing)]

    def _device(self, kind: str, index: int) -> Device:
        truth, scene = self.truth, self._scene
        if kind == "bs":
            return Device(kind, truth.bs_array, self._bss[0][index], self._bss[1][index])
        if kind == "ue":
            return Device(kind, truth.ue_array, scene.ue_positions[index], self._ue_rotations[index])
        array, elements = truth.by_ris[index].ris_array, truth.ris_elements[index]
        owner = truth.face_owners[index]
        return Device(
            kind, array, np.nan_to_num(scene.ris_positions[owner]), np.nan_to_num(self._ris_rotations[owner]), elements
        )

    def _ends(self, bs: int, ue: int) -> tuple[tuple[str, int], tuple[str, int]]:
        """A link's transmitter and its receiver."""
        return (("bs", bs), ("ue", ue)) if self.truth.downlink else (("ue", ue), ("bs", bs))

    def _outputs(self, receiver: int) -> Array:
        """(1 or G, elements, N)"""
        return chain_outputs(self.truth, self._factors, *((0, receiver) if self.truth.downlink else (receiver, 0)))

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

    def _by_ris(self, propagations: Sequence[Propagation], kind: str, index: int, weights: Array) -> list[HopTerms]:
        """The hops between each RIS and a BS or a UE, which has these beams."""
        device, hops = self._device(kind, index), "ris_to_bs" if kind == "bs" else "ue_to_ris"
        found = []
        for face, (ris, side) in enumerate(zip(self.truth.face_owners, self.truth.face_sides, strict=True)):
            far = self._device("ris", face)._replace(side=1 if kind == "bs" else side)
            found.append(
                hop_terms(self._waves, self._factors, getattr(propagations[ris], hops)[index], device, weights, far)
            )
        return found

    def _hops_to_receivers(self, propagations: Sequence[Propagation]) -> list[list[HopTerms]]:
        """By receiver, then by RIS."""
        kind, receivers = "ue" if self.truth.downlink else "bs", range(len(self.truth.combiners))
        return [self._by_ris(propagations, kind, index, self._outputs(index)) for index in receivers]

    def _signal(self, propagations: Sequence[Propagation], outgoing: Sequence[Sequence[HopTerms]]) -> Array:
        truth, factors, smooth = self.truth, self._factors, self._waves.interpolation[..., None]
        signal = np.zeros((truth.bs_count, *truth.pilots.shape, truth.chain_count), complex)
        for bs, ue in set(np.ndindex(signal.shape[:2])) - set(propagations[0].blocked_links):
            band, bias, link = truth.bands[ue], self._scene.clock_biases[ue], signal[bs, ue]
            (sender, receiver), precoder = self._ends(bs, ue), truth.antennas.transmitter(bs, ue).weights
            rays, outputs = propagations[0].ue_to_bs[bs][ue], self._outputs(receiver[1])
            direct = hop_terms(self._waves, factors, rays, self._device(*sender), precoder, self._device(*receiver))
            over_band = smooth * band.response(direct.delays + bias).T
            for own, sent, arriving in zip(over_band, direct.outputs, direct.at_far_end, strict=True):
                link += (self._turns(direct.dopplers) * sent[..., 0])[:, None] * own @ (arriving @ outputs)
            for surface, incoming, hop in zip(
                self._surfaces, self._by_ris(propagations, *sender, precoder), outgoing[receiver[1]], strict=True
            ):
                before, after = band.response(incoming.delays + bias).T, band.response(hop.delays).T
                turns = self._turns(incoming.dopplers)[..., None] * self._turns(hop.dopplers)[:, None]
                for node, weights in enumerate(smooth):
                    reflecting = surface.at(self._waves.nodes[node])
                    transfer = reflecting.transfer(incoming.at_far_end[node], hop.at_far_end[node].T).swapaxes(0, 1)
                    transfer = transfer * (turns * incoming.outputs[node])
                    link += ((weights * before) @ transfer * after) @ hop.outputs[node]
            link *= (band.pilots * factors.transmissions[bs, ue, :, None] * factors.subcarriers[bs, ue])[..., None]
        signal.flags.writeable = False
        return signal

    def _turns(self, dopplers: Array) -> Array:
        """(G or 1, rays) the rays' phases in each transmission."""
        if self.truth.transmission_times is None or not dopplers.any():
            return np.ones((1, len(dopplers)))
        return doppler_phases(dopplers, self.truth.burst_times).T

    def _noise_roots(self, receiver: int, hops: Sequence[HopTerms]) -> tuple[Array, list[_RisNoise]]:
        """A receiver's own noise and each RIS's. Roots of the covariances need a draw for each output, not element.

        A RIS's noise is taken to arrive as it does at the centre of the band.
        """
        (thermal, at_ris), middle, amplified = self._noise_powers, len(self._waves.nodes) // 2, []
        for surface, hop in zip(self._surfaces, hops, strict=True):
            (transmissions, elements), terms = surface.profiles.shape, len(hop.delays)
            root = np.zeros((transmissions, min(elements, terms), terms))
            if at_ris:
                root = math.sqrt(at_ris / 2) * _triangle(surface.towards(hop.at_far_end[middle]).mT)
            amplified.append(_RisNoise(root, self.truth.bands[0].response(hop.delays).T, hop.outputs[middle]))
        return math.sqrt(thermal / 2) * _triangle(self._outputs(receiver)), amplified

    @cached_property
    def _noise_energy(self) -> float:
        total = 0.0
        for thermal, amplified in self._noise:
            total += self.truth.pilots[0].size * np.vdot(thermal, thermal).real / len(thermal)
            for root, phases, outputs in amplified:
                total += (root.mT @ root.conj() * (phases.T @ phases.conj()) * (outputs @ outputs.conj().mT)).sum().real
        return 2 * total * self.truth.bs_count * self.truth.ue_count / len(self._noise)

    @cached_property
    def _straight(self) -> list[Propagation]:
        """The lines of sight alone."""
        bss, ues = self._bss[0], self._scene.ue_positions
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
    def _straight_outgoing(self) -> list[list[HopTerms]]:
        return self._hops_to_receivers(self._straight)

    @cached_property
    def line_of_sight_gains(self) -> Array:
        """(B, U, 1 + R) of the direct path and each RIS's; 0 for one that is blocked, or behind an array."""
        fronts = [self._scene.links(self.truth, ris).facing > 0 for ris in range(self.truth.face_count)]
        direct = np.array([[hop.gains.sum() for hop in row] for row in self._straight[0].ue_to_bs])
        reflected = [
            np.outer([hop.gains.sum() for hop in rays.ris_to_bs], [hop.gains.sum() for hop in rays.ue_to_ris])
            * front[..., Facing.REFLECTED].all(-1)
            for rays, front in zip((self._straight[ris] for ris in self.truth.face_owners), fronts, strict=True)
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
            for rays in (self._straight[ris] for ris in self.truth.face_owners)
        ]
        dopplers = np.stack([direct, *reflected], -1)
        return dopplers if self.truth.transmission_times is not None and dopplers.any() else None

    def line_of_sight_signal(self) -> Array:
        """`signal` without the echoes, and without any distortion that cannot be undone."""
        return self._received(self._signal(self._straight, self._straight_outgoing), distorted=False)

    def noise_covariance(self, bs: int, transform: Array | None, ue: int = 0) -> Array:
        """(1 or G, r, r) `E[zᵀ conj(z)]` of `z = y @ transform`, with each RIS's noise along its line of sight."""
        receiver = self._ends(bs, ue)[1][1]
        thermal, amplified = self._noise_roots(receiver, self._straight_outgoing[receiver])
        roots = [thermal, np.concatenate([root @ outputs for root, _, outputs in amplified], 1)]
        own, added = (2 * root.mT @ root.conj() for root in (x if transform is None else x @ transform for x in roots))
        alike = np.allclose(added, added[0], rtol=0, atol=1e-12 * abs(added).max())
        is_white = np.allclose(own, own[0], rtol=0, atol=1e-12 * abs(own).max())
        return (own[:1] if is_white else own) + (added[:1] if alike else added)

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

        for pair in np.ndindex(samples.shape[:2]):
            link, (thermal, amplified) = samples[pair], self._noise[self._ends(*pair)[1][1]]
            link += draw(thermal.shape[1]) @ (level * thermal)
            for root, phases, outputs in amplified:
                link += (draw(root.shape[1]) @ root * phases) @ (level * outputs)
        return Capture(self.setup, self._received(samples))
