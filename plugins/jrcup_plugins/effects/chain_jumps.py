"""RF chains whose phases and gains jump between packets."""

from collections.abc import Mapping

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field, wrap

_MEDIAN_DEVIATION = 0.6745
"""Of a Gaussian, in standard deviations."""
_ROUNDING = 1e-6
"""Packets never agree better than their single precision."""


@attrs.frozen(eq=False)
class ChainJumps(jf.Effect):
    """Each RF chain has a phase and a gain of its own in each packet. It is calibrated for its usual state.

    The simulation turns a chain by a random multiple of `step` with this `probability`, and adds Gaussian errors of
    `phase_std` and `gain_std_db`. One capture shows a chain's usual phase and gain only as well as its packets
    agree on them. So `usual` stands for the errors in those two, in units of their spread over `√G`.
    """

    probability: float = number_field(0.03, at_least=0, at_most=1)
    step: float = number_field(np.pi, above=0, at_most=np.pi, key="step_deg")
    phase_std: float = number_field(0.0, at_least=0, key="phase_std_deg")
    gain_std_db: float = number_field(0.0, at_least=0)

    def parameters(self, setup: jf.Setup) -> Mapping[str, jf.Parameter]:
        bss, ues, _, chains = shape = jf.Factors.of(setup).packet_chains.shape
        return {
            "phases_rad": jf.Parameter(np.zeros(shape)),
            "gains_db": jf.Parameter(np.zeros(shape), scale=3.0),
            "usual": jf.Parameter(np.zeros((2, bss, ues, 1, chains)), 1.0),
        }

    def draw(self, setup: jf.Setup, rng: np.random.Generator) -> dict[str, Array]:
        drawn = super().draw(setup, rng)
        shape, turns = drawn["phases_rad"].shape, round(2 * np.pi / self.step)
        jumps = self.step * rng.integers(1, turns, shape) * (rng.random(shape) < self.probability)
        return {
            "phases_rad": jumps + self.phase_std * rng.standard_normal(shape),
            "gains_db": self.gain_std_db * rng.standard_normal(shape),
            "usual": 0 * drawn["usual"],
        }

    def apply(self, factors: jf.Factors, values: Mapping[str, Array], setup: jf.Setup) -> jf.Factors:
        jumps = np.array([wrap(values["phases_rad"], 2 * np.pi), values["gains_db"] * (np.log(10) / 20)])
        if values["usual"].any():
            # Medians, so that a few jumps cost nothing, and nor does what all chains of a packet share.
            relative = jumps - np.median(jumps, 4, keepdims=True) * (jumps.shape[4] > 2)
            spread = np.median(abs(relative), 3, keepdims=True) / _MEDIAN_DEVIATION + _ROUNDING
            jumps += values["usual"] * spread / np.sqrt(jumps.shape[3])
        return factors.scaled(packet_chains=np.exp(1j * jumps[0] + jumps[1]))
