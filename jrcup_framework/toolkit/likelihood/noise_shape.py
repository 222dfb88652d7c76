"""Where a link's noise can be measured, and how it differs between the transmissions."""

import numpy as np

from ...model.fields import Array
from ..algebra import TINY, energy, inner, unit
from ..chance import LENIENT_ALARM, noise_ceiling
from .residual import OVERSAMPLING, LinkResidual

LEAKAGE = 1e-6
"""Of the loudest delay's energy: so much reaches the quiet ones through the window, and hides any weaker noise."""
WINDOW, LEAST_DIMENSIONS = 4.5, 24
"""Diffuse power is measured over so many resolution cells, or over more if those hold too few complex numbers."""
_LEVEL_STEPS = 30


def likeliest_levels(measured: Array, gains: Array, is_used: Array) -> Array:
    """(G,) `a + b · gains` for `measured` levels (G,). With one output, no other direction shows the white level a."""
    shapes = np.array([np.ones(len(gains)), gains / (gains.mean() + TINY)])
    # Noiseless samples leave less than the floor that the noise is taken to have, and so still get levels near 1.
    weights, measured = np.full(2, 0.5), measured / (measured[is_used].mean() + TINY)
    for _ in range(_LEVEL_STEPS):
        levels = weights @ shapes
        weights *= (shapes @ (is_used * measured / levels**2) + 1e-9) / (shapes @ (is_used / levels) + 1e-9)
    return weights @ shapes


def follows_gains(residual: LinkResidual, gains: Array) -> bool:
    """Whether a residual is likelier as noise that these packets' gains (G,) have scaled than as even noise."""
    samples = residual.samples
    used = samples.pilots.power.any(1)
    # `varying` is weighted by each subcarrier's share of its packet.
    levels = (inner(residual.varying, residual.varying, 0).real.sum(1) * samples.packet_gains**2)[used]
    scaled = np.mean(levels / gains[used] ** 2) * np.exp(np.log(gains[used] ** 2).mean())
    return bool(scaled <= levels.mean())


def quiet_delays(spectrum: Array, arrival: Array, transmissions: int) -> tuple[Array, bool, float]:
    """The rows of `spectrum` (L, G, r), one in each cell, that hold only noise: all of them, or the quieter half.

    Also whether some were loud, and the energy of the loudest.
    """
    size, cells = spectrum.shape[2], spectrum[::OVERSAMPLING]
    total = energy(cells.reshape(len(cells), -1)).astype(float)
    loudest, parts = float(total.max()), [(total, transmissions * size)]
    for direction in arrival if size > 1 else ():
        # An active RIS's noise may be most of the total, and varies more from one delay to the next.
        along = energy(cells @ unit(direction).conj().astype(np.complex64)).astype(float)
        parts = [(np.maximum(total - along, LEAKAGE * total), transmissions * (size - 1)), (along, transmissions)]
    if all(
        powers.max() <= powers.mean() * noise_ceiling(count, len(cells), LENIENT_ALARM) / count
        for powers, count in parts
    ):
        return OVERSAMPLING * np.arange(len(cells)), False, loudest
    # Delays are judged by their neighbours, so that the choice does not favour low noise.
    loudness = sum(np.log(powers + TINY) for powers, _ in parts)
    around = sum(np.roll(loudness, shift) for shift in (-2, -1, 1, 2))
    return OVERSAMPLING * np.argsort(around)[: max(len(cells) // 2, 1)], len(cells) > WINDOW, loudest
