"""Parameters that each act on one packet, such as its phase. They are eliminated at a cost that is linear in G.

Their information matrix is block-diagonal, but for the part that all packets share, which the paths' gains take up.
"""

from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ..algebra import TINY
from ..signal.terms import Terms
from .weighting import Weighting


class PacketParameters(NamedTuple):
    """The m parameters of each of a link's G packets."""

    slopes: Array
    """(G, m) the derivative of the log of the packet's gain by each; 0 where the packet has no such parameter."""
    precisions: Array
    offsets: Array
    """(G, m) the inverse variances of their priors, and their offsets from the priors' means."""


class PacketSystem(NamedTuple):
    """The normal equations of those parameters, flattened to G m rows, beside n other unknowns."""

    ascent: Array
    cross: Array
    """(G m,) and (G m, n): the ascent, and the information that they share with the others."""
    step: Array
    response: Array
    """The two solved: after the others have moved by x, the best step is `step − response @ x`."""


def packet_system(
    packets: PacketParameters, weighting: Weighting, weighted: Array, signal: Array, terms: Terms, mixing: Any
) -> PacketSystem:
    """For the samples `weighted` by `C⁻¹`, the fitted `signal` (K, G, r), and the complex columns `mixing @ terms`.

    The columns of `cross` are by the real parts of the other unknowns, and then by their imaginary parts.
    """
    signal, slopes = weighting.sent(signal), packets.slopes
    alone = weighting.by_transmission().solve(signal)
    energies = np.vecdot(signal, alone).sum(0).real
    pulls = np.vecdot(signal, weighted - weighting.solve(signal)).sum(0)
    # Only what varies over the transmissions can be confused with a packet's gain.
    probe = weighting.samples.pilots.power.sum(1) * weighting.drift.conj()
    varying = terms._replace(
        time=terms.time - np.outer(terms.time @ probe, weighting.drift / (probe @ weighting.drift))
    )
    overlaps = (mixing.conj() @ varying.matched_by_transmission(weighting.sent(alone))).T
    shares = energies / (energies.sum() + TINY)
    pulls, overlaps = pulls - shares * pulls.sum(), overlaps - np.outer(shares, overlaps.sum(0))

    ascent = 2 * (slopes.conj() * pulls[:, None]).real - packets.precisions * packets.offsets
    cross = 2 * slopes[..., None] * overlaps[:, None]
    cross = np.concatenate([cross.real, cross.imag], -1)
    parts = np.stack([slopes.real, slopes.imag], -1)
    common = 2 * energies[:, None, None] * parts
    blocks = common @ parts.mT
    diagonal = packets.precisions + 1e-12 * blocks.diagonal(axis1=1, axis2=2) + 1e-100
    blocks += diagonal[..., None] * np.eye(slopes.shape[1])
    solved = np.linalg.solve(blocks, np.concatenate([common, ascent[..., None], cross], -1)).reshape(slopes.size, -1)
    # Woodbury's identity takes out the common gain.
    common, (to_common, solved) = common.reshape(-1, 2), np.split(solved, [2], 1)
    rest = np.eye(2) - common.T @ to_common / (2 * energies.sum() + TINY)
    inverse = np.linalg.inv(rest + 1e-9 * np.eye(2)) / (2 * energies.sum() + TINY)
    solved += to_common @ (inverse @ (common.T @ solved))
    return PacketSystem(ascent.ravel(), cross.reshape(slopes.size, -1), solved[:, 0], solved[:, 1:])
