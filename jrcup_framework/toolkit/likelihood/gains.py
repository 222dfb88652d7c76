"""The rays' gains at given places. A RIS's path has the product of two, so they are found by a few steps."""

import numpy as np

from ...model.fields import Array
from ..signal.rays import NO_RAY, Pairs, RayKind, RayTable

_STEPS, _SETTLED = 8, 1e-3
"""The inbound gains take up to so many Gauss-Newton steps, until one changes them by less than this."""


def best_gains(rays: RayTable, pairs: Pairs, gram: Array, matched: Array, ridge: Array) -> Array:
    """(n,) from the paths' Gram matrix (P, P), their products with the samples (P,), and a `ridge` (n,) on each ray."""
    gains, is_inbound = np.append(rays.gains, 1), rays.kinds == RayKind.INBOUND
    rows = np.arange(len(is_inbound))[:, None]
    members = (pairs.arriving == rows) | (pairs.inbound == rows)

    def step(unknown: Array) -> Array:
        first, second = gains[pairs.arriving], gains[pairs.inbound]
        slopes = members[unknown] * np.where(is_inbound[unknown, None], first, second)
        weighted = slopes.conj() @ gram
        normal = weighted @ slopes.T
        precisions = ridge[unknown] * (norms := normal.diagonal().real)
        normal += np.diag(precisions + 1e-13 * norms + 1e-100)
        pull = slopes.conj() @ matched - weighted @ (first * second) - precisions * gains[unknown]
        return np.linalg.solve(normal, pull)

    # The arriving rays' gains enter linearly.
    arriving, unknown = np.flatnonzero(~is_inbound), np.flatnonzero(~rays.is_reference)
    gains[arriving] = 0
    gains[arriving] = step(arriving)
    for _ in range(_STEPS if len(unknown) > len(arriving) else 0):
        change = step(unknown)
        # No inbound gain is expected to move by more than its own size, or the reference's.
        size = (abs(change) / np.maximum(abs(gains[unknown]), 1))[is_inbound[unknown]].max()
        gains[unknown] += change / max(size, 1)
        if size < _SETTLED:
            break
    return gains[:NO_RAY]
