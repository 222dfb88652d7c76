"""What a fix must say whichever pipeline found it: what was left out, and what the samples cannot vouch for."""

from collections.abc import Iterator

import numpy as np

from ...model.capture import Capture
from ...model.fields import Array
from ...model.fix import Fix, Status
from ...model.geometry import SPEED_OF_LIGHT, rotation_matrix
from ...model.layout import Channel
from ...model.motion import leakage_warning
from ...model.patterns import table_doubts
from ...model.ris import USUAL_TILT_STD
from ...model.scene import Solution
from ...model.setup import Setup
from ..algebra import unit
from ..chance import SURE_NATS
from ..signal.effect_traits import factors_under, labelled, traits_of
from .verdict import amended

_ON_TOP = 0.1
"""In m: a UE so near an array's centre, or within the array's radius or its own std, stands on top of it."""
_POSSIBLE = 3.0
"""In stds. Outside the region of a calibration its response is wrong, which may itself pull the fix inside."""
_LATE = 0.75
"""Of the delay period. Without a room, a RIS path so far behind the direct one more likely seems to lead it."""


def with_caveats(fix: Fix, capture: Capture) -> Fix:
    setup, doubts = capture.setup, list(capture.doubts)
    notes = [f"left out, as zero or NaN: {', '.join(capture.left_out)}"] if capture.left_out else []
    unchecked = setup.room is None and setup.known_ris_position is None
    if (unchecked or fix.status in (Status.UNRELIABLE, Status.FAILED)) and _seems_to_lead(fix, setup):
        doubts.append(
            "the RIS's path seems to arrive before the direct one, as with a reversed subcarrier order or the other "
            "sign convention, with all conjugated; run jrcup check"
            + (", or give room_m if that path is really so long" if unchecked else "")
        )
    doubts += [*table_doubts(setup), *_of_the_receiver(fix, setup)]
    if fix.status == Status.AMBIGUOUS and setup.room is None:
        notes.append("room_m may rule some of them out")
    if fix.solution is not None:
        notes += [_untold_tilt(fix, setup), *_combs(setup), _leakage(fix, setup)]
        if (learnt := setup.corrections) is not None:
            places = (_possible_places(fix.solution) - fix.ris_position) @ rotation_matrix(fix.ris_orientation)
            places = np.vstack([places, *(_places_of_louder_echoes(fix, setup) if learnt.local else ())])
            if not all(
                learnt.covers(place, setup.ris_array.beamwidths) for place in places if np.isfinite(place).all()
            ):
                outside = "the UE is or may be outside the calibrated region; calibrate with places around it"
                (doubts if learnt.local else notes).append(outside)
        doubts += _collisions(fix, setup)
    return amended(fix, doubts, notes)


def _of_the_receiver(fix: Fix, setup: Setup) -> Iterator[str]:
    declared = factors_under(labelled(setup.effects, ()), {}, setup).distortions if setup.effects else ()
    if fix.status in (Status.UNRELIABLE, Status.FAILED) and not all(distortion.undo for distortion in declared):
        yield "the capture declares a distortion that cannot be undone, such as clipping, which may cause what follows"
    biases = setup.known_clock_biases
    if biases is None or fix.solution is None or np.all(np.isnan(biases) | (setup.known_clock_bias_std > 0)):
        return
    found = (
        effect
        for link in fix.estimates
        for best in link.candidates[:1]
        for effect in best.effects[len(setup.effects) :]
    )
    traits = [traits_of(effect.with_values(None), setup) for effect in found]
    # A timing for each packet states how well its mean is known.
    if any(trait.changes & {"subcarriers", "packet_delays"} and not trait.owners for trait in traits):
        yield (
            "a filter or a drifting clock was found, which adds a delay of its own to the known clock bias; "
            "give known_clock_bias_std_s, or leave the bias out"
        )


def _untold_tilt(fix: Fix, setup: Setup) -> str:
    """Where the paths have not measured it either, its prior makes up most of the std."""
    is_untold = [not ris.tilt.any() and np.all(ris.tilt_std == USUAL_TILT_STD) for ris in setup.riss[: setup.ris_count]]
    if not any(is_untold) or fix.covariance is None or setup.corrections:
        return ""
    first = fix.ue_positions.size + fix.ris_positions.size
    variances = fix.covariance.diagonal()[first : first + fix.ris_positions.size].reshape(-1, 3)[is_untold, :2]
    if not (variances > USUAL_TILT_STD**2 / 4).any():
        return ""
    return "the RIS's tilt is taken as 0 ± 1°, which widens the std; give ris_tilt_deg, or calibrate"


