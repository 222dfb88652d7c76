"""The paper's least-squares refinement."""

from collections.abc import Sequence
from functools import lru_cache

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import Array, number_field

from ..shared.algebra import inverse_2x2, pick
from ..shared.likelihood import principal, resolution
from ..shared.objections import too_few_measurements
from ..shared.products import COLUMN_PAIR, COLUMN_SPACE, eliminate_gains, products
from ..shared.view import View


@attrs.frozen
class TrustRegionLs(jf.Refiner):
    """Minimises `|y − α_L μ_L − α_R μ_R|²` by trust regions, with the gains eliminated.

    Like the paper it ignores the colour of the noise. The gradient is analytic and the Hessian Gauss-Newton's.
    """

    max_iterations: int = number_field(40, whole=True, at_least=1)

    def objection(self, setup: jf.Setup) -> str | None:
        return too_few_measurements(setup)

    def refine(self, link: jf.Link, candidates: Sequence[jf.ChannelEstimate]) -> list[jf.ChannelEstimate]:
        view = View(link, whiten=False)
        fits = sorted((self._minimise(view, candidate.vector[:8]) for candidate in candidates), key=lambda fit: fit[0])
        return [jf.ChannelEstimate.from_vector(principal(view, parameters)) for _, parameters in fits]

    def _minimise(self, view: View, start: Array) -> tuple[float, Array]:
        import pymanopt

        # pymanopt's radius and tolerance are absolute: count in beamwidths, and in the weaker path's energy.
        widths = resolution(view)
        unit = max(least_squares(view, start)[3], 1e-9 * view.energy)

        @lru_cache(maxsize=2)
        def terms(offset: bytes) -> tuple[float, Array, Array]:
            cost, gradient, hessian, _ = least_squares(view, start + widths * np.frombuffer(offset))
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
            return least_squares(view, start)[0], start
        optimizer = pymanopt.optimizers.TrustRegions(
            max_iterations=self.max_iterations, min_gradient_norm=1e-8, kappa=1e-3, verbosity=0
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            result = optimizer.run(problem, initial_point=np.zeros(8), Delta_bar=1.0, Delta0=0.25, maxinner=24)
        return result.cost * unit, start + widths * result.point


def least_squares(view: View, parameters: Array) -> tuple[float, Array, Array, float]:
    """The squared residual at the best gains, its gradient (8,) and Hessian, and the weaker path's energy."""
    terms = products(view, parameters[None])
    gram = pick(terms.pair_gram, COLUMN_PAIR) * pick(terms.space_gram, COLUMN_SPACE)
    matched = terms.correlation[:, COLUMN_PAIR, COLUMN_SPACE]
    gains = inverse_2x2(gram) @ matched[:, :2, None]
    hessian, descent = eliminate_gains(gram, matched - (gram[:, :, :2] @ gains)[..., 0], gains[..., 0])
    energies = abs(gains.ravel()) ** 2 * gram[0].diagonal()[:2].real
    return view.energy - np.vdot(matched[0, :2], gains).real, -descent[0], hessian[0], energies.min()
