"""Two paths fitted with any gain of the reflected one in each transmission, as coupling may give."""

from typing import NamedTuple

import numpy as np

from jrcup_framework.model import Array

from ..shared.algebra import energy, newton_steps
from ..shared.fisher import coloured_gram
from ..shared.likelihood import resolution
from ..shared.view import View


class FreeFit(NamedTuple):
    parameters: Array
    """(6,) cosines and delay of the direct and the reflected path."""
    direct_gain: complex
    gains: Array
    """(G,)"""
    information: Array
    """On `vector`, with the direct gain unknown."""
    ascent: Array
    """(6,) of the log-likelihood."""
    across: float
    along: Array
    """The noise level across the RIS's direction, and along it in each transmission (G,)."""
    cost: float
    direct_strength: float

    @property
    def vector(self) -> Array:
        return np.concatenate([self.parameters, self.gains.real, self.gains.imag])


def fit_free_gains(view: View, start: Array, noise_gains: Array | None = None, along: Array | None = None) -> FreeFit:
    """Gauss-Newton from `start` (6,). The RIS's noise follows `noise_gains` (G,), or else is free too.

    `along` is a first guess of each transmission's level over the level across.
    """
    reach, damping = 0.4 * resolution(view)[:6], 1e-10
    fit = _evaluate(view, start, np.ones(view.matched.shape[1]) if along is None else along, noise_gains)
    for _ in range(25):
        step = newton_steps(fit.information, np.pad(fit.ascent, (0, 2 * len(fit.gains))), damping)[:6]
        moved = fit.parameters + step / max((abs(step) / reach).max(), 1)
        trial = _evaluate(view, moved, fit.along / fit.across, noise_gains)
        settled = step @ fit.ascent < 0.05
        if trial.cost <= fit.cost + 0.5 or settled:
            fit, damping = trial, max(damping / 10, 1e-10)
        else:
            damping = damping * 10 + 1e-3
        if settled:
            break
    return fit


def _evaluate(view: View, parameters: Array, ratios: Array, noise_gains: Array | None) -> FreeFit:
    power, paths = view.pilots.power, parameters.reshape(2, 3)
    count = len(power)
    space = view.bs.derivatives(paths[:, :2]).reshape(6, -1)
    band = view.band.derivatives(paths[:, 2]).reshape(4, -1)
    length = energy(space[3]) + 1e-100
    filtered = np.tensordot(band.conj(), view.matched, 1) @ space.conj().T
    filtered -= filtered[..., 3:4] * (1 - 1 / ratios)[:, None] * (space.conj() @ space[3] / length)

    def products(time: Array, band_rows: list[int], space_rows: list[int]) -> tuple[Array, Array]:
        gram = coloured_gram(power, time, band, np.array(band_rows), space[space_rows], (ratios - 1) / length)
        return gram, np.vecdot(time, filtered[band_rows, :, space_rows])

    time, band_rows, space_rows = (np.vstack([np.ones(count), np.eye(count)]), [0] + [2] * count, [0] + [3] * count)
    gram, matched = products(time, band_rows, space_rows)
    inverse = np.linalg.inv(gram + np.diag(1e-13 * gram.diagonal().real + 1e-100))
    amounts = inverse @ matched
    direct, gains = amounts[0], amounts[1:]
    moving = np.vstack([np.full((3, count), direct), np.tile(gains, (3, 1)), time])
    gram, matched = products(moving, [0, 0, 1, 2, 2, 3, *band_rows], [1, 2, 0, 4, 5, 3, *space_rows])
    ascent = 2 * (matched - gram[:, 6:] @ amounts)[:6].real
    # Remove the direct gain, then give each other gain a real and an imaginary part.
    gram = gram - np.outer(gram[:, 6], gram[6]) / (gram[6, 6] + 1e-100)
    kept = np.r_[:6, 7 : 7 + count, 7 : 7 + count]
    parts = np.repeat([1, 1j], [6 + count, count])
    information = 2 * (parts.conj()[:, None] * gram[np.ix_(kept, kept)] * parts).real

    signals = np.stack([np.outer(band[0], np.full(count, direct)), np.outer(band[2], gains)], -1)
    amplitude = np.sqrt(power.T)[..., None]
    residual = view.matched / np.where(amplitude > 0, amplitude, 1) - amplitude * (signals @ space[::3])
    parallel = energy((residual @ space[3].conj()).T) / length
    samples = (power > 0).sum(1)
    total = np.vdot(residual, residual).real
    across = max((total - parallel.sum()) / (samples.sum() * max(view.rank - 1, 1)), view.noise_floor)
    along = _levels(parallel, np.maximum(samples - 1, 0.5), across, noise_gains)
    cost = samples.sum() * (view.rank - 1) * np.log(across) + samples @ np.log(along) + (parallel / along).sum()
    strength = abs(direct) ** 2 / (inverse[0, 0].real * across)
    return FreeFit(parameters, direct, gains, information / across, ascent / across, across, along, cost, strength)


def _levels(energies: Array, samples: Array, across: float, noise_gains: Array | None) -> Array:
    """(G,) each transmission's own level, or the likeliest of the form `across + c · noise_gains`."""
    levels = np.maximum(energies / samples, across)
    if noise_gains is None:
        return levels
    for _ in range(4):
        weights = samples * noise_gains / levels**2
        levels = across + noise_gains * max(
            weights @ (energies / samples - across) / (weights @ noise_gains + 1e-300), 0
        )
    return levels
