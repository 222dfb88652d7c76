"""A calibration in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.fields import Array
from ..model.geometry import SPEED_OF_LIGHT
from ..model.layout import Channel
from .observations import DB_PER_NEPER

if TYPE_CHECKING:
    from .record import Calibration

_QUANTITIES: dict[str, tuple[Any, float, str]] = {
    "the direct path's direction": (Channel.DIRECT_COSINES, 1, " in cosine"),
    "the direct path's length": (Channel.DIRECT_DELAY, SPEED_OF_LIGHT, " m"),
    "the RIS's direction at the BS": (Channel.REFLECTED_COSINES, 1, " in cosine"),
    "the RIS path's length": (Channel.REFLECTED_DELAY, SPEED_OF_LIGHT, " m"),
    "the direction at the RIS": (Channel.RIS_COSINES, 1, " in cosine"),
}


def _values(values: Any, stds: Any) -> str:
    pairs = zip(np.ravel(values), np.ravel(stds), strict=True)
    return ", ".join(
        "unknown" if np.isnan(value) else f"{value:z.4f}" + (f" ± {std:.2g}" if std else " (given)")
        for value, std in pairs
    )


def _spread(gains: Array, left: float) -> str:
    relative = gains / gains.mean(-1, keepdims=True)
    text = f"{np.degrees(np.angle(relative).std()):.3g}° and {DB_PER_NEPER * np.log(abs(relative)).std():.2g} dB RMS"
    return text + (f", each known to {np.degrees(left):.2g}°" if left else "")


def summary(calibration: Calibration) -> str:
    return "\n".join([*_learnt(calibration), *_checked(calibration)])


def _learnt(calibration: Calibration) -> Iterator[str]:
    hardware, corrections = calibration.hardware, calibration.corrections
    parts = ", ".join(calibration.learnt) or "nothing beyond what they tell"
    yield f"Learnt from {calibration.captures} captures: {parts}"
    if any(key.startswith("ris_") for key in calibration.belongs_to):
        yield f"RIS position (m): {_values(calibration.ris_position, calibration.ris_pose_stds[0])}"
        angles, stds = np.degrees(calibration.ris_orientation), np.degrees(calibration.ris_pose_stds[1])
        yield f"RIS tilt and yaw (deg): {_values(angles, stds)}"
    for name, values, stds, unit in zip(
        ("position (m)", "orientation (deg)"),
        calibration.bs_poses,
        calibration.bs_pose_stds,
        (1, 180 / np.pi),
        strict=True,
    ):
        if stds.any():
            yield f"BS {name}: {_values(values * unit, stds * unit)}"
    for name, entry in (("RIS", Channel.REFLECTED_DELAY), ("direct", Channel.DIRECT_DELAY)):
        if (stds := corrections.offset_stds[:, entry]).any():
            lengths = _values(corrections.offsets[:, entry] * SPEED_OF_LIGHT, stds * SPEED_OF_LIGHT)
            yield f"Extra delay of the {name} path, as a length (m): {lengths}"
    if calibration.chain_gains is not None:
        yield f"Chains: errors of {_spread(calibration.chain_gains, calibration.chain_std)}"
    if hardware.states is not None:
        states = (
            f"{np.angle(was, True):z.0f}° is {abs(real):.2f} at {np.angle(real, True):z.0f}°"
            for was, real in hardware.states.T
        )
        yield f"States, up to a common gain: {'; '.join(states)}"
    if calibration.element_gains is not None:
        yield f"Elements: errors of {_spread(calibration.element_gains, calibration.element_std)}"
    if hardware.profile_terms is not None:
        order, count, _ = hardware.profile_terms.shape
        yield f"Profiles: a response to each of {count}" + f", of order {order - 1} over the band" * (order > 1)
    if calibration.walls or calibration.scatterers:
        yield f"Map: {len(calibration.walls)} walls and {len(calibration.scatterers)} scatterers"
    if hardware.waves:
        yield f"Waves: {', '.join(hardware.waves)}"
    if hardware.without_static:
        yield "Clutter: all that does not follow the profiles is taken out, with any direct path"


def _checked(calibration: Calibration) -> Iterator[str]:
    if calibration.corrections.misfit:
        percent = 100 * calibration.corrections.misfit
        yield f"The response misses {percent:.2g}% of the RIS path's energy at left-out places"
    for name, (entries, unit, symbol) in _QUANTITIES.items():
        if scatter := np.linalg.norm(calibration.corrections.scatter[entries]):
            yield f"Scatter of {name} beyond that and the noise: {scatter * unit:.2g}{symbol}"
    if (checked := calibration.held_out) is not None:
        median, worst_tenth = np.quantile(checked.errors, [0.5, 0.9], method="higher")
        ok = np.array(checked.statuses) == "ok"
        counts = ", ".join(f"{count} {status}" for status, count in Counter(checked.statuses).most_common())
        yield (
            f"At {len(ok)} surveyed places, each left out in turn{', with its height given' * checked.with_height}: "
            f"median error {median:.3g} m, 90th percentile {worst_tenth:.3g} m; {counts}; "
            f"{(checked.errors > 4 * checked.stds)[ok].sum()} ok past 4 std"
        )
    yield from (f"Left out {name}: {reason}" for name, reason in calibration.left_out.items())
    yield from (f"Not learnt: {note}" for note in calibration.notes)
