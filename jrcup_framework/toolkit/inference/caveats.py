"""What a fix must say whichever pipeline found it: what was left out, and what the samples cannot vouch for."""

from collections.abc import Iterator

import attrs
import numpy as np

from ...model.capture import Capture
from ...model.fix import Fix, Status
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix
from ...model.setup import Setup

_LATE = 0.75
"""Of the delay period. Without a room, a RIS path so far behind the direct one more likely seems to lead it."""


def with_caveats(fix: Fix, capture: Capture) -> Fix:
    setup, doubts = capture.setup, list(capture.doubts)
    notes = [f"left out, as zero or NaN: {', '.join(capture.left_out)}"] if capture.left_out else []
    unchecked = setup.room is None and setup.known_ris_position is None
    if (unchecked or fix.status in (Status.UNRELIABLE, Status.FAILED)) and _seems_to_lead(fix, setup):
        doubts.append(
            "the RIS's path seems to arrive before the direct one, which suggests a reversed subcarrier order or "
            "the other sign convention, with all conjugated" + "; give room_m if it is really so long" * unchecked
        )
    if fix.solution is not None:
        notes += _combs(setup)
        if (learnt := setup.corrections) is not None:
            places = (fix.ue_positions - fix.ris_position) @ rotation_matrix(fix.ris_orientation)
            if not all(learnt.covers(own, setup.ris_array.beamwidths) for own in places if np.isfinite(own).all()):
                (doubts if learnt.local else notes).append("the UE is outside the calibrated region")
    if not (doubts or notes):
        return fix
    status = Status.UNRELIABLE if doubts and fix.solution is not None else fix.status
    return attrs.evolve(fix, status=status, reason="; ".join(filter(None, [*doubts, fix.reason, *notes])))


def _combs(setup: Setup) -> Iterator[str]:
    for period in {band.delay_period for band in setup.bands if band.delay_period * band.spacing < 0.75}:
        yield (
            f"the pilots form a comb, so the clock bias is known modulo {period * 1e9:.4g} ns, and the paths' lengths "
            f"modulo {period * SPEED_OF_LIGHT:.3g} m"
            + "; the shortest were taken, and room_m would bring in any others that fit"
            * (setup.room is None)
        )


def _seems_to_lead(fix: Fix, setup: Setup) -> bool:
    excesses = [
        (best.reflected_delay - best.direct_delay) % setup.bands[link.ue_index].delay_period
        for link in fix.estimates
        for best in link.candidates[:1]
        if best.direct_found and best.reflected_found and not best.doubt
    ]
    return bool(excesses) and min(excesses) * setup.subcarrier_spacing > _LATE
