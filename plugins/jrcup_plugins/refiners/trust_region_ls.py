"""The paper's least-squares refinement."""

import os
import sys
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, Channel, number_field
from jrcup_framework.toolkit import WhitenedSamples, too_few_measurements, two_path_least_squares

_TRUE = ("y", "yes", "t", "true", "on", "1")
"""As JAX reads its environment."""
_ROUNDING = 1e-14
"""Of the samples' energy: no step can be seen to gain less."""


@cache
def _pymanopt() -> Any:
    """Importing it switches JAX to 64 bits, if that is installed. This puts the user's setting back."""
    jax = sys.modules.get("jax")
    before = jax.config.jax_enable_x64 if jax else os.environ.get("JAX_ENABLE_X64", "0").lower() in _TRUE
    import pymanopt

    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", before)
    return pymanopt


@attrs.frozen
class TrustRegionLs(jf.Refiner):
    """Minimises `|y − α_L μ_L − α_R μ_R|²` by trust regions, with the gains eliminated.

    Like the paper it ignores the colour of the noise. The gradient is analytic and the Hessian Gauss-Newton's.
    A candidate whose fit ran out of iterations is marked as in doubt.
    """

    max_iterations: int = number_field(40, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        samples = WhitenedSamples(link, whiten=False)
        fits = sorted(
            (self._minimise(samples, candidate.vector[Channel.TWO_PATHS]) for candidate in candidates),
            key=lambda fit: fit[0],
        )
        return [
            jf.ChannelEstimate.from_vector(
                samples.principal(parameters), doubt="" if converged else jf.Doubt.NOT_CONVERGED
            )
            for _, parameters, converged in fits
        ]

    def _minimise(self, samples: WhitenedSamples, start: Array) -> tuple[float, Array, bool]:
        pymanopt = _pymanopt()

        # pymanopt's radius and tolerance are absolute: count in beamwidths, and in the weaker path's energy.
        widths, first = samples.widths, two_path_least_squares(samples, start)
        unit = max(first.weaker_energy, 1e-9 * samples.energy)

        @lru_cache(maxsize=2)
        def terms(offset: bytes) -> tuple[float, Array, Array]:
            cost, gradient, hessian, _ = two_path_least_squares(samples, start + widths * np.frombuffer(offset))
            return cost / unit, gradient * widths / unit, hessian * np.outer(widths, widths) / unit

        manifold = pymanopt.manifolds.Euclidean(8)
        function = pymanopt.function.numpy(manifold)
        problem = pymanopt.Problem(
            manifold,
            function(lambda offset: terms(offset.tobytes())[0]),
            euclidean_gradient=function(lambda offset: terms(offset.tobytes())[1]),
            euclidean_hessian=function(lambda offset, step: terms(offset.tobytes())[2] @ step),
        )
        if np.linalg.norm(terms(np.zeros(8).tobytes())[1]) < 1e-10:
            return first.cost, start, True
        optimizer = pymanopt.optimizers.TrustRegions(
            max_iterations=self.max_iterations, min_gradient_norm=1e-8, kappa=1e-3, verbosity=0
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            result = optimizer.run(problem, initial_point=np.zeros(8), Delta_bar=1.0, Delta0=0.25, maxinner=24)
        cost, gradient, hessian = terms(result.point.tobytes())
        promised = gradient @ np.linalg.lstsq(hessian, gradient)[0] / 2
        converged = result.iterations < self.max_iterations or promised * unit < _ROUNDING * samples.energy
        return cost * unit, start + widths * result.point, bool(converged)
