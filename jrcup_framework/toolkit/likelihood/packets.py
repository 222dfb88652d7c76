"""Parameters that each act on one packet, such as its phase or its timing. They are eliminated at a cost linear in G.

Their information matrix is block-diagonal, but for what all packets have in common. A common gain is taken up by the
paths' gains. Any other common change, such as a delay, is held: it is the paths' own, or a parameter beside these.
"""

from typing import Any, NamedTuple

import numpy as np

from ...model.fields import Array
from ..algebra import TINY, energy
from ..signal.terms import Terms
from .weighting import Weighting

PLAIN_GAIN = 0
"""The first of the patterns is 1 throughout."""
_STIFFNESS = 0.1
"""As a prior three times as wide as a parameter's scale would, which no bound notices."""
_ROUNDING = 1e-24
"""Of a term's energy: a static one keeps no more once its mean is taken out."""


class PacketParameters(NamedTuple):
    """The m parameters of each of a link's G packets.

    The derivative of packet g's log by parameter j is `slopes[g, j] · over_band[s] ⊗ over_chains[s]`, with the pattern
    `s = patterns[j]`.
    """

    slopes: Array
    """(G, m); 0 where the packet has no such parameter."""
    precisions: Array
    offsets: Array
    """(G, m) the inverse variances of their priors, and their offsets from the priors' means."""
    stiffness: Array
    """(G, m) the inverse square of each one's scale. It holds one that its packet says nothing of."""
    patterns: Array
    over_band: Array
    over_chains: Array
    """(m,), (S, K) and (S, N)"""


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
    gram, pulls, overlaps = _products(packets, weighting, weighted, signal, terms, mixing)
    with_gain = gram[:, :, PLAIN_GAIN]
    total = with_gain[:, PLAIN_GAIN].real.sum() + TINY
    pulls = pulls - with_gain / total * pulls[:, PLAIN_GAIN].sum()
    overlaps = overlaps - with_gain.conj()[..., None] / total * overlaps[:, PLAIN_GAIN].sum(0)

    slopes, own_patterns = packets.slopes, packets.patterns
    ascent = 2 * (slopes.conj() * pulls[:, own_patterns]).real - packets.precisions * packets.offsets
    cross = 2 * slopes[..., None] * overlaps[:, own_patterns]
    cross = np.concatenate([cross.real, cross.imag], -1)
    blocks = 2 * (slopes.conj()[..., None] * gram[:, own_patterns][:, :, own_patterns] * slopes[:, None]).real
    sizes, identity = blocks.diagonal(axis1=1, axis2=2), np.eye(len(own_patterns))
    common = 2 * slopes * with_gain[:, own_patterns].conj()
    held = (sizes / (sizes.sum(0) + TINY) ** 0.5)[..., None] * identity[:, (own_patterns != PLAIN_GAIN) & sizes.any(0)]
    common = np.concatenate([np.stack([common.real, common.imag], -1) / (2 * total) ** 0.5, held], -1)
    # All chains' gains together are the packet's own gain again, which takes the change where it has a parameter.
    damping = np.where(own_patterns == PLAIN_GAIN, 1e-12 * sizes, 1e-6 * sizes + _STIFFNESS * packets.stiffness)
    blocks = blocks + (packets.precisions + damping + 1e-100)[..., None] * identity
    solved = np.linalg.solve(blocks, np.concatenate([common, ascent[..., None], cross], -1)).reshape(slopes.size, -1)
    # Woodbury's identity takes out the common gain. With a zero in place of its 1, it holds a weighted mean instead.
    common, (to_common, solved) = common.reshape(slopes.size, -1), np.split(solved, [common.shape[-1]], 1)
    rest = np.diag((np.arange(common.shape[1]) < 2) * (1 + 1e-9)) - common.T @ to_common
    solved += to_common @ np.linalg.solve(rest, common.T @ solved)
    return PacketSystem(ascent.ravel(), cross.reshape(slopes.size, -1), solved[:, 0], solved[:, 1:])


def _products(
    packets: PacketParameters, weighting: Weighting, weighted: Array, signal: Array, terms: Terms, mixing: Any
) -> tuple[Array, Array, Array]:
    """Within each packet, of the signal times each pattern: with each other (G, S, S) and with the residual (G, S);
    and the products of the other unknowns' columns with them (G, S, n)."""
    samples, signal = weighting.samples, weighting.sent(signal)
    by_transmission, at_chains = weighting.by_transmission(), samples.at_chains(signal)
    to_whitened = samples.of_chains(np.eye(at_chains.shape[2]))

    def with_patterns(values: Array) -> Array:
        if len(packets.over_band) == 1:
            return np.vecdot(signal, values).sum(0)[:, None]
        products = at_chains.conj() * (values if samples.transform is None else values @ to_whitened.conj().T)
        return np.einsum("sgn,sn->gs", np.tensordot(packets.over_band.conj(), products, 1), packets.over_chains.conj())

    probe, time = samples.pilots.power.sum(1) * weighting.drift.conj(), terms.time
    if any(part.on_mean != part.on_varying for part in weighting.parts):
        # Under diffuse static power, only what varies over the transmissions is confused with a packet's own change.
        time = time - np.outer(time @ probe, weighting.drift / (probe @ weighting.drift))
    varies = np.flatnonzero((energy(time) > _ROUNDING * energy(terms.time))[terms.time_rows])
    varying, mixing = terms._replace(time=time).take(varies), mixing[:, varies].conj()
    gram, overlaps = [], []
    for pattern, (over_band, over_chains) in enumerate(zip(packets.over_band, packets.over_chains, strict=True)):
        changed = samples.of_chains(at_chains * (over_band[:, None, None] * over_chains)) if pattern else signal
        gram.append(with_patterns(alone := by_transmission.solve(changed)))
        overlaps.append((mixing @ varying.matched_by_transmission(weighting.sent(alone))).T)
    return np.stack(gram, -1), with_patterns(weighted - weighting.solve(signal)), np.stack(overlaps, 1)
