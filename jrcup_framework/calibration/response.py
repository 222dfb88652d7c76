"""The RIS's real response, by ridge regression in turn with the paths' gains."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from ..model.fields import Array, digest
from ..toolkit.algebra import TINY, energy
from .hardware import Hardware, distinct_states, state_indices
from .ris_gains import RisGains

MAX_STATES = 16
_LEFT = 0.1
"""Of what the model so far misses: the share that is expected to stay. The result hardly depends on it."""
_FACTORISATIONS, _PHASE_STEPS = 3, 5


class Part(NamedTuple):
    name: str
    """"states", "elements" or "profiles"."""
    order: int = 0
    """Of the profiles' terms over the band."""


class _Regression(NamedTuple):
    """For each link's scale s: the ridge solution of `targets ≈ s · forward(solution)`."""

    solver: Callable[[Array, float], Callable[[Array], Array]]
    forward: Callable[[Array], Array]
    sizes: Array
    """For each link, the energy of `forward` for coefficients of unit variance."""
    result: Callable[[Array], Hardware]


def learn_response(links: Sequence[RisGains], hardware: Hardware, parts: Sequence[Part]) -> Hardware:
    """Each part on top of those before."""
    for part in parts:
        hardware = _learn(links, hardware, part)
    return hardware


def _learn(links: Sequence[RisGains], hardware: Hardware, part: Part) -> Hardware:
    """The prior's variance is what would explain the present misfit."""
    regression = {"states": _states, "elements": _elements, "profiles": _profiles}[part.name](
        links, hardware, part.order
    )
    data, base = _padded([link.data for link in links]), _padded([link.predicted(hardware) for link in links])
    dimensions, energies = np.array([(link.dimensions, link.energy) for link in links]).T

    def gains(model: Array) -> Array:
        return (model.conj() * data).sum((1, 2)) / (energy(model).sum(1) + TINY)

    def excess(model: Array) -> Array:
        return energy(data - gains(model)[:, None, None] * model).sum(1) - dimensions

    def weighted(share: float) -> Array:
        """A share of each link's energy counts as noise."""
        return 1 / (1 + max(share, 0) * energies / dimensions)

    model, weights = base, weighted(_LEFT * np.median(excess(base) / energies))
    explained = max(weights @ excess(base), np.sqrt(weights**2 @ dimensions))
    variance = explained / ((weights * abs(gains(base)) ** 2) @ regression.sizes)
    for _ in range(_FACTORISATIONS):
        sizes = abs(gains(model))[:, None, None]
        scales = np.sqrt(weights)[:, None, None]
        solve = regression.solver((scales * sizes).ravel(), 1 / variance)
        for _ in range(_PHASE_STEPS):
            solution = solve(scales * (data * np.exp(-1j * np.angle(gains(model)))[:, None, None] - sizes * base))
            model = base + regression.forward(solution)
        # What is left where it was learnt says how well it can do, unless it is free enough to fit anything.
        weights = weights if part.name == "profiles" else weighted(np.median(excess(model) / energies))
    return regression.result(solution)


def _padded(arrays: Sequence[Array]) -> Array:
    """Stacked, with zeros where a link has fewer polynomials or transmissions."""
    shape = np.max([array.shape for array in arrays], 0)
    stacked = np.zeros((len(arrays), *shape), complex)
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def _ridge(matrix: Array, ridge: float) -> Callable[[Array], Array]:
    """Solves `(AᴴA + ridge) x = Aᴴ b`, by the smaller of the two Gram matrices."""
    wide, adjoint = matrix.shape[0] < matrix.shape[1], matrix.conj().T
    solve = _regular(matrix @ adjoint if wide else adjoint @ matrix, ridge)
    return lambda targets: adjoint @ solve(targets) if wide else solve(adjoint @ targets)


def _regular(gram: Array, ridge: float) -> Callable[[Array], Array]:
    factor = scipy.linalg.cho_factor(gram + (ridge + 1e-12 * gram.trace().real) * np.eye(len(gram)))
    return lambda right: scipy.linalg.cho_solve(factor, right)


def _states(links: Sequence[RisGains], hardware: Hardware, _: int) -> _Regression:
    states = distinct_states(np.concatenate([distinct_states(link.nominal) for link in links]))
    cells = [np.eye(len(states))[state_indices(link.nominal, states)] for link in links]
    features = _padded(
        [
            link.as_measured(np.einsum("qn,gns->sqg", link.ways(0)[:, 0], link_cells))
            for link, link_cells in zip(links, cells, strict=True)
        ]
    )
    features = np.moveaxis(features, 1, -1)

    def solver(scales: Array, ridge: float) -> Callable[[Array], Array]:
        solve = _ridge((features * scales[:, None, None, None]).reshape(-1, len(states)), ridge)
        return lambda targets: solve(targets.ravel())

    def result(change: Array) -> Hardware:
        return attrs.evolve(hardware, states=np.array([states, states + change]))

    return _Regression(solver, features.__matmul__, energy(features).sum((1, 2)), result)


def _elements(links: Sequence[RisGains], hardware: Hardware, _: int) -> _Regression:
    """The Gram matrix is `(ΓᴴΓ) ∘ (AᴴA)` for each set of profiles."""
    ways, sets = _padded([link.ways(0)[:, 0] for link in links]), dict[bytes, list[int]]()
    for index, link in enumerate(links):
        sets.setdefault(digest(link.nominal, link.shares, link.beam_gains), []).append(index)
    first = [links[members[0]] for members in sets.values()]
    groups = list(
        zip(
            sets.values(),
            _padded([link.as_measured(hardware.reflections(link.nominal)[0].T) for link in first]),
            strict=True,
        )
    )

    def forward(change: Array) -> Array:
        model = np.empty((*ways.shape[:2], groups[0][1].shape[1]), complex)
        for members, cells in groups:
            model[members] = (ways[members] * change) @ cells
        return model

    def solver(scales: Array, ridge: float) -> Callable[[Array], Array]:
        scaled, gram = ways * scales[:, None, None], 0j
        for members, cells in groups:
            rows = np.concatenate(scaled[members])
            gram = gram + (cells.conj() @ cells.T) * (rows.conj().T @ rows)
        solve = _regular(np.asarray(gram), ridge)
        return lambda targets: solve(
            np.sum([(scaled[rows].conj() * (targets[rows] @ cells.conj().T)).sum((0, 1)) for rows, cells in groups], 0)
        )

    sizes = np.empty(len(links))
    for members, cells in groups:
        sizes[members] = (abs(ways[members]) ** 2).sum(1) @ energy(cells)
    return _Regression(solver, forward, sizes, lambda change: attrs.evolve(hardware, element_gains=1 + change))


def _profiles(links: Sequence[RisGains], hardware: Hardware, order: int) -> _Regression:
    """One regression for each profile, which all share their matrix. Higher terms are expected to be smaller."""
    spreads = 1 / (1 + np.arange(order + 1))[:, None]
    ways = _padded([(link.ways(order) * spreads).reshape(len(link.data), -1) for link in links])
    transmissions, elements = links[0].nominal.shape

    def solver(scales: Array, ridge: float) -> Callable[[Array], Array]:
        solve = _ridge(np.concatenate(ways * scales[:, None, None]), ridge)
        return lambda targets: solve(np.concatenate(targets))

    def result(change: Array) -> Hardware:
        return attrs.evolve(
            hardware, profile_terms=(change.reshape(-1, elements, transmissions) * spreads[..., None]).mT
        )

    return _Regression(solver, ways.__matmul__, energy(ways).sum(1) * transmissions, result)
