"""The paper's channel without multipath."""

import cmath
from typing import NamedTuple

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, free_space_gain, number_field, rotation_matrix


class HopGains(NamedTuple):
    """Line-of-sight gains for P placements of the UEs."""

    ue_to_bs: Array
    """(P, B, U)"""
    ue_to_ris: Array
    """(P, U)"""
    ris_to_bs: Array
    """(B,)"""
    amplification: Array
    """(P,)"""


@attrs.frozen
class LineOfSight(jf.ChannelModel):
    """Free space on all three hops, with an active or a passive RIS.

    Each hop has the gain `scale · λ / (4π d)`. A scale stands for antenna gains or for an obstacle; zero
    blocks the hop. A `monostatic` device hears itself at once, `leak_db` below what it sends. The amplification follows
    from `P_R = (p² − 1) N_R (P_T Σ_UEs |α_R1|² + σr²)`.
    """

    ue_to_bs_scale: float = number_field(1.0, at_least=0)
    ue_to_ris_scale: float = number_field(1.0, at_least=0)
    ris_to_bs_scale: float = number_field(1.0, at_least=0)
    leak_db: float = number_field(-60.0)

    def gains(self, scenario: jf.Scenario, ue_positions: Array) -> HopGains:
        """The gains with the UEs at `ue_positions` (P, U, 3)."""

        def gain(offsets: Array, scale: float, phase: float) -> Array:
            distances = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
            return cmath.rect(scale, phase) * free_space_gain(distances, scenario.carrier)

        incoming = gain(ue_positions - scenario.ris_position, self.ue_to_ris_scale, scenario.reflected_phase)
        return HopGains(
            gain(ue_positions[:, None] - scenario.bs_positions[:, None], self.ue_to_bs_scale, scenario.direct_phase),
            incoming,
            gain(scenario.bs_positions - scenario.ris_position, self.ris_to_bs_scale, 0.0),
            scenario.ris_amplification((abs(incoming) ** 2).sum(1)),
        )

    def propagate(self, scenario: jf.Scenario, rng: np.random.Generator) -> jf.Propagation:
        bss, ues, ris = scenario.bs_positions, scenario.ue_positions, scenario.ris_position
        gains = self.gains(scenario, ues[None])
        if scenario.monostatic:
            ahead, leak = (
                rotation_matrix(scenario.bs_orientations)[0, :, 0],
                self.ue_to_bs_scale * 10 ** (self.leak_db / 20),
            )
            direct = [
                [
                    jf.Rays(
                        gains=np.array(leak),
                        delays=np.zeros(1),
                        departures=ahead,
                        arrivals=ahead,
                        ranges=np.full(2, 1e3),
                    )
                ]
            ]
        else:
            direct = [
                [jf.Rays.between(ue, bs, gain) for ue, gain in zip(ues, row, strict=True)]
                for bs, row in zip(bss, gains.ue_to_bs[0], strict=True)
            ]
        return jf.Propagation(
            ue_to_bs=direct,
            ue_to_ris=[jf.Rays.between(ue, ris, gain) for ue, gain in zip(ues, gains.ue_to_ris[0], strict=True)],
            ris_to_bs=[jf.Rays.between(ris, bs, gain) for bs, gain in zip(bss, gains.ris_to_bs, strict=True)],
            amplification=gains.amplification[0],
        )
