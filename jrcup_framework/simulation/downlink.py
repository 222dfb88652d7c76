"""What changes in a channel when the BSs transmit. The rays stay as they are, since the paths are reciprocal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

from ..model.geometry import rotation_matrix
from ..model.propagation import Propagation

if TYPE_CHECKING:
    from .scenario import Scenario


def with_power_from_bss(scenario: Scenario, rays: Propagation) -> Propagation:
    """With the amplification of an active RIS that the BSs reach, for beams without any gain towards it."""
    normal = rotation_matrix(scenario.ris_orientation)[:, 0]
    incident = sum(abs(hop.gains) ** 2 @ (hop.departures @ normal > 0) for hop in rays.ris_to_bs)
    return attrs.evolve(rays, amplification=float(scenario.ris_amplification(incident)))
