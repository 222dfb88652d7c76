"""`subcarrier_indices`: columns in any order and with gaps, laid out on an even grid."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.fields import Array
from .axes import Fields
from .files import check_size

KEY = "subcarrier_indices"


class OnGrid(NamedTuple):
    samples: Array
    pilots: Array
    """Zero in the gaps."""
    first_subcarrier: float | None


def on_grid(fields: Fields, samples: Array, pilots: Array) -> OnGrid:
    """For samples (B, U, G, K, N) and pilots (U, G, K)."""
    if KEY not in fields:
        return OnGrid(samples, pilots, None)
    indices = fields.vector(KEY, pilots.shape[2])
    steps = indices - indices.min()
    if abs(steps - steps.round()).max() > 1e-6:
        raise InputError(f"{KEY} must be whole steps apart; give the smallest step as subcarrier_spacing_hz")
    if len(np.unique(steps.round())) < len(steps):
        raise InputError(f"{KEY} holds a subcarrier twice; give each column its own")
    count = int(steps.max().round()) + 1
    check_size(f"y, spread over the range of {KEY},", (*samples.shape[:3], count, samples.shape[4]))
    grid = OnGrid(
        np.zeros((*samples.shape[:3], count, samples.shape[4]), complex),
        np.zeros((*pilots.shape[:2], count), complex),
        None if indices.min() == (1 - count) / 2 else float(indices.min()),
    )
    columns = steps.round().astype(int)
    grid.samples[:, :, :, columns], grid.pilots[..., columns] = samples, pilots
    return grid
