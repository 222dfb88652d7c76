"""What one evaluation of a link's likelihood gives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ...model.fields import Array
from ..algebra import energy
from ..signal.ray_signal import RaySignal
from ..signal.rays import NO_RAY, Pairs, RayTable
from ..signal.terms import Terms
from .packets import PacketSystem


@attrs.frozen(eq=False, slots=False)
class Evaluation:
    """The likelihood around a table of rays, with the gains at their best.

    Its unknowns are `rays.places[live]`, then the nudged parameters. The *full* set goes on with the logs of the gains'
    sizes, and then their phases, for all rays but the references.
    """

    signal: RaySignal
    """What gave the rays' signal, under the effects."""
    rays: RayTable
    """With the best gains."""
    pairs: Pairs
    """The P paths that the rays make."""
    live: Array
    """Marks the entries of the rays' places that are unknowns."""
    cost: float
    """In nats."""
    ascent: Array
    """Minus the cost's gradient by the unknowns."""
    information: Array
    """Fisher's on the unknowns, with the gains eliminated."""
    quadrature: Array
    """`2 Im ∂μᴴ C⁻¹ (y − μ)`. No move of the rays removes it, so it shows echoes that are too close to fit."""
    full_ascent: Array
    """As `ascent`, for the full set."""
    full_information: Array
    """As `information`, for the full set."""
    nudge_precisions: Array
    """The priors' precisions of the nudged parameters."""
    path_nats: Array
    """(P,) each path's energy `|g|² sᴴC⁻¹s`, capped at `4 |sᴴC⁻¹y|² / sᴴC⁻¹s`, four times its matched filter's."""
    shown_gains: Array
    """(P,) the sizes of the gains that would give those."""
    terms: Terms
    """The signal and its derivatives."""
    mixing: Any
    """(columns, T) gives the derivative by each unknown from the `terms`, and then that by each log gain."""
    packet_step: Array
    """The best step of the packets' own parameters."""
    packet_response: Array
    """After a step x in the unknowns, the packets' parameters are best moved by `packet_step − packet_response @ x`."""
    packet_nats: float
    """What that step promises at x = 0. It is already taken off the `cost`."""
    packets_beside: Callable[[Terms, Any], PacketSystem] | None = None
    """The packets' equations beside any other columns."""
    full_packet_response: Array | None = None
    """(G m, full unknowns) as `packet_response`, for the full set."""

    @cached_property
    def paths(self) -> Terms:
        """The terms of the paths themselves."""
        return self.terms.take(self.terms.is_value)

    @property
    def path_weights(self) -> Array:
        """The gain that multiplies each of the `paths`' terms."""
        return self.rays.path_gains(self.pairs)[self.paths.paths]

    @cached_property
    def ray_nats(self) -> Array:
        """(n,) the energy of each ray's paths."""
        return self._by_ray(self.path_nats)

    @cached_property
    def ray_powers(self) -> Array:
        """(n,) like `ray_nats`, but without the noise's weights, which count against the RIS's own direction."""
        paths = self.paths
        sizes = [
            energy(factor)[rows]
            for factor, rows in [
                (paths.time, paths.time_rows),
                (paths.band, paths.band_rows),
                (paths.space, paths.space_rows),
            ]
        ]
        return self._by_ray(np.bincount(paths.paths, np.prod(sizes, 0)) * self.shown_gains**2)

    def _by_ray(self, of_paths: Array) -> Array:
        rows = np.concatenate(self.pairs)
        return np.bincount(rows[rows != NO_RAY], np.tile(of_paths, 2)[rows != NO_RAY], len(self.rays.kinds))
