"""Beams aimed at rough regions."""

import math
from collections.abc import Callable
from functools import lru_cache

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import AnyArray, Array, flag_field, number_field
from jrcup_framework.toolkit import kronecker_beams, profile_shape

from ..directional import directional_beams
from ..regions import AT_RIS, RECEIVER, OverRegions, PathView, ends_of, views_of
from .objective import Objective, Phases

_SCENES = 128
_STARTS = 40
_RANDOM = 0.25
"""The search starts from directional beams with this share of random ones, which leave no alias anywhere."""


@attrs.frozen(eq=False)
class Optimized(OverRegions):
    """Unit-modulus weights that lower the bound over regions of the UE and the RIS, without making aliases.

    It designs the RIS's profiles, the receiver's combiners and the transmitter's precoders together. Regions are boxes
    in m, low corner then high corner; angles are in rad. L-BFGS lowers the mean log of the bound over scenes drawn in
    them, at the scenario's powers, plus a penalty on any other direction that looks alike. `shift_invariant` keeps the
    structure that ESPRIT needs, at some cost. The design depends on its own `seed` alone, and is computed once.
    """

    shift_invariant: bool = flag_field(False)
    iterations: int = number_field(150, whole=True, at_least=1)
    seed: int = number_field(0, whole=True, at_least=0)

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        return _design(request, self.corners(request), self.shift_invariant, self.iterations, self.seed)


@lru_cache(maxsize=16)
def _design(request: jf.BeamRequest, corners: tuple, shift_invariant: bool, iterations: int, seed: int) -> jf.Beams:
    import scipy.optimize  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    sender, receiver = ends_of(request)
    if request.chains > receiver.size or (shift_invariant and np.greater(request.rf_shape, receiver.shape).any()):
        raise jf.InputError("the receiver has more RF chains than elements; lower rf_shape or ue_rf_chains")
    if shift_invariant and (request.downlink or request.swept_combiner or sender.size > 1 or not request.has_ris):
        raise jf.InputError("shift_invariant is for a RIS, and a fixed combiner that hears one antenna; leave it out")
    rng = np.random.default_rng(seed)
    # Weights that are fitted to few of the UE's orientations would serve only those.
    count = _SCENES * (4 if request.ue_array.size > 1 and request.known_ue_orientation is None else 1)
    views = views_of(request, rng.uniform(corners[0], corners[1], (count, 9)), rng)
    # One thread gives the same beams on every worker.
    with threadpool_limits(1):
        if shift_invariant:
            phases = _structured(request, views, iterations, rng)
        else:
            phases = _free(Objective(request, views), directional_beams(request, corners, _RANDOM, seed), iterations)
    combiners, profiles, precoders = (np.exp(1j * part) for part in phases)
    return jf.Beams(
        combiners if request.swept_combiner else combiners[:, 0],
        profiles,
        precoders / math.sqrt(sender.size) if sender.size > 1 or request.downlink else None,
    )


def _minimise(cost: Callable[[Array], tuple[float, Array]], start: Array, iterations: int) -> tuple[float, Array]:
    from scipy.optimize import minimize

    result = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": iterations, "gtol": 1e-9})
    return result.fun, result.x


def _free(objective: Objective, start: jf.Beams, iterations: int) -> Phases:
    """Every phase on its own."""
    shapes = objective.shapes

    def phases(vector: Array) -> Phases:
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes[:2]]))
        return Phases(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))

    def cost(vector: Array) -> tuple[float, Array]:
        value, gradients = objective(phases(vector))
        return value, np.concatenate(gradients, axis=None)

    weights = start.combiners, start.ris_profiles, np.ones(shapes[2]) if start.precoders is None else start.precoders
    return phases(_minimise(cost, np.angle(np.concatenate(weights, axis=None)), iterations)[1])


def _structured(
    request: jf.BeamRequest, links: list[tuple[PathView, PathView]], iterations: int, rng: np.random.Generator
) -> Phases:
    """The frequencies of Kronecker beams, from the best few of many starts aimed at the regions."""
    objective, counts = Objective(request, links), request.rf_shape + profile_shape(request.transmissions)
    # The phases are linear in the frequencies: these are the slopes by each.
    nudged = [kronecker_beams(request, np.split(1e-3 * row, np.cumsum(counts[:3]))) for row in np.eye(sum(counts))]
    at_bs = sum(counts[:2])
    bs_slopes = np.rint(1e3 * np.angle([beams.combiners[0] for beams in nudged[:at_bs]]))
    ris_slopes = np.rint(1e3 * np.angle([beams.ris_profiles for beams in nudged[at_bs:]]))

    def phases(vector: Array) -> Phases:
        combiners, profiles = np.split(vector, [len(links) * at_bs])
        at_bss = np.tensordot(combiners.reshape(-1, at_bs), bs_slopes, 1)[:, None]
        return Phases(at_bss, np.tensordot(profiles, ris_slopes, 1), np.zeros(objective.shapes[2]))

    def cost(vector: Array) -> tuple[float, Array]:
        value, (by_combiners, by_profiles, _) = objective(phases(vector))
        gradients = np.tensordot(by_combiners[:, 0], bs_slopes, ((1, 2), (1, 2))), np.tensordot(ris_slopes, by_profiles)
        return value, np.concatenate(gradients, axis=None)

    def aimed(array: AnyArray, cosines: Array, along: tuple[int, ...]) -> list[Array]:
        return [
            math.tau * array.spacing * rng.choice(cosines[:, axis], count) + rng.normal(0, 4 / array.shape[axis], count)
            for axis, count in enumerate(along)
        ]

    ris_aims = -np.concatenate([reflected.seen_at(AT_RIS) for _, reflected in links])
    bs_aims = [np.concatenate([view.seen_at(RECEIVER) for view in paths]) for paths in links]
    starts = [
        np.concatenate(
            [
                *(axis for cosines in bs_aims for axis in aimed(request.bs_array, cosines, counts[:2])),
                *aimed(request.ris_array, ris_aims, counts[2:]),
            ]
        )
        for _ in range(_STARTS)
    ]
    starts.sort(key=lambda start: cost(start)[0])
    return phases(min((_minimise(cost, start, iterations // 4 + 1) for start in starts[:4]), key=lambda end: end[0])[1])
