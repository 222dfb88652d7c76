"""Beams aimed at rough regions."""

import math
from collections.abc import Callable
from functools import lru_cache

import attrs
import numpy as np

import jrcup_framework as jf
from jrcup_framework.model import AnyArray, Array, array_field, box_field, flag_field, number_field
from jrcup_framework.toolkit import kronecker_beams, profile_shape

from .accuracy import LinkAccuracy
from .objective import Objective

_SCENES = 128
_STARTS = 40


@attrs.frozen(eq=False)
class Optimized(jf.BeamDesign):
    """Unit-modulus beams that lower the bound over regions of the UE and the RIS, without making aliases.

    Regions are boxes in m, low corner then high corner; angles are in rad. L-BFGS lowers the mean log of the
    bound over scenes drawn in them, at the scenario's powers, plus a penalty on any other direction that
    looks alike. `shift_invariant` keeps the structure that ESPRIT needs, at some cost. The design depends on
    its own `seed` alone, and is computed once. What a survey gives of the RIS's pose need not be given here.
    """

    ue_region: Array = box_field(attrs.NOTHING, key="ue_region_m")
    ris_region: Array | None = box_field(None, key="ris_region_m")
    yaw_range: Array | None = array_field((2,), None, key="yaw_range_deg")
    tilt: Array = array_field((2,), (0, 0), key="tilt_deg")
    shift_invariant: bool = flag_field(False)
    iterations: int = number_field(150, whole=True, at_least=1)
    seed: int = number_field(0, whole=True, at_least=0)

    def __attrs_post_init__(self) -> None:
        if self.yaw_range is not None and not 0 <= self.yaw_range[1] - self.yaw_range[0] <= math.tau + 1e-9:
            raise jf.InputError("yaw_range must be the low end, then the high end, at most a turn apart")

    def design(self, request: jf.BeamRequest, rng: np.random.Generator) -> jf.Beams:
        region = _range_of("ris_region", self.ris_region, request.known_ris_position)
        yaws = _range_of("yaw_range", self.yaw_range, request.known_ris_yaw)
        tilt = self.tilt if self.tilt.any() or request.known_ris_tilt is None else np.array(request.known_ris_tilt)
        corners = np.column_stack([self.ue_region, region, [tilt] * 2, yaws])
        low, high = map(tuple, corners.tolist())
        return _design(request, low, high, self.shift_invariant, self.iterations, self.seed)


def _range_of(name: str, given: Array | None, surveyed: object) -> Array:
    if given is None and surveyed is None:
        raise jf.InputError(f"optimized beams need {name}, unless the scenario has that surveyed")
    return np.array([surveyed] * 2) if given is None else given


@lru_cache(maxsize=16)
def _design(
    request: jf.BeamRequest, low: tuple, high: tuple, shift_invariant: bool, iterations: int, seed: int
) -> jf.Beams:
    import scipy.optimize  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    if any(beams > size for beams, size in zip(request.rf_shape, request.bs_array.shape, strict=True)):
        raise jf.InputError("rf_shape must not exceed bs_shape on either axis")
    rng = np.random.default_rng(seed)
    scenes = np.split(rng.uniform(low, high, (_SCENES, 9)), 3, axis=1)
    links = [LinkAccuracy(request, bs, *scenes) for bs in range(len(request.bs_positions))]
    if blind := [str(bs) for bs, link in enumerate(links) if not link.count]:
        raise jf.InputError(
            f"nowhere in ue_region, ris_region and yaw_range do the UE, the RIS and BS {', '.join(blind)} face "
            "each other; check the regions"
        )
    # One thread gives the same beams on every worker.
    with threadpool_limits(1):
        search = _structured if shift_invariant else _free
        combiners, profiles = search(request, links, iterations, rng)
    return jf.Beams(np.exp(1j * combiners), np.exp(1j * profiles))


def _minimise(cost: Callable[[Array], tuple[float, Array]], start: Array, iterations: int) -> tuple[float, Array]:
    from scipy.optimize import minimize

    result = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": iterations, "gtol": 1e-9})
    return result.fun, result.x


def _free(
    request: jf.BeamRequest, links: list[LinkAccuracy], iterations: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Every phase on its own, from a random start, which has no aliases."""
    objective = Objective(request, links)
    shape = (len(links), request.bs_array.size, math.prod(request.rf_shape))

    def phases(vector: Array) -> tuple[Array, Array]:
        combiners, profiles = np.split(vector, [math.prod(shape)])
        return combiners.reshape(shape), profiles.reshape(request.transmissions, -1)

    def cost(vector: Array) -> tuple[float, Array]:
        value, *gradients = objective(*phases(vector))
        return value, np.concatenate(gradients, axis=None)

    start = rng.uniform(0, math.tau, math.prod(shape) + request.transmissions * request.ris_array.size)
    return phases(_minimise(cost, start, iterations)[1])


def _structured(
    request: jf.BeamRequest, links: list[LinkAccuracy], iterations: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The frequencies of Kronecker beams, from the best few of many starts aimed at the regions."""
    objective, counts = Objective(request, links), request.rf_shape + profile_shape(request.transmissions)
    # The phases are linear in the frequencies: these are the slopes by each.
    nudged = [kronecker_beams(request, np.split(1e-3 * row, np.cumsum(counts[:3]))) for row in np.eye(sum(counts))]
    at_bs = sum(counts[:2])
    bs_slopes = np.rint(1e3 * np.angle([beams.combiners[0] for beams in nudged[:at_bs]]))
    ris_slopes = np.rint(1e3 * np.angle([beams.ris_profiles for beams in nudged[at_bs:]]))

    def phases(vector: Array) -> tuple[Array, Array]:
        combiners, profiles = np.split(vector, [len(links) * at_bs])
        return np.tensordot(combiners.reshape(-1, at_bs), bs_slopes, 1), np.tensordot(profiles, ris_slopes, 1)

    def cost(vector: Array) -> tuple[float, Array]:
        value, by_combiners, by_profiles = objective(*phases(vector))
        gradients = (np.tensordot(by_combiners, bs_slopes, ((1, 2), (1, 2))), np.tensordot(ris_slopes, by_profiles))
        return value, np.concatenate(gradients, axis=None)

    def aimed(array: AnyArray, cosines: Array, along: tuple[int, ...]) -> list[Array]:
        return [
            math.tau * array.spacing * rng.choice(cosines[:, axis], count) + rng.normal(0, 4 / array.shape[axis], count)
            for axis, count in enumerate(along)
        ]

    ris_aims = -np.concatenate([link.ris_cosines for link in links])
    starts = [
        np.concatenate(
            [
                *(axis for link in links for axis in aimed(request.bs_array, link.bs_cosines, counts[:2])),
                *aimed(request.ris_array, ris_aims, counts[2:]),
            ]
        )
        for _ in range(_STARTS)
    ]
    starts.sort(key=lambda start: cost(start)[0])
    return phases(min((_minimise(cost, start, iterations // 4 + 1) for start in starts[:4]), key=lambda end: end[0])[1])