def _possible_places(solution: Solution) -> Array:
    """(n, 3) each UE's position, and the ends of its error ellipsoid's axes."""
    places = [solution.ue_positions]
    for ue, position in enumerate(solution.ue_positions if solution.covariance is not None else ()):
        entries = slice(3 * ue, 3 * ue + 3)
        if np.isfinite(covariance := np.asarray(solution.covariance)[entries, entries]).all():
            variances, axes = np.linalg.eigh(covariance)
            reach = _POSSIBLE * (axes * np.sqrt(abs(variances))).T
            places += [position + reach, position - reach]
    return np.vstack(places)


def _places_of_louder_echoes(fix: Fix, setup: Setup) -> Iterator[Array]:
    """In the RIS's frame, where a UE would be if the RIS's loudest path were its line of sight, and not an echo.

    Outside a calibration's region, the wrong response splits that path into several, and any may be taken for the UE's.
    """
    rotation = rotation_matrix(fix.ris_orientation)
    for link in (estimate for estimate in fix.refitted or fix.estimates if estimate.candidates):
        paths = [path for path in link.candidates[0].paths if path.ris_cosines is not None and path.ris_index == 0]
        if paths and not (loudest := max(paths, key=lambda path: abs(path.gain))).line_of_sight:
            to_bs = unit((setup.bs_positions[link.bs_index] - fix.ris_position) @ rotation)
            cosines = loudest.ris_cosines - to_bs[1:]
            reach = np.linalg.norm(fix.ue_positions[link.ue_index] - fix.ris_position)
            yield reach * unit(np.array([np.sqrt(max(1 - cosines @ cosines, 0)), *cosines]))


def _collisions(fix: Fix, setup: Setup) -> Iterator[str]:
    """No path can be told from another where a UE stands on a RIS or a BS. A fit that ends there has confused two."""
    stds = np.zeros(setup.ue_count) if fix.ue_position_std is None else np.nan_to_num(fix.ue_position_std, posinf=0)
    arrays = [*(alone.ris_array for alone in setup.by_ris[: setup.ris_count]), *[setup.bs_array] * setup.bs_count]
    bss = setup.bs_positions if fix.bs_positions is None else fix.bs_positions
    names = ["a RIS"] * setup.ris_count + ["a BS"] * setup.bs_count
    for name, position, array in zip(names, [*fix.ris_positions[: setup.ris_count], *bss], arrays, strict=True):
        reach = max(array.radius * SPEED_OF_LIGHT / setup.carrier * (not setup.paths_only), _ON_TOP)
        if (
            fix.status == Status.OK
            and (np.linalg.norm(fix.ue_positions - position, axis=1) < np.maximum(reach, stds)).any()
        ):
            yield (
                f"the UE seems to stand on top of {name}, where no path can be told from another; "
                "run jrcup check, and see that the view is clear"
            )


def _leakage(fix: Fix, setup: Setup) -> str:
    if setup.transmission_times is None:
        return ""
    shifts = [path.doppler or 0 for link in fix.estimates for best in link.candidates[:1] for path in best.paths]
    return leakage_warning(np.array(shifts), setup.subcarrier_spacing)


def _combs(setup: Setup) -> Iterator[str]:
    for period in {band.delay_period for band in setup.bands if band.delay_period * band.spacing < 0.75}:
        yield (
            f"the pilots form a comb, so the clock bias is known modulo {period * 1e9:.4g} ns, and the paths' lengths "
            f"modulo {period * SPEED_OF_LIGHT:.3g} m"
            + "; the shortest were taken, and room_m would bring in any others that fit"
            * (setup.room is None)
        )


def _seems_to_lead(fix: Fix, setup: Setup) -> bool:
    if setup.paths_only or fix.blocked:
        return False
    leads = []
    for link in (estimate for estimate in fix.estimates if estimate.candidates):
        best = link.candidates[0]
        if best.direct_found and best.reflected_found and not best.doubt:
            period = setup.bands[link.ue_index].delay_period
            excess = (best.reflected_delay - best.direct_delay) % period
            # Noise can put a path that is only just behind the direct one ahead of it.
            weakest = np.inf if best.information is None else best.information.diagonal()[Channel.DELAYS].min()
            leads.append(excess * setup.subcarrier_spacing > _LATE and (period - excess) ** 2 * weakest > 2 * SURE_NATS)
    return bool(leads) and all(leads)
